"""The general walk: single steps of any closed loop, as a scan of `one_step`, with observers that fold over them.

A `Watcher` sees each step before the next is taken, and may halt the walk. A `Collector` is asked only later, so the
JAX body hands it a block of steps at a time. The C++ and the CUDA are generated from the same step.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun

from jaxlqr._pytree import record
from jaxlqr._tracing import Tree, select, strongly_typed
from jaxlqr.kernels.control_flow import on_cpu
from jaxlqr.kernels.generated import loops
from jaxlqr.kernels.generated.scalars import NotGenerated
from jaxlqr.kernels.generated.words import Course, Generated
from jaxlqr.kernels.kernel import Generator, Kernel
from jaxlqr.kernels.proving import trial_bound, trial_stop
from jaxlqr.loop.closed_loop import ClosedLoop, Evaluated, Leg, LoopState, Observation
from jaxlqr.loop.linear import Stepping, is_inside, is_within
from jaxlqr.loop.noise import NoiseSource
from jaxlqr.loop.types import Flag, State, Time
from jaxlqr.model.plant import NOISE_KINDS

WORTH_A_BUILD = 2**18  # steps of all a job's runs
_HUGE = 1e15  # a state beyond this has blown up, so that NaN is not the fault of a user's function


@record
class Watcher:
    """This one sees nothing."""

    def after(self, time: Time, observed: Observation) -> Self:
        """Take in the step that ended at this time."""
        return self

    @property
    def halts(self) -> Flag:
        return jnp.array(False)


class Collector(Protocol):
    def plus(self, block: Observation, taken: Array) -> Self:
        """Add those steps of a block that were `taken`. The first axis runs over the steps, and any last over runs."""

    def with_lower_halves(self, other: Self | None = None) -> Self:
        """Its symmetric matrices get the entries below their diagonals from the other's, or else from above."""


C = TypeVar("C", bound=Collector | None)


class Blocks(NamedTuple):
    """The numbers of steps whose noise is drawn together. A run takes the next only when few steps are left."""

    name: str  # of the steps, for the JAX body's scope
    on_cpu: tuple[int, ...]
    on_gpu: tuple[int, ...]  # where the host waits after each
    longest: int = 64  # a longer block is taken in pieces of this length


class Walked(NamedTuple):
    state: LoopState
    before: State  # x, a step earlier
    watcher: Any
    is_going: Any = True

    @property
    def undefined(self) -> Flag:
        """Whether the last step gave NaN."""
        return functools.reduce(jnp.logical_or, jnp.isnan(self.state.x)) & is_inside(self.before, _HUGE)

    @property
    def can_go_back(self) -> bool:
        """Whether the states alone say where it halts. Finding that after a block is quicker than at each step."""
        return not jax.tree.leaves((self.state.memory, self.watcher))

    def judged(self, loop: ClosedLoop, stop: Time) -> "Walked":
        within = is_within(self.state.x, loop.bound, loop.box, loop.view)
        return self._replace(is_going=(self.state.time < stop) & within & ~self.undefined & ~self.watcher.halts)


def one_step(loop: ClosedLoop, stop: Time, now: Walked, e: Array) -> tuple[Walked, Evaluated]:
    """Take a step on the noise e, unless the run has arrived or halted. One that `can_go_back` takes it anyway."""
    state, values = loop.step(now.state, e)
    watcher = now.watcher.after(state.time, loop.observation(now.state.x, e, values, state.x))
    after = Walked(state, now.state.x, watcher, now.is_going)
    return after if now.can_go_back else select(now.is_going, after.judged(loop, stop), now), values


@functools.partial(jax.jit, static_argnames=("how", "blocks", "as_on_gpu"))
def walk(
    leg: Leg, watcher: Watcher, collector: C, how: Stepping, blocks: Blocks, as_on_gpu: bool = False
) -> tuple[Walked, C]:
    """Step until the leg's pause, the loop's bound, a step that gives NaN, or the watcher's halt."""
    given, step = traced_walk(leg, watcher, collector)
    return _kernel(*given, how=WalkSettings(step, how, blocks), as_on_gpu=as_on_gpu)


