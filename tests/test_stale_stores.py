"""A store is never mixed with, or taken for, runs that would come out otherwise today."""

import json

import numpy as np
import optax
import pytest
import xarray as xr

import jaxlqr as jl

SCALAR = jl.Plant(1.2, 1.0)


class Descending(jl.Learner):
    """Its rate is hidden in a library's object."""

    static = ("optimiser",)

    def __init__(self, rate):
        super().__init__(-0.4)
        self.optimiser = optax.sgd(rate)

    def init(self, epoch):
        return self.K0, jl.Policy(self.K0)

    def update(self, gain, statistics, epoch, key):
        gain += self.optimiser.update(gain + 0.8, self.optimiser.init(gain))[0]
        return gain, jl.Policy(gain)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("seeds", [4, 6], ids=["reused", "extended"])
def test_a_setting_that_no_fingerprint_sees(tmp_path, seeds):
    def sweep(rate, seeds):
        learners = {"fixed": jl.FixedGain(-0.5), "descending": Descending(rate)}
        return jl.sweep(lambda learner: (SCALAR, learner), {"learner": learners}, seeds, 32, 2, tmp_path)

    first = sweep(0.9, 4)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=r"4 of 4 runs.*learner = 'descending', seed 0, the gain of epoch 2 differs"):
        sweep(0.89, seeds)
    assert contents(tmp_path) == before
    xr.testing.assert_identical(jl.load(tmp_path), first)
    xr.testing.assert_identical(sweep(0.9, seeds).regret.isel(seed=slice(4)), first.regret)


@pytest.mark.parametrize(("gain", "spoilt", "refused"), [(-0.5, 1, False), (-0.5, 2, True), (0.0, 8, False)])
def test_a_stray_run_or_an_unstable_loop_is_no_reason(tmp_path, gain, spoilt, refused):
    def sweep():
        return jl.sweep(
            lambda: (SCALAR, jl.protocols.cold_start(jl.FixedGain(gain))), {}, 8, 32, 2, tmp_path, task_size=8
        )

    sweep()
    (path,) = (tmp_path / "chunks").iterdir()
    arrays = dict(np.load(path))
    arrays["regret"][:spoilt, -1] += 1 + 0.01 * abs(arrays["regret"][:spoilt, -1])
    np.savez(path, **arrays)
    if refused:
        with pytest.raises(ValueError, match="regret at T = 64 was"):
            sweep()
    else:
        np.testing.assert_array_equal(sweep().regret, arrays["regret"])


@pytest.fixture
def store(tmp_path):
    jl.sweep(lambda: (SCALAR, jl.protocols.cold_start(jl.FixedGain(0.0))), {}, 8, 32, 2, tmp_path)
    return tmp_path


def test_each_variable_loads_alone_as_it_does_with_the_others(store):
    whole = jl.load(store)
    assert (whole["unstable_time"] == 1).all()
    for name in whole:
        xr.testing.assert_identical(jl.load(store, variables=[name])[name], whole[name])


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("seeds/0.json", {"chunk_runs": [0]}),
        ("seeds/0.json", {"chunk_runs": [-4]}),
        ("seeds/0.json", {"chunk_runs": []}),
        ("seeds/0.json", {"chunk_runs": ["8"]}),
        ("seeds/0.json", {"ranges": [[0, -8]]}),
        ("seeds/0.json", {"ranges": [[0, 2**70]]}),
        ("seeds/0.json", {"ranges": None}),
        ("seeds/0.kept.json", {"kept": -1}),
        ("seeds/0.kept.json", {}),
        ("manifest.json", {"experiment": {}}),
        ("manifest.json", {"experiment": 3}),
    ],
)
def test_a_damaged_file_is_named(store, name, change):
    path = store / name
    path.write_text(json.dumps((json.loads(path.read_text()) if path.exists() else {}) | change))
    with pytest.raises(ValueError, match="is damaged") as refusal:
        jl.load(store)
    assert str(path) in str(refusal.value)
