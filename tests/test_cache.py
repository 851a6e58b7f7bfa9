"""Programs are kept for later processes, and a stale or damaged one is never run."""

import json
import os
import shutil
import stat
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxlqr as jl
from jaxlqr.compiling import cache as _cache
from jaxlqr.compiling import executables, libraries, programs, waiting
from jaxlqr.compiling.compiler import Variant

pytestmark = pytest.mark.skipif(os.name == "nt", reason="uses POSIX permissions")

# Without noise, x = 1, 1 + k, (1 + k)^2, ... So two steps under the gains k and m cost 1 + k^2 + (1 + k)^2 (1 + m^2).
PRELUDE = """
import json, os, sys, warnings, jax, jax.numpy as jnp, jaxlqr as jl
warnings.simplefilter("error")
events, settings = [], dict(jax.config.values)
def listen(event, _, fun_name="", **__):
    events.append((event, fun_name))
jax.monitoring.register_event_duration_secs_listener(listen)
def cost(learner):
    run = jl.simulate(jl.Plant(1, 1, noise_cov=0, x0=1), learner, 1, epoch_ends=[1, 2], progress=False)
    return run.regret[0, -1]
def say(*costs):
    assert settings.items() <= jax.config.values.items()
    ours = [(event, name) for event, name in events if name.removeprefix("jit(").rstrip(")") in PROGRAMS]
    traced, compiled = (sum(word in event for event, _ in ours) for word in ("to_mlir", "backend_compile"))
    print(json.dumps({"costs": costs, "traced": traced, "compiled": compiled, "modules": list(sys.modules)}))
PROGRAMS = "start", "resume", "first", "next_updates"
"""
FIXED = "say(cost(jl.FixedGain(-0.5)))"
MINE = """
import constants, numpy as np
class Mine(jl.FixedGain):
    def update(self, state, statistics, epoch, key):
        share = jnp.asarray(np.array(constants.SHARES))[777 * epoch.index]
        return None, jl.Policy(self.K0 * share * float(os.environ.get("HIDDEN", 1)))
say(cost(Mine(-0.5)))
"""


def two_steps(k, m):
    return pytest.approx([1 + k**2 + (1 + k) ** 2 * (1 + m**2)], rel=1e-14)


@pytest.fixture(scope="module")
def filled(tmp_path_factory, python):
    """A cache after one process, and what that process said."""
    for source, handler in (("solvers", "inverse"), ("stepping", "step")):
        libraries.target(Variant(source, "float64", False), handler)
    folder = tmp_path_factory.mktemp("filled")
    shutil.copytree(_cache.folder("kernels"), folder / "kernels", ignore=shutil.ignore_patterns(".*"))
    return folder, json.loads(python(PRELUDE + FIXED, JAXLQR_CACHE=str(folder)))


@pytest.fixture
def cache(filled, tmp_path):
    return shutil.copytree(filled[0], tmp_path / "cache")


@pytest.fixture
def process(python, cache, tmp_path):
    def run(code, **environment):
        more = {"JAXLQR_CACHE": str(cache), "PYTHONDONTWRITEBYTECODE": "1"} | environment
        return json.loads(python(PRELUDE + code, cwd=tmp_path, **more))

    return run


def test_a_second_process_traces_nothing_and_imports_little(filled, process, cache):
    first, second = filled[1], process(FIXED)
    assert (first["traced"], first["compiled"], second["traced"], second["compiled"]) == (4, 4, 0, 0)
    assert first["costs"] == second["costs"] == two_steps(-0.5, -0.5)
    assert not {"pandas", "xarray", "matplotlib", "optax", "scipy.linalg"} & {*first["modules"], *second["modules"]}
    assert stat.S_IMODE((cache / "programs").stat().st_mode) == 0o700


def test_a_kept_program_may_call_lapack(process):
    code = """
learner = jl.SelfTuning(jl.Basis.full(1, 1), -0.5)
say(*jl.simulate(jl.Plant(1, 1), learner, 2, 16, 3, progress=False).regret.ravel())
"""
    first, second = process(code), process(code)
    assert first["compiled"] and not second["traced"]
    assert first["costs"] == second["costs"]


