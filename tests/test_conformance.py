"""A seed's run is the same however it is asked for, for each learner, wrapper and kind of plant in conformance.py.

By default each member is tried once. `python scripts/dev.py conformance` tries every pair.
"""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import combinations
import host_grid
import jax
import numpy as np
import pytest
from conformance import EPOCHS, EVERY, REFUSED, SAMPLE, WHOLE, Descends, Scenario, reason_against

import jaxlqr as jl
from jaxlqr.compiling.libraries import bodies_in_use
from jaxlqr.loop import stepping_cuda, walk
from jaxlqr.model.kinds import AnyPlant, parts_of
from jaxlqr.model.on_history import OnHistory
from jaxlqr.results.fields import ROUND_OFF

pytestmark = pytest.mark.usefixtures("unoptimised")
SEEDS = np.arange(24)
AT_TIMES = ("regret", "denoised_regret")
FIELDS = (*AT_TIMES, "gains", "excess_cost", "estimation_error", "status", "abort_time")


def pytest_generate_tests(metafunc):
    whole = metafunc.config.getoption("every_pair")
    if "scenario" in metafunc.fixturenames:
        metafunc.parametrize("scenario", WHOLE if whole else SAMPLE, ids=str)
    if "member" in metafunc.fixturenames:
        metafunc.parametrize("member", SAMPLE if whole else SAMPLE[::8], ids=str)
    if "cell" in metafunc.fixturenames:
        metafunc.parametrize("cell", combinations.CELLS if whole else combinations.SAMPLE, ids=str)


def fields_of(result):
    found = {name: np.asarray(getattr(result, name)) for name in FIELDS}
    return found | {f"record_{name}": np.asarray(values) for name, values in result.records.items()}


def assert_same(found, expected, rows, way, tolerance):
    """To a share of each field's largest finite entry, with NaN and infinity in the same places."""
    assert found.keys() == expected.keys(), way
    for name in expected:
        got, wanted = found[name], expected[name][rows]
        if name == "record_basis":  # its matrices are determined only up to a rotation among them
            got, wanted = (np.einsum("...dij,...dkl->...ijkl", each, each) for each in (got, wanted))
        scale = abs(wanted[np.isfinite(wanted)]).max(initial=0) if wanted.dtype == float else 0
        np.testing.assert_allclose(got, wanted, rtol=0, atol=tolerance * scale, err_msg=f"{name}, {way}")


def assert_same_in_other_bodies(found, expected, point, way):
    """The normals are float32, and another body may round their last digit otherwise.

    An unstable gain magnifies that without limit, as docs/mathematics/numerics.md says. So one run may differ, if it is
    shown to have played such a gain between two epochs' ends, and to have aborted for it.
    """
    kept, ours, theirs = SEEDS, *(each["denoised_regret"].reshape(len(SEEDS), -1) for each in (found, expected))
    gaps = np.where(np.isfinite(theirs), abs(ours - np.nan_to_num(theirs)), 0).max(1)
    if gaps.max() > ROUND_OFF["float64"] * abs(theirs[np.isfinite(theirs)]).max():
        ends = np.arange(expected["abort_time"][seed := gaps.argmax()]) + 1
        assert len(ends) and np.isinf(jl.simulate(*point, [seed], epoch_ends=ends).excess_cost).any(), way
        kept = np.delete(SEEDS, seed)
    assert_same({name: values[kept] for name, values in found.items()}, expected, kept, way, ROUND_OFF["float64"])


def at_epoch_ends(result):
    found = fields_of(result)
    return found | {name: found[name][..., np.isin(result.times, result.epoch_ends)] for name in AT_TIMES}


def round_off_in(scenario):
    """These learners weigh a state without noise up to 1e11 times as much as the others, which costs digits.

    That shows where their basis is wrong about such a state, and docs/mathematics/numerics.md says so.
    """
    weighs_by_noise = scenario.learner in ("Hedged", "SelfTuning in a basis", "SharedBasis")
    return ROUND_OFF["float64"] if weighs_by_noise and scenario.plant == "delayed" else 1e-7


def bound_for(scenario, **options):
    """A state bound that about a third of the runs reach."""
    low, high = 0.5, 50.0
    for _ in range(12):
        bound = (low * high) ** 0.5
        if 0.25 <= (share := scenario.run(bound, SEEDS, **options).aborted.mean()) <= 0.42:
            break
        low, high = (bound, high) if share > 0.42 else (low, bound)
    return bound


