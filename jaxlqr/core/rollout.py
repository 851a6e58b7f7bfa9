"""One run as a pure JAX function."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr._tracing import is_traced, no_derivative, strongly_typed
from jaxlqr.compiling import libraries
from jaxlqr.compiling.stamps import one_call, stamped
from jaxlqr.core import algorithm
from jaxlqr.core.case import Case, Method
from jaxlqr.core.checks import check_seed, checked_run
from jaxlqr.core.learning import first_control
from jaxlqr.core.report import EpochReport, as_fields, played_unstable
from jaxlqr.core.run import Run
from jaxlqr.core.status import Status
from jaxlqr.core.timeline import Checkpoint, Span, Timeline
from jaxlqr.core.tracing import learner_shapes, trace_of_learner
from jaxlqr.core.trajectory import Trajectory
from jaxlqr.kernels.each_device import on_each_device
from jaxlqr.kernels.sharding import is_on_a_mesh
from jaxlqr.learners.base import Learner
from jaxlqr.learners.traits import applied_features, early_update_shares, start_of, trigger_of
from jaxlqr.learners.triggers import Timetable
from jaxlqr.linalg.solver import library_for
from jaxlqr.loop import noise
from jaxlqr.loop.linear import Stepping
from jaxlqr.loop.noise import MAX_HORIZON
from jaxlqr.loop.regret import Regrets
from jaxlqr.loop.types import Count, Flag
from jaxlqr.loop.walk import least_runs
from jaxlqr.model.costs import view_of
from jaxlqr.model.kinds import AnyPlant, arrays_of, first_linear, switches_of

_MANY_CHECKPOINTS = 64  # beyond which a gradient keeps only the state at each, and computes the rest again
_NO_DERIVATIVE = (
    "A run with a warm-up, Stabilising, or a trigger that watches the data, has no derivative. Compare its settings "
    "with jaxlqr.sweep. A timetable such as triggers.periodic has one, if its times are plain numbers and not traced."
)
_NO_DERIVATIVE_OF_STATES = "States and inputs have no derivative. Differentiate a rollout with trajectory=False."
_NO_DERIVATIVE_OF_CAPTURED = (
    "The learner's code uses a traced number from outside, which a derivative cannot follow. "
    "Make that number an attribute of the learner."
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Rollout:
    """The fields of a `Result` for one run, as JAX arrays without the seed axis. It is a pytree."""

    seeds: Array
    times: Array
    epoch_ends: Array
    regret: Array
    denoised_regret: Array
    gains: Array
    excess_cost: Array
    estimation_error: Array
    status: Array
    abort_time: Array
    leapt: Array
    records: dict[str, Array]
    states: Array | None = None
    inputs: Array | None = None

    @property
    def aborted(self) -> Array:
        """Whether the status is anything but OK."""
        return self.status != Status.OK.value

    @property
    def unstable(self) -> Array:
        """Whether the run played a gain that does not stabilise the plant."""
        return played_unstable(self.excess_cost, self.records).any(-1)


@one_call()
def rollout(
    plant: AnyPlant,
    learner: Learner,
    seed: int | Array,
    first_epoch: int = 1024,
    epochs: int = 8,
    method: str = "step",
    *,
    epoch_ends: ArrayLike | None = None,
    checkpoints: ArrayLike | None = None,
    step_budget: int = 2**20,
    trajectory: bool = False,
    horizon: int | None = None,
) -> Rollout:
    """One run as a pure JAX function, for use under `jit`, `vmap` and `grad`.

    It gives the numbers that `simulate` gives for this seed, and needs 64-bit numbers. What is wrong with a traced
    value becomes the run's status.

    A derivative holds the noise fixed, and also whether and when the run aborts or leaps. So it does not see that a
    change would make more runs abort. Once regret is not finite, its derivative is zero.

    Args:
        plant, learner: as for `simulate`. Their numbers may be traced.
        seed: one whole number, which may be traced. It is not a JAX key.
        first_epoch, epochs, method, epoch_ends, checkpoints, step_budget, trajectory, horizon: as for `simulate`. These
            must be plain values.

    Returns:
        A `Rollout`.

    Example:
        >>> plant = jl.Plant(1, 1, noise_cov=0, x0=1)  # x = 1, 0.5, 0.25, ... costs 1.25 (1 + 0.25 + ...)
        >>> with jl.enable_x64():
        ...     run = jl.rollout(plant, jl.FixedGain(-0.5), 0, first_epoch=100, epochs=1)
        >>> round(run.regret.item(), 6)
        1.666667
    """
    if jax.dtypes.canonicalize_dtype(float) != np.float64:
        raise ValueError(
            "rollout needs 64-bit numbers, since regret is a small difference of large sums. Call "
            'jax.config.update("jax_enable_x64", True) first, or work inside `with jaxlqr.enable_x64():`.'
        )
    timeline = Timeline.of(first_epoch, epochs, epoch_ends, checkpoints, horizon)
    step_budget = _checks.integer("step_budget", step_budget, 0, MAX_HORIZON)
    plant, learner = checked_run(plant, learner, timeline, method)
    seed, kept = check_seed(seed), timeline.horizon * _checks.flag("trajectory", trajectory)
    _checks.fits_in_memory("The trajectory", 8 * kept * (plant.dx + plant.du), "Use fewer epochs.")

    libraries.prepare(library_for(plant.dx, source="verified"))  # it builds while JAX traces
    updates = _updates_within(learner, timeline.horizon)
    # A derivative needs one plant between two checkpoints, so each switch becomes one. It also needs few updates.
    stops, rounds = timeline.with_early_updates(early_update_shares(learner)).with_times(switches_of(plant)), 0
    if padded := view_of(first_linear(plant)).padding:
        stops = stops.with_times(np.array([padded]))
    longest, leap = int(np.diff(timeline.times, prepend=0).max()), method == "leap"
    if updates is not None and not kept:
        together = math.isqrt(len(updates))
        stops, rounds = stops.with_times(updates[together :: together + 1]), together + 2
        longest = int(np.diff(stops.times if leap else np.union1d(stops.times, updates), prepend=0).max())
    longest, least = min(longest, step_budget) if leap else longest, math.inf if kept else least_runs(timeline.horizon)
    stepping = Stepping(plant.noise, longest=longest, least_runs=least)
    sound = (~jnp.isnan(a).any() for a in jax.tree.leaves(learner) if is_traced(a))
    valid = functools.reduce(jnp.logical_and, sound, jnp.asarray(seed >= 0))
    trace = trace_of_learner(learner, timeline.epochs, thorough=True, derivatives=True)
    learner = stamped(strongly_typed(learner), trace)
    source = noise.NoiseSource(jnp.asarray(noise.keys(seed)))
    case = Case(strongly_typed(arrays_of(plant)), learner, source, applied_features(learner))
    case = case if rounds else no_derivative(case, _NO_DERIVATIVE_OF_STATES if kept else _NO_DERIVATIVE)
    how = Method(stepping, learner_shapes(learner, timeline.epochs), leap, rounds)
    kept_rows = np.searchsorted(stops.times, timeline.times), stops.epoch_positions
    given = np.array(timeline.span(0)), stops.checkpoints, kept_rows, step_budget
    scan = functools.partial(_scan_on_mesh if is_on_a_mesh(case) else _scan, method=how, kept=kept)
    if is_traced(captured := jax.make_jaxpr(scan)(case, *given, valid).consts):
        case, _ = no_derivative((case, captured), _NO_DERIVATIVE_OF_CAPTURED)
    found, reports, steps = scan(case, *given, valid)
    with jax.debug_nans(False):  # a healthy run may have no model, and has no states where it leaps
        fields, records = as_fields(reports, how.learner)
        states, inputs = steps.states_and_inputs(plant.dx) if steps else (None, None)
    known = jax.tree.map(jnp.asarray, {"seeds": seed, "times": timeline.times, "epoch_ends": timeline.recorded_ends})
    return Rollout(**known, **found, **fields, records=records, states=states, inputs=inputs)


def _updates_within(learner: Learner, horizon: int) -> np.ndarray | None:
    """The times of the updates that are not at the epochs' ends; None unless they are known beforehand."""
    trigger = trigger_of(learner)
    if start_of(learner).steps or is_traced(trigger):
        return None
    if isinstance(trigger, Timetable):
        return trigger.times_before(horizon)
    return None if trigger else np.zeros(0, int)


