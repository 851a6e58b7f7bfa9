"""JAX's debugging settings work, and none changes a seed's result. All tests run with strict promotion."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_close, quick_jit
from released_cases import SEEDS, cases

import jaxlqr as jl

PLANT = jl.Plant(1.1, 1)


def test_without_jit_a_learner_sees_plain_numbers(x64):
    seen = []

    class Peeking(jl.CertaintyEquivalent):
        def update(self, state, statistics, epoch, key):
            if not isinstance(statistics.steps, jax.core.Tracer):
                seen.append(float(statistics.steps))
            return super().update(state, statistics, epoch, key)

    learner = Peeking(jl.Basis.full(1, 1), -0.6, 0.5)
    expected = jl.simulate(PLANT, learner, 1, epoch_ends=[6, 13])
    with jax.disable_jit():
        assert pytest.approx(4 / 3) == jl.dlyap(0.5, 1.0).P
        assert jax.grad(lambda a: jl.dare(a, 1, 0, 1).P[0, 0])(2.0) == pytest.approx(4)
        assert_close(jl.rollout(PLANT, learner, 0, epoch_ends=[6, 13]).regret, expected.regret[0])
        assert seen == [6, 7]
        assert_close(jl.simulate(PLANT, learner, 1, epoch_ends=[6, 13]).regret, expected.regret)


def test_debug_nans_passes_healthy_runs(x64):
    with jax.debug_nans(True):
        result = jl.simulate(PLANT, jl.FixedGain(-0.6), 1, epoch_ends=[9, 2000], method="leap", trajectory=True)
        assert result.leapt[0].tolist() == [False, True]
        assert np.isnan(result.estimation_error).all()
        jl.simulate(*cases()["singular, stepped"][:2], SEEDS, 4, 2)
        jl.Controller(jl.FixedGain(-0.6), first_epoch=1).act(1.0)
        slope = jax.grad(
            lambda k: jl.rollout(PLANT, jl.FixedGain(k), 0, epoch_ends=[9, 2000], method="leap").regret[-1]
        )
        assert np.isfinite(slope(-0.6))


def test_x64_may_be_entered_inside_jit():
    def wide(a):
        with jl.enable_x64():
            a = jnp.asarray(a, "float64")
            regret = jl.rollout(jl.Plant(1, 1, noise_cov=0, x0=1), jl.FixedGain(-a), 0, 100, 1).regret
            return jl.dlyap(a, 1.0).P, jl.dare(4 * a, 1, 0, 1).P, regret

    assert [a.item() for a in quick_jit(wide)(0.5)] == pytest.approx([4 / 3, 3, 5 / 3], rel=1e-14)


def test_no_setting_of_the_generator_changes_a_learners_draws():
    plant, learner, options = cases()["thompson, stepped"]
    expected = jl.simulate(plant, learner, SEEDS, **options)
    settings = {"jax_threefry_partitionable": False, "jax_default_prng_impl": "rbg", "jax_random_seed_offset": 7}
    before = {name: getattr(jax.config, name) for name in settings}
    try:
        for name, value in settings.items():
            jax.config.update(name, value)
        assert_close(jl.simulate(plant, learner, SEEDS, **options).gains, expected.gains, 1e-12)
    finally:
        for name, value in before.items():
            jax.config.update(name, value)
