import re
import signal
import subprocess
import sys

import jax
import numpy as np
import pytest
import threadpoolctl
from reference import K0, MANY, algorithm1, assert_close, noise_of, paper_learner, standard_error

import jaxlqr as jl
from jaxlqr.paper import exact_bases
from jaxlqr.runner import devices


@pytest.mark.parametrize(("variance", "exact"), [(0.0, 4111.7), (1.0, 9075.2)])
def test_first_epoch_mean_is_exact(cartpole, variance, exact):
    result = jl.simulate(cartpole, paper_learner("lumped", variance), 20000, epochs=1)
    for values in (result.regret[:, 0], result.denoised_regret[:, 0]):
        assert abs(values.mean() - exact) < 4 * standard_error(values) + 0.05  # exact is rounded to 0.1


@pytest.mark.parametrize("curve", exact_bases.CURVES)
def test_figure1_matches_the_published_means(cartpole, curve):
    result = jl.simulate(cartpole, paper_learner(exact_bases.CURVES[curve]), 1000)
    for time, published in exact_bases.PUBLISHED[curve].items():
        ours = result.regret[:, result.times == time][:, 0]
        # The published mean is a sample too; allow it the same error as ours.
        assert abs(ours.mean() - published) < 4 * np.sqrt(2) * standard_error(ours)
    if curve == "lumped":
        assert result.regret[:, -1].var() > 1000 * result.denoised_regret[:, -1].var()


@pytest.mark.parametrize("kind", ["gaussian", "uniform", "rademacher"])
def test_denoised_has_the_same_mean_with_aborts(cartpole, kind):
    learner = paper_learner("full", state_bound=12)
    result = jl.simulate(cartpole.replace(noise=kind), learner, 8192, first_epoch=256, epochs=3)
    assert 0.05 < result.aborted.mean() < 0.95
    gap = result.regret - result.denoised_regret
    assert (abs(gap.mean(0)) < 4 * standard_error(gap)).all()


def test_simulate_is_replay_on_the_seeds_noise(cartpole, x64):
    plant = cartpole.replace(noise_cov=0.01 * (np.eye(4) + 0.5))
    seeds = np.array([3, 2**40 + 1, *range(10, 20)])
    e = noise_of(seeds, 404, 4, 1)
    values, vectors = np.linalg.eigh(plant.noise_cov)
    w = e[..., :4] @ (vectors * np.sqrt(values)) @ vectors.T
    learner = paper_learner("full", state_bound=14)
    expected = jl.replay(plant, learner, w, e[..., 4:], first_epoch=101)
    result = jl.simulate(plant, learner, seeds, first_epoch=101, epochs=3)
    assert_close(result.regret, expected.regret)
    np.testing.assert_array_equal(result.abort_time, expected.abort_time)


@pytest.mark.parametrize(
    "options", [{"chunk_size": 1}, {"chunk_size": 37, "block_size": 4}, {"checkpoints": [1, 77, 500]}]
)
def test_how_work_is_cut_changes_only_round_off(cartpole, options):
    common = {"learner": paper_learner("full", state_bound=13), "first_epoch": 255, "epochs": 3}
    whole, part = (
        jl.simulate(cartpole, seeds=MANY, **common),
        jl.simulate(cartpole, seeds=range(5, 305), **common, **options),
    )
    assert part.aborted.any()
    np.testing.assert_array_equal(part.abort_time, whole.abort_time[5:305])
    for name in ("regret", "denoised_regret"):
        np.testing.assert_allclose(
            getattr(part, name)[:, np.isin(part.times, whole.times)], getattr(whole, name)[5:305], 1e-9
        )


def test_smallest_plant_and_tile():
    learner = jl.CertaintyEquivalent(jl.Basis.full(1, 1), -1.0, 1.0)
    tiny, usual = (jl.simulate(jl.Plant(1.2, 1), learner, 1, 50, 2, block_size=size) for size in (2, None))
    assert_close(tiny.regret, usual.regret)


