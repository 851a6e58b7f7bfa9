"""Nonlinear plants."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
from plain_plants import assert_follows, assert_same, plain_run
from reference import K0, paper_learner, rig_numbers

import jaxlqr as jl
from jaxlqr.core.by_walking import Products
from jaxlqr.loop import noise
from jaxlqr.loop.closed_loop import ClosedLoop, Leg, LoopState
from jaxlqr.loop.linear import Stepping
from jaxlqr.loop.policies import GainPolicy
from jaxlqr.loop.walk import Blocks, Watcher, walk
from jaxlqr.model.kinds import arrays_of

CARTPOLE, ENDS = jl.plants.cartpole(), [200, 400, 800]
QUIET = jl.plants.true_cartpole().replace(noise_cov=1e-4)
LEARNER = paper_learner("full", 0.01, np.inf, np.inf)


def linear(x, u, model):
    return model @ jnp.concatenate([x, u])


def as_nonlinear(plant):
    return jl.NonlinearPlant(
        linear, plant.dx, plant.du, plant.Q, plant.R, plant.noise_cov, plant.model, noise=plant.noise, x0=plant.x0
    )


def rates(x, force, pole=1.0):
    """From Lagrange's equations, with the mass matrix left to be solved."""
    masses = [[1 + pole, pole * np.cos(x[2])], [np.cos(x[2]), 1]]
    push, turn = np.linalg.solve(masses, [force + pole * x[3] ** 2 * np.sin(x[2]), np.sin(x[2])])
    return np.array([x[1], push, x[3], turn])


def test_the_true_cartpole():
    np.testing.assert_allclose(
        jl.plants.true_cartpole(1.5, 0.3, 2).linearised().model, jl.plants.cartpole(1.5, 0.3, 2).model
    )
    x = np.array([0.1, -0.5, 0.9, 1.3])
    exact = scipy.integrate.solve_ivp(lambda _, x: rates(x, 0.7), (0, 0.25), x, rtol=1e-12, atol=1e-14).y[:, -1]
    with jl.enable_x64():
        plants = [jl.plants.true_cartpole(substeps=count) for count in (2, 4)]
        errors = [
            np.linalg.norm(plant.dynamics(jnp.asarray(x), jnp.array([0.7]), plant.params) - exact) for plant in plants
        ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.3)
    assert "linearisation" in str(jl.diagnose(QUIET, LEARNER))


def test_it_follows_a_plain_loop_with_a_clipped_input_noisy_sensors_and_a_change():
    limits, sensor = [[-0.55], [0.5]], 1e-6 * (np.eye(4) + 0.5)
    first = QUIET.replace(noise_cov=1e-6, input_limit=limits, sensor_cov=sensor)
    plant = jl.ChangingPlant([first, first.replace(params=first.params | {"pole_mass": 1.1})], [555])
    result = jl.simulate(plant, LEARNER, 4, epoch_ends=ENDS, trajectory=True)
    assert result.inputs.max() == 0.5 and result.inputs.min() == -0.55

    def step(t, x, u):
        return x + 0.25 * rates(x, u[0], 1.1 if t >= 555 else 1)

    for seed in range(4):
        assert_follows(
            result,
            seed,
            plain_run(lambda t: plant.at(t).linearised(), K0, 0.01, ENDS, seed, step, (-0.55, 0.5), sensor),
        )
    paid = np.sum(result.states[:, :200] ** 2, axis=(1, 2)) + np.sum(result.inputs[:, :200] ** 2, axis=(1, 2))
    np.testing.assert_allclose(paid - 200 * first.optimal_cost, result.regret[:, 0])


@pytest.mark.parametrize("kind", ["bounds", "trigger and warm-up", "units", "large"])
def test_a_linear_function_gives_the_plants_numbers(kind):
    plant, own, options = CARTPOLE, paper_learner("full", 0.5, 9, 15), {"epoch_ends": ENDS}
    if kind == "trigger and warm-up":
        own = jl.protocols.warm_up(paper_learner("full", 0.5, trigger=jl.triggers.determinant(3, dwell=50)), 200)
    elif kind != "bounds":
        plant = (
            jl.Plant(**rig_numbers(), noise="uniform") if kind == "units" else jl.Plant(0.8 * np.eye(13), np.ones(13))
        )
        own = jl.CertaintyEquivalent(
            jl.Basis.full(plant.dx, plant.du), plant.K, jl.exploration.geometric(1 / np.diag(plant.R))
        )
    fixed, same = (jl.simulate(each, own, 16, **options) for each in (plant, as_nonlinear(plant)))
    assert_same(same, fixed, 1e-6)
    assert kind != "bounds" or 0 < fixed.aborted.sum() < 16


