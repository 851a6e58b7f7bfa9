"""The derivative of stepping, written by hand so that it needs no memory for each step.

With x' = M x + L e, a change obeys dx' = M dx + dM x + dL e. Its transpose runs backward in time:

    c = M'c' + (what the sums' cotangents ask of x),    CM = sum c' x',    CL = sum c' e'

where C stands for the cotangent of a matrix, and c' for that of the next state. That needs the states in reverse.
So a first pass keeps one state for each span of steps, and the backward pass steps through each span again, on
noise that it draws again. That pass has a C++ body too, in kernels/cpp/reversing.cpp, and one for CUDA.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlqr.compiling import libraries
from jaxlqr.kernels.control_flow import any_run, if_needed, on_cpu
from jaxlqr.kernels.generated.words import Generated
from jaxlqr.kernels.kernel import Cpp, Generator, Kernel
from jaxlqr.kernels.proving import trial_stop
from jaxlqr.linalg import recurrence
from jaxlqr.linalg.solver import like
from jaxlqr.loop import stepping_cuda
from jaxlqr.loop.linear import Matrices, Reached, Stepping, Sums
from jaxlqr.loop.noise import NoiseSource
from jaxlqr.loop.stepping import in_cpp
from jaxlqr.loop.types import Count, State, Time

T = TypeVar("T")
_SPAN_ON_GPU = 1024  # steps. The host waits a few times for each span
_LONGEST_SPAN = 1024  # that the C++ takes
_Outcome = tuple[State, Sums]  # the last state, and the sums


class _System(NamedTuple):
    """x' = M x + L e from the first state x; or a change in those, or their cotangents."""

    M: Array
    L: Array
    x: State


class _Steps(NamedTuple):
    """The steps that were taken."""

    loop: Matrices
    source: NoiseSource
    start: Time
    x: State
    end: Time