def test_float32_stays_accurate_over_a_long_epoch(cartpole):
    wide, narrow = (
        jl.simulate(cartpole, paper_learner(), MANY, epoch_ends=[1024, 2**17, 2**17 + 64], dtype=dtype)
        for dtype in ("float64", "float32")
    )
    # Within a few units of float32's precision, of the total cost and of the gain.
    assert 0 < abs(wide.regret - narrow.regret).max() < 1e-6 * 2**17 * cartpole.optimal_cost
    np.testing.assert_allclose(narrow.denoised_regret, wide.denoised_regret, rtol=1e-5)
    assert_close(narrow.gains, wide.gains, 1e-5)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_overflow_gets_a_status_and_spares_the_others(cartpole, dtype):
    learner = paper_learner("full", state_bound=np.inf, gain_bound=np.inf)
    result = jl.simulate(cartpole, learner, MANY, epoch_ends=[40, 20000, 21000], dtype=dtype)
    lost = np.isinf(result.regret[:, -1])
    assert 0 < (result.status == jl.Status.OVERFLOW).sum() <= lost.sum() < MANY
    assert result.aborted[lost].all()
    assert not np.isnan(result.regret).any()
    last = result.summary().iloc[-1]
    assert np.isfinite(last["mean"])
    assert last["not_finite"] == lost.sum()
    assert "OVERFLOW" in repr(result)
    alone = jl.simulate(cartpole, learner, np.flatnonzero(~lost)[:200], epoch_ends=[40], dtype=dtype)
    assert_close(alone.regret[:, 0], result.regret[~lost][:200, 0], 1e-9)


def test_other_numbers_do_not_compile_again(cartpole, compilations):
    jl.simulate(cartpole, paper_learner(), MANY, epochs=2)
    plant = jl.plants.cartpole(1.1, 0.9).replace(Q=2, noise_cov=0.01 * (np.eye(4) + 0.1), x0=np.ones(4))
    learner = paper_learner(jl.plants.cartpole_basis().perturb(0.01), jl.exploration.theorem1(), 40, 30)
    with compilations() as seen:
        jl.simulate(plant, learner, range(7, 2000), first_epoch=333, epochs=4, checkpoints=[5])
        jl.simulate(plant, learner, 4 * len(devices.workers(None)), epochs=1)
        assert seen == []
        jax.jit(lambda x: x + 1)(1.0)
        assert len(seen) == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"learner": jl.CertaintyEquivalent(jl.Basis.full(4, 1), -K0)}, "python-control"),
        ({"learner": jl.CertaintyEquivalent(jl.Basis.full(4, 1), 0 * K0)}, "does not stabilise"),
        ({"learner": jl.CertaintyEquivalent(jl.Basis.full(2, 1), [0, 0])}, "K0 has shape"),
        ({"learner": paper_learner("full", [1, 1])}, "2 variances"),
        ({"learner": "lumped"}, "learner must be"),
        ({"seeds": 10**13}, "memory"),
        ({"seeds": range(10**13)}, "memory"),
        ({"seeds": [1, 1]}, "twice"),
        ({"seeds": [-1]}, "seeds"),
        ({"seeds": jax.random.PRNGKey(3)}, "random key"),
        ({"seeds": jax.random.key(3)}, "random key"),
        ({"seeds": 0}, "seeds"),
        ({"seeds": 2.5}, "seeds"),
        ({"first_epoch": 0}, "first_epoch"),
        ({"epochs": 1000}, "longest horizon"),
        ({"epoch_ends": [5, 5]}, "increase"),
        ({"checkpoints": [10**9]}, "checkpoints"),
        ({"method": "leep"}, "Did you mean 'leap'"),
        ({"dtype": "float16"}, "dtype"),
        ({"block_size": 7}, "even"),
        ({"devices": "gpu"}, "devices"),
    ],
)
def test_bad_input_is_refused_before_compiling(cartpole, compilations, change, message):
    with compilations() as seen, pytest.raises(ValueError, match=message):
        jl.simulate(**{"plant": cartpole, "learner": paper_learner()} | change)
    assert seen == []


