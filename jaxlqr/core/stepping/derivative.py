"""The derivative of stepping, written by hand so that it needs no memory for each step.

With x' = M x + L e, a change obeys dx' = M dx + dM x + dL e. Its transpose runs backward in time:

    c = M'c' + (Cxx + Cxx') x + Cex'e,    CM = sum c' x',    CL = sum c' e'

where C stands for the cotangent of each sum or matrix, and c' for that of the next state. That needs the
states in reverse. So a first pass keeps one state for each span of steps, and the backward pass steps through
each span again, on noise that it draws again. Below `differentiable`, the last axis runs over the runs.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlqr.core.noise import interleave
from jaxlqr.core.stepping.blocks import apply, draw
from jaxlqr.core.stepping.layout import Stepping, choose_layout, in_groups
from jaxlqr.core.stepping.loop import Loop, Path, Source
from jaxlqr.linalg.batching import Batched
from jaxlqr.linalg.kernels import SMALL
from jaxlqr.linalg.lanes import total


class _System(NamedTuple):
    """x' = M x + L e from the first state x; or a change in those, or their cotangents."""

    M: Any
    L: Any
    x: Any


class _Outcome(NamedTuple):
    """What depends on the system: the last state, and two of the sums."""

    x: Any
    xx: Any
    ex: Any


def differentiable(path: Path, loop: Loop, source: Source, time: Array, x: Array, how: Stepping) -> Path:
    """The path that stepping took from x at this time, as a function of the loop and x. Its length counts as fixed."""
    system = _System(loop.A + loop.B @ loop.gain, jnp.hstack([loop.noise_factor, loop.B @ loop.deviation]), x)
    found = _attach(how, system, source, time, path.time, _Outcome(path.x, path.sums.xx, path.sums.ex))
    return Path(path.time, found.x, path.sums._replace(xx=found.xx, ex=found.ex))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(how: Stepping, system: _System, source: Source, start: Array, end: Array, outcome: _Outcome) -> _Outcome:
    return outcome


@_attach.defjvp
def _rule(how: Stepping, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[_Outcome, _Outcome]:
    return _attach(how, *primals), _tangent(*primals[:-1], tangents[0], how=how)


def _outer(a: Array, b: Array) -> Array:
    """The sum over steps of a b', from (steps, n, runs) and (steps, m, runs)."""
    if a.shape[1] > SMALL:
        return jnp.einsum("tir,tjr->ijr", a, b, precision="highest")
    return total(a[:, :, None] * b[:, None])


def _filter(matrix: Array, x: Array, drive: Array, wanted: Array, reverse: bool = False) -> tuple[Array, Array]:
    """x' = matrix x + drive at the wanted steps. The last x, and the one before each step; zero where not wanted."""

    def step(x: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.where(given[1], apply(matrix, x) + given[0], x), x

    last, states = lax.scan(step, x, (drive, wanted), reverse=reverse)
    return last, jnp.where(wanted, states, 0)


class _Spans:
    """The steps from `start` to `end`, in spans that can each be stepped again from their first state."""

    def __init__(self, system: _System, source: Source, start: Array, end: Array, platform: str, how: Stepping) -> None:
        self._system, self._start, self._end = system, start, end
        self.length = 2 * max(min(how.longest // 2 + 1, 16), math.isqrt(how.longest) // 16)
        self.most = how.longest // self.length + 2
        self.count = -(-jnp.where(end > start, end - (start & ~1), 0).max() // self.length)
        sizes = len(system.M), system.L.shape[1] - len(system.M)
        self._draw = functools.partial(draw, source, steps=self.length, sizes=sizes, kind=how.noise, platform=platform)

    def step(self, index: Array, x: Array) -> tuple[Array, Array, Array, Array]:
        """The state after this span; and at each of its steps the state, the noise, and whether the step is taken."""
        first = (self._start & ~1) + index * self.length
        times = first[None] + np.arange(self.length)[:, None]
        wanted = ((times >= self._start[None]) & (times < self._end[None]))[:, None]
        noise = interleave(*self._draw(first)).astype(x.dtype)
        return *_filter(self._system.M, x, apply(self._system.L, noise), wanted), noise, wanted


def _forward(spans: _Spans, system: _System, change: _System) -> _Outcome:
    def span(index: Array, carry: tuple[Array, _Outcome]) -> tuple[Array, _Outcome]:
        (x, states, noise, wanted), so_far = spans.step(index, carry[0]), carry[1]
        dx, moved = _filter(system.M, so_far.x, apply(change.M, states) + apply(change.L, noise), wanted)
        half = _outer(moved, states)
        return x, _Outcome(dx, so_far.xx + half + half.swapaxes(0, 1), so_far.ex + _outer(noise, moved))

    return lax.fori_loop(0, spans.count, span, (system.x, _unmoved(change)))[1]


def _backward(spans: _Spans, system: _System, weights: _Outcome) -> _System:
    def remember(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x = spans.step(index, carry[0])[0]
        return x, lax.dynamic_update_index_in_dim(carry[1], x, index + 1, 0)

    firsts = jnp.broadcast_to(system.x, (spans.most, *system.x.shape))
    firsts = lax.fori_loop(0, spans.count - 1, remember, (system.x, firsts))[1]
    back, by_state, by_noise = (
        system.M.swapaxes(0, 1),
        weights.xx + weights.xx.swapaxes(0, 1),
        weights.ex.swapaxes(0, 1),
    )

    def span(done: Array, so_far: _System) -> _System:
        index = spans.count - 1 - done
        _, states, noise, wanted = spans.step(index, lax.dynamic_index_in_dim(firsts, index, keepdims=False))
        c, following = _filter(back, so_far.x, apply(by_state, states) + apply(by_noise, noise), wanted, reverse=True)
        return _System(so_far.M + _outer(following, states), so_far.L + _outer(following, noise), c)

    return lax.fori_loop(0, spans.count, span, _unweighted(weights))


def _unmoved(change: _System) -> _Outcome:
    """The change in the outcome of no steps."""
    return _Outcome(change.x, jnp.zeros_like(change.M), jnp.zeros_like(change.L).swapaxes(0, 1))


def _unweighted(weights: _Outcome) -> _System:
    """The transpose of that."""
    return _System(jnp.zeros_like(weights.xx), jnp.zeros_like(weights.ex).swapaxes(0, 1), weights.x)


def _over_runs(sweep: Callable[..., Any], idle: Callable[[Any], Any], *given: Any, platform: str, how: Stepping) -> Any:
    runs = max(a.shape[-1] for a in jax.tree.leaves(given))
    system, _, start, end, linear = given = jax.tree.map(lambda a: jnp.broadcast_to(a, (*a.shape[:-1], runs)), given)

    def together(system: _System, source: Source, start: Array, end: Array, linear: Any) -> Any:
        return sweep(_Spans(system, source, start, end, platform, how), system, linear)

    dx, dz = system.L.shape[:2]
    return in_groups(together, given, idle(linear), end - start, choose_layout(platform, dx, dz - dx, runs, how).width)


def _outcome_shapes(system: _System, *_: Any) -> _Outcome:
    return _Outcome(system.x, system.M, jax.ShapeDtypeStruct(system.L.shape[::-1], system.L.dtype))


_tangent = Batched(functools.partial(_over_runs, _forward, _unmoved), _outcome_shapes, "jaxlqr.step_tangent")
_cotangent = Batched(
    functools.partial(_over_runs, _backward, _unweighted), lambda system, *_: system, "jaxlqr.step_cotangent"
)
_tangent.has_transpose(_cotangent)