def test_a_users_learner_is_known_by_what_it_traces_to(process, tmp_path):
    (tmp_path / "constants.py").write_text("SHARES = [i / 1554 for i in range(5000)]")
    first, again = process(MINE), process(MINE)
    assert first["costs"] == again["costs"] == two_steps(-0.5, -0.25)
    assert first["compiled"] == 2 and again["traced"]  # the loop is the one that was kept
    holds_constants_apart = jax.config.values.get("jax_use_simplified_jaxpr_constants", jax.__version_info__ >= (0, 12))
    assert again["compiled"] == int(holds_constants_apart)
    assert process(MINE.replace("self.K0 *", "0.125 + self.K0 *"))["costs"] == two_steps(-0.5, -0.125)
    assert process(MINE, HIDDEN="3")["costs"] == two_steps(-0.5, -0.75)  # which no reading of the code would show
    (tmp_path / "constants.py").write_text("SHARES = [0.2 if i == 777 else i / 1554 for i in range(5000)]")
    assert process(MINE)["costs"] == two_steps(-0.5, -0.1)


def test_an_edit_to_jaxlqr_is_seen(process, tmp_path):
    copy = shutil.copytree(Path(jl.__file__).parent, tmp_path / "jaxlqr")
    assert not process(FIXED)["traced"]  # it does not matter where the source is
    source = (path := copy / "learners" / "paper" / "fixed_gain.py").read_text()
    head, _, tail = source.rpartition("self.K0")
    edit = f"open({str(path)!r}, 'w').write({f'{head}self.K0 / 2{tail}'!r})\n"
    # This process runs the old code, and must not keep that under the new source's name.
    assert process("jl.FixedGain\n" + edit + FIXED)["costs"] == two_steps(-0.5, -0.5)
    assert process(FIXED)["costs"] == two_steps(-0.25, -0.25)


def test_a_method_that_is_replaced_in_memory_is_seen(process):
    patch = "jl.FixedGain.update = lambda self, *_: (None, jl.Policy(self.K0 / 2))\n"
    assert process(patch + FIXED)["costs"] == two_steps(-0.5, -0.25)
    assert process(FIXED)["costs"] == two_steps(-0.5, -0.5)