def on_jax_bodies(scenario, bound):
    found = fields_of(scenario.run(bound, SEEDS))
    assert bodies_in_use() == "plain JAX, as JAXLQR_KERNELS asks"
    return found


def choose_jax_bodies():
    os.environ["JAXLQR_KERNELS"] = "jax"


@pytest.fixture(scope="module")
def without_cpp():
    """A process of its own, since a process keeps to the bodies that it began with."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), choose_jax_bodies) as pool:
        yield lambda *given: pool.submit(on_jax_bodies, *given).result()


def test_a_seeds_run_is_the_same_in_every_way(scenario, without_cpp, monkeypatch):
    bound = bound_for(scenario)
    result = scenario.run(bound, SEEDS)
    expected, everyone = fields_of(result), slice(None)
    assert_eventful(scenario, result)
    tolerance = round_off_in(scenario)

    # Alone: an early abort, a late one, and a run that lives.
    when = result.abort_time.reshape(len(SEEDS), -1).max(1)
    chosen = [np.where(when > 0, when, np.inf).argmin(), when.argmax(), when.argmin()]
    for seed in chosen:
        assert_same(fields_of(scenario.run(bound, [seed])), expected, [seed], f"seed {seed} alone", tolerance)

    # So many checkpoints also put the learner inside the loop, which in a brief job is called from the host.
    others = np.random.default_rng(0).permutation(SEEDS)[:17]
    found = scenario.run(bound, others, chunk_size=5, checkpoints=[*range(150, 300), 451])
    assert_same(at_epoch_ends(found), expected, others, "among others, in small chunks and with checkpoints", tolerance)

    data = jl.sweep(lambda other: scenario.point(bound * (1 + other / 4), other), {"other": [1, 0]}, SEEDS, **EPOCHS)
    assert_same(
        {name: data[name].sel(other=0).values for name in expected}, expected, everyone, "in a sweep", tolerance
    )
    assert not np.allclose(*data["regret"].values[..., -1])

    through_rollout(scenario, bound, expected)
    through_controller(scenario, bound, expected, chosen)
    with monkeypatch.context() as patch:
        patch.setattr(walk, "WORTH_A_BUILD", 1)  # which changes only a job that has a general walk
        assert_same(fields_of(scenario.run(bound, SEEDS)), expected, everyone, "on generated kernels", tolerance)
        if not isinstance((point := scenario.point(bound))[0], list):
            assert "since a step" not in str(jl.which_kernels(*point, **EPOCHS))
    assert_same_in_other_bodies(without_cpp(scenario, bound), expected, scenario.point(bound), "on the JAX bodies")


def test_a_seeds_run_is_the_same_in_cuda(member, monkeypatch):
    """Each kernel must also pass its trial."""
    bound = bound_for(member, devices=jax.devices("cpu"))
    expected = fields_of(member.run(bound, SEEDS, devices=jax.devices("cpu")))
    monkeypatch.setattr(walk, "WORTH_A_BUILD", 1)
    monkeypatch.setattr(stepping_cuda, "FEWEST_RUNS", {16: 1})
    with host_grid.cuda_kernels() as tried:
        found = fields_of(member.run(bound, SEEDS))
    assert_same_in_other_bodies(found, expected, member.point(bound), "in CUDA")
    assert "walking" in [source.frame for source, _ in tried] and not any(tried.values())


@pytest.mark.parametrize(
    ("names", "options"),
    [
        (("ThompsonSampling", "bare", "changing"), {"method": "leap", "horizon": 2**14}),
        (("CertaintyEquivalent", "fleet", "linear"), {"method": "leap", "horizon": 2**14}),
        (("CertaintyEquivalent", "warm-up", "delayed"), {"method": "leap", "horizon": 2**14}),
        (("CertaintyEquivalent", "bare", "outputs, changing"), {"method": "leap", "horizon": 2**14}),
        (("SelfTuning", "Restarting", "changing"), {"dtype": "float32"}),
    ],
    ids=["leaping", "a fleet leaping", "a delayed plant leaping", "outputs leaping", "float32"],
)
def test_leaping_and_float32_leave_each_run_to_itself(names, options):
    """A leap's draws depend on the checkpoints. Here only a run that has aborted is far enough from a bound to leap."""
    scenario = Scenario(*names)
    bound = bound_for(scenario, **options)
    result = scenario.run(bound, SEEDS, **options)
    assert result.aborted.any() and (np.ptp(result.leapt.sum(-1)) > 0) == ("method" in options)
    for size in (1, 5):
        found = scenario.run(bound, SEEDS[::-1], chunk_size=size, **options)
        tolerance = 1e-7 if "method" in options else ROUND_OFF["float32"]
        assert_same(fields_of(found), fields_of(result), SEEDS[::-1], f"in chunks of {size}", tolerance)


