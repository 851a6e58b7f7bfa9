"""The C++ builds at first use, whatever state the user's cache is in; and without a compiler the JAX bodies run."""

import os
import shlex
import stat
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from jaxlqr.compiling import cache as _cache
from jaxlqr.compiling import compiler, libraries
from jaxlqr.compiling.compiler import Variant

pytestmark = pytest.mark.skipif(os.name == "nt", reason="uses POSIX permissions")
VARIANT = Variant("solvers", "float32", False)
SOLVE = """
import warnings, jax, jaxlqr as jl
with warnings.catch_warnings(record=True) as said:
    warnings.simplefilter("always")
    solve = jax.jit(lambda a: jl.dlyap(a, 3).P + jl.dare(4 * a, 1, 0, 1).P)
    assert abs(solve(0.5).item() - 7) < 1e-5
print("C++" if "jaxlqr_verified" in solve.lower(0.5).as_text() else "JAX", *(each.message for each in said), sep="\\n")
"""
ANOTHER_LIBRARY = SOLVE.replace("    solve =", "    jl.dlyap(jax.numpy.eye(20) / 2, 1)\n    solve =")


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    compiler.build(VARIANT, path := tmp_path_factory.mktemp("built") / "library", path.parent)
    return path


@pytest.fixture
def cache(built, tmp_path, monkeypatch):
    """An empty one, and a compiler that only counts its calls and copies a library."""
    script = "import shutil, sys; shutil.copy(sys.argv[1], sys.argv[-1]); open(sys.argv[2], 'a').write('.')"
    (tmp_path / "calls").touch()
    monkeypatch.setenv("CXX", shlex.join([sys.executable, "-c", script, str(built), str(tmp_path / "calls")]))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("HOME", str(tmp_path))
    return _cache.folder("kernels")


def builds_so_far_after_loading(tmp_path):
    assert libraries._library(VARIANT).jaxlqr_inverse
    return len((tmp_path / "calls").read_text())


def test_many_processes_may_start_at_once_and_later_ones_need_no_compiler(python, tmp_path):
    def solve(**more):
        return python(SOLVE, XDG_CACHE_HOME=str(tmp_path), HOME=str(tmp_path), JAXLQR_KERNELS="", **more)

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(lambda _: solve(), range(3))) == ["C++\n"] * 3
    assert all(path.suffix == ".so" for path in tmp_path.glob("**/kernels/*") if path.is_file())
    built = {path: path.stat().st_ino for path in tmp_path.glob("**/kernels/verified*.so")}
    assert solve(PATH="") == "C++\n"
    assert built and built == {path: path.stat().st_ino for path in tmp_path.glob("**/kernels/verified*.so")}


@pytest.mark.parametrize("damage", [lambda whole: b"", lambda whole: whole[:4000], lambda whole: whole[::-1]])
def test_a_damaged_entry_is_built_again_and_never_loaded(cache, damage, built, tmp_path):
    whole = built.read_bytes()
    entry = cache / f"{libraries._stem(VARIANT)}-{_cache.digest(whole)}.so"
    entry.write_bytes(damage(whole))
    assert [builds_so_far_after_loading(tmp_path) for _ in range(2)] == [1, 1]
    assert entry.read_bytes() == whole and list(cache.iterdir()) == [entry]


def test_each_processor_and_each_source_has_its_own_entry(cache, tmp_path, monkeypatch):
    assert builds_so_far_after_loading(tmp_path) == 1
    with monkeypatch.context() as patch:
        patch.setattr("jaxlqr._machine.processor", lambda: "another")
        assert builds_so_far_after_loading(tmp_path) == 2
    assert builds_so_far_after_loading(tmp_path) == 2
    (edited := tmp_path / "cpp").mkdir()
    for path in compiler.SOURCES.iterdir():
        (edited / path.name).write_bytes(path.read_bytes() + b"\n" * (path.name == "matrix.h"))
    monkeypatch.setattr(compiler, "SOURCES", edited)
    assert builds_so_far_after_loading(tmp_path) == 3


