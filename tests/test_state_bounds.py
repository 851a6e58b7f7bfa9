"""A state_bound for each state."""

import numpy as np
import pytest
from reference import rig_numbers

import jaxlqr as jl

RIG = jl.Plant(**rig_numbers())
SPREAD = jl.simulate(RIG, jl.FixedGain(RIG.K), 8, horizon=500, trajectory=True).states.std((0, 1))
BOX = SPREAD * [3.3, np.inf, 3.6]


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("states", [3, 30])
def test_a_run_aborts_at_the_first_state_that_reaches_its_own_bound(states, dtype):
    wide = jl.Plant(0.5 * np.eye(30), np.eye(30, 2)), np.linspace(4, 6, 30)
    plant, box = (RIG, BOX) if states == 3 else wide
    free, bounded = (
        jl.simulate(plant, jl.FixedGain(plant.K, bound), 40, 100, 3, trajectory=bound is np.inf, dtype=dtype)
        for bound in (np.inf, box)
    )
    beyond = (abs(free.states[:, :-1]) >= box).any(2)
    np.testing.assert_array_equal(bounded.abort_time, np.where(beyond.any(1), beyond.argmax(1) + 1, -1))
    assert 5 < bounded.aborted.sum() < 35 and set(bounded.status) == {jl.Status.OK, jl.Status.STATE_BOUND}


def test_a_state_without_a_bound_overflows():
    idle = jl.protocols.cold_start(jl.FixedGain(np.zeros((2, 2)), [100, np.inf]))
    assert jl.simulate(jl.Plant(np.diag([0.5, 1.5]), np.eye(2)), idle, 1, epochs=1).status[0] == jl.Status.OVERFLOW


def test_a_run_leaps_only_where_no_state_is_likely_to_reach_its_bound():
    far, near = (jl.simulate(RIG, jl.FixedGain(RIG.K, share * BOX), 8, 2**14, 2, "leap") for share in (10, 1.3))
    assert far.leapt.all() and not far.aborted.any() and not far.warning_sign
    assert near.aborted.any() and not near.leapt[~near.aborted].any()


def test_predictions_and_intervals_heed_each_bound():
    outcomes = [jl.diagnose(RIG, jl.FixedGain(RIG.K, share * BOX)).outcome for share in (1.2, 1.5)]
    assert outcomes == ["state_bound", "settles"]  # 4 and 5 deviations
    assert "state_bound was under" in jl.simulate(RIG, jl.FixedGain(RIG.K, 2 * BOX), 8, 100, 2).warning_sign


def test_each_plant_of_a_fleet_has_its_own(tmp_path):
    learner = jl.Alone([jl.FixedGain(RIG.K, share * BOX) for share in (0.5, 10)])
    data = jl.sweep(lambda: ([RIG] * 2, learner), {}, 4, 100, 2, out=tmp_path)
    assert data["aborted"].mean("seed").values.tolist() == [1, 0] and data.identical(jl.load(tmp_path))
    assert jl.SharedBasis(1, [RIG.K] * 2, state_bound=[BOX]).state_bound.tolist() == [BOX.tolist()] * 2
    with pytest.raises(ValueError, match="pass a row"):
        jl.SharedBasis(1, [RIG.K] * 2, state_bound=BOX)


@pytest.mark.parametrize(
    ("bound", "message"), [([1, 2], "each of the 3 states"), ([1, 0, 1], "above 0"), ([1, np.nan, 1], "nan")]
)
def test_refusals(bound, message):
    with pytest.raises(ValueError, match=message):
        jl.FixedGain(RIG.K, bound)
