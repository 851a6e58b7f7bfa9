"""Jobs whose steps a generated kernel takes, against the same jobs in plain JAX; and the choice between the two."""

import functools
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxlqr as jl
from jaxlqr.compiling import compiler, libraries
from jaxlqr.loop import walk

pytestmark = [
    pytest.mark.skipif(os.environ.get("JAXLQR_KERNELS") == "jax", reason="there is no C++ to compare"),
    pytest.mark.filterwarnings("error:jaxlqr runs its plain JAX kernels"),
]
K0, EPOCHS = np.array([[-3.0, -2.5]]), {"first_epoch": 101, "epochs": 3}


def pendulum(x, u, gravity):
    return jnp.stack([x[1], gravity * jnp.sin(x[0]) - 0.123456 * jnp.tanh(x[1]) + u[0]])


def swinging(gravity=1.0, **options):
    return jl.NonlinearPlant(jl.runge_kutta(pendulum, 0.1, substeps=2), 2, 1, params=gravity, noise_cov=1e-2, **options)


class Integrating(jl.StepLearner):
    """It has a ring buffer, and a whole number in its state."""

    def __init__(self, rate, bound):
        super().__init__(K0, bound)
        self.rate = rate

    def start(self, Q, R):
        return jnp.zeros(3), 0

    def act(self, state, x, noise):
        return self.K0 @ x - self.rate * state[0].sum() + 0.1 * noise

    def observe(self, state, x, u, following):
        return state[0].at[state[1] % 3].set(following[0]), state[1] + 1


@pytest.fixture
def generated(monkeypatch):
    """Call a function as if any job repaid a build. The texts of the kernels that it newly asked for come too."""

    def call(function):
        before = set(libraries.targets())
        with monkeypatch.context() as patch:
            patch.setattr(walk, "WORTH_A_BUILD", 1)
            return function(), [variant.step for variant, _ in set(libraries.targets()) - before if variant.step]

    return call


def test_noisy_sensors_a_trigger_and_aborts(generated):
    plant = swinging(sensor_cov=1e-4, input_limit=3.0, noise="uniform")
    learner = jl.CertaintyEquivalent(
        jl.Basis.full(2, 1), K0, 0.5, 1.5, data="all", trigger=jl.triggers.determinant(3, 25)
    )

    def job(seeds=range(37), **options):
        return jl.simulate(plant, learner, seeds, **EPOCHS, **options)

    (found, kernels), expected = generated(job), job()
    assert len(kernels) == 2 and 3 < expected.aborted.sum() < 34
    for name in ("regret", "denoised_regret", "gains", "abort_time"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-7)
    np.testing.assert_array_equal(generated(lambda: job(range(36, -1, -1)))[0].regret[::-1], found.regret)


def test_a_sweep_builds_once_and_nothing_of_the_users_is_in_the_source(generated):
    def sweep(gravities):
        grid = {"gravity": gravities, "rate": [0.0, 0.1]}
        return jl.sweep(lambda gravity, rate: (swinging(gravity), Integrating(rate, 1.2)), grid, 9, **EPOCHS)

    found, (source,) = generated(lambda: sweep([0.5, 1.0]))
    np.testing.assert_allclose(found["regret"], sweep([0.5, 1.0])["regret"], rtol=1e-8)
    assert not generated(lambda: sweep([0.7, 0.9]))[1]
    assert not any(word in source for word in ("pendulum", "gravity", "Integrating", "123456"))


def test_a_learner_that_solves_at_each_step(generated):
    """In plain JAX its runs take turns, since it calls LAPACK."""

    class Solving(jl.StepLearner):
        def start(self, Q, R):
            return jnp.eye(2)

        def act(self, G, x, noise):
            return self.K0 @ x + noise * jnp.linalg.solve(G, jnp.ones(2))[1]

        def observe(self, G, x, u, following):
            return G + jnp.outer(x, x)

    job = functools.partial(jl.simulate, swinging().linearised(), Solving(K0), 9, **EPOCHS)
    found, kernels = generated(job)
    assert len(kernels) == 1
    np.testing.assert_allclose(found.regret, job().regret, rtol=1e-8)


def test_a_gradient_with_aborts_and_nan(generated, x64):
    def regret(numbers, seed):
        def dynamics(x, u, gravity):
            return x + 0.1 * pendulum(x, u, gravity) + 1e-3 * (jnp.sqrt(x[0] + 1) - 1)

        plant = jl.NonlinearPlant(dynamics, 2, 1, params=numbers[0], noise_cov=1e-2)
        run = jl.rollout(plant, Integrating(numbers[1], 1.3), seed, **EPOCHS)
        return jnp.nansum(run.denoised_regret), run.status

    def job():
        return jax.jit(jax.vmap(jax.grad(regret, has_aux=True), (None, 0)))(np.array([1.0, 0.05]), np.arange(21))

    ((found, status), kernels), (expected, _) = generated(job), job()
    assert any("reverse" in text for text in kernels)
    assert set(status.tolist()) == {jl.Status.OK, jl.Status.STATE_BOUND, jl.Status.UNDEFINED}
    assert np.isfinite(found).all()
    np.testing.assert_allclose(found, expected, rtol=1e-8)


