"""An edited learner neither runs its old compiled code nor joins a store of its old runs."""

import json
import shutil

import numpy as np
import pytest

import jaxlqr as jl
from jaxlqr._fingerprint import fingerprint

SOURCE = """
import functools
import jax.numpy as jnp
PACE, SETTINGS, TABLE, calls, count = 1.0, {"floor": 0.0}, np.array([1.0, 2.0]), [], 0

def helper(gain, scale=1.0):
    return scale * gain + SETTINGS["floor"] * TABLE[0]

class Base(jl.Learner):
    extra = 0.0
    @property
    def first(self):
        return self.K0
    def init(self, epoch):
        return 0.0, jl.Policy(self.first)

def make(shift):
    class Mine(Base):
        def update(self, state, statistics, epoch, key):
            global count
            count += 1
            calls.append(count)
            return state, jl.Policy(jnp.asarray(PACE * self.shape(self.K0)) + self.extra + shift)
    learner = Mine([[-0.5]])
    learner.shape = functools.partial(helper, scale=1.0)
    return learner

learner = make(0.0)
"""
PLANT = jl.Plant(1, 1)


def run_source(old="", new=""):
    assert old in SOURCE
    exec(SOURCE.replace(old, new), space := {"jl": jl, "np": np})
    return space


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("PACE * self", "1.5 * PACE * self"),
        ("= 1.0, {", "= 1.1, {"),
        ('"floor": 0.0', '"floor": 0.1'),
        ("[1.0, 2.0]", "[1.0, 2.00001]"),
        ("scale * gain +", "scale * gain -"),
        ("helper, scale=1.0", "helper, scale=2.0"),
        ("extra = 0.0", "extra = 0.1"),
        ("return self.K0", "return 2 * self.K0"),
        ("make(0.0)", "make(0.1)"),
        ("jnp.asarray", "jnp.tanh"),
    ],
)
def test_an_edit_changes_the_fingerprint(old, new):
    assert fingerprint(run_source(old, new)["learner"]) != fingerprint(run_source()["learner"])


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("            global count", '            """Why."""\n\n            global count  # how'),
        ("[[-0.5]]", "[[-0.6]]"),
        ("[], 0", "[1, 2], 2"),
        ("[1.0, 2.0]", "[1.0, 2.0 - 1e-15]"),
    ],
    ids=["comments", "traced numbers", "logs and counters", "round-off"],
)
def test_what_is_no_edit(old, new):
    assert fingerprint(run_source(old, new)["learner"]) == fingerprint(run_source()["learner"])


def test_another_process_agrees_and_built_in_learners_have_none(python):
    imports = "import numpy as np, jaxlqr as jl\nfrom jaxlqr._fingerprint import fingerprint\n"
    code = f"{imports}{SOURCE}print(fingerprint(learner))"
    assert python(code, PYTHONHASHSEED="1").strip() == fingerprint(run_source()["learner"])
    assert fingerprint(jl.CertaintyEquivalent(jl.Basis.full(1, 1), 0.0, data="all")) is None


def test_edits_in_place_and_in_a_store(tmp_path, compilations):
    space = run_source()

    def last_gains(seeds=2, out=None):
        data = jl.sweep(lambda: (PLANT, space["learner"]), {}, seeds, 32, 2, out)
        return np.unique(data["gains"].isel(epoch=1)).tolist()

    def live_gain():
        controller = jl.Controller(space["learner"], 1, 1, first_epoch=1)
        return [controller.act([1.0]).item() for _ in range(2)][-1]

    assert last_gains(out=tmp_path) == [live_gain()] == [-0.5]
    with compilations() as seen:
        assert last_gains(4, tmp_path) == [-0.5]
    assert seen == []

    # As autoreload does it: the class and the function stay the same objects.
    edited = type(run_source("PACE * self", "1.5 * PACE * self")["learner"]).update
    type(space["learner"]).update.__code__ = edited.__code__
    assert last_gains() == [live_gain()] == [-0.75]
    with pytest.raises(ValueError, match="another experiment: the code of Mine"):
        last_gains(6, tmp_path)
    assert jl.load(tmp_path).sizes["seed"] == 4

    # Release 0.1.0 kept no fingerprint. Its stores resume, and are guarded from then on.
    shutil.rmtree(tmp_path / "code")
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    for key in ("independent", "records", "trajectory"):
        del manifest["experiment"][key]
    (tmp_path / "manifest.json").write_text(json.dumps(manifest | {"version": 1}))
    shutil.rmtree(tmp_path / "chunks")
    with pytest.warns(UserWarning, match="cannot be compared"):
        assert last_gains(4, tmp_path) == [-0.75]
    space["PACE"] = 2.0
    with pytest.raises(ValueError, match="the code of Mine"):
        last_gains(4, tmp_path)