def traced_walk(leg: Leg, watcher: Watcher, collector: C) -> tuple[tuple, "TracedStep"]:
    """The kernel's arguments, and its step."""
    (loop, source, start, _, stop), watcher = strongly_typed((leg, watcher))
    now, source = Walked(start, start.x, watcher).judged(loop, stop), source.for_kernel(sum(loop.plant.linear.B.shape))
    step, constants = TracedStep.of(one_step, loop, stop, now)
    return (constants, loop, source, stop, now, collector), step


class TracedStep(NamedTuple):
    """A function of a loop, further arguments and a row of noise. A body that is lowered later calls no user's code."""

    jaxpr: Jaxpr
    results: Any  # their structure

    @classmethod
    def of(cls, function: Callable[..., Tree], loop: ClosedLoop, *given: Tree) -> tuple[Self, list]:
        """It comes with its constants."""
        e = jax.ShapeDtypeStruct((len(loop.draws(*loop.plant.linear.B.shape)),), float)
        with jax.default_matmul_precision("highest"):
            traced, shapes = jax.make_jaxpr(function, return_shape=True)(loop, *given, e)
        return cls(traced.jaxpr, jax.tree.structure(shapes)), traced.consts

    def take(self, constants: list, *given: Tree) -> Any:
        return self.results.unflatten(jaxpr_as_fun(ClosedJaxpr(self.jaxpr, constants))(*jax.tree.leaves(given)))

    def over_runs(self, *fixed: Tree) -> Callable[[Walked, Array], tuple[Walked, Evaluated]]:
        """For arrays with the runs last. Of the fixed arguments, what all share has a last axis of length 1."""
        axes = jax.tree.map(lambda a: None if a.shape[-1] == 1 else -1, fixed)
        shared = jax.tree.map(lambda a: a[..., 0] if a.shape[-1] == 1 else a, fixed)
        return functools.partial(jax.vmap(self.take, (*axes, -1, -1), -1), *shared)


class WalkSettings(NamedTuple):
    """What the kernel is compiled for."""

    step: TracedStep
    stepping: Stepping
    blocks: Blocks


def least_runs(horizon: int) -> int:
    """So many runs of this length repay the build of a generated kernel."""
    return math.ceil(WORTH_A_BUILD / horizon)


def check_for_kernel(source: NoiseSource, how: Stepping, batch: Tree) -> None:
    """Refuse a batch that is to have no generated kernel. Its runs lie along the first axis."""
    if max(map(len, jax.tree.leaves(batch))) < how.least_runs:
        raise NotGenerated(f"a job of under {WORTH_A_BUILD:,} steps in all does not repay a build")
    source.check_is_drawn()


def course_for(loop: ClosedLoop, source: NoiseSource, time: Array, stop: Array, how: Stepping) -> Course:
    draws = loop.draws(*loop.plant.linear.B.shape[1:])
    return Course(source.key, time, stop, draws, NOISE_KINDS.index(how.noise), how.longest)


def with_step(collector: Any, observed: Observation) -> Any:
    return collector and collector.plus(jax.tree.map(lambda a: a[None], observed), np.ones(1, bool))


def _write(
    constants: list, loop: ClosedLoop, source: NoiseSource, stop: Array, now: Walked, collector: Any, how: WalkSettings
) -> Generated:
    """The kernel's generated body. Its frame stops a run that has halted, so the step need not hold it."""

    def step(fixed: Tree, carry: tuple[Walked, Any], e: Array) -> tuple[tuple[Walked, Any], Flag]:
        (_, loop, stop), (now, collector) = fixed, carry
        after, values = how.step.take(*fixed, now._replace(is_going=np.True_), e)
        after = after.judged(loop, stop)
        more = with_step(collector, loop.observation(now.state.x, e, values, after.state.x))
        return (after, more and more.with_lower_halves(collector)), after.is_going

    time = now.state.time
    course = course_for(loop, source, time, jnp.where(now.is_going, stop, time), how.stepping)
    generated = loops.forward(step, (constants, loop, stop), (now, collector), course)
    return generated.then(lambda found: (found[0], found[1] and found[1].with_lower_halves()))


