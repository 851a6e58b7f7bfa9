"""Steps a nonlinear plant under a fixed policy. The user's function is JAX, so only the noise comes from C++.

`one_step` says what a step is. The kernel takes many of them for a whole batch, and `differentiable_steps` takes the
same ones in a form that JAX can reverse.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxlqr._tracing import select
from jaxlqr.core import noise
from jaxlqr.core.noise import Source
from jaxlqr.core.stepping import Stepping, is_inside
from jaxlqr.core.types import Deviation, Flag, Gain, Input, Scalar, State, Time
from jaxlqr.kernels.loops import on_cpu
from jaxlqr.kernels.primitive import Kernel, any_run
from jaxlqr.model.nonlinear import Nonlinearity

_BLOCK, _SHORT_BLOCK = 64, 8  # steps whose noise is drawn together
_BLOCKS_ON_GPU = 32  # between two waits of the host
_SPELLED_OUT = 12  # the length of a vector up to which that beats a matrix product
_HUGE = 1e15  # a state beyond this has blown up, so that NaN is not the function's fault


class System(NamedTuple):
    """The closed loop."""

    nonlinearity: Nonlinearity
    noise_factor: Float[Array, "dx dx"]
    gain: Gain
    deviation: Deviation
    bound: Scalar  # stepping halts once |x| reaches this, unless it is NO_BOUND


class Step(NamedTuple):
    u: Input
    following: State
    mean: State  # of the next state
    seen: State  # what the sensors made of this state
    seen_next: State


class Sums(NamedTuple):
    """Over steps, with z = [the state as it was seen; u]."""

    zz: Float[Array, "dz dz"]
    yz: Float[Array, "dx dz"]  # with y the next state as it was seen
    means: Float[Array, "dx dx"]  # of the outer product of the next state's mean
    xx: Float[Array, "dx dx"] | None  # of the true state, if the sensors are noisy


class Path(NamedTuple):
    time: Time
    x: State
    undefined: Flag  # it halted because the next state is NaN
    sums: Sums

    @classmethod
    def starting(cls, system: System, time: Time, x: State) -> Self:
        du, dx = system.gain.shape
        true = None if system.nonlinearity.sensor_factor is None else jnp.zeros((dx, dx))
        sums = Sums(jnp.zeros((dx + du, dx + du)), jnp.zeros((dx, dx + du)), jnp.zeros((dx, dx)), true)
        return cls(time, x, jnp.array(False), sums)


def draw(source: Source, time: Time, steps: int, gain: Gain, sensors: bool, kind: str) -> Array:
    """A row [w; g] for each of the next steps; or with sensors [w; g; v; the next v]."""
    du, dx = gain.shape
    rows = source.draw(time, steps, dx, du, kind)
    if not sensors:
        return rows
    v = noise.rows(source.key, time, noise.sensor_tags(dx), steps=steps + 1, kind=kind).astype(float)
    return jnp.hstack([rows, v[:-1], v[1:]])


def _times(matrix: Array, v: Array) -> Array:
    """Spelled out, so that XLA vectorises over the runs."""
    if len(v) > _SPELLED_OUT:
        return matrix @ v
    return functools.reduce(jnp.add, (matrix[:, j] * v[j] for j in range(len(v))))


def one_step(system: System, x: State, e: Array) -> Step:
    """On a row of `draw`."""
    (dynamics, limits, sensor_factor), (du, dx) = system.nonlinearity, system.gain.shape
    w, g, v, next_v = jnp.split(e, [dx, dx + du, min(2 * dx + du, len(e))])
    seen = x if sensor_factor is None else x + _times(sensor_factor, v)
    u = jnp.clip(_times(system.gain, seen) + _times(system.deviation, g), limits[0], limits[1])
    following = (mean := dynamics(x, u)) + _times(system.noise_factor, w)
    return Step(
        u, following, mean, seen, following if sensor_factor is None else following + _times(sensor_factor, next_v)
    )


def _advance(system: System, stop: Time, path: Path, e: Array) -> tuple[Path, tuple]:
    """The path with its sums as they were; and the vectors that the step adds to them, or 0 if it is not taken."""
    (time, x, undefined, sums), step = path, one_step(system, path.x, e)
    going = (time < stop) & ~undefined & (is_inside(x, system.bound) | (system.bound < 0))
    fails = going & is_inside(x, _HUGE) & functools.reduce(jnp.logical_or, jnp.isnan(step.mean))
    going &= ~fails
    moved = Path(jnp.where(going, time + 1, time), jnp.where(going, step.following, x), undefined | fails, sums)
    return moved, _summands(going, x, step)


def _summands(taken: Flag, x: State, step: Step) -> tuple:
    vectors = jnp.concatenate([step.seen, step.u]), step.seen_next, step.mean, x
    return tuple(jnp.where(taken, vector, 0) for vector in vectors)


def _added(sums: Sums, vectors: tuple, product: Any) -> Sums:
    z, y, mean, x = vectors
    pairs = zip(sums, ((z, z), (y, z), (mean, mean), (x, x)), strict=True)
    return Sums._make(None if total is None else total + product(a, b) for total, (a, b) in pairs)


def _in_jax(system: System, source: Source, time: Array, x: Array, stop: Array, how: Stepping) -> Path:
    """With the runs last. What they share has a last axis of length 1."""
    runs = max(a.shape[-1] for a in jax.tree.leaves((system, source, time, x, stop)))
    shared, axes = jax.tree.map(lambda a: a[..., 0] if a.shape[-1] == 1 else a, system), _own_axes(system)
    source, time, x, stop = jax.tree.map(lambda a: jnp.broadcast_to(a, (*a.shape[:-1], runs)), (source, time, x, stop))
    advance = functools.partial(jax.vmap(_advance, (axes, -1, -1, -1), -1), shared, stop)
    gain, sensors = system.gain[..., 0], system.nonlinearity.sensor_factor is not None

    def block(steps: int, path: Path) -> Path:
        e = jax.vmap(lambda source, time: draw(source, time, steps, gain, sensors, how.noise), -1, -1)(
            source, path.time
        )
        if sum(gain.shape) > _SPELLED_OUT or not on_cpu():
            path, vectors = lax.scan(advance, path, e)
            return path._replace(sums=_added(path.sums, vectors, functools.partial(jnp.einsum, "tir,tjr->ijr")))

        def step(path: Path, e: Array) -> tuple[Path, None]:
            path, vectors = advance(path, e)
            return path._replace(sums=_added(path.sums, vectors, lambda a, b: a[:, None] * b[None])), None

        return lax.scan(step, path, e)[0]

    def blocks(steps: int, together: int, beyond: int, path: Path) -> Path:
        """While some run has more than `beyond` steps to go."""

        def going(now: Path) -> Flag:
            inside = is_inside(now.x, system.bound) | (system.bound < 0)
            return ((stop - now.time > beyond) & inside & ~now.undefined).any()

        with jax.named_scope(f"{steps * together} nonlinear steps"):
            return lax.while_loop(
                going, lambda now: lax.fori_loop(0, together, lambda _, p: block(steps, p), now), path
            )

    path = jax.vmap(Path.starting, (axes, -1, -1), -1)(shared, time, x)
    long = how.block_size or _BLOCK
    if on_cpu():
        return blocks(_SHORT_BLOCK, 1, 0, blocks(long, 1, long // 2, path))
    return blocks(long, 1, 0, blocks(long, _BLOCKS_ON_GPU, long * _BLOCKS_ON_GPU // 2, path))


def _own_axes(system: System) -> System:
    return jax.tree.map(lambda a: None if a.shape[-1] == 1 else -1, system)


def _outputs(system: System, source: Source, time: Time, x: State, stop: Time, how: Stepping) -> Path:
    return jax.eval_shape(Path.starting, system, time, x)


_kernel = Kernel("step_nonlinear", _in_jax, _outputs, mapping="runs last")


def steps(system: System, source: Source, time: Time, x: State, stop: Time, how: Stepping, **body: bool) -> Path:
    """From x at this time. The run has halted, at its bound or at NaN, if the path ends before `stop`."""
    source, how = source.for_kernel(sum(system.gain.shape)), dataclasses.replace(how, longest=0)
    return _kernel(system, source, time, x, stop, how=how, **body)


def differentiable_steps(system: System, source: Source, time: Time, x: State, stop: Time, how: Stepping) -> Path:
    """The same, for up to `how.longest` steps. A gradient keeps one state for each span, and steps through it again."""
    length, sensors = max(math.isqrt(how.longest), 1), system.nonlinearity.sensor_factor is not None
    end = steps(*lax.stop_gradient((system, source, time, x, stop)), how)

    def span(path: Path, first: Time) -> Path:
        def step(x: State, given: tuple[Array, Array]) -> tuple[State, tuple]:
            # A step that is not taken starts from 0, where the derivative is finite.
            e, taken = given
            found = one_step(system, *select(taken, (x, e), (jnp.zeros_like(x), jnp.zeros_like(e))))
            return jnp.where(taken, found.following, x), _summands(taken, x, found)

        e = draw(source, first, length, system.gain, sensors, how.noise)
        x, vectors = lax.scan(step, path.x, (e, first + np.arange(length) < end.time))
        return path._replace(x=x, sums=_added(path.sums, vectors, lambda a, b: a.T @ b))

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def if_needed(path: Path, first: Time) -> tuple[Path, None]:
        return lax.cond(any_run(first < end.time), span, lambda path, _: path, path, first), None

    firsts = time + np.arange(0, how.longest, length)
    return lax.scan(if_needed, Path.starting(system, time, x), firsts)[0]._replace(
        time=end.time, undefined=end.undefined
    )