def test_blas_has_one_thread_during_a_call_and_the_users_setting_after_it():
    def threads():
        return {each["num_threads"] for each in threadpoolctl.threadpool_info() if each["user_api"] == "blas"}

    def task(*_):
        devices.spread([], jax.devices(), id)  # another call that ends meanwhile
        seen.append(threads())

    with threadpoolctl.threadpool_limits(3):
        seen = []
        devices.spread([task], jax.devices(), id)
        assert [*seen, threads()] == [{1}, {3}]


SCRIPT = """
import jax, jaxlqr as jl, numpy as np
plant = jl.plants.cartpole()
learner = jl.CertaintyEquivalent(jl.plants.cartpole_basis(), jl.plants.initial_gain("cartpole"))
"""


def test_several_devices_agree_with_one_and_leave_settings_alone(python):
    code = """
from jaxlqr.runner.programs import LearnerOutside
used, call = set(), LearnerOutside.resume
def spy(*arguments):
    found = call(*arguments)
    used.update(found[0].now.run.x.devices())
    return found
LearnerOutside.resume = spy
one = jl.simulate(plant, learner, 4096, epochs=2, devices=jax.devices()[:1])
assert len(used) == 1
every = jl.simulate(plant, learner, 4096, epochs=2)
np.testing.assert_allclose(every.regret, one.regret, rtol=1e-10)
print(len(used), jax.config.jax_enable_x64, every.regret.dtype)
"""
    assert python(SCRIPT + code, JAX_NUM_CPU_DEVICES="2").split() == ["2", "False", "float64"]


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_progress_shows_and_ctrl_c_stops_an_endless_run():
    code = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    code += SCRIPT + "jl.simulate(plant, learner, 512, first_epoch=2**36, epochs=1, progress=True)"
    with subprocess.Popen([sys.executable, "-c", code], stderr=subprocess.PIPE) as process:
        try:
            shown = b""
            while not re.search(rb"00:0[4-9] so far", shown):
                shown += (part := process.stderr.read1())
                assert part, shown
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=120)[1]
        finally:
            process.kill()


def test_transfers_do_not_grow_with_the_number_of_short_epochs(monkeypatch, capfd):
    """JAX logs each transfer to the device. On a CPU it logs none back, so those are counted where we fetch."""
    plant, learner = jl.Plant(1.2, 1), jl.CertaintyEquivalent(jl.Basis.full(1, 1), -1.0, 1.0, data="all", ridge=1)
    fetched, fetch = [], jax.device_get
    monkeypatch.setattr(jax, "device_get", lambda tree: fetched.extend(jax.tree.leaves(tree)) or fetch(tree))

    def transfers(epochs):
        fetched.clear()
        capfd.readouterr()
        with jax.transfer_guard("log_explicit"):
            result = jl.simulate(plant, learner, 1, epoch_ends=range(50, 50 + epochs))
        assert len(np.unique(result.gains)) == epochs
        return capfd.readouterr().err.count("transfer:"), len(fetched)

    transfers(100)
    assert transfers(100) == transfers(2000)
    assert min(transfers(100)) > 0


@pytest.mark.parametrize("seeds", [1, 20])
def test_many_checkpoints_against_a_plain_loop(x64, seeds):
    """On the seeds' own noise, with a gain that is a matrix, and more checkpoints than one window holds."""
    plant, ends = jl.plants.boeing747(), [*range(60, 130), 4200]
    learner = jl.CertaintyEquivalent(jl.Basis.full(4, 2), 0.8 * plant.K, 1.0, 28, 1.6, data="all")
    result = jl.simulate(plant, learner, seeds, epoch_ends=ends, checkpoints=[*range(1, 2000), *range(2020, 4200)])
    e = noise_of(result.seeds, 4200, 4, 2)
    for run in range(min(seeds, 4)):
        expected = algorithm1(plant, learner, np.ones(len(ends)), ends, e[run, :, :4], e[run, :, 4:])
        for name in ("regret", "denoised_regret", "gains", "estimation_error", "status", "abort_time"):
            value = expected[name][result.times - 1] if "regret" in name else expected[name]
            assert_close(getattr(result, name)[run], value, name=name)
