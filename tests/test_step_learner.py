"""Learners that act at every step, against a plain NumPy loop. The conformance test has one too."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import xarray as xr
from conformance import K0, LINEAR, PLANTS, Descends
from plain_plants import assert_same, draws
from reference import cost_to_go, lqr, standard_error

import jaxlqr as jl
from jaxlqr.loop import noise

ENDS, SAFE = [40, 250, 450], np.array([[-0.1, -0.2]])
TIMES = {"epoch_ends": ENDS, "checkpoints": [1, 99]}


class Remembers(jl.StepLearner):
    """It fits a model by recursive least squares, and feeds back the last error of its prediction too.

    It is written for NumPy's arrays as well as JAX's.
    """

    def __init__(self, K0=SAFE, state_bound=np.inf, weight=0.4):
        super().__init__(K0, state_bound)
        self.weight = weight

    def start(self, Q, R):
        return {"model": np.zeros((2, 3)), "doubt": np.eye(3) / R[0, 0], "error": np.zeros(2)}

    def act(self, state, x, noise):
        return self.gain(state) @ x - self.weight * (state["error"][1:] ** 3).clip(-1, 1) + 0.3 * noise

    def observe(self, state, x, u, following):
        z = np.eye(3, 2) @ x + np.eye(3, 1, -2) @ u
        error, step = following - state["model"] @ z, state["doubt"] @ z / (1 + z @ state["doubt"] @ z)
        doubt = state["doubt"] - step[:, None] * (z @ state["doubt"])[None]
        return {"model": state["model"] + error[:, None] * step[None], "doubt": doubt, "error": error}

    def gain(self, state):
        return self.K0 - 0.3 * state["model"][1:, :2]

    def record(self, state):
        return {"model": state["model"]}


def bent(x, u):
    return LINEAR.A @ np.tanh(x / 3) * 3 + LINEAR.B @ u


# What each kind of plant does beyond its linear part.
BEYOND = {
    "linear": {},
    "delayed": {},
    "changing": {},
    "nonlinear": {"mean": bent},
    "clipped and measured": {"mean": bent, "limit": 0.8, "sensor": np.sqrt(1e-3)},
    "disturbed": {"force": lambda x: 0.3 * np.sin(0.5 - x[1:])},
}


def linear_at(plant, t):
    now = plant.at(t) if isinstance(plant, jl.ChangingPlant) else plant
    return now.linearised() if isinstance(now, jl.NonlinearPlant) else getattr(now, "plant", now)


def plain_run(plant, learner, seed, mean=None, limit=np.inf, sensor=0.0, force=lambda x: 0):
    w, g = np.split(draws(seed, ENDS[-1], noise.step_tags(2, 1)), [2], axis=1)
    v = sensor * draws(seed, ENDS[-1] + 1, noise.sensor_tags(2))
    now = linear_at(plant, 0)
    x, state, abort_time, regret, denoised = now.x0, learner.start(now.Q, now.R), -1, 0.0, 0.0
    found = {name: [] for name in ("regret", "denoised_regret", "gains", "states", "inputs", "model")}
    for t in range(ENDS[-1]):
        now = linear_at(plant, t) if isinstance(plant, jl.ChangingPlant) else now
        if t in (0, *ENDS):
            found["gains"].append(learner.gain(state) if abort_time < 0 else learner.K0)
        if abort_time < 0 and np.linalg.norm(x) >= learner.state_bound:
            abort_time = t + 1
        live, seen = abort_time < 0, x + v[t]
        u = np.clip(learner.act(state, seen, g[t]) if live else learner.K0 @ seen, -limit, limit)
        applied, best, W = u + force(x), lqr(now.A, now.B, now.Q, now.R)[0], now.noise_cov
        expected = mean(x, applied) if mean else now.model @ [*x, *applied]
        following, P = expected + np.real(scipy.linalg.sqrtm(W)) @ w[t], best if live else cost_to_go(now, learner.K0)
        cost = x @ now.Q @ x + applied @ now.R @ applied - np.sum(best * W)
        regret += cost
        denoised += cost - (following @ P @ following - expected @ P @ expected - np.sum(P * W))
        found["states"].append(x), found["inputs"].append(u)
        x, state = following, learner.observe(state, seen, u, following + v[t + 1])
        if t + 1 in (*ENDS, *TIMES["checkpoints"]):
            found["regret"].append(regret), found["denoised_regret"].append(denoised)
        if t + 1 in ENDS:
            found["model"].append(state["model"] if live else np.full((2, 3), np.nan))
    return found | {"states": [*found["states"], x], "abort_time": abort_time}


@pytest.mark.filterwarnings("ignore:Matrix is singular")
@pytest.mark.parametrize("kind", BEYOND)
def test_it_follows_a_plain_loop(kind):
    plant = PLANTS[kind](0)
    free = jl.simulate(plant, Remembers(), 6, **TIMES, trajectory=True)
    learner = Remembers(state_bound=np.median(np.linalg.norm(free.states, axis=2).max(1)))
    result = jl.simulate(plant, learner, 6, **TIMES, trajectory=True)
    assert result.aborted.sum() == 3
    for seed in (result.aborted.argmin(), result.aborted.argmax()):
        for name, values in plain_run(plant, learner, seed, **BEYOND[kind]).items():
            found = result.records["model"] if name == "model" else getattr(result, name)
            np.testing.assert_allclose(found[seed], values, rtol=1e-6, atol=1e-8, err_msg=name)
    assert np.isnan(result.estimation_error).all()
    if kind == "linear":
        np.testing.assert_allclose(result.excess_cost[0], [plant.cost(K) - plant.optimal_cost for K in result.gains[0]])


class Plays(jl.StepLearner):
    """u = K x plus exploration, with no gain to report. It counts its steps, and gives NaN once x is far."""

    def __init__(self, K, deviation=0.0, far=np.inf):
        super().__init__(K0)
        self.K, self.deviation, self.far = K, deviation, far

    def start(self, Q, R):
        return 0

    def act(self, state, x, noise):
        return jnp.where(x[0] < self.far, self.K @ x + self.deviation * noise, jnp.nan)

    def observe(self, state, x, u, following):
        return state + 1

    def record(self, state):
        return {"steps": state}


def test_it_explores_with_the_draws_of_a_learner():
    learner = jl.CertaintyEquivalent(jl.Basis.full(2, 1), SAFE, exploration=0.25)
    own, other = (jl.simulate(LINEAR, each, 4, horizon=300) for each in (Plays(SAFE, 0.5), learner))
    np.testing.assert_allclose(own.regret, other.regret, rtol=1e-9)


def test_without_a_gain_it_is_not_called_unstable_and_is_well_denoised():
    result, best = (jl.simulate(LINEAR, each, 64, **TIMES) for each in (Plays(LINEAR.K), jl.FixedGain(LINEAR.K)))
    assert np.isnan(result.gains).all() and np.isnan(result.excess_cost).all() and not result.unstable.any()
    np.testing.assert_allclose(result.denoised_regret, best.denoised_regret, atol=1e-8)
    assert (result.records["steps"] == ENDS).all() and "regret" in repr(result)


def test_denoising_keeps_the_mean():
    result = jl.simulate(LINEAR, Remembers(state_bound=1.9), 2048, **TIMES)
    luck = (result.regret - result.denoised_regret)[:, -1]
    assert 0.1 < result.aborted.mean() < 0.9 and abs(luck.mean()) < 4 * standard_error(luck)
    assert result.denoised_regret[~result.aborted, -1].std() < result.regret[~result.aborted, -1].std() / 2


def test_nan_ends_that_run_alone():
    free = jl.simulate(LINEAR, Plays(SAFE), 8, **TIMES, trajectory=True)
    far = np.median(free.states[:, :-1, 0].max(1))
    result, beyond = jl.simulate(LINEAR, Plays(SAFE, far=far), 8, **TIMES), free.states[:, :-1, 0] >= far
    ended = beyond.any(1)
    assert (result.status == np.where(ended, jl.Status.UNDEFINED, jl.Status.OK)).all()
    assert (result.abort_time[ended] == beyond[ended].argmax(1) + 1).all()
    lost = ended[:, None] & (result.times >= result.abort_time[:, None])
    np.testing.assert_allclose(result.regret, np.where(lost, np.nan, free.regret), rtol=1e-9)


def test_an_unstable_policy_overflows():
    result = jl.simulate(LINEAR, Plays(np.array([[0.0, 9]])), 8, **TIMES)
    assert (result.status == jl.Status.OVERFLOW).all() and (result.regret[:, -1] == np.inf).all()


def test_a_controller_gives_the_inputs_of_a_replay_and_can_be_pickled():
    w, g = np.split(np.random.default_rng(0).normal(size=(1, 300, 3)), [2], axis=2)
    w = w @ np.linalg.cholesky(LINEAR.noise_cov).T
    free = jl.replay(LINEAR, Remembers(), w, g, 64)
    learner = Remembers(state_bound=np.linalg.norm(free.states[0, :250], axis=1).max() - 1e-9)
    run, controller = jl.replay(LINEAR, learner, w, g, 64), jl.Controller(learner, LINEAR.Q, LINEAR.R, 64)
    for t in range(300):
        controller = pickle.loads(pickle.dumps(controller)) if t == 10 else controller
        np.testing.assert_allclose(controller.act(run.states[0, t], g[0, t]), run.inputs[0, t], atol=1e-10)
    assert controller.status == jl.Status.STATE_BOUND and controller.abort_time == run.abort_time[0] > 10


def test_a_controller_falls_back_on_k0_after_nan():
    controller = jl.Controller(Plays(SAFE, far=1.0))
    assert controller.act([0, 1]) == pytest.approx(-0.2) and controller.act([2, 1]) == 0
    assert (controller.status, controller.abort_time) == (jl.Status.UNDEFINED, 2)


@pytest.mark.parametrize("kind", ["linear", "clipped and measured"])
def test_gradients_agree_with_differences(kind, x64):
    numbers = {"weight": 0.4, "K0": SAFE, "R": 0.5}

    def point(weight, K0, R):
        return PLANTS[kind](0).replace(R=R), Remembers(K0, 1.9, weight)

    def loss(runs):
        return (runs.regret[:, -1] + 2 * runs.denoised_regret[:, -1]).sum()

    def traced(numbers):
        return loss(jax.vmap(lambda seed: jl.rollout(*point(**numbers), seed, **TIMES))(np.arange(8)))

    slopes = jax.jit(jax.grad(traced))(numbers)
    for name, value in numbers.items():
        ahead, behind = (jl.simulate(*point(**numbers | {name: value + h}), 8, **TIMES) for h in (1e-6, -1e-6))
        assert (ahead.abort_time == behind.abort_time).all() and 0 < ahead.aborted.sum() < 8
        assert slopes[name].sum() == pytest.approx((loss(ahead) - loss(behind)) / 2e-6, rel=1e-5)


def test_a_store_extends_and_notices_an_edit(tmp_path, monkeypatch):
    def sweep(seeds, out):
        return jl.sweep(lambda w: (LINEAR, Remembers(weight=w)), {"w": [0.1, 0.4]}, seeds, 32, 3, out, task_size=8)

    sweep(4, tmp_path)
    xr.testing.assert_allclose(sweep(6, tmp_path), sweep(6, None))
    before = sweep(6, None)
    monkeypatch.setattr(Remembers, "act", lambda self, state, x, noise: self.K0 @ x + 0.2 * noise)
    assert (sweep(6, None)["regret"] != before["regret"]).all()
    with pytest.raises(ValueError, match="another experiment"):
        sweep(8, tmp_path)


def test_a_state_may_hold_a_random_key():
    class Draws(Plays):
        def start(self, Q, R):
            return jax.random.key(0)

        def act(self, key, x, noise):
            return jax.random.normal(key, (1,))

        def observe(self, key, x, u, following):
            return jax.random.split(key)[0]

        record = None

    with jl.enable_x64():
        first = jax.random.key(0)
        expected = [jax.random.normal(key, (1,)) for key in (first, jax.random.split(first)[0])]
        np.testing.assert_allclose(jl.simulate(LINEAR, Draws(SAFE), 2, horizon=2, trajectory=True).inputs[1], expected)


def test_a_run_is_the_same_in_other_units():
    """x in units a million times as small, and u in ones a thousand times as large."""
    scaled = LINEAR.replace(
        B=1e9 * LINEAR.B, Q=1e-12 * LINEAR.Q, R=1e6 * LINEAR.R, noise_cov=1e12 * LINEAR.noise_cov, x0=1e6 * LINEAR.x0
    )
    assert_same(
        *(jl.simulate(*each, 8, **TIMES) for each in ((LINEAR, Plays(SAFE, 0.5)), (scaled, Plays(SAFE / 1e9, 5e-4))))
    )


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"act": lambda self, state, x, noise: x}, r"act must return a real array of shape \(1,\), but .*\(2,\)"),
        ({"act": lambda self, state, x, noise: x[0]}, r"act must return a real array of shape \(1,\)"),
        ({"act": lambda self, state, x, noise: None}, "act must return"),
        ({"act": lambda self, state, x, noise: noise if x[0] > 0 else -noise}, r"Mine\.act"),
        ({"gain": lambda self, state: jnp.zeros(2)}, r"gain must return a real array of shape \(1, 2\)"),
        ({"observe": lambda self, state, x, u, following: x}, "state must keep its shapes"),
        ({"observe": lambda self, state, x, u, following: (state, state)}, "state must keep its shapes"),
        ({"observe": lambda self, state, x, u, following: x[0]}, "int64.*float64"),
        ({"update": lambda self, *_: None}, "give yours another name"),
    ],
)
def test_mistakes_are_named_before_anything_compiles(methods, message, compilations, x64):
    learner = type("Mine", (Plays,), methods)(SAFE)
    for run in (
        lambda: jl.simulate(LINEAR, learner),
        lambda: jl.Controller(learner),
        lambda: jl.rollout(LINEAR, learner, 0),
    ):
        with compilations() as compiled, pytest.raises(ValueError, match=message):
            run()
        assert set(compiled) <= {"jit(convert_element_type)", "jit(stage)"}  # JAX's own, for a first jnp.asarray


def test_what_it_lacks_is_refused_with_the_reason():
    for call, message in (
        (lambda: Descends(K0, forgetting=0.9), "Discount the old data"),
        (lambda: Descends(K0, gain_bound=3), "need not have a gain"),
        (lambda: jl.diagnose(LINEAR, Descends(K0)), "is a StepLearner"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(NotImplementedError, match=r"must define start\(self, Q, R\)"):
        jl.simulate(LINEAR, jl.StepLearner(K0))


def test_an_input_of_nan_is_named_even_if_the_plant_swallows_it():
    class Fails(jl.StepLearner):
        def start(self, Q, R):
            return 0

        def act(self, time, x, noise):
            return jnp.where(time == 10, jnp.nan, -0.5 * x)

        def observe(self, time, x, u, following):
            return time + 1

    plant = jl.NonlinearPlant(lambda x, u, _: 0.9 * x + jnp.where(abs(u) < 1, u, 1), 1, 1, noise_cov=0.01)
    result = jl.simulate(plant, Fails(-0.5), 1, 100, 1)
    assert (result.status, result.abort_time) == (jl.Status.UNDEFINED, 11) and np.isnan(result.regret).all()
