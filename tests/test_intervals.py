"""Intervals hold the truth as often as they say. scripts/studies/interval_coverage.py measures more cases."""

import numpy as np
import pytest
import scipy.stats
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from reference import MANY, cost_to_go, paper_learner, result_of

import jaxlqr as jl
from jaxlqr.core.timeline import Timeline
from jaxlqr.results.risk import AbortRisk, AbortRule
from jaxlqr.results.summary import summary_columns
from scripts.studies import interval_coverage

TRIALS = 400
LEAST = 0.95 - 3 * np.sqrt(0.95 * 0.05 / TRIALS)


@given(st.integers(3, 60), st.integers(0, 100))
def test_each_part_against_scipy(runs, seed):
    rng = np.random.default_rng(seed)
    half = rng.normal(size=(runs, 3)) * 50
    aborts = rng.choice([-1, -1, 10, 11], runs)
    aborts[0] = -1
    regret, abort_time = np.vstack([7 + half, 7 - half]), np.tile(aborts, 2)  # without skew, the interval is Student's
    table = result_of(regret, abort_time).summary(confidence=0.9, quantiles=[0.025, 0.5])
    np.testing.assert_allclose(table[["q2.5", "q50"]].T, np.quantile(regret, [0.025, 0.5], axis=0))
    for i, (time, row) in enumerate(table.iterrows()):
        aborted = (abort_time > 0) & (abort_time <= time)
        rate = scipy.stats.binomtest(aborted.sum(), 2 * runs).proportion_ci(0.9)
        np.testing.assert_allclose(row[["abort_rate", "abort_low", "abort_high"]], [aborted.mean(), *rate])
        student = scipy.stats.ttest_1samp(regret[~aborted, i], 0).confidence_interval(0.9)
        np.testing.assert_allclose(row[["mean", "kept_mean", "kept_low", "kept_high"]], [7, 7, *student])
        median = scipy.stats.quantile_test(regret[:, i]).confidence_interval(0.9)
        np.testing.assert_allclose(row[["median_low", "median_high"]], median)


def test_too_few_runs_or_an_overflow_leave_an_interval_open():
    row = result_of(np.outer([1, 2, 3, np.inf], np.ones(3)), np.array([-1, -1, -1, 5])).summary().iloc[-1]
    assert row[["mean", "ci_high", "median_low", "median_high"]].tolist() == [2, np.inf, -np.inf, np.inf]
    assert np.isfinite(row[["ci_low", "kept_low", "kept_high"]]).all()


@pytest.fixture(scope="module")
def pools(cartpole):
    return [interval_coverage.Pool(cartpole, paper_learner(name), 8192) for name in ("full", "extended")]


@pytest.mark.parametrize("paired", [False, True])
def test_the_headline_curve_is_covered_though_most_samples_hold_no_abort(pools, paired):
    rng, times, pools = np.random.default_rng(0), pools[0].result.times, pools[: 1 + paired]
    values = pools[0].runs.regret - paired * pools[-1].runs.regret
    held, student = [], []
    for rows in rng.integers(len(values), size=(TRIALS, 100)):
        first, *second = (pool.sample(rows) for pool in pools)
        found = summary_columns(first, times, None, [0.5], *second)
        held.append((found["ci_low"] <= values.mean(0)) & (values.mean(0) <= found["ci_high"]))
        student.append(scipy.stats.ttest_1samp(values[rows, -1], values[:, -1].mean()).pvalue > 0.05)
    assert np.mean(held, axis=0).min() > LEAST
    assert np.mean(student) < 0.6


def test_an_exact_basis_still_shows_its_logarithm(cartpole):
    table = jl.simulate(cartpole, paper_learner(), 1000, epochs=21, method="leap").summary(denoised=True)
    assert (table["ci_high"] - table["ci_low"]).max() < 24.6  # what one doubling adds
    assert table["abort_high"].iloc[-1] == pytest.approx(1 - 0.025**0.001)