def test_a_long_gradient_under_two_vmaps_is_a_difference_quotient(x64):
    """An epoch of this length is reversed in spans of 33 steps."""

    def regret(gravity, seed):
        return jl.rollout(swinging(gravity, sensor_cov=1e-4), jl.FixedGain(K0), seed, 70_001, 1).denoised_regret[-1]

    both = jax.jit(jax.vmap(jax.vmap(jax.value_and_grad(regret), (None, 0)), (0, None)))
    compiled = both.lower(gravities := 1 + 1e-5 * np.array([-1, 0, 1]), seeds := np.arange(3)).compile()
    (below, _, above), (_, slopes, _) = compiled(gravities, seeds)
    assert "jaxlqr_walking_back" in compiled.as_text()
    np.testing.assert_allclose(slopes, (above - below) / 2e-5, rtol=1e-5)


def test_a_step_that_fails_to_build_says_nothing_of_the_other_kernels(generated, monkeypatch):
    def failing(variant, *folders, build=compiler.build):
        if variant.step:
            raise compiler.BuildError("the compiler ran out of memory")
        build(variant, *folders)

    monkeypatch.setattr(compiler, "build", failing)
    monkeypatch.setattr(libraries, "_targets", libraries.targets())  # or later programs would remember the failure
    plant = jl.NonlinearPlant(lambda x, u, _: jnp.arctan(jnp.sinh(x)) / 2 + u, 1, 1)
    with pytest.warns(UserWarning, match="for this job's steps, since the compiler ran out of memory"):
        assert np.isfinite(generated(lambda: jl.simulate(plant, jl.FixedGain(0), 5, **EPOCHS))[0].regret).all()
    assert libraries.expects_cpp()


def test_a_step_that_the_generator_lacks_takes_the_jax_body(generated):
    plant = jl.NonlinearPlant(lambda x, u, _: 0.5 * x + u[0] + jnp.convolve(x, x, "same") / 99, 2, 1, noise_cov=0.01)
    learner = jl.FixedGain(np.zeros((1, 2)))
    found, kernels = generated(lambda: jl.simulate(plant, learner, 5, **EPOCHS))
    assert not kernels and np.isfinite(found.regret).all()
    assert jl.which_kernels(plant, learner)["steps"] == (
        "plain JAX, since a step uses JAX's primitive 'conv_general_dilated', which the generator lacks"
    )


def test_which_kernels(monkeypatch):
    plant, fixed, yes = swinging(), jl.FixedGain(K0), "generated C++"
    assert jl.which_kernels(plant, Integrating(0.1, 9)) == {"steps": yes, "gradient": yes}
    assert jl.which_kernels(plant.linearised(), jl.Restarting(fixed)) == {"steps": "hand-written C++", "trigger": yes}
    counted = jl.NonlinearPlant(
        lambda x, u, _: lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] / 2), (0, x))[1] + u, 1, 1
    )
    assert jl.which_kernels(counted, jl.FixedGain(0)) == {"steps": yes}  # JAX cannot reverse it
    enough = walk.WORTH_A_BUILD // 1024
    assert jl.which_kernels(plant, fixed, enough, horizon=1024)["steps"] == yes
    assert "does not repay a build" in jl.which_kernels(plant, fixed, enough - 1, horizon=1024)["steps"]
    assert jl.which_kernels(plant, fixed, trajectory=True) == {
        "steps": "plain JAX, since the job keeps its trajectories"
    }
    monkeypatch.setenv("JAXLQR_KERNELS", "jax")
    assert "JAXLQR_KERNELS" in jl.which_kernels(plant, fixed)["steps"]


def test_without_a_compiler_a_long_job_still_runs(python, tmp_path):
    code = """
import warnings, jax.numpy as jnp, jaxlqr as jl
from jaxlqr.compiling.libraries import targets
warnings.simplefilter("ignore")
job = jl.NonlinearPlant(lambda x, u, _: jnp.sin(x) + u, 1, 1), jl.FixedGain(-0.5), 64
print(jl.simulate(*job).denoised_regret[:, -1].mean(), [bool(name) for (v, _), name in targets().items() if v.step])
print(jl.which_kernels(*job)["steps"])
"""
    with_one, without = python(code), python(code, CXX="no-such-compiler", JAXLQR_CACHE=str(tmp_path))
    assert with_one.endswith("[True]\ngenerated C++\n") and without.endswith(
        "[False]\nplain JAX, since no C++ compiler works here\n"
    )
    assert float(with_one.split()[0]) == pytest.approx(float(without.split()[0]), rel=1e-5)