def test_damage_and_many_writers_cost_only_time(process, cache):
    entries = sorted((cache / "programs").iterdir())
    for i, entry in enumerate(entries):
        whole = entry.read_bytes()
        entry.write_bytes([b"", whole[: len(whole) // 2], whole[:-9] + bytes(9)][i % 3])
    with ThreadPoolExecutor(3) as pool:
        said = list(pool.map(process, [FIXED] * 3))
    assert len(entries) == 5 and sum(each["compiled"] for each in said) >= 4
    assert not (last := process(FIXED))["traced"]
    assert all(each["costs"] == two_steps(-0.5, -0.5) for each in (*said, last))


def test_one_variable_turns_it_off_or_moves_it(tmp_path, monkeypatch):
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.chdir(tmp_path)
    for choice, kept in (("off", []), ("~/moved", [b"content"])):
        monkeypatch.setenv("JAXLQR_CACHE", choice)
        _cache.keep("programs", "a", ".program", b"content")
        assert [content for _, content in _cache.entries("programs", "a", ".program")] == kept
        assert [path.name for path in tmp_path.iterdir()] == ["moved"] * len(kept)
    (tmp_path / "moved" / "programs").chmod(0o775)
    assert not list(_cache.entries("programs", "a", ".program"))


def test_beyond_its_limit_the_least_used_go_and_no_file_of_the_users(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXLQR_CACHE", str(tmp_path))
    monkeypatch.setattr(_cache, "LIMIT", 350)
    (users := _cache.folder("programs") / "notes.program").write_bytes(bytes(1000))
    stems = [f"resume-{i:024}" for i in range(5)]
    for stem in stems:
        _cache.keep("programs", stem, ".program", bytes(100))
        time.sleep(0.02)
        assert list(_cache.entries("programs", stems[0], ".program"))
        time.sleep(0.02)
    assert sorted(path.name[:31] for path in users.parent.iterdir()) == [users.name, stems[0], *stems[3:]]


def test_the_key_covers_the_versions_the_processor_and_the_flags(monkeypatch):
    def stem(program="text", **options):
        return executables.CacheSlot("resume", jax.devices()[0], options).stem(program)

    stems = [stem(), stem("other"), stem(xla_backend_optimization_level=0)]
    for target in ("jax.__version__", "jaxlib.__version__", "numpy.__version__", "sys.version"):
        with monkeypatch.context() as patch:
            patch.setattr(target, "0")
            stems.append(stem())
    for name, value in (("XLA_FLAGS", ""), ("JAXLQR_KERNELS", "" if libraries.jax_is_chosen() else "jax")):
        with monkeypatch.context() as patch:
            patch.setenv(name, value)
            stems.append(stem())
    with jax.default_matmul_precision("bfloat16"):
        stems.append(stem())
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        assert stem() == stems[0]
    monkeypatch.setattr("jaxlqr._machine.processor", lambda: "another")
    assert len({*stems, stem()}) == len(stems) + 1


def test_only_jaxlqrs_own_code_is_named_without_tracing(python):
    code = """
import jax, jaxlqr as jl
from jaxlqr.compiling.source import name_of
from jaxlqr.loop import stepping
def name(*given, **options):
    return name_of(jax.tree.structure(jl.CertaintyEquivalent(jl.Basis.full(1, 1), -0.5, *given, **options)))
class Mine(type(jl.triggers.at([5]))): ...
names = [name(), name(data="all"), name(trigger=jl.triggers.at([5])), name_of(stepping.Stepping(dtype="float32"))]
assert len({*names, name_of(stepping.Stepping()), None}) == 6 and name() == names[0]
assert name(trigger=Mine([5])) is name_of(lambda: 1) is name_of(object()) is None
stepping._BLOCK = 32
assert name() != names[0]  # or later processes would get this one's programs
"""
    python(code)


def test_a_program_from_jaxs_own_cache_does_not_spoil_ours(process, cache, tmp_path):
    code = f"jl.cache_compilations({str(tmp_path / 'jax')!r})\nsettings = dict(jax.config.values)\n{FIXED}"
    for _ in range(2):
        shutil.rmtree(cache / "programs")
        assert process(code)["costs"] == two_steps(-0.5, -0.5)
    assert list((tmp_path / "jax").glob("jit_resume*"))
    assert process(code)["costs"] == two_steps(-0.5, -0.5)


def test_learners_that_differ_only_in_the_argument_that_they_use():
    for used, second in (("a", -0.25), ("b", -0.125)):

        class Either(jl.FixedGain):
            def update(self, state, statistics, epoch, key, used=used):
                return None, jl.Policy(self.K0 * getattr(self, used))

        learner = Either(-0.5)
        learner.a, learner.b = np.array(0.5), np.array(0.25)
        run = jl.simulate(jl.Plant(1, 1, noise_cov=0, x0=1), learner, 1, epoch_ends=[1, 2])
        assert [run.regret[0, -1]] == two_steps(-0.5, second)


def test_a_long_wait_says_once_what_it_is_for(monkeypatch, capsys):
    class Slow(jl.FixedGain):
        def update(self, *given):
            time.sleep(0.2)
            return super().update(*given)

    monkeypatch.setattr(programs, "waiting", waiting._Waits())
    monkeypatch.setattr(waiting, "_PAUSE", 60)
    with programs.says_why():
        pass
    assert not capsys.readouterr().err
    monkeypatch.setattr(waiting, "PATIENCE", 0.0)
    jl.simulate(jl.Plant(1, 1), Slow(-0.5), 1, 4, 2)
    assert capsys.readouterr().err.count("jaxlqr is compiling for this kind of learner and plant") == 1