def test_a_read_only_cache_is_read_and_else_bypassed(cache, tmp_path, monkeypatch):
    def refuse(*_, **__):  # permissions would not stop root
        raise PermissionError

    with monkeypatch.context() as patch:
        patch.setattr(_cache, "write_atomically", refuse)
        assert builds_so_far_after_loading(tmp_path) == 1 and not list(cache.iterdir())
    assert builds_so_far_after_loading(tmp_path) == 2
    monkeypatch.setattr(_cache, "write_atomically", refuse)
    assert builds_so_far_after_loading(tmp_path) == 2
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "calls"))  # a file, so no folder can be made
    assert builds_so_far_after_loading(tmp_path) == 3


def test_nothing_is_loaded_from_a_folder_that_others_can_write(cache, tmp_path):
    assert stat.S_IMODE(cache.stat().st_mode) == 0o700
    assert builds_so_far_after_loading(tmp_path) == 1
    cache.chmod(0o777)
    assert builds_so_far_after_loading(tmp_path) == 2


@pytest.mark.parametrize(
    ("command", "cause"), [("no-such-compiler", "did not run"), ("false", "failed"), ('g++ "-O1', "CXX is")]
)
def test_without_a_compiler_it_says_so_once_with_the_remedy(python, command, cause):
    body, warning = python(ANOTHER_LIBRARY, CXX=command, JAXLQR_KERNELS="").splitlines()
    assert body == "JAX" and cause in warning and "pip install ziglang" in warning


def test_the_jax_bodies_by_choice(python, tmp_path, monkeypatch):
    assert python(SOLVE, JAXLQR_KERNELS="jax", XDG_CACHE_HOME=str(tmp_path)) == "JAX\n"
    assert not list(tmp_path.iterdir())
    monkeypatch.setenv("JAXLQR_KERNELS", "fortran")
    with pytest.raises(ValueError, match="JAXLQR_KERNELS"):
        libraries.target(VARIANT, "riccati")


def test_the_first_writer_wins_and_a_library_in_use_is_not_trimmed(cache, monkeypatch):
    _cache.keep("kernels", stem := f"solvers-{0:024}", ".so", b"library")
    (entry,) = cache.iterdir()
    with entry.open("rb") as loaded:
        monkeypatch.setattr(_cache, "LIMIT", 10)
        _cache.keep("kernels", stem, ".so", b"library")
        _cache.keep("programs", f"resume-{0:024}", ".program", b"program")
        assert os.fstat(loaded.fileno()).st_nlink == 1  # NFS has no way to keep a file that has lost its name
    os.utime(entry, (0, 0))
    _cache.keep("programs", f"resume-{0:024}", ".program", b"program")
    assert not entry.exists()


@pytest.mark.parametrize(("platform", "place"), [("win32", 0), ("linux", -1)])
def test_on_windows_zig_comes_first(monkeypatch, platform, place):
    monkeypatch.delenv("CXX", raising=False)
    monkeypatch.setattr("shutil.which", lambda name: name)
    monkeypatch.setattr("sys.platform", platform)
    assert len(found := compiler.compilers()) == 4 and "ziglang" in found[place]


def test_a_fork_during_a_build_works_and_one_after_jax_has_started_is_refused(python, tmp_path):
    """The compiler waits for the child, so that the fork comes during the build however fast the machine is."""
    gate = "import os, sys, time\nwhile not os.path.exists('forked'): time.sleep(0.05)\n"
    gate += "os.execvp(sys.argv[1], sys.argv[1:])"
    waiting = shlex.join([sys.executable, "-c", gate, *compiler.compilers()[0]])
    code = """
import multiprocessing, jaxlqr as jl
from jaxlqr.compiling import libraries
plant = jl.Plant(0.5, 1)
def run():
    open("forked", "w").close()
    return jl.simulate(plant, jl.FixedGain(-0.2), 1, 16, 2).regret[0, -1], libraries.bodies_in_use()
def in_a_child():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply_async(run).get(200)
assert not any(build.done() for build in libraries._builds.values())
assert in_a_child() == run() and run()[1] == "C++"
try:
    in_a_child()
except RuntimeError as error:
    print(error)
"""
    assert "forked after JAX had started" in python(
        code, tmp_path, CXX=waiting, XDG_CACHE_HOME=str(tmp_path), JAXLQR_KERNELS=""
    )
