"""Derivatives of `rollout`, against central differences of `simulate`, whose plants SciPy solves."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import K0, paper_learner, rig_numbers

import jaxlqr as jl
from jaxlqr.linalg.semidefinite import psd_pinv

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")
SEEDS = np.arange(24)
RIG = jl.Plant(**rig_numbers())
STEPPED = {"epoch_ends": [61, 300, 1500], "checkpoints": [100]}
LEAPT = {"epoch_ends": [61, 2**14, 2**22], "method": "leap", "step_budget": 2**15}


class Cautious(jl.Learner):
    """A user's learner, with a state that changes its shape, a covariance matrix, and a record."""

    def __init__(self, K0, pace, exploration, state_bound):
        super().__init__(K0, state_bound)
        self.pace, self.exploration = pace, exploration

    def init(self, epoch):
        return None, jl.Policy(self.K0, self.exploration)

    def update(self, state, statistics, epoch, key):
        last = self.K0 if state is None else state
        gain = last + self.pace * (epoch.lqr(statistics.Y @ jnp.linalg.inv(statistics.G))[1] - last)
        return gain, jl.Policy(gain, jnp.diag(self.exploration))

    def record(self, state):
        return {"gain": state}


def certainty_equivalent(matrices, offset, distance, K0, first, ratio, ridge, prior, bound, **plant):
    basis = jl.Basis.from_matrices(matrices, offset).perturb(distance, keep=1)
    schedule = jl.exploration.geometric(first, ratio)
    return jl.Plant(**plant), jl.CertaintyEquivalent(basis, K0, schedule, bound, data="all", ridge=ridge, prior=prior)


def cautious(bound, B, **numbers):
    return RIG.replace(B=B), Cautious(**numbers, state_bound=bound)


def fixed(K0, bound, **plant):
    return jl.Plant(**plant), jl.FixedGain(K0, bound)


GAIN = RIG.replace(R=5 * RIG.R).K
NUMBERS = {
    certainty_equivalent: rig_numbers()
    | {"matrices": RIG.model * np.random.default_rng(0).normal(size=(4, 3, 5)), "offset": RIG.model, "K0": GAIN}
    | {"distance": 1e-7, "first": np.array([1e-4, 50]), "ratio": 0.6, "ridge": 0.01, "prior": 1.1 * RIG.model},
    cautious: {"K0": GAIN, "pace": 0.7, "exploration": np.array([[1e-4, 0.03], [0.03, 50]]), "B": RIG.B},
    fixed: rig_numbers() | {"K0": GAIN},
}


@functools.cache
def gradient_of(build, leap):
    """Of the runs' last regret and denoised regret, each with a weight."""

    def loss(numbers, bound, weights):
        options = LEAPT if leap else STEPPED
        runs = jax.vmap(lambda seed: jl.rollout(*build(**numbers, bound=bound), seed, **options))(SEEDS)
        last = jnp.stack([runs.regret[:, -1], runs.denoised_regret[:, -1]])
        return jnp.sum(jnp.where(weights != 0, last, 0) * weights)

    return jax.jit(jax.grad(loss))


def check(build, leap, numbers, bound):
    """Along a random direction for each argument. Runs whose regret is not finite get no weight."""

    def simulate(numbers):
        return jl.simulate(*build(**numbers, bound=bound), SEEDS, **LEAPT if leap else STEPPED)

    rng, result = np.random.default_rng(0), simulate(numbers)
    counted = abs(result.regret[:, -1]) < 1e9 * result.times[-1]
    gradients = [gradient_of(build, leap)(numbers, bound, np.outer(row, counted)) for row in np.eye(2)]
    for name in numbers:
        value = np.asarray(numbers[name])
        change = rng.uniform(0.5, 1.5, value.shape)
        change = 1e-5 * value * ((change + change.T) / 2 if name in ("Q", "R", "noise_cov", "exploration") else change)
        up, down = (simulate(numbers | {name: value + sign * change}) for sign in (1, -1))
        np.testing.assert_array_equal(up.abort_time[counted], down.abort_time[counted])
        for field, gradient in zip(("regret", "denoised_regret"), gradients, strict=True):
            difference = (getattr(up, field)[counted, -1] - getattr(down, field)[counted, -1]).sum() / 2
            round_off = 1e-14 * result.times[-1] * RIG.optimal_cost * len(SEEDS)
            slope = np.sum(np.asarray(gradient[name]) * change)
            assert slope == pytest.approx(difference, rel=2e-5, abs=round_off), (name, field)
            assert difference != 0
    return result


