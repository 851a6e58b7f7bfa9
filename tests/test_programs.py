"""A brief job calls its learner from the host, and a long one compiles it into the loop. Both give the same runs."""

import numpy as np
import pytest
from reference import K0, paper_learner
from released_cases import FIELDS

import jaxlqr as jl
from jaxlqr.core.timeline import Timeline
from jaxlqr.runner.arguments import Options
from jaxlqr.runner.batch import Batch
from jaxlqr.runner.strategy import Effort, effort_for

UNITS = np.array([1e-4, 1e3])
SCALED = jl.Plant(
    np.array([[1.1, 0.4], [-0.2, 0.7]]) * UNITS[:, None] / UNITS, UNITS, np.diag(UNITS**-2), 1, np.diag(UNITS**2)
)
SCALAR, FULL = jl.Plant(1.2, 1.0), jl.Basis.full(1, 1)


class Recording(jl.CertaintyEquivalent):
    def record(self, state):
        return {"steps": state.steps}


def eager(**options):
    return Recording(FULL, -0.7, 0.01, 5.0, 0.9, data="all", **options)


@pytest.mark.parametrize(
    ("plant", "learner", "options", "fates"),
    [
        (SCALAR, eager(), {"checkpoints": [3, 20], "trajectory": True}, "OK STATE_BOUND GAIN_BOUND"),
        (SCALAR, jl.protocols.warm_up(eager(trigger=jl.triggers.at([7, 8, 33])), 5), {}, "OK GAIN_BOUND"),
        (jl.Plant(30.0, 1.0), jl.protocols.cold_start(jl.FixedGain(0.0)), {"epoch_ends": [4, 50, 400]}, "OVERFLOW"),
        (
            SCALED,
            jl.CertaintyEquivalent(jl.Basis.full(2, 1), SCALED.K, 1.0),
            {"epoch_ends": [50, 10**6], "method": "leap"},
            "OK",
        ),
    ],
    ids=["aborts", "trigger", "overflow", "units"],
)
def test_apart_and_together_agree(plant, learner, options, fates, monkeypatch):
    results = []
    for brief in (True, False):
        monkeypatch.setattr("jaxlqr.runner.chunk.effort_for", lambda *_, brief=brief: Effort(brief, not brief))
        results.append(jl.simulate(plant, learner, 200, **{"epoch_ends": [4, 8, 16, 32, 50]} | options))
    apart, together = results
    assert {jl.Status[name] for name in fates.split()} <= set(together.status)
    for name in (
        *FIELDS,
        "excess_cost",
        "estimation_error",
        "leapt",
        *["states", "inputs"] * ("trajectory" in options),
    ):
        np.testing.assert_allclose(getattr(apart, name), getattr(together, name), rtol=1e-8, err_msg=name)
    np.testing.assert_equal(apart.records, together.records)


@pytest.mark.parametrize(
    ("seeds", "timeline", "options", "brief"),
    [
        (1000, Timeline.of(1024, 8), {}, True),
        (1000, Timeline.of(2**30, 8), {}, True),
        (100_000, Timeline.of(1024, 8), {}, False),
        (1000, Timeline.of(1024, 21), {"method": "leap"}, False),
        (100, Timeline.of(1, 1, range(1, 200)), {}, False),
        (1, Timeline.of(1024, 3), {"trajectory": True}, True),
        (64, Timeline.of(1024, 8), {"trajectory": True}, False),
    ],
)
def test_a_loop_is_tuned_only_for_much_work_between_the_kernels(cartpole, seeds, timeline, options, brief):
    batch = Batch.of([(cartpole, paper_learner())], timeline, np.zeros(seeds, int), np.arange(seeds))
    assert effort_for(batch, Options(**options), 256) == Effort(learner_outside=brief, tuned=not brief)


def test_few_runs_with_many_checkpoints_stay_in_a_loop_that_is_not_tuned(cartpole):
    batch = Batch.of([(cartpole, paper_learner())], Timeline.of(1, 1, range(1, 200)), np.zeros(8, int), np.arange(8))
    assert effort_for(batch, Options(), 256) == Effort(learner_outside=False, tuned=False)


def test_a_new_learner_compiles_only_itself(cartpole, compilations):
    class Halving(jl.FixedGain):
        def update(self, state, statistics, epoch, key):
            return None, jl.Policy(self.K0, 0.123 ** epoch.index.astype(float))

    jl.simulate(cartpole, paper_learner(), 200, 16, 3)
    with compilations() as seen:
        jl.simulate(cartpole, Halving(K0), 300, 16, 4)
    assert "jit(next_updates)" in seen and set(seen) <= {"jit(first)", "jit(next_updates)"}
