"""Draws the sums of a whole stretch of steps at once where that is valid, and steps where it is not.

With x' = Ak x + L e over N steps, the sums obey exactly

    Sxx = Ak Sxx Ak' + Ak Sxe L' + L Sxe' Ak' + L See L' + x[first] x[first]' - x[end] x[end]'

See is Wishart. The approximation is to draw Sxe as matrix normal and x[end] as stationary, each
independent of the rest. Every sum keeps its exact mean, and the rest is off by about mixing time / N.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlqr._tracing import select
from jaxlqr.kernels.control_flow import any_run, if_needed
from jaxlqr.linalg import quick
from jaxlqr.linalg.elimination import cholesky
from jaxlqr.linalg.products import times
from jaxlqr.loop import noise
from jaxlqr.loop.linear import Matrices, Reached, Stepping, Sums
from jaxlqr.loop.noise import MAX_HORIZON, NoiseSource
from jaxlqr.loop.stepping import step
from jaxlqr.loop.types import Count, Flag, Time

MIXING_TIMES = 128  # the shortest leap
START_SHARE = 1 / 16  # the most that the start's transient may add to a leap's sums
BREACH_CHANCE = 1e-9  # the most, for one leap, that the state might have reached state_bound
_FIRST_BURST = 2048  # steps between the first two attempts to leap; each further gap is twice as long
_SINGULAR = 1e-12  # the share of a state's variance that the others do not explain, below which it counts as none
_MORE_NOISE, _LEAST_NOISE = 1e-11, 1e-60  # as a share of each state's variance, and for a state that has none


class Attempts(NamedTuple):
    """When a run next tries to leap. That depends on the run alone, so its batch does not change its path."""

    budget: Count  # the steps that it may still take
    stop: Time  # that it is trying to reach
    next: Time
    burst: Count  # the steps between the next attempt and the one after
    hopeful: Flag  # whether a leap may be valid once the start has faded

    @classmethod
    def first(cls, budget: Count, stop: Time | int = -1, time: Time | int = 0) -> Self:
        return cls(budget, jnp.asarray(stop), jnp.asarray(time), jnp.array(_FIRST_BURST), jnp.array(True))


class Stationary(NamedTuple):
    """The closed loop x' = Ak x + L e, and its stationary covariance: NaN if the loop is unstable."""

    Ak: Array
    L: Array
    root: Array  # of the covariance, to draw with
    covariance: Array  # this and the next two are of a loop with a little more noise, if that one is singular
    factor: Array  # Cholesky's
    whitener: Array  # the factor's inverse

    @classmethod
    def of(cls, loop: Matrices) -> "Stationary":
        Ak, L = loop.closed()
        exact = quick.lyapunov(Ak.T, times(L, L.T))
        variances, whitener = lax.stop_gradient(jnp.diag(exact)), cholesky(lax.stop_gradient(exact))[1]
        singular = jnp.isfinite(variances).all() & ~(variances * jnp.sum(whitener**2, axis=0) < 1 / _SINGULAR).all()
        more = jnp.diag(_MORE_NOISE * abs(variances) + _LEAST_NOISE)
        covariance = if_needed(singular, lambda: exact + quick.lyapunov(Ak.T, more), exact)
        factor, whitener = cholesky(covariance)
        # No draw may go where the noise does not, or a learner would see excitation that is not there.
        return cls(Ak, L, jnp.where(singular, times(exact, whitener.T), factor), covariance, factor, whitener)


class Approach(NamedTuple):
    """The steps before a leap, and why they ended. If for none of these reasons, the run has paused or arrived."""

    path: Reached
    attempts: Attempts
    ready: Flag  # to leap
    breached: Flag  # the state bound
    spent: Flag  # its budget


