"""Loads the C++ kernels from the user's cache, and builds them into it at first use.

A build can be started ahead of need, and then runs beside Python. So this module loads without JAX.
"""

import contextlib
import ctypes
import functools
import os
import platform
import tempfile
import threading
import warnings
from concurrent.futures import Future
from pathlib import Path

from jaxlqr import _machine
from jaxlqr.compiling import cache, compiler
from jaxlqr.compiling.compiler import BuildError, Variant
from jaxlqr.compiling.waiting import waiting

_SUFFIX = ".dll" if os.name == "nt" else ".so"
_REMEDY = 'Install g++ or clang++, or run `pip install ziglang`. To choose the JAX ones, set JAXLQR_KERNELS="jax".'

free_cores = ctypes.c_int(_machine.cores())  # that one call may use. The C++ reads this at each call
_lock = threading.Lock()
_builds: dict[Variant, Future[ctypes.CDLL]] = {}
_finished: set[Variant] = set()
_targets: dict[tuple[Variant, str], str | None] = {}
_failures: list[str] = []


def _forget_unfinished_builds() -> None:
    """A forked child lacks the threads that would finish them, so it starts its own."""
    for variant in _builds.keys() - _finished:
        del _builds[variant]
    _lock.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_forget_unfinished_builds)


def jax_is_chosen() -> bool:
    choice = os.environ.get("JAXLQR_KERNELS", "").strip().lower()
    if choice not in ("", "jax", "cuda"):  # the last is the same as none
        raise ValueError(f'JAXLQR_KERNELS is {choice!r}. Set it to "jax" to use no C++ or CUDA, or leave it unset.')
    return choice == "jax"


def expects_cpp() -> bool:
    """A guess that builds nothing."""
    try:
        return not (jax_is_chosen() or _failures) and bool(compiler.compilers())
    except BuildError:
        return False


def bodies_in_use() -> str:
    """Say in words whether the kernels that this process has compiled for a CPU are the C++ or the JAX ones."""
    loaded = any(targets().values())
    if jax_is_chosen():
        return "plain JAX, as JAXLQR_KERNELS asks"
    if _failures:
        return f"{'partly ' * loaded}plain JAX, since {_failures[0]}"
    return "C++" if loaded else "plain JAX"


def targets() -> dict[tuple[Variant, str], str | None]:
    """What `target` has answered so far."""
    with _lock:
        return dict(_targets)


def prepare(*variants: Variant) -> None:
    """Start to load or build them, and do not wait. A failure shows only once a kernel is needed."""
    with _lock:
        for variant in () if jax_is_chosen() else variants:
            if variant not in _builds:
                _builds[variant] = Future()
                threading.Thread(target=_deliver, args=(variant, _builds[variant]), daemon=True).start()


@functools.cache
def prepare_usual() -> None:
    """Start to build the libraries that a small plant needs, if they can be kept."""
    if not os.environ.get("JAXLQR_KERNELS") and (folder := cache.folder("kernels")) and os.access(folder, os.W_OK):
        prepare(Variant("solvers", "float64", False), Variant("stepping", "float64", False))


def target(variant: Variant, handler: str) -> str | None:
    """The name under which XLA knows this C++ function; None if the JAX body must run."""
    if jax_is_chosen():
        return None
    prepare(variant)
    if not (build := _builds[variant]).done():
        with waiting("building its C++ kernels for this processor"):
            build.exception()
    with _lock:
        if (variant, handler) not in _targets:
            _targets[variant, handler] = _register(build, variant, handler)
        return _targets[variant, handler]


def _register(build: Future[ctypes.CDLL], variant: Variant, handler: str) -> str | None:
    import jax

    try:
        library = build.result()
    except (BuildError, OSError) as error:
        if variant.step and not _failures:  # which says nothing about the other kernels
            warnings.warn(f"jaxlqr runs its plain JAX kernels for this job's steps, since {error}.", stacklevel=1)
            return None
        _failures.append(str(error))
        if len(_failures) == 1:
            message = f"jaxlqr runs its plain JAX kernels, which are several times slower than its C++ ones: {error}."
            warnings.warn(f"{message} {_REMEDY}", stacklevel=1)
        return None
    library.jaxlqr_watch_free_cores(ctypes.byref(free_cores))
    name = f"jaxlqr_{variant.name}_{handler}"
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(library[f"jaxlqr_{handler}"]), platform="cpu")
    return name


def _deliver(variant: Variant, build: Future[ctypes.CDLL]) -> None:
    try:
        build.set_result(_library(variant))
    except BaseException as error:
        build.set_exception(error)
    _finished.add(variant)


def _library(variant: Variant) -> ctypes.CDLL:
    """Load a library from the cache, or build it. If the cache cannot take it, it serves this process alone."""
    if library := _from_cache(stem := _stem(variant)):
        return library
    with tempfile.TemporaryDirectory(prefix="jaxlqr-", ignore_cleanup_errors=True) as scratch:
        folder, output = cache.folder("kernels"), Path(scratch, variant.name + _SUFFIX)
        compiler.build(variant, output, (folder if folder and os.access(folder, os.W_OK) else output.parent) / "zig")
        if stem == _stem(variant):  # or else a source was edited meanwhile
            cache.keep("kernels", stem, _SUFFIX, output.read_bytes())
        return _from_cache(stem) or ctypes.CDLL(str(output))


@functools.cache
def _system() -> tuple[object, ...]:
    return platform.system(), platform.libc_ver()


def _stem(variant: Variant) -> str:
    sources = [*sorted(compiler.SOURCES.iterdir()), compiler.xla_headers() / "xla" / "ffi" / "api" / "c_api.h"]
    recipe = repr((_system(), _machine.processor(), os.environ.get("CXX"), compiler.FLAGS, compiler.NATIVE)).encode()
    return f"{variant.name}-{cache.digest(recipe + b''.join(p.read_bytes() for p in sources if p.is_file()))}"


def _from_cache(stem: str) -> ctypes.CDLL | None:
    for path, _ in cache.entries("kernels", stem, _SUFFIX):
        with contextlib.suppress(OSError):
            return ctypes.CDLL(str(path))
    return None
