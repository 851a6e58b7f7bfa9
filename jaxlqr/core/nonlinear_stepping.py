"""Steps a nonlinear plant under a fixed policy. The user's function is JAX, so only the noise comes from C++.

The kernel takes a block of steps for a whole batch, and then counts those before each run's stop, bound or NaN.
`differentiable_steps` takes the same steps in a form that JAX can reverse.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlqr._tracing import select
from jaxlqr.core.noise import Source
from jaxlqr.core.nonlinear_step import Sums, System, Terms, Values, draw, next_state
from jaxlqr.core.stepping import Stepping, is_inside
from jaxlqr.core.types import Flag, State, Time
from jaxlqr.kernels.loops import on_cpu
from jaxlqr.kernels.primitive import Kernel, any_run
from jaxlqr.linalg.products import SMALL
from jaxlqr.model.functions import Applied

_BLOCK, _SHORT_BLOCK = 64, 8  # steps
_BLOCKS_ON_GPU = 32  # between two waits of the host
_HUGE = 1e15  # a state beyond this has blown up, so that NaN is not the function's fault


class Path(NamedTuple):
    time: Time
    x: State
    undefined: Flag  # it halted because the next state is NaN
    sums: Sums


def steps(system: System, source: Source, time: Time, x: State, stop: Time, how: Stepping, **body: bool) -> Path:
    """Step from x at this time until `stop`. If the path ends sooner, the run has halted at its bound or at NaN."""
    source, how = source.for_kernel(sum(system.gain.shape)), dataclasses.replace(how, longest=0)
    return _kernel(system, source, time, x, stop, how=how, **body)


def _in_jax(system: System, source: Source, time: Array, x: Array, stop: Array, how: Stepping) -> Path:
    """The kernel's body, for arrays with the runs last. What they share has a last axis of length 1."""
    runs = max(a.shape[-1] for a in jax.tree.leaves((system, source, time, x, stop)))
    source, time, x, stop = jax.tree.map(lambda a: jnp.broadcast_to(a, (*a.shape[:-1], runs)), (source, time, x, stop))

    def blocks(length: int, together: int, beyond: int, path: Path) -> Path:
        """Take blocks of steps while some run has more than `beyond` to go."""

        def going(now: Path) -> Flag:
            return ((stop - now.time > beyond) & _is_within(now.x, system) & ~now.undefined).any()

        def block(_: Array, now: Path) -> Path:
            return _block(system, source, stop, length, how.noise, now)

        with jax.named_scope(f"{length * together} nonlinear steps"):
            return lax.while_loop(going, functools.partial(lax.fori_loop, 0, together, block), path)

    path, long = Path(time, x, jnp.zeros(runs, bool), Sums.zeros(system, runs)), how.block_size or _BLOCK
    if on_cpu():
        return blocks(_SHORT_BLOCK, 1, 0, blocks(long, 1, long // 2, path))
    return blocks(long, 1, 0, blocks(long, _BLOCKS_ON_GPU, long * _BLOCKS_ON_GPU // 2, path))


def _is_within(x: Array, system: System) -> Array:
    return is_inside(x, system.bound) | (system.bound < 0)


def _over_runs(function: Applied) -> Callable[..., Array]:
    """A user's function, with its parameters, for vectors that have the runs last."""
    shared = jax.tree.map(lambda a: a[..., 0] if a.shape[-1] == 1 else a, function)
    axes = jax.tree.map(lambda a: None if a.shape[-1] == 1 else -1, function)
    return lambda *vectors: jax.vmap(lambda own, given: own(*given), (axes, -1), -1)(shared, vectors)


def _block(system: System, source: Source, stop: Array, length: int, kind: str, path: Path) -> Path:
    e = jax.vmap(lambda source, time: draw(system, source, time, length, kind), -1, -1)(source, path.time)

    def step(x: Array, e: Array) -> tuple[Array, tuple[Array, Values]]:
        """One step.

        It returns as little as will do, since XLA may evaluate the user's function again for each result.
        """
        following, values = next_state(system, x, e, _over_runs)
        return following, (x, values)

    last, kept = lax.scan(step, path.x, e)
    before, values = kept
    after, index = jnp.concatenate([before[1:], last[None]]), np.arange(length)[:, None]

    within = jax.vmap(_is_within, (0, None))(before, system)
    is_nan = functools.reduce(jnp.logical_or, jnp.isnan(after).swapaxes(0, 1))
    fails = within & is_nan & is_inside(before.swapaxes(0, 1), _HUGE)
    first = jnp.where(within & ~fails, 2 * length, 2 * index + fails.astype(int)).min(0)  # odd if it fails there
    allowed = jnp.where(path.undefined, 0, (stop - path.time).clip(0))
    taken = jnp.minimum(first // 2, allowed)

    terms = jax.vmap(functools.partial(Terms.of, system))(before, e, after, values)
    terms = jax.tree.map(lambda a: jnp.where((index < taken[None])[:, None], a, 0), terms)
    x = jnp.where((taken == length)[None], last, jnp.take_along_axis(before, taken[None, None], 0, mode="clip")[0])
    return Path(
        path.time + taken, x, path.undefined | ((first % 2 == 1) & (taken < allowed)), _summed(path.sums, terms)
    )


def _summed(sums: Sums, terms: Terms) -> Sums:
    """A CPU is quickest with a few steps' products written out, which it vectorises over the runs."""
    length, width, _ = terms.z.shape
    if width > 2 * SMALL or length % _SHORT_BLOCK or not on_cpu():
        return sums.plus(terms, functools.partial(jnp.einsum, "tir,tjr->ijr"))

    def product(a: Array, b: Array) -> Array:
        return functools.reduce(jnp.add, (a[t, :, None] * b[t, None] for t in range(_SHORT_BLOCK)))

    groups = jax.tree.map(lambda a: a.reshape(-1, _SHORT_BLOCK, *a.shape[1:]), terms)
    return lax.scan(lambda sums, group: (sums.plus(group, product), None), sums, groups)[0]


def _outputs(system: System, source: Source, time: Time, x: State, stop: Time, how: Stepping) -> Path:
    return Path(time, x, jax.ShapeDtypeStruct((), bool), jax.eval_shape(Sums.zeros, system))  # type: ignore[arg-type]


_kernel = Kernel("step_nonlinear", _in_jax, _outputs, mapping="runs last")


def differentiable_steps(system: System, source: Source, time: Time, x: State, stop: Time, how: Stepping) -> Path:
    """`steps` in a form that JAX can reverse, for up to `how.longest` steps.

    A gradient keeps one state for each span, and steps through it again.
    """
    length, end = max(math.isqrt(how.longest), 1), steps(*lax.stop_gradient((system, source, time, x, stop)), how)

    def step(x: State, given: tuple[Array, Flag]) -> tuple[State, Terms]:
        # A step that is not taken starts from 0, where the derivative is finite.
        e, taken = given
        start, e = select(taken, (x, e), (jnp.zeros_like(x), jnp.zeros_like(e)))
        following, values = next_state(system, start, e)
        terms = jax.tree.map(lambda a: jnp.where(taken, a, 0), Terms.of(system, start, e, following, values))
        return jnp.where(taken, following, x), terms

    def span(now: tuple[State, Sums], first: Time) -> tuple[State, Sums]:
        given = draw(system, source, first, length, how.noise), first + np.arange(length) < end.time
        x, terms = lax.scan(step, now[0], given)
        return x, now[1].plus(terms, lambda a, b: a.T @ b)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def next_span(now: tuple[State, Sums], first: Time) -> tuple[tuple[State, Sums], None]:
        return lax.cond(any_run(first < end.time), span, lambda now, _: now, now, first), None

    x, sums = lax.scan(next_span, (x, Sums.zeros(system)), time + np.arange(0, how.longest, length))[0]
    return end._replace(x=x, sums=sums)