def test_replay_and_the_sweep_over_params(compilations):
    rng = np.random.default_rng(0)
    w, g = 0.01 * rng.normal(size=(2, 800, 4)), rng.normal(size=(2, 800, 1))
    run = jl.replay(QUIET, LEARNER, w, g, epoch_ends=ENDS)
    expected = [x + 0.25 * rates(x, u[0]) for x, u in zip(run.states[0], run.inputs[0], strict=False)]
    np.testing.assert_allclose(run.states[0, 1:], expected + w[0], atol=1e-12)

    def build(mass):
        return jl.plants.true_cartpole(pole_mass=mass).replace(noise_cov=1e-4), LEARNER

    data = jl.sweep(build, {"mass": [1, 1.2]}, 4, epoch_ends=ENDS)
    plain = plain_run(lambda _: QUIET.linearised(), K0, 0.01, ENDS, 3, lambda _, x, u: x + 0.25 * rates(x, u[0]))
    np.testing.assert_allclose(data.regret.sel(mass=1, seed=3), plain["regret"], rtol=1e-6)
    with compilations() as made:
        jl.sweep(build, {"mass": [0.7, 0.8]}, 4, epoch_ends=ENDS)
    assert made == []


def tank(x, u, params):
    return x + 0.1 * (u - params * jnp.sqrt(x))


def test_nan_ends_that_run_alone_and_a_blow_up_is_an_overflow():
    plant = jl.NonlinearPlant(jl.around(tank, 1, 1), 1, 1, noise_cov=0.012, params=1.0)
    result = jl.simulate(plant, jl.FixedGain(0), 16, epoch_ends=[50, 200], trajectory=True)
    dry = result.status == jl.Status.UNDEFINED
    assert 0 < dry.sum() < 16 and np.isnan(result.regret[dry, -1]).all() and np.isfinite(result.regret[~dry]).all()
    assert (result.abort_time[dry] == np.argmax(result.states[dry, :, 0] < -1, axis=1) + 1).all()
    assert "UNDEFINED" in str(result)
    toppled = jl.simulate(QUIET.replace(noise_cov=0.1), LEARNER, 4, epoch_ends=ENDS)
    assert (toppled.status == jl.Status.OVERFLOW).all() and np.isinf(toppled.regret[:, -1]).all()


def test_gradients_reach_the_params_and_a_failed_run_spoils_none(x64):
    plant = jl.NonlinearPlant(
        lambda x, u, p: p["a"] * jnp.sin(x) + u + 0 * jnp.sqrt(x + 1), 1, 1, 1, 1, 0.08, {"a": 1.1}, 0.6, 1e-3
    )
    learner = jl.CertaintyEquivalent(jl.Basis.full(1, 1), -0.8, 0.01)

    def total(plant):
        regrets = jax.vmap(lambda seed: jl.rollout(plant, learner, seed, 50, 2).denoised_regret[-1])(jnp.arange(16))
        return jnp.nansum(regrets), regrets

    def on_host(**changes):
        return jl.simulate(plant.replace(**changes), learner, 16, 50, 2).denoised_regret[:, -1]

    (_, regrets), slopes = jax.jit(jax.value_and_grad(total, has_aux=True))(plant)
    np.testing.assert_allclose(regrets, on_host(), rtol=1e-6)
    assert 0 < np.isnan(regrets).sum() < 16
    by_a = np.nansum(on_host(params={"a": 1.1 + 1e-6}) - on_host(params={"a": 1.1 - 1e-6})) / 2e-6
    by_sensor = np.nansum(on_host(sensor_cov=1e-3 + 1e-8) - on_host(sensor_cov=1e-3 - 1e-8)) / 2e-8
    np.testing.assert_allclose([slopes.params["a"], slopes.sensor_cov[0, 0]], [by_a, by_sensor], rtol=1e-4)