def approach(
    loop: Matrices,
    stationary: Stationary,
    source: NoiseSource,
    start: Reached,
    stop: Time,
    pause: Time,
    attempts: Attempts,
    how: Stepping,
) -> Approach:
    """Step in bursts until a leap to `stop` is valid, but not past `pause`. This has no derivative."""
    dx = len(start.x)
    # In units in which the stationary state is white, the loop is a contraction.
    mixing = _largest_eigenvalue(
        quick.lyapunov(times(stationary.whitener, stationary.Ak, stationary.factor).T, jnp.eye(dx))
    )

    hidden, bound = loop.view.hidden, loop.bound
    covariance = stationary.covariance[hidden:, hidden:]
    if loop.box is not None:  # it holds the ellipsoid with its axes. The floor is for a box that bounds nothing
        box = loop.box[hidden:]
        covariance, bound = covariance / jnp.outer(box, box) + 1e-30 * jnp.eye(len(box)), jnp.ones(())

    def valid(steps: Array, distance: Array) -> Array:
        """Whether a leap of so many steps is valid.

        `distance` is the first state's squared length in white units. An unstable loop's NaN fails each test.
        """
        long_enough = steps >= jnp.maximum(
            mixing * jnp.maximum(MIXING_TIMES, distance / START_SHARE), 2 * stationary.L.shape[1]
        )
        safe = _log_breach_chance(covariance, distance, mixing, steps, bound) <= np.log(BREACH_CHANCE)
        return long_enough & (safe | (loop.bound < 0))

    def going(now: Approach) -> Array:
        return (now.path.time < pause) & ~(now.ready | now.breached | now.spent)

    def burst(now: Approach) -> Approach:
        (time, x, sums), attempts = now.path, now.attempts
        due = going(now) & (time == attempts.next)
        distances = jnp.array([jnp.sum((stationary.whitener @ x) ** 2), dx])
        valid_now, valid_later = jax.vmap(valid, (None, 0))((stop - time).astype(float), distances) & attempts.hopeful
        steps = jnp.minimum(jnp.minimum(stop - time, attempts.budget), attempts.burst)
        renewed = Attempts(
            attempts.budget, stop, time + steps, jnp.minimum(2 * attempts.burst, MAX_HORIZON), valid_later
        )
        attempts = select(due, renewed, attempts)
        now = now._replace(ready=now.ready | (due & valid_now), spent=now.spent | (due & ~valid_now & (steps == 0)))

        target = jnp.where(going(now), jnp.minimum(attempts.next, pause), time)
        path = step(loop, source, time, x, target, how)
        breached = path.time < target  # it then plays K0, under which it may be able to leap
        attempts = attempts._replace(budget=attempts.budget - (path.time - time), hopeful=attempts.hopeful | breached)
        return now._replace(
            path=path._replace(sums=sums.plus(path.sums)), attempts=attempts, breached=now.breached | breached
        )

    attempts = select(attempts.stop == stop, attempts, Attempts.first(attempts.budget, stop, start.time))
    no = jnp.array(False)
    return lax.while_loop(lambda now: any_run(going(now)), burst, Approach(start, attempts, no, no, no))


def leap(stationary: Stationary, key: Array, path: Reached, stop: Time) -> Reached:
    """The path, continued to `stop`."""
    Ak, L, (dx, d) = stationary.Ak, stationary.L, stationary.L.shape
    count = dx * d + d * d + dx
    tags = noise.tags(noise.Stream.LEAP, (count + 1) // 2)
    draws = noise.rows(key, 2 * path.time, tags, steps=2, kind="gaussian").ravel()[:count].astype(float)
    cross, square, last = jnp.split(draws, [dx * d, dx * d + d * d])
    steps = jnp.maximum(stop - path.time, 2 * d).astype(float)  # a shorter leap is not taken, and would be NaN

    xe, ee = times(jnp.sqrt(steps) * stationary.root, cross.reshape(dx, d)), _wishart(square.reshape(d, d), steps)
    half, end = times(Ak, xe, L.T), stationary.root @ last
    xx = quick.lyapunov(Ak.T, half + half.T + times(L, ee, L.T) + jnp.outer(path.x, path.x) - jnp.outer(end, end))
    ev = jnp.hstack([xe.T, ee[:, dx:]])  # with e = [w; g] and v = [x; g]
    return Reached(stop, end, path.sums.plus(Sums(jnp.vstack([jnp.hstack([xx, xe[:, dx:]]), ev[dx:]]), ev[:dx])))


def _largest_eigenvalue(matrix: Array) -> Array:
    """A close upper bound for a semidefinite matrix: the 4-norm of its eigenvalues."""
    return jnp.sum(times(matrix, matrix) ** 2) ** 0.25


def _wishart(normals: Array, steps: Array) -> Array:
    """Bartlett's decomposition, with chi-squares by Wilson and Hilferty's cube, which is off by O(1 / N^2)."""
    degrees = steps - np.arange(len(normals), dtype=float)
    spread = 2 / (9 * degrees)
    chi = jnp.sqrt(degrees * (1 - spread + jnp.diag(normals) * jnp.sqrt(spread)) ** 3)
    factor = jnp.tril(normals, -1) + jnp.diag(chi)
    return times(factor, factor.T)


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