@pytest.mark.parametrize("bounds", [{"gain_bound": 11.8}, {"state_bound": 12}])
def test_a_bound_that_is_near_widens_the_interval_before_any_run_aborts(cartpole, bounds):
    result = jl.simulate(cartpole, paper_learner(**bounds), 100, epochs=4)
    row, price = result.summary(denoised=True).iloc[-1], 8192 * (9.41972172 - 5.256992255)
    assert not result.aborted.any()
    assert row["ci_high"] - row["mean"] > 0.036 * (price - row["mean"])
    assert (row["kept_high"] - row["mean"]) / (row["ci_high"] - row["mean"]) == pytest.approx(0.3, abs=0.01)
    assert next(iter(bounds)) in result.warning_sign and result.warning_sign in repr(result)
    assert f"({row['plain_low']:.6g} to {row['plain_high']:.6g}) with no allowance" in repr(result)
    student = scipy.stats.t.ppf(0.975, 99) * scipy.stats.sem(result.denoised_regret[:, -1])
    assert min(abs(row[["plain_low", "plain_high"]] - row["mean"])) == pytest.approx(
        student
    )  # on the short tail's side


@pytest.mark.parametrize(
    ("stray", "state_bound", "sign"),
    [
        (-0.3, 1e6, "would have been unstable"),
        (-0.3, np.inf, ""),
        (-0.87, 1e6, ""),
        (0.0, np.inf, "played an unstable"),
    ],
)
def test_a_costly_gain_is_a_sign_only_if_it_points_toward_an_abort(stray, state_bound, sign):
    """Gains of -0.1 to -2.1 are stable. The usual one is -1.05, and five times as far as -0.87 is still stable."""
    plant, gains = jl.Plant(1.1, 1, R=1e-3), np.full((40, 1, 1, 1), -1.05)
    gains[0] = stray
    excess = plant.cost(gains) - plant.optimal_cost
    risk = AbortRisk(lambda *_: AbortRule(plant, np.array([[-1.0]]), state_bound, np.inf), 1, Timeline.of(10, 1))
    for part in (slice(0, 7), slice(7, 40)):
        runs = {"gains": gains, "excess_cost": excess, "regret": np.zeros((40, 1)), "abort_time": np.full(40, -1)}
        risk.see(0, {name: values[part] for name, values in runs.items()})
    assert sign in risk.warning_sign() and bool(sign) == bool(risk.warning_sign())
    assert np.isfinite(risk.abort_regret()).all() == bool(sign)


def test_unstable_gains_are_recorded_and_reported(cartpole):
    result = jl.simulate(cartpole, paper_learner("full", state_bound=np.inf, gain_bound=np.inf), MANY, 256, 2)
    exact = [cost_to_go(cartpole, K) for K in result.gains.reshape(-1, 1, 4)]
    exact = np.reshape([np.inf if P is None else 0.01 * np.trace(P - cartpole.P) for P in exact], (MANY, 2))
    np.testing.assert_allclose(result.excess_cost, exact, rtol=1e-6)
    count = np.isinf(exact).any(1).sum()
    assert (result.unstable & ~result.aborted).any()
    assert result.summary()["unstable_rate"].tolist() == [0, count / MANY]
    assert all(
        text in repr(result) for text in (f"{count} of {MANY}", "unstable gain", "state_bound", "most of the mean")
    )
    assert "cold start" not in repr(result)


@pytest.mark.parametrize("A", [0.9, 1.2], ids=["stable", "unstable"])
def test_the_search_for_a_first_gain_gets_no_remedy(A):
    learner = jl.Stabilising(jl.CertaintyEquivalent(jl.Basis.full(1, 1), 0.0, 0.1))
    long, short = (jl.simulate(jl.Plant(A, 1), learner, 100, *epochs) for epochs in ((1024, 3), (8, 6)))
    late = np.count_nonzero(np.diff(short.records["unstable_steps"])[:, -1])
    assert "None did so after the first epoch" in repr(long)
    assert f"as on a cold start. {late} runs did so in the last epoch" in repr(short)
    assert "state_bound limits" not in repr(long) + repr(short)


