"""A user's code is known by what it traces to: an edit is always seen, and what is no edit compiles nothing."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxlqr as jl
from jaxlqr.core.tracing import trace_of_learner
from jaxlqr.runner.code import conditions

SOURCE = """
import argparse, functools
import jax, jax.numpy as jnp, numpy as np, optax, jaxlqr as jl
PACE, SETTINGS, TABLE, LISTED, calls = 1.0, {"floor": 0.0}, np.array([1.0, 2.0]), [0.0], []
OPTIONS, RULE = argparse.Namespace(scale=1.0), optax.sgd(0.5)
slope = jax.grad(lambda x: 1.0 * x)

def helper(gain, scale=1.0):
    return scale * gain + SETTINGS["floor"] * jnp.sum(TABLE) + jnp.zeros(1).at[0].add(LISTED[0])[0]

class Soon(jl.triggers.Trigger):
    def is_due(self, state, time, since):
        return since >= 9

class Base(jl.Learner):
    extra = 0.0
    @property
    def first(self):
        return self.K0
    def init(self, epoch):
        return None, jl.Policy(self.first)
    def record(self, state):
        return {"count": state}

def make(shift):
    class Mine(Base):
        def update(self, state, statistics, epoch, key):
            calls.append(1)
            gain = jnp.asarray(PACE * self.shape(self.K0)) * OPTIONS.scale * slope(1.0) + self.extra + shift
            gain += RULE.update(gain, RULE.init(gain))[0] + epoch.lqr(statistics.Y[:, :2])[0]
            return jnp.zeros(()) if state is None else state + 1, jl.Policy(gain)
    learner = Mine([[-0.5]], trigger=Soon())
    learner.shape = functools.partial(helper, scale=1.0)
    return learner

learner = make(0.0)
"""
PLANT = jl.Plant(1, 1)


def trace_after(old="", new="", **options):
    assert old in SOURCE
    exec(SOURCE.replace(old, new), space := {})
    return trace_of_learner(space["learner"], 8, **options)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("PACE * self", "1.5 * PACE * self"),
        ("= 1.0, {", "= 1.1, {"),
        ('"floor": 0.0', '"floor": 0.1'),
        ("[1.0, 2.0]", "[1.0, 2.00001]"),
        ("[0.0], []", "[0.1], []"),
        ("Namespace(scale=1.0)", "Namespace(scale=2.0)"),
        ("sgd(0.5)", "sgd(0.6)"),
        ("1.0 * x", "2.0 * x"),
        ("scale * gain +", "scale * gain -"),
        ("helper, scale=1.0", "helper, scale=2.0"),
        ("extra = 0.0", "extra = 0.1"),
        ("extra = 0.0", "extra, features = 0.0, jl.Features.polynomial(1, 0)"),
        ("return self.K0", "return 2 * self.K0"),
        ("make(0.0)", "make(0.1)"),
        ("jnp.asarray", "jnp.tanh"),
        ("state + 1", "state + 2"),
        ('"count"', '"number"'),
        ("since >= 9", "time >= 9"),
    ],
)
def test_an_edit_changes_the_trace(old, new):
    before, after = trace_after(), trace_after(old, new)
    assert before != after and before.rounded != after.rounded


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("            calls.append", '            """Why."""\n\n            calls.append'),
        ("gain", "K"),
        ("[[-0.5]]", "[[-0.6]]"),
        ("[0.0], []", "[0.0], [1, 2]"),
        ("extra = 0.0", "extra, unused = 0.0, 7"),
    ],
    ids=["comments", "names", "traced numbers", "logs", "unused values"],
)
def test_what_is_no_edit(old, new):
    assert trace_after(old, new) == trace_after()
    assert pickle.loads(pickle.dumps(trace_after(old, new))) == pickle.loads(pickle.dumps(trace_after()))


def test_round_off_makes_another_program_but_no_other_experiment():
    before, after = trace_after(), trace_after("[1.0, 2.0]", "[1.0, 2.0 - 1e-15]")
    assert before != after and before.rounded == after.rounded


def test_another_process_agrees_and_built_in_learners_are_not_traced(python):
    code = f"{SOURCE}from jaxlqr.core.tracing import *\nprint(trace_of_learner(learner, 8, True).rounded)"
    code += "\nfrom jaxlqr.runner.code import conditions\nprint(conditions())"
    assert python(code, PYTHONHASHSEED="1", JAX_NUM_CPU_DEVICES="2").split() == [
        trace_after(thorough=True).rounded,
        conditions(),
    ]
    assert trace_of_learner(jl.CertaintyEquivalent(jl.Basis.full(1, 1), 0.0, data="all"), 8) is None


def playing(gain, **options):
    """A learner that plays gain(epoch) after its first epoch."""

    class Mine(jl.Learner):
        def init(self, epoch):
            return None, jl.Policy(self.K0)

        def update(self, state, statistics, epoch, key):
            return None, jl.Policy(jnp.zeros((1, 1)) + gain(epoch))

    return Mine(-0.5, **options)


def simulated(learner, seeds=1):
    return jl.simulate(PLANT, learner, seeds, 16, 2).gains[0, 1].item()


def rolled_out(learner):
    with jl.enable_x64():
        return jl.rollout(PLANT, learner, 0, 16, 2).gains[1].item()


def controlled(learner):
    controller = jl.Controller(learner, first_epoch=1)
    return [controller.act([1.0]).item() for _ in range(2)][-1]


def diagnosed(learner):
    return jl.diagnose(PLANT, learner).gain.item()


def in_a_fleet(learner):
    return jl.simulate_fleet([PLANT] * 2, jl.Alone([learner] * 2), 1, 16, 2).gains[0, 0, 1].item()


@pytest.mark.parametrize("way", [simulated, rolled_out, controlled, diagnosed, in_a_fleet])
def test_each_call_runs_the_code_as_it_is_and_compiles_only_after_an_edit(way, compilations):
    listed = [-0.25]
    learner = playing(lambda _: jnp.zeros(1).at[0].add(listed[0])[0])
    assert way(learner) == -0.25
    with compilations() as seen:
        assert way(learner) == -0.25
    assert seen == []
    listed[0] = -0.75
    assert way(learner) == -0.75


@pytest.mark.parametrize("way", [simulated, controlled, in_a_fleet])
def test_an_edit_that_only_the_thorough_solvers_reach(way):
    listed = [-0.25]
    learner = playing(lambda epoch: listed[0] if epoch.thorough else jnp.nan)
    assert way(learner) == -0.25
    listed[0] = -0.75
    assert way(learner) == -0.75


def test_an_array_that_is_edited_in_place_and_then_made_anew():
    """JAX's first trace holds that very array, and a program of another width would be made from it."""
    space = {"gain": np.array([[-0.25]])}
    learner = playing(lambda _: space["gain"])
    assert simulated(learner) == -0.25
    space["gain"][:] = -0.75
    assert simulated(learner) == -0.75
    space["gain"] = np.array([[-0.25]])
    assert simulated(learner, seeds=40) == -0.25