def differentiable(path: Reached, loop: Matrices, source: NoiseSource, time: Time, x: State, how: Stepping) -> Reached:
    """The path that stepping took from x at this time, as a function of the loop and x. Its length counts as fixed."""
    fixed = lax.stop_gradient(loop.for_kernel())
    steps = _Steps(fixed, source.for_kernel(sum(loop.B.shape)), time, lax.stop_gradient(x), path.time)
    return Reached(path.time, *_attach(how, _System(*loop.closed(), x), steps, (path.x, path.sums)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(how: Stepping, system: _System, steps: _Steps, outcome: _Outcome) -> _Outcome:
    return outcome


@_attach.defjvp
def _rule(how: Stepping, primals: tuple, tangents: tuple) -> tuple[_Outcome, _Outcome]:
    if on_cpu():
        libraries.prepare(_backward_in_cpp(primals[1], how=how).variant)  # it builds while JAX traces
    return _attach(how, *primals), _tangent(primals[1], tangents[0], how=how)


def _filter(matrix: Array, x: State, drive: Array, wanted: Array, reverse: bool = False) -> tuple[State, Array]:
    """x' = matrix x + drive at the wanted steps. The last x, and the one before each step; zero where not wanted."""

    def step(x: State, given: tuple[Array, Array]) -> tuple[State, State]:
        return jnp.where(given[1], (matrix * x[None]).sum(1) + given[0], x), x

    if on_cpu():
        last, states = lax.scan(step, x, (drive, wanted), reverse=reverse)
        return last, jnp.where(wanted, states, 0)

    count, index = wanted.sum(), jnp.arange(len(drive))
    order = jnp.where(wanted[:, 0], count - 1 - index, index) if reverse else index  # the wanted steps come first
    push = jnp.where(wanted, drive[order], 0).T
    after, trusted = recurrence.by_powers(matrix, x, push)
    after = if_needed(trusted < count, lambda: recurrence.one_by_one(matrix, x, push), after)
    states = jnp.vstack([x[None], after.T])
    return states[count], jnp.where(wanted, states[order], 0)


class _Spans:
    """The steps from `start` to `end`, in spans that can each be stepped again from their first state."""

    def __init__(self, steps: _Steps, how: Stepping) -> None:
        loop, self._source, self._start, x, self._end = steps
        self.system, self._kind = _System(*loop.closed(), x), how.noise
        self.length = max(min(how.longest + 1, 32 if on_cpu() else _SPAN_ON_GPU), math.isqrt(how.longest) // 8)
        self.most = how.longest // self.length + 1

    def repeat(self, function: Callable[[Count, T], T], carry: T) -> tuple[Count, T]:
        """Apply the function to as many spans as the longest run of the batch has. Their number comes back too."""
        with jax.named_scope(f"{self.length} differentiated steps"):
            return lax.while_loop(
                lambda now: any_run(self._start + now[0] * self.length < self._end),
                lambda now: (now[0] + 1, function(*now)),
                (jnp.array(0, int), carry),
            )

    def step(self, index: Count, x: State) -> tuple[State, Array, Array, Array]:
        """The state after this span; and at each of its steps the state, the noise, and whether the step is taken."""
        first, (dx, dz) = self._start + index * self.length, self.system.L.shape
        wanted = (first + np.arange(self.length) < self._end)[:, None]
        e = self._source.draw(first, self.length, dx, dz - dx, self._kind)
        return *_filter(self.system.M, x, e @ self.system.L.T, wanted), e, wanted


def _forward(steps: _Steps, change: _System, how: Stepping) -> _Outcome:
    spans, (dx, dz) = _Spans(steps, how), change.L.shape
    system = spans.system

    def span(index: Count, carry: tuple) -> tuple:
        x, states, e, wanted = spans.step(index, carry[0])
        last, moved = _filter(system.M, carry[1], states @ change.M.T + e @ change.L.T, wanted)
        return x, last, carry[2] + jnp.hstack([e[:, :dx], states, e[:, dx:]]).T @ moved

    _, last, table = spans.repeat(span, (system.x, change.x, jnp.zeros((dx + dz, dx))))[1]
    table = jnp.pad(table, ((0, 0), (0, dz - dx)))  # g does not change
    return last, Sums(table[dx:] + table[dx:].T, table[:dx])


def _asked(of_sums: Sums) -> Array:
    """The sums' cotangents ask [w; x; g]' times this of each state."""
    return jnp.vstack([of_sums.wv, of_sums.vv + of_sums.vv.T])[:, : len(of_sums.wv)]


def _backward(steps: _Steps, weights: _Outcome, how: Stepping) -> _System:
    spans, dx, (of_last, of_sums) = _Spans(steps, how), len(steps.x), weights
    system, asked = spans.system, _asked(of_sums)

    def remember(index: Count, carry: tuple[State, Array]) -> tuple[State, Array]:
        return spans.step(index, carry[0])[0], carry[1].at[index].set(carry[0])

    count, (_, firsts) = spans.repeat(remember, (system.x, jnp.zeros((spans.most, dx))))

    def span(done: Count, so_far: _System) -> _System:
        _, states, e, wanted = spans.step(count - 1 - done, firsts[count - 1 - done])
        drive = jnp.hstack([e[:, :dx], states, e[:, dx:]]) @ asked
        c, following = _filter(system.M.T, so_far.x, drive, wanted, reverse=True)
        return _System(so_far.M + following.T @ states, so_far.L + following.T @ e, c)

    return spans.repeat(span, _System(jnp.zeros_like(system.M), jnp.zeros_like(system.L), of_last))[1]


def _backward_in_cpp(steps: _Steps, *_: object, how: Stepping) -> Cpp:
    forward = in_cpp(steps.loop, how=how)
    variant, (kind, block) = forward.variant, forward.settings
    span = min(max(block, math.isqrt(how.longest) // 8), _LONGEST_SPAN)
    return Cpp(variant._replace(source="reversing"), "reverse", (kind, span))


def _backward_in_threads(steps: _Steps, weights: _Outcome, how: Stepping) -> Generated:
    (loop, source, start, x, end), (of_last, of_sums) = steps, weights
    runs = max(map(len, jax.tree.leaves((steps, weights))))
    loop, of_sums = jax.tree.map(lambda a: jnp.broadcast_to(a, (runs, *a.shape[1:])), (loop, of_sums))
    M, L = jax.vmap(Matrices.closed)(loop)
    course = stepping_cuda.course_for(loop, source, start, end, how)
    return stepping_cuda.backward(M, L, x, course, of_last, jax.vmap(_asked)(of_sums))


def _sensible(steps: _Steps, weights: _Outcome, how: Stepping) -> tuple[_Steps, _Outcome]:
    return steps._replace(end=trial_stop(steps.end, how.longest)), weights


def _outcome_shapes(steps: _Steps, change: _System, how: Stepping) -> _Outcome:
    return steps.x, Sums(like(steps.x, 2 * change.L.shape[1:]), like(steps.x, change.L.shape))


def _system_shapes(steps: _Steps, weights: _Outcome, how: Stepping) -> _System:
    return _System(steps.loop.A, like(steps.x, weights[1].wv.shape), steps.x)


_tangent = Kernel("step_tangent", _forward, _outcome_shapes)
_in_threads = Generator(
    lambda steps, weights, how: stepping_cuda.check(*steps, weights, how=how), _backward_in_threads, _sensible
)
_cotangent = Kernel("step_cotangent", _backward, _system_shapes, _backward_in_cpp, generator=_in_threads)
_tangent.has_transpose(_cotangent)
