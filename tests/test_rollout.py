"""`rollout` under jit and vmap."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import K0, assert_close, default_jit, paper_learner
from released_cases import FIELDS, SEEDS, cases

import jaxlqr as jl

pytestmark = pytest.mark.usefixtures("x64")


def assert_same_runs(runs, result):
    for name in FIELDS:
        assert getattr(runs, name).dtype == getattr(result, name).dtype
        np.testing.assert_allclose(getattr(runs, name), getattr(result, name), rtol=1e-8, err_msg=name)


@pytest.mark.parametrize("way", ["stepped", "leapt"])
def test_vmap_of_rollout_is_simulate(way):
    """Over seeds and over learners at once: with aborts, singular fits and runs that use up their steps."""
    chosen = [cases()[f"{name}, {way}"] for name in ("certainty equivalent", "near the bound", "singular")]
    plant, _, options = chosen[0]
    learners = jax.tree.map(lambda *leaves: np.stack(leaves), *(learner for _, learner, _ in chosen))

    def one(learner, seed):
        return jl.rollout(plant, learner, seed, **options)

    jit = default_jit if way == "stepped" else jax.jit
    runs = jit(jax.vmap(jax.vmap(one, (None, 0)), (0, None)))(learners, np.array(SEEDS))
    of_one_run = {field.name for field in dataclasses.fields(jl.Result)} - {"abort_regret", "warning_sign"}
    assert {field.name for field in dataclasses.fields(runs)} == of_one_run
    assert runs.aborted.any()
    for i, (_, learner, _) in enumerate(chosen):
        result = jl.simulate(plant, learner, SEEDS, **options)
        assert_same_runs(jax.tree.map(lambda a, i=i: a[i], runs), result)
        np.testing.assert_array_equal(runs.times[i, 0], result.times)
        np.testing.assert_array_equal(runs.seeds[i], SEEDS)


def test_a_wrong_traced_value_becomes_the_status_of_its_own_run():
    good = {"a": 1.2, "b": 1.0, "r": 1.0, "w": 1.0, "K0": -0.7, "v": 0.5, "ridge": 0.1, "bound": 90.0, "most": 9.0}
    wrong = [{"K0": 0.7}, {"b": 0.0}, {"a": np.nan}, {"r": -1.0}, {"w": -1.0}, {"v": -0.1}, {"ridge": -1.0}]
    wrong += [{"bound": -1.0}, {"seed": -1}]
    given = [good | {"seed": 3} | change for change in ({}, {"most": 0.5}, *wrong)]

    def point(a, b, r, w, K0, v, ridge, bound, most):
        return jl.Plant(a, b, 1, r, w), jl.CertaintyEquivalent(jl.Basis.full(1, 1), K0, v, bound, most, ridge=ridge)

    def one(numbers):
        seed = numbers.pop("seed")
        return jl.rollout(*point(**numbers), seed, 50, 3, trajectory=True)

    runs = jax.jit(jax.vmap(one))(jax.tree.map(lambda *leaves: np.array(leaves), *given))
    assert runs.status.tolist() == [jl.Status.OK, jl.Status.GAIN_BOUND, *[jl.Status.INVALID_INPUT] * len(wrong)]
    assert np.isnan(runs.regret[2:]).all()
    assert (runs.abort_time[1:] == 1).all()
    first, result = jax.tree.map(lambda a: a[:1], runs), jl.simulate(*point(**good), [3], 50, 3, trajectory=True)
    assert_same_runs(first, result)
    assert_close(first.states, result.states)
    assert_close(first.inputs, result.inputs)


def test_the_loop_is_a_scan_whose_size_does_not_grow_with_the_epochs(cartpole):
    few, more = (
        str(jax.make_jaxpr(lambda seed, n=n: jl.rollout(cartpole, jl.FixedGain(K0), seed, epochs=n).regret)(0))
        for n in (3, 30)
    )
    assert "scan" in few
    assert "callback" not in few
    assert few.count(" = ") == more.count(" = ")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": [1, 2]}, "one whole number"),
        ({"seed": jax.random.key(0)}, "random key"),
        ({"seed": jax.random.PRNGKey(0)}, "not a key"),
        ({"seed": -1}, "seed must be"),
        ({"learner": jl.FixedGain(-K0)}, "Flip the sign"),
        ({"method": "leep"}, "Did you mean 'leap'"),
        ({"trajectory": "yes"}, "true or false"),
        ({"trajectory": True, "epochs": 30}, "memory"),
    ],
)
def test_bad_input_is_refused_before_compiling(cartpole, compilations, change, message):
    with compilations() as seen, pytest.raises(ValueError, match=message):
        jl.rollout(**{"plant": cartpole, "learner": paper_learner(), "seed": 0} | change)
    assert seen == []


def test_what_cannot_be_traced_is_named(cartpole):
    for call, message in (
        (lambda n: jl.rollout(cartpole, paper_learner(), 0, epochs=n), "epochs cannot be traced"),
        (lambda n: jl.rollout(cartpole, paper_learner(), 0, checkpoints=[n]), "checkpoints cannot be traced"),
        (lambda n: jl.rollout(cartpole, paper_learner(), n.astype(float)), "seed must be a whole number"),
        (lambda n: jl.rollout(cartpole, jl.FixedGain(jnp.full((2, 4), n)), 0), "K0 has shape"),
        (lambda n: jl.plants.cartpole_basis().perturb(0.1, seed=n), "seed cannot be traced"),
    ):
        with pytest.raises(ValueError, match=message):
            jax.make_jaxpr(call)(3)
    with jl.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        jl.rollout(cartpole, paper_learner(), 0)


def test_the_hosts_point_to_rollout_under_a_trace(cartpole):
    for call in (
        lambda v: jl.simulate(cartpole, paper_learner(exploration=v)),
        lambda v: jl.simulate(cartpole.replace(R=v), paper_learner()),
        lambda v: jl.simulate(cartpole, paper_learner(), [v.astype(int)]),
        lambda v: jl.replay(cartpole, paper_learner(), jnp.full((1, 5, 4), v), np.zeros((1, 5, 1))),
        lambda v: jl.sweep(lambda v: (cartpole, paper_learner(exploration=v)), {"v": [v]}),
        lambda v: jl.sweep(lambda i: (cartpole, paper_learner(exploration=v)), {"i": [0]}),
        lambda v: jl.diagnose(cartpole, paper_learner(exploration=v)),
        lambda v: jl.Controller(paper_learner(exploration=v)),
    ):
        with pytest.raises(ValueError, match=r"jaxlqr\.rollout"):
            jax.make_jaxpr(call)(0.5)
