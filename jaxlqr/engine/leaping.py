"""Draws the sums of a whole stretch of steps at once, for the runs where that is valid.

With x' = Ak x + L e over N steps, the sums obey exactly

    Sxx = Ak Sxx Ak' + Ak Sxe L' + L Sxe' Ak' + L See L' + x[first] x[first]' - x[end] x[end]'

See is Wishart. The approximation is to draw Sxe as matrix normal and x[end] as stationary, each
independent of the rest. Every sum keeps its exact mean, and the rest is off by about mixing time / N.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr.engine import noise
from jaxlqr.engine.records import Sums, Track, World, over_runs
from jaxlqr.linalg import plain
from jaxlqr.linalg.factor import cholesky

MIXING_TIMES = 128  # the shortest leap
START_SHARE = 1 / 16  # the most that the start's transient may add to a leap's sums
BREACH_CHANCE = 1e-9  # the most, for one leap, that the state might have reached state_bound


def leap(world: World, track: Track, stop: Array) -> tuple[Track, Array, Array]:
    """The track, which runs leapt to their `stop`, and which could once their start has faded."""
    dx, du = world.B.shape[:2]
    count = dx * (dx + du) + (dx + du) ** 2 + dx
    words = noise.words(track.key[:, None], track.time[None], noise.tags(noise.Stream.LEAP, (count + 1) // 2)[:, None])
    return over_runs(_leap, world, track, stop, jnp.concatenate(noise.normals(*words))[:count].astype(float))


def _leap(world: World, track: Track, stop: Array, draws: Array) -> tuple[Track, Array, Array]:
    dx, du = world.B.shape
    steps, d = (stop - track.time).astype(float), dx + du
    loop, L = world.A + world.B @ track.gain, jnp.hstack([world.noise_factor, track.deviation * world.B])
    (stationary,) = plain.lyapunov(loop.T, L @ L.T)  # NaN if the loop is unstable, which fails every test below
    root, whitener = cholesky(stationary)

    # In units in which the stationary state is white, the loop is a contraction.
    white = whitener @ jnp.hstack([loop @ root, track.x[:, None]])
    mixing = _largest_eigenvalue(plain.lyapunov(white[:, :dx].T, jnp.eye(dx))[0])

    def valid(start: Array) -> Array:
        long_enough = (steps >= mixing * jnp.maximum(MIXING_TIMES, start / START_SHARE)) & (steps >= 2 * d)
        safe = _log_breach_chance(stationary, start, mixing, steps, track.state_bound) <= np.log(BREACH_CHANCE)
        return long_enough & (safe | ~track.armed)

    leapt, hopeful = jax.vmap(valid)(jnp.array([jnp.sum(white[:, dx] ** 2), dx]))

    cross, square, last = jnp.split(draws, [dx * d, dx * d + d * d])
    xe, ee, end = (jnp.sqrt(steps) * root @ cross.reshape(dx, d), _wishart(square.reshape(d, d), steps), root @ last)
    half = loop @ xe @ L.T
    (xx,) = plain.lyapunov(loop.T, half + half.T + L @ ee @ L.T + jnp.outer(track.x, track.x) - jnp.outer(end, end))
    sums = jax.tree.map(lambda a, b: jnp.where(leapt, a + b, a), track.sums, Sums(xx, xe.T, ee[:, dx:]))
    track = track._replace(time=jnp.where(leapt, stop, track.time), x=jnp.where(leapt, end, track.x), sums=sums)
    return track, leapt, hopeful


def _largest_eigenvalue(matrix: Array) -> Array:
    """A close upper bound for a semidefinite matrix: the 4-norm of its eigenvalues."""
    return jnp.sum((matrix @ matrix) ** 2) ** 0.25


def _wishart(normals: Array, steps: Array) -> Array:
    """Bartlett's decomposition, with chi-squares by Wilson and Hilferty's cube, which is off by O(1 / N^2)."""
    degrees = steps - np.arange(len(normals))
    spread = 2 / (9 * degrees)
    chi = jnp.sqrt(degrees * (1 - spread + jnp.diag(normals) * jnp.sqrt(spread)) ** 3)
    factor = jnp.tril(normals, -1) + jnp.diag(chi)
    return factor @ factor.T


def _log_breach_chance(stationary: Array, start: Array, mixing: Array, steps: Array, bound: Array) -> Array:
    """A union bound over the steps. `start` is the first state's squared length in white units.

    The state is a fading mean plus noise of covariance at most S. By Laurent and Massart's inequality,
    that noise's squared length exceeds tr S + 2 |S|_F sqrt(s) + 2 |S|_2 s with chance under exp(-s).
    """
    top, frobenius = _largest_eigenvalue(stationary), jnp.linalg.norm(stationary)
    room = jnp.maximum(bound - jnp.sqrt(top * start) * np.array([1, 1e-3]), 0)
    spare = jnp.maximum(room**2 - jnp.trace(stationary), 0)
    s = ((jnp.sqrt(frobenius**2 + 2 * top * spare) - frobenius) / (2 * top)) ** 2
    fading = mixing * (jnp.log(mixing) + 14)  # steps after which the mean is under 1e-3 of its first bound
    return jnp.logaddexp(jnp.log(fading) - s[0], jnp.log(steps) - s[1])
