"""What a run reports of each epoch. It holds no NaN while the run is healthy, so that `jax_debug_nans` finds none."""

from collections.abc import Mapping
from typing import NamedTuple, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr.core.by_sums import BySums
from jaxlqr.core.by_walking import ByWalking
from jaxlqr.core.case import LearnerShapes
from jaxlqr.core.leg_result import LegResult
from jaxlqr.loop.types import Count, Flag, Gain, Scalar, Time

A = TypeVar("A", Array, np.ndarray)
UPDATES, UNSTABLE_STEPS = "updates", "unstable_steps"  # recorded of a learner with a trigger or a warm-up
LAST_COST = "last_excess_cost"  # likewise, but only for the field's benchmark
NO_MODEL = -1.0  # in place of an estimation error


class EpochReport(NamedTuple):
    """What is recorded of one epoch."""

    gain: Gain  # that the epoch began with
    excess_cost: Scalar  # of that gain
    leapt: Flag
    estimation_error: Scalar  # this and the records are the latest update's
    records: dict[str, Array]
    updates: Count  # since the run began
    unstable_steps: Count | None  # likewise; counted only with a trigger or a warm-up
    last_cost: Scalar | None  # the excess cost of the gain that was played last; likewise
    lived: Flag  # the learner was in control to the epoch's end

    @classmethod
    def blank(cls, gain: Gain, shapes: LearnerShapes, off_schedule: bool) -> Self:
        zero, no = jnp.zeros((), int), jnp.array(False)
        added = UPDATES, UNSTABLE_STEPS, *[LAST_COST] * shapes.last_cost
        own = (each for each in shapes.records if not (off_schedule and each[0] in added))
        records = {name: jnp.zeros(shape) for name, shape in own}
        unstable_steps, last_cost = (zero, jnp.zeros(())) if off_schedule else (None, None)
        return cls(gain, jnp.zeros(()), no, jnp.array(NO_MODEL), records, zero, unstable_steps, last_cost, no)

    def with_leg(self, opens: Flag, way: BySums | ByWalking, live: Flag, time: Time, played: LegResult) -> Self:
        """Add a leg from this time on to the report. It `opens` the epoch if it is the first."""
        steps, excess_cost = played.end.time - time, way.excess_cost
        report = self._replace(
            gain=jnp.where(opens, way.gain, self.gain),
            excess_cost=jnp.where(opens, excess_cost, self.excess_cost),
            leapt=self.leapt | (played.end.time > played.stepped_until),
        )
        if self.unstable_steps is None or self.last_cost is None:
            return report
        return report._replace(
            unstable_steps=self.unstable_steps + jnp.where(live & jnp.isinf(excess_cost), steps, 0),
            last_cost=jnp.where(opens | (steps > 0), excess_cost, self.last_cost),
        )

    def averaged(self, excess_cost: Scalar, before: Count, steps: Count) -> Self:
        """Average the gain's excess cost over the epoch's steps, for a plant that changes."""
        finite = ~jnp.isinf(self.excess_cost) & ~jnp.isinf(excess_cost)
        old, new = (jnp.where(finite, each, 0) for each in (self.excess_cost, excess_cost))
        mean = old + (new - old) * steps.astype(float) / jnp.maximum(before + steps, 1).astype(float)
        return self._replace(excess_cost=jnp.where(steps > 0, jnp.where(finite, mean, jnp.inf), self.excess_cost))


def as_fields(reports: EpochReport, shapes: LearnerShapes) -> tuple[dict[str, Array], dict[str, Array]]:
    """A Result's fields and its records, with NaN for what is unknown. It takes any leading axes, in JAX or NumPy."""
    known = reports.lived & (reports.updates > 0)
    error = nan_unless(known & (reports.estimation_error != NO_MODEL), reports.estimation_error)
    records = {name: values if shapes.plants else nan_unless(known, values) for name, values in reports.records.items()}
    if reports.unstable_steps is not None:
        records |= {UPDATES: reports.updates.astype(float), UNSTABLE_STEPS: reports.unstable_steps.astype(float)}
    if shapes.last_cost and reports.last_cost is not None:
        records[LAST_COST] = reports.last_cost
    fields = {"gains": reports.gain, "excess_cost": reports.excess_cost}
    if not shapes.has_gain:
        fields = {name: nan_unless(known & False, values) for name, values in fields.items()}
    return fields | {"leapt": reports.leapt, "estimation_error": error}, records


def nan_unless(known: A, values: A) -> A:
    """The values, with NaN where they are not `known`. That has the leading axes of the values."""
    xp = jnp if isinstance(values, Array) else np
    return xp.where(known.reshape(known.shape + (1,) * (values.ndim - known.ndim)), values, np.nan)


def played_unstable(excess_cost: A, records: Mapping[str, A]) -> A:
    """For each epoch, whether an unstable gain was played in it; or with a trigger, by its end."""
    unstable = excess_cost == np.inf
    steps = records.get(UNSTABLE_STEPS) if UPDATES in records else None
    return unstable if steps is None or steps.shape != unstable.shape else unstable | (steps > 0)