@functools.partial(jax.jit, static_argnames=("method", "kept"))
def _scan_on_mesh(*given: Any, method: Method, kept: int) -> Any:
    return on_each_device(functools.partial(_scan, method=method, kept=kept), *given)


@functools.partial(jax.jit, static_argnames=("method", "kept"))
def _scan(
    case: Case,
    first_epoch: Span,
    checkpoints: Array,
    kept_rows: tuple[Array, Array],
    step_budget: Count,
    valid: Flag,
    method: Method,
    kept: int,
) -> tuple[dict[str, Array], EpochReport, Any]:
    """Advance one run to each checkpoint in turn.

    `kept_rows` are those that record regret and those that end an epoch. `kept` is the trajectory's length.
    """

    def to_checkpoint(run: Run, row: Array) -> tuple[Run, tuple[Regrets, EpochReport]]:
        advance = algorithm.advance_reversibly if method.differentiable else algorithm.advance
        checkpoint = Checkpoint.of(row)
        run, report = advance(case, run, checkpoint, method).at_checkpoint(checkpoint)
        return run, (run.regrets, report)

    run = Run.first(case, first_control(case, first_epoch, method), step_budget, valid, method)
    if kept:
        run = run._replace(keepers={"trajectory": Trajectory.blank(run.time, kept, sum(run.report.gain.shape))})
    body: Any = to_checkpoint
    if len(checkpoints) * method.rounds > 2 * _MANY_CHECKPOINTS:
        body = jax.checkpoint(body, prevent_cse=False)
    run, log = lax.scan(body, run, checkpoints)
    (regrets, reports), ends = (log[0][kept_rows[0]], log[1]), kept_rows[1]
    found = {"regret": regrets[:, 0], "denoised_regret": regrets[:, 1]}
    found |= {"status": run.control.status, "abort_time": run.control.abort_time}
    return found, jax.tree.map(lambda a: a[ends], reports), run.keepers.get("trajectory")