def test_a_method_under_jit_and_a_callback_that_is_replaced():
    space = {"scale": 1.0, "function": lambda: np.float64(-0.25)}

    class Mine(jl.FixedGain):
        @jax.jit
        def update(self, state, statistics, epoch, key):
            gain = space["scale"] * jax.pure_callback(space["function"], jax.ShapeDtypeStruct((), float))
            return None, jl.Policy(gain.reshape(1, 1))

    assert simulated(Mine(-0.5)) == simulated(jl.Restarting(Mine(-0.5))) == -0.25
    space["scale"] = 2.0
    assert simulated(Mine(-0.5)) == simulated(jl.Restarting(Mine(-0.5))) == -0.5
    space["function"] = lambda: np.float64(-0.5)
    assert simulated(Mine(-0.5)) == -1


def test_an_edited_trigger():
    period = [4]

    class Every(jl.triggers.Trigger):
        def is_due(self, state, time, since):
            return since >= period[0]

    for period[0] in (4, 8):
        result = jl.simulate(PLANT, jl.FixedGain(-0.5, trigger=Every()), 1, horizon=32)
        assert result.records["updates"].item() == 32 / period[0]


def test_an_edited_plant_is_wholly_the_new_one():
    space = {"a": 0.5}
    slope = jax.grad(lambda x: space["a"] * x @ x / 2)
    plant = jl.NonlinearPlant(lambda x, u, b: slope(x) + b * u, 1, 1, params=1.0)
    wear = jl.ChangingPlant.drift(plant, plant.replace(params=0.5), 60, pieces=3)
    for space["a"] in (0.5, 0.9):
        linear = jl.Plant(space["a"], 1)
        assert plant.optimal_cost == pytest.approx(linear.optimal_cost, rel=1e-12)
        for own, twin in ((plant, linear), (wear, jl.ChangingPlant.drift(linear, linear.replace(B=0.5), 60, pieces=3))):
            found, expected = (jl.simulate(each, jl.FixedGain(-0.5), 1, 100, 1) for each in (own, twin))
            np.testing.assert_allclose([found.regret, found.excess_cost], [expected.regret, expected.excess_cost], 1e-9)


def test_an_edited_force_and_edited_features():
    space, quiet = {"load": 1.0, "size": 1.0}, jl.Plant(0.5, 1, noise_cov=1e-8)
    plant = jl.DisturbedPlant(quiet, lambda x, _: space["load"] + 0 * x)
    learner = jl.Cancelling(jl.Features(lambda x, _: space["size"] + 0 * x), quiet, quiet.K)
    for change in ({}, {"load": 3.0}, {"size": 2.0}):
        space |= change
        weights = jl.simulate(plant, learner, 1, 256, 2).records["weights"][0, -1].item()
        assert weights == pytest.approx(space["load"] / space["size"], rel=1e-3)