def _sensible(
    constants: list, loop: ClosedLoop, source: NoiseSource, stop: Array, now: Walked, collector: Any, how: WalkSettings
) -> tuple:
    loop = loop._replace(bound=trial_bound(now.state.x, loop.bound), box=trial_bound(now.state.x, loop.box))
    now = now._replace(is_going=np.ones_like(now.is_going))
    return constants, loop, source, trial_stop(stop), now, collector and collector.with_lower_halves()


def _in_jax(
    constants: list, loop: ClosedLoop, source: NoiseSource, stop: Array, *start: Tree, how: WalkSettings
) -> tuple[Walked, Tree]:
    """The kernel's JAX body. Arrays have the runs last, which is how XLA vectorises them best."""
    traced, kind, blocks = how.step, how.stepping.noise, how.blocks
    runs = max(a.shape[-1] for a in jax.tree.leaves((constants, loop, source, stop, start)))
    source, carry = jax.tree.map(lambda a: jnp.broadcast_to(a, (*a.shape[:-1], runs)), (source, start))
    step = traced.over_runs(constants, loop, stop)

    def keeping(now: Walked, e: Array) -> tuple[Walked, tuple[State, Evaluated]]:
        """It keeps as little as will do, since XLA may evaluate the user's function again for each result."""
        after, values = step(now, e)
        return after, (now.state.x, values)

    def block(length: int, carry: tuple[Walked, Tree]) -> tuple[Walked, Tree]:
        now, collector = carry
        e = jax.vmap(functools.partial(loop.draw, steps=length, kind=kind), -1, -1)(source, now.state.time)
        end, kept = lax.scan(keeping, now, e)
        x, values = kept
        following, steps = jnp.concatenate([x[1:], end.state.x[None]]), np.arange(length)[:, None]
        if now.can_go_back:
            path = Walked(LoopState(now.state.time[None] + steps + 1, following), x, now.watcher, None)
            path = jax.vmap(lambda each: each.judged(loop, stop))(path)
            end = jax.vmap(_halted, -1, -1)(now, path, jnp.where(path.is_going, length - 1, steps).min(0))
        taken = steps < (end.state.time - now.state.time)[None]
        return end, collector and collector.plus(jax.vmap(loop.observation)(x, e, values, following), taken)

    def has_more_than(steps: int, carry: tuple[Walked, Tree]) -> Flag:
        return (carry[0].is_going & (carry[0].state.time < stop - steps)).any()

    def in_pieces(length: int, carry: tuple[Walked, Tree]) -> tuple[Walked, Tree]:
        if length <= blocks.longest:
            return block(length, carry)
        return lax.fori_loop(0, length // blocks.longest, lambda _, carry: block(blocks.longest, carry), carry)

    lengths = blocks.on_cpu if on_cpu() else blocks.on_gpu
    for length in lengths:
        unfinished = functools.partial(has_more_than, length // 2 * (length != lengths[-1]))
        with jax.named_scope(f"{length} {blocks.name}"):
            carry = lax.while_loop(unfinished, functools.partial(in_pieces, length), carry)
    return carry


def _halted(start: Walked, path: Walked, last: Array) -> Walked:
    return select(start.is_going, jax.tree.map(lambda a: a[last], path), start)


GENERATOR = Generator(lambda *given, how: check_for_kernel(given[2], how.stepping, given), _write, _sensible)
_kernel = Kernel("walk", _in_jax, lambda *given, how: given[-2:], mapping="runs last", generator=GENERATOR)
