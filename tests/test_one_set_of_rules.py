"""Epochs, triggers, warm-ups, fleets and `Controller` follow the same rules; and what becomes of earlier stores."""

import shutil
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from reference import assert_close, noise_of
from released_cases import FIELDS, Early, corrected

import jaxlqr as jl

DATA = Path(__file__).parent / "data"
SCALAR, FULL = jl.Plant(1.2, 1.0), jl.Basis.full(1, 1)
ENDS = [4, 8, 16, 32, 50]


class Recording(jl.CertaintyEquivalent):
    def record(self, state):
        return {"steps": state.steps, "extremes": jnp.array([jnp.inf, -jnp.inf])}


@pytest.mark.parametrize("trigger", [None, jl.triggers.at([50, 100])], ids=["epochs", "trigger"])
def test_a_warm_up_leaves_each_epoch_its_own_exploration(trigger):
    learner = jl.CertaintyEquivalent(FULL, -0.7, [9.0, 1.0, 0.01], data="all", trigger=trigger)
    run = jl.simulate(SCALAR, jl.protocols.warm_up(learner, 30), 8, epoch_ends=[50, 100, 150], trajectory=True)
    added = run.inputs[..., 0] - np.repeat(run.gains[:, :, 0, 0], 50, 1) * run.states[:, :-1, 0]
    assert (run.gains[:, 0] != -0.7).all()
    assert_close(added, np.repeat([3, 1, 0.1], 50) * noise_of(run.seeds, 150, 1, 1)[..., 1])


@pytest.mark.parametrize(("K0", "start"), [(0.0, jl.protocols.cold_start), (-0.7, lambda same: same)])
def test_a_trigger_at_the_epochs_ends_and_a_controller_give_the_same_runs(K0, start):
    def learner(trigger=None):
        return start(Recording(FULL, K0, jl.exploration.geometric(), 5.0, 1.3, data="all", trigger=trigger))

    plain, timed = (
        jl.simulate(SCALAR, each, 200, epoch_ends=ENDS, checkpoints=[3, 20], trajectory=True)
        for each in (learner(), learner(jl.triggers.at(ENDS)))
    )
    assert {jl.Status.OK, jl.Status.STATE_BOUND, jl.Status.GAIN_BOUND} <= set(plain.status)
    for name in (*FIELDS, "excess_cost", "states", "inputs"):
        np.testing.assert_allclose(getattr(timed, name), getattr(plain, name), rtol=1e-9, err_msg=name)
    np.testing.assert_array_equal(timed.records["steps"], plain.records["steps"])
    lived = ~plain.aborted[:, None] | (plain.abort_time[:, None] > ENDS)
    assert (np.isfinite(timed.estimation_error) == lived).all()
    np.testing.assert_array_equal(timed.records["extremes"], np.where(lived[..., None], [np.inf, -np.inf], np.nan))

    for seed in np.unique(plain.status, return_index=True)[1]:
        steps = np.isfinite(plain.states[seed, :-1, 0]).sum()
        for each in (learner(), learner(jl.triggers.at(ENDS))):
            controller = jl.Controller(each, epoch_ends=ENDS, seed=seed)
            inputs = np.array([controller.act(x) for x in plain.states[seed, :steps]])
            assert (controller.status, controller.abort_time) == (plain.status[seed], plain.abort_time[seed])
            assert_close(inputs[:-1], plain.inputs[seed, : steps - 1])