def test_the_gpu_form_takes_the_same_steps(x64):
    policy = GainPolicy(K0, 0.1 * np.eye(1))
    loop = ClosedLoop(arrays_of(QUIET.replace(noise_cov=1e-4)).first, policy, np.array(0.7))

    def path(seed, stop, **body):
        leg = Leg(loop, noise.NoiseSource(noise.keys(seed)), LoopState(jnp.array(3), jnp.zeros(4)), stop, stop)
        blocks = Blocks("steps", (64, 8), (2048, 64))
        walked, sums = walk(leg, Watcher(), Products.zeros(loop), Stepping(), blocks, **body)
        return walked.state, sums

    given = jnp.arange(6), jnp.array([3, 4, 70, 3000, 3000, 3000])
    on_cpu, on_gpu = (jax.vmap(lambda *own, gpu=gpu: path(*own, as_on_gpu=gpu))(*given) for gpu in (False, True))
    assert (on_cpu[0].time[:3] == given[1][:3]).all() and (on_cpu[0].time[3:] < 3000).any()
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-5), on_cpu, on_gpu)


def test_an_edited_global_is_seen(monkeypatch):
    def regret():
        plant = jl.NonlinearPlant(decaying, 1, 1, noise_cov=0, x0=1)
        return plant.linearised().A.item(), jl.simulate(plant, jl.FixedGain(0), 1, 100, 1).regret.item()

    assert regret() == pytest.approx((0.5, 4 / 3))
    monkeypatch.setitem(globals(), "DECAY", 0.25)
    assert regret() == pytest.approx((0.25, 16 / 15))


DECAY = 0.5


def decaying(x, u, _):
    return DECAY * x + u


@pytest.mark.parametrize(
    ("dynamics", "message"),
    [
        (lambda x, u, _: x[:1] + u, r"shape \(2,\), but returns the shape \(1,\)"),
        (lambda x, u, _: np.sin(x) + u, "jax.numpy"),
        (lambda x, u, _: np.array([x[1], u[0]]), "jax.numpy"),
        (lambda x, u, _: jnp.array([math.sin(x[1]), u[0]]), "jax.numpy"),
        (lambda x, u, _: x if u[0] > 0 else -x, "Python `if`"),
        (lambda x, u: x, r"dynamics\(x, u, params\) fails"),
        (lambda x, u, p: p["mass"] * x, "fails for x of shape"),
        (jl.runge_kutta(lambda x, u, _: u, 0.1), "rates must return"),
        (jl.around(tank, [1, 2, 3], 1), "operating point has"),
    ],
)
def test_a_wrong_function_is_named_before_anything_compiles(compilations, dynamics, message):
    with compilations() as made, pytest.raises(ValueError, match=message):
        jl.NonlinearPlant(dynamics, 2, 1)
    assert made == []


def test_a_delayed_linear_function_gives_the_delayed_plants_numbers():
    late = jl.CertaintyEquivalent(jl.Basis.full(4, 1).delayed(2), CARTPOLE.delayed_gain(K0, 2), 0.1)
    plants = as_nonlinear(CARTPOLE), CARTPOLE
    assert_same(*(jl.simulate(plant.delayed(2), late, 4, epoch_ends=ENDS) for plant in plants))


def test_what_else_is_refused():
    for dynamics, message in (
        (lambda x, u, _: 0.5 * jnp.cos(x) + u, "0 is no equilibrium.*around"),
        (lambda x, u, _: jnp.cos(x) + 2 * x + u**2, "0 is no equilibrium"),
        (lambda x, u, _: jnp.sqrt(x * x) + u, "no finite value or derivative"),
        (lambda x, u, _: 2 * x + u**3, "Linearised at 0.*cannot be stabilised"),
    ):
        with pytest.raises(ValueError, match=message):
            jl.NonlinearPlant(dynamics, 1, 1)
    with pytest.raises(ValueError, match="only a linear plant"):
        jl.simulate(QUIET, LEARNER, method="leap")
    with pytest.raises(ValueError, match="float64 only"):
        jl.simulate(QUIET, LEARNER, dtype="float32")
    with pytest.raises(ValueError, match="both sides of 0"):
        QUIET.replace(input_limit=[[1], [2]])