def test_a_learner_with_a_safe_gain_gets_the_remedy_even_if_it_was_unstable_only_at_first():
    learner = jl.RidgeLearner(jl.Basis.full(1, 1), -0.5, 0.01, ridge=1e-6, trigger=jl.triggers.determinant())
    result = jl.simulate(jl.Plant(1.2, 1), learner, 100, 1024, 3)
    steps = result.records["unstable_steps"]
    assert steps.any() and not np.diff(steps).any()
    assert "state_bound limits" in repr(result) and "cold start" not in repr(result)


def test_an_abort_on_a_cold_start_is_not_called_an_overflow():
    result = jl.simulate(jl.Plant(1.2, 1), jl.protocols.cold_start(jl.FixedGain(0.0, state_bound=100)), 1, 128, 1)
    assert result.status == jl.Status.STATE_BOUND
    assert "1 run aborted with no safe gain to fall back on; the means omit it" in repr(result)
    assert "overflowed" not in repr(result) and "state_bound limits" not in repr(result)


def test_each_cause_of_a_regret_that_is_not_finite_is_counted():
    result = result_of(np.outer([1, np.inf, np.inf, np.nan, np.nan], np.ones(3)), np.array([-1, 5, 5, 5, 5]))
    names = "OK", "GAIN_BOUND", "OVERFLOW", "STEP_BUDGET", "UNDEFINED"
    text = repr(jl.Result(**vars(result) | {"status": np.array([jl.Status[name] for name in names])}))
    assert "fall back on, and 1 run met a NaN, and 2 runs overflowed or ran out of steps; the means omit them" in text


def sweeps_of(values, independent):
    """Many small sweeps, one at each time."""
    dims, runs = ("plant", "direction", "seed"), values.shape[:-1]
    variables = {
        "regret": ((*dims, "time"), values),
        "abort_time": (dims, -np.ones(runs)),
        "done": (dims, np.ones(runs, bool)),
    }
    data = xr.Dataset(variables, {"time": np.arange(1, TRIALS + 1)})
    return data.assign(noise_seed=data["done"].any(set(dims[:2]) - set(independent))) if independent else data


@pytest.mark.parametrize(
    ("sizes", "independent"),
    [
        ((40, 1, 1), ["plant"]),
        ((20, 1, 20), ["plant"]),
        ((20, 1, 20), []),
        ((15, 15, 2), ["plant", "direction"]),
        ((15, 15, 2), ["plant"]),
    ],
)
def test_pooled_intervals_are_right_for_the_design(sizes, independent):
    """A run's value is its plant's, plus its direction's, plus that of its noise."""
    rng, (plants, directions, seeds) = np.random.default_rng(0), sizes
    noises = (plants if independent else 1, directions if "direction" in independent else 1, seeds)
    effects = [rng.normal(size=(*shape, TRIALS)) for shape in ((plants, 1, 1), noises)]
    effects += [rng.normal(size=(1, directions, 1, TRIALS))] * (directions > 1)
    found = jl.summarise(sweeps_of(sum(effects), independent), pool=["plant", "direction"])
    for low, high in (("ci_low", "ci_high"), ("median_low", "median_high")):
        assert ((found[low] < 0) & (found[high] > 0)).mean() > LEAST
    error = np.sqrt(sum(TRIALS / effect.size for effect in effects))
    assert (found["ci_high"] - found["ci_low"]).median() < 1.2 * 2 * 1.96 * error


def test_one_seed_that_all_share_gives_no_interval():
    with pytest.raises(ValueError, match=r"independent=\['plant'\]"):
        jl.summarise(sweeps_of(np.ones((5, 1, 1, TRIALS)), []), pool="plant")