@pytest.mark.parametrize(
    ("plant", "learner", "fates"),
    [
        (SCALAR, jl.CertaintyEquivalent(FULL, -0.7, 0.01, 5.0, 0.9), "OK STATE_BOUND GAIN_BOUND"),
        (SCALAR, jl.protocols.cold_start(jl.CertaintyEquivalent(FULL, 0.0, 1.0, 9.0)), "OK STATE_BOUND"),
        (jl.Plant(30.0, 1.0, 1e9), jl.protocols.cold_start(jl.FixedGain(0.0)), "OVERFLOW"),
        (SCALAR.replace(A=5.0), jl.CertaintyEquivalent(FULL, -5.0, 1e-3), "OK OVERFLOW"),
    ],
)
def test_checkpoints_that_are_passed_get_the_regret_of_those_that_are_stopped_at(plant, learner, fates, monkeypatch):
    options = {"epoch_ends": [6, 333, 400, 900], "checkpoints": [*range(1, 300), *range(380, 900, 3)], "chunk_size": 16}
    passing = jl.simulate(plant, learner, 40, **options)
    monkeypatch.setattr("jaxlqr.core.timeline.Timeline.is_dense", False)
    stopping = jl.simulate(plant, learner, 40, **options)
    assert {jl.Status[name] for name in fates.split()} <= set(stopping.status)
    assert (passing.regret != stopping.regret).any()  # by round-off, so two ways were compared
    tame = ~(abs(stopping.regret[:, stopping.times == 333]) > 1e9)[:, 0] | np.isinf(stopping.regret[:, 300])
    for name in (*FIELDS, "excess_cost"):  # a fit to exploded states is all round-off
        np.testing.assert_allclose(getattr(passing, name)[tame], getattr(stopping, name)[tame], 1e-7, err_msg=name)


def test_rollout_keeps_an_infinite_record(x64):
    learner = Recording(FULL, -0.7, 1.0, data="all")
    records = jax.jit(lambda seed: jl.rollout(SCALAR, learner, seed, 8, 1).records)(0)
    assert records["extremes"].tolist() == [[np.inf, -np.inf]]


def test_the_gain_of_a_first_look_is_not_judged():
    result = jl.simulate_fleet([SCALAR, SCALAR], Early(np.full((2, 1, 1), -0.7)), 12, 4, 3)
    assert not result.aborted.any() and (result.gains == -0.7).all()


@pytest.mark.skipif(sys.platform != "linux", reason="limits the address space")
def test_a_long_trajectory_needs_little_more_memory_than_its_result(python):
    code = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9,) * 2)
import jaxlqr as jl
run = jl.simulate(jl.Plant(0.5, 1.0), jl.FixedGain(0.0), 1, horizon=17_000_000, trajectory=True)
print((run.states[0, :-1] ** 2).sum() - 17_000_000 * jl.Plant(0.5, 1.0).optimal_cost, run.regret[0, -1])
"""
    summed, regret = map(float, python(code, MALLOC_ARENA_MAX="2").split())
    assert summed == pytest.approx(regret, rel=1e-9)


def test_a_replay_longer_than_one_window_of_noise():
    learner, steps = jl.CertaintyEquivalent(FULL, -0.7, 0.3, 5.5), 20_001
    e, expected = noise_of(range(8), steps, 1, 1), jl.simulate(SCALAR, learner, 8, 301, horizon=steps, trajectory=True)
    replayed = jl.replay(SCALAR, learner, e[..., :1], e[..., 1:], 301)
    assert 0 < expected.aborted.sum() < 8
    for name in ("regret", "states", "inputs", "abort_time"):
        assert_close(getattr(replayed, name), getattr(expected, name), name=name)


@pytest.mark.parametrize(("name", "reason"), [("fading", "warm-up as an epoch"), ("early", "first look")])
def test_a_store_of_corrected_runs_opens_and_is_not_extended(name, reason, tmp_path):
    store = shutil.copytree(DATA / "stores-7371cf9" / name, tmp_path / "old")
    before = jl.load(store)
    assert before["done"].all() and before.sizes["seed"] == 12
    with pytest.raises(ValueError, match=reason):
        corrected(name, store, 16)
    xr.testing.assert_identical(jl.load(store), before)
    for seeds in (12, 16):
        today = corrected(name, tmp_path / "new", seeds)
    assert not np.allclose(today["regret"].isel(seed=slice(12)), before["regret"])


@pytest.mark.parametrize("name", ["steady", "cold"])
def test_a_store_whose_runs_were_right_is_extended(name, tmp_path):
    store = shutil.copytree(DATA / "stores-7371cf9" / name, tmp_path / "old")
    xr.testing.assert_allclose(corrected(name, store, 16), corrected(name, None, 16), rtol=1e-4)


def test_store_of_format_5_opens_and_extends(tmp_path):
    store = shutil.copytree(DATA / "store-format-5", tmp_path / "old")
    assert jl.load(store)["done"].all()
    xr.testing.assert_allclose(corrected("fading", store, 16), corrected("fading", None, 16), rtol=1e-4)