@pytest.mark.parametrize("kind", ["forward", "reverse"])
def test_an_edit_to_a_derivatives_rule_alone(kind, x64):
    def with_slope(slope):
        same = (jax.custom_jvp if kind == "forward" else jax.custom_vjp)(lambda a: 1 * a)
        if kind == "forward":
            same.defjvp(lambda primals, tangents: (same(*primals), slope * tangents[0]))
        else:
            same.defvjp(lambda a: (same(a), None), lambda _, weight: (slope * weight,))
        return same

    space = {}

    class Mine(jl.FixedGain):
        def update(self, state, statistics, epoch, key):
            return None, jl.Policy(space["same"](self.K0))

    def trace(slope):
        space["same"] = with_slope(slope)
        return trace_of_learner(Mine(-0.5), 2, derivatives=True)

    assert trace(0.25) == trace(0.25) != trace(0.5)
    plant = None
    for slope in (0.25, 0.5) if kind == "forward" else ():
        space["same"] = with_slope(slope)
        plant = plant or jl.NonlinearPlant(lambda x, u, _: space["same"](x) + u, 1, 1)
        assert plant.linearised().A.item() == slope


def test_an_optimisers_edited_schedule():
    rate, logs = [0.0], jl.simulate_logs([jl.plants.windy_pendulum([speed, 0]) for speed in range(3)], [[-15, -3]], 50)
    optimizer = optax.sgd(lambda _: rate[0])

    def trained():
        fit = jl.pretrain_features(logs, jl.plants.windy_pendulum().plant, 2, iterations=2, optimizer=optimizer)
        return fit.features.params["layers"][0][0]

    at_rest = trained()
    rate[0] = 0.1
    assert (trained() != at_rest).all()


def test_a_build_that_changes_what_the_code_reads_is_refused():
    space = {}
    learner = playing(lambda _: space["gain"])

    def build(gain):
        space["gain"] = gain
        return PLANT, learner

    with pytest.raises(ValueError, match="build changes a value"):
        jl.sweep(build, {"gain": [-0.25, -0.75]}, 1, 16, 2)
    assert jl.sweep(build, {"gain": [-0.75]}, 1, 16, 2)["gains"].values.ravel().tolist() == [-0.5, -0.75]


def test_a_build_may_set_one_learners_attributes_for_each_point():
    learner = jl.FixedGain(0)
    learner.K0 = np.zeros((1, 1))

    def build(gain):
        learner.K0[:], learner.state_bound = gain, -gain * 1e3
        return PLANT, learner

    assert jl.sweep(build, {"gain": [-0.25, -0.75]}, 1, 16, 1)["gains"].values.ravel().tolist() == [-0.25, -0.75]


def test_code_that_draws_while_it_is_traced_is_not_blamed_on_build():
    rng = np.random.default_rng(0)
    learner = playing(lambda _: -0.5 + 0.01 * rng.random())
    assert jl.sweep(lambda a: (jl.Plant(a, 1), learner), {"a": [0.5, 1]}, 1, 16, 2)["done"].all()


def test_a_controller_goes_on_when_an_array_is_edited_in_place():
    gain = np.array([[-0.25]])
    learner = playing(lambda _: gain)
    *_, second = (jl.Controller(learner, first_epoch=1) for _ in range(2))
    gain[:] = -0.75
    assert [second.act([1.0]).item() for _ in range(2)] == [-0.5, -0.25]


def test_a_controller_whose_trace_is_never_the_same_settles_on_its_programs(compilations):
    class Calling(jl.FixedGain):
        def update(self, *given):
            jax.debug.callback(lambda: None)
            return super().update(*given)

    controller = copy.deepcopy(jl.Controller(Calling(-0.5, trigger=jl.triggers.every_step())))
    for _ in range(3):
        controller.act([1.0])
    with compilations() as seen:
        controller.act([1.0])
    assert seen == []


class Growing(jl.Learner):
    """Its state changes its shape once, so that its second update is another program."""

    gain = -0.25

    def init(self, epoch):
        return None, jl.Policy(self.K0)

    def update(self, state, statistics, epoch, key):
        return epoch.index, jl.Policy(jnp.full((1, 1), self.gain))


def test_a_controller_that_outlives_an_edit_spoils_no_later_one(monkeypatch):
    def gains(controller):
        return [controller.act([1.0]).item() for _ in range(3)]

    old = jl.Controller(Growing(-0.5), first_epoch=1)
    twins = copy.deepcopy(old), pickle.loads(pickle.dumps(old))
    with monkeypatch.context() as patch:
        patch.setattr(Growing, "gain", -0.75)
        assert gains(old) == [-0.5, -0.25, -0.75]
    for controller in (*twins, jl.Controller(Growing(-0.5), first_epoch=1)):
        assert gains(controller) == [-0.5, -0.25, -0.25]