@pytest.mark.parametrize(
    ("build", "leap", "bound", "fates"),
    [
        (certainty_equivalent, False, 9e3, "OK STATE_BOUND"),
        (certainty_equivalent, True, np.inf, "OK OVERFLOW"),
        (cautious, True, np.inf, "OK"),
        (cautious, True, 1e4, "STATE_BOUND STEP_BUDGET"),
        (fixed, False, 7e3, "OK STATE_BOUND"),
    ],
)
def test_gradients_match_finite_differences_whatever_becomes_of_some_runs(build, leap, bound, fates):
    result = check(build, leap, NUMBERS[build], bound)
    assert {jl.Status[name] for name in fates.split()} <= set(result.status)
    assert result.leapt[:, -1].any() == leap


def test_a_learner_that_gives_nan_keeps_a_finite_gradient_in_both_modes():
    """A negative estimate makes its square root NaN, and that run aborts. There are enough epochs to checkpoint."""

    class Root(jl.FixedGain):
        def update(self, state, statistics, epoch, key):
            return None, jl.Policy(self.K0 * jnp.sqrt(2 + statistics.Y[0, 0] / statistics.G[0, 0] * 2.5))

    def regret(gain):
        return jax.vmap(lambda s: jl.rollout(jl.Plant(0.5, 1), Root(gain), s, epoch_ends=range(10, 700, 10)))(SEEDS[:3])

    def both(gain):
        (runs, forward) = jax.jvp(regret, (gain,), (1.0,))
        return runs.status, forward.regret[:, -1].sum(), jax.grad(lambda gain: regret(gain).regret[:, -1].sum())(gain)

    status, forward, backward = jax.jit(both)(-0.5)
    up, down = (jl.simulate(jl.Plant(0.5, 1), Root(-0.5 + h), 3, epoch_ends=range(10, 700, 10)) for h in (1e-6, -1e-6))
    assert set(status.tolist()) == {jl.Status.OK, jl.Status.NO_SOLUTION}
    assert [forward, backward] == pytest.approx([(up.regret - down.regret)[:, -1].sum() / 2e-6] * 2, rel=1e-6)


def test_where_there_is_no_derivative_an_error_says_so(cartpole):
    def regret(learner, **options):
        return jl.rollout(cartpole, learner, 0, 16, 2, **options).regret[-1]

    with pytest.raises(NotImplementedError, match="Hedged has no derivative"):
        jax.jit(jax.grad(lambda v: regret(jl.Hedged(jl.Basis.full(4, 1), K0, first_variance=v)))).lower(1.0)
    with pytest.raises(NotImplementedError, match="trajectory=False"):
        jax.make_jaxpr(jax.grad(lambda s: regret(jl.FixedGain(s * K0), trajectory=True)))(1.0)
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        jax.make_jaxpr(jax.jacfwd(jax.jacfwd(lambda s: regret(jl.FixedGain(s * K0)))))(1.0)
    with pytest.raises(ValueError, match="exploration of 0"):
        jax.grad(lambda v: regret(paper_learner(exploration=v)))(0.0)
    assert np.isnan(jax.jit(jax.grad(lambda v: paper_learner(exploration=v).exploration.table[0]))(0.0))


@pytest.mark.parametrize(
    ("kind", "error", "message"),
    [
        (jl.IntrinsicReward, NotImplementedError, "IntrinsicReward has no derivative"),
        (jl.OSLO, ValueError, "a learner that searches.*Use jax.jacfwd"),
    ],
)
def test_a_learner_without_a_gradient_is_named(kind, error, message):
    def regret(variance):
        return jl.rollout(jl.Plant(1, 1), kind(jl.Basis.full(1, 1), -1, variance), 0, 16, 2).regret[-1]

    with pytest.raises(error, match=message):
        jax.jit(jax.grad(regret)).lower(1.0)


def test_the_derivative_of_an_inverse_is_accurate_in_badly_scaled_units():
    rng, units = np.random.default_rng(0), np.array([1e-6, 1e-2, 1e2, 1e6])
    root = units[:, None] * rng.normal(size=(4, 8))
    matrix = root @ root.T
    # Scaling a matrix by s divides its inverse by s.
    inverse, change = jax.jvp(lambda s: psd_pinv(s * matrix, jnp.diag(matrix)), (1.0,), (1.0,))
    np.testing.assert_allclose(change, -inverse, rtol=1e-10)