def assert_eventful(scenario, result):
    """The runs must part ways, or none could disturb another."""
    lives = ~result.aborted
    assert lives.sum() >= 8 and len(np.unique(result.abort_time[~lives])) >= 3
    if scenario.switches:
        first, second = scenario.switches
        assert (result.abort_time > first).any() and second < result.times[-1]
    if scenario.switches and scenario.wrapper == "Restarting":
        restarts = result.records["restarts"][lives]
        assert restarts[:, -1].mean() > 0.5 and np.ptp(restarts[:, :-1], axis=0).any()
    if scenario.wrapper in ("determinant", "a user's trigger"):
        assert np.ptp(result.records["updates"][lives], axis=0).any()


def is_refused(scenario, way, attempt):
    if reason := reason_against(*scenario, way):
        with pytest.raises(ValueError, match=reason):
            attempt()
    return bool(reason)


def through_rollout(scenario, bound, expected):
    run = jax.jit(jax.vmap(lambda seed: jl.rollout(*scenario.point(bound), seed, **EPOCHS)))
    with jl.enable_x64():
        if not is_refused(scenario, "rollout", lambda: run(SEEDS)):
            assert_same(fields_of(run(SEEDS)), expected, slice(None), "through rollout", round_off_in(scenario))


def through_controller(scenario, bound, expected, seeds):
    """It is shown the states of a kept trajectory, and must answer with that trajectory's inputs."""
    plant, learner = scenario.point(bound)
    if is_refused(scenario, "Controller", lambda: jl.Controller(learner)):
        return
    kept = scenario.run(bound, seeds, trajectory=True)
    assert_same(fields_of(kept), expected, seeds, "with a trajectory", round_off_in(scenario))
    first = parts_of(plant)[0]
    outputs = getattr(first, "dy", None)
    if np.any(getattr(first, "sensor_cov", 0)) and not outputs:  # the trajectory does not hold what the sensors saw
        return
    for row, seed in enumerate(seeds):
        controller = jl.Controller(learner, first.Q, first.R, EPOCHS["first_epoch"], seed=seed, outputs=outputs)
        steps = np.isfinite(kept.inputs[row, :, 0]).sum()  # a cold start ends at its abort
        inputs = [controller.act(x[:outputs]) for x in kept.states[row, : min(steps + 1, kept.times[-1])]]
        np.testing.assert_allclose(inputs[:steps], kept.inputs[row, :steps], rtol=0, atol=round_off_in(scenario))
        assert (controller.status, controller.abort_time) == (kept.status[row], kept.abort_time[row])


@pytest.mark.parametrize("pair", [pair for pair in REFUSED if pair[1] not in ("rollout", "Controller")], ids=", ".join)
def test_a_pair_that_does_not_work_is_refused_with_the_reason(pair):
    scenarios = [each for each in EVERY if set(pair) <= set(each) and reason_against(*each) == REFUSED[pair]]
    assert scenarios
    for scenario in scenarios:
        with pytest.raises(ValueError, match=REFUSED[pair]):
            scenario.run(np.inf, 1)


def test_the_manuals_table_of_what_works_with_what(cell):
    if cell.works:
        assert np.isfinite(cell.attempt()).all()
    else:
        with pytest.raises((ValueError, NotImplementedError), match=cell.reason):
            cell.attempt()


def test_the_sample_has_every_public_learner_and_kind_of_plant():
    public = {getattr(jl, name) for name in jl.__all__}
    kinds = {each for each in public if isinstance(each, type) and issubclass(each, jl.Learner | jl.FleetLearner)}
    tried = set()
    for plant, learner in (scenario.point(np.inf) for scenario in SAMPLE):
        parts = (
            plant,
            *(() if isinstance(plant, list) else parts_of(plant)),
            learner,
            getattr(learner, "learner", None),
            getattr(learner, "learners", None),
        )
        tried |= {jl.StepLearner if isinstance(part, Descends) else type(part) for part in parts}
    assert kinds - {jl.Learner, jl.FleetLearner} | set(AnyPlant.__args__) - {OnHistory} <= tried
    assert {name for scenario in SAMPLE for name in scenario} == {name for scenario in EVERY for name in scenario}