def test_a_traced_number_that_is_no_attribute_is_refused_a_derivative_and_not_given_zero():
    def regret(gain, pace):
        class Shrinking(jl.Learner):
            def init(self, epoch):
                return None, jl.Policy(self.K0, 0.0)

            def update(self, state, statistics, epoch, key):
                return state, jl.Policy(pace * self.K0, 0.0)

        return jl.rollout(jl.Plant(0.5, 1, noise_cov=0, x0=1), Shrinking(gain), 0, 1, 2).regret[-1]

    # x = 1 and then 0.1, with u = -0.4 and then -0.02.
    assert jax.jit(regret)(-0.4, 0.5) == pytest.approx(1 + 0.4**2 + 0.1**2 + 0.02**2)
    for derivative in (jax.grad(regret, 1), jax.jit(jax.grad(regret)), jax.grad(jax.jit(regret), 1)):
        with pytest.raises(NotImplementedError, match="attribute of the learner"):
            derivative(-0.4, 0.5)


@pytest.mark.parametrize(
    ("trigger", "options"),
    [(jl.triggers.periodic(70), STEPPED), (jl.triggers.at([50, 2**13, 2**20]), LEAPT)],
    ids=["stepped", "leapt"],
)
def test_a_timetable_on_a_delayed_plant(trigger, options):
    def point(numbers):
        plant = jl.Plant(0.8, numbers[0], noise_cov=0.2).delayed(1)
        bound = np.inf if options is LEAPT else 3.5
        basis = jl.Basis.full(1, 1).delayed(1)
        return plant, jl.CertaintyEquivalent(basis, np.zeros((1, 2)), numbers[1], bound, data="all", trigger=trigger)

    def traced(numbers):
        return jax.vmap(lambda seed: jl.rollout(*point(numbers), seed, **options))(SEEDS).denoised_regret[:, -1].sum()

    numbers = np.array([0.5, 0.3])
    for slope, step in zip(jax.jit(jax.grad(traced))(numbers), 1e-6 * np.eye(2), strict=True):
        ahead, behind = (jl.simulate(*point(numbers + each), SEEDS, **options) for each in (step, -step))
        assert (ahead.abort_time == behind.abort_time).all()
        assert ahead.leapt.any() if options is LEAPT else 0 < ahead.aborted.mean() < 1
        assert slope == pytest.approx((ahead.denoised_regret - behind.denoised_regret)[:, -1].sum() / 2e-6, rel=1e-5)


@pytest.mark.parametrize("kind", ["linear", "nonlinear", "leaping"])
def test_a_run_that_aborts_on_a_timetable_has_the_derivative_of_all_its_steps(kind, x64):
    plant = jl.NonlinearPlant(lambda x, u, _: 0.9 * jnp.tanh(x) + u, 1, 1) if kind == "nonlinear" else jl.Plant(0.9, 1)

    @jax.jit
    def regret(K0):
        learner = jl.FixedGain(K0, 2, trigger=jl.triggers.periodic(10))
        run = jl.rollout(plant, learner, 0, 400, 1, "leap" if kind == "leaping" else "step")
        return run.regret[-1], run.abort_time

    slope, abort_time = jax.grad(regret, has_aux=True)(-0.3)
    assert 0 < abort_time < 100
    np.testing.assert_allclose(slope, (regret(-0.3 + 1e-6)[0] - regret(-0.3 - 1e-6)[0]) / 2e-6, rtol=1e-6)


def test_a_policy_that_regulates_through_a_feature_has_the_derivatives_of_that_gain(x64):
    class Weighs(jl.Learner):
        def __init__(self, weight):
            super().__init__(-0.5)
            self.weight, self.features = weight, jl.Features(lambda x, _: x)

        def init(self, epoch):
            return None, jl.Policy(jnp.array([[0.0, self.weight]]))

        def update(self, state, statistics, epoch, key):
            return self.init(epoch)

    def slopes(kind):
        def figures(gain):
            run = jl.rollout(jl.Plant(1.05, 1), kind(gain), 0, 50, 2)
            return run.excess_cost.sum() + run.denoised_regret[-1] / 100

        return jax.jit(jax.grad(figures))(-0.3)

    np.testing.assert_allclose(slopes(Weighs), slopes(jl.FixedGain), rtol=1e-8)
