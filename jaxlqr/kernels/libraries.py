"""Loads the C++ kernels from the user's cache, and builds them into it at first use.

A file's name holds a hash of all that went into it, and a hash of its content. So unlike machines can share the
folder, a damaged file is never loaded, and processes that build at once need no lock.
"""

import contextlib
import ctypes
import functools
import hashlib
import os
import platform
import tempfile
import threading
import warnings
from pathlib import Path

import jax
import platformdirs

from jaxlqr import _machine
from jaxlqr._files import write_atomically
from jaxlqr.kernels import compiler
from jaxlqr.kernels.compiler import BuildError, Variant

_SUFFIX = ".dll" if os.name == "nt" else ".so"
_REMEDY = 'Install g++ or clang++, or run `pip install ziglang`. To choose the JAX ones, set JAXLQR_KERNELS="jax".'

free_cores = ctypes.c_int(_machine.cores())  # that one call may use. The C++ reads this at each call
_loading = threading.Lock()
_loaded: list[Variant] = []
_failures: list[str] = []


def _jax_is_chosen() -> bool:
    choice = os.environ.get("JAXLQR_KERNELS", "").strip().lower()
    if choice not in ("", "jax"):
        raise ValueError(f'JAXLQR_KERNELS is {choice!r}. Set it to "jax" to use no C++, or leave it unset.')
    return choice == "jax"


def expects_cpp() -> bool:
    """A guess that builds nothing."""
    return not (_jax_is_chosen() or _failures) and bool(compiler.compilers())


def bodies_in_use() -> str:
    """Of the kernels that this process has compiled for a CPU so far."""
    if _jax_is_chosen():
        return "plain JAX, as JAXLQR_KERNELS asks"
    if _failures:
        return f"{'partly ' * bool(_loaded)}plain JAX, since {_failures[0]}"
    return "C++" if _loaded else "plain JAX"


def target(variant: Variant, handler: str) -> str | None:
    """The name under which XLA knows this C++ function; None if the JAX body must run."""
    with _loading:
        return None if _jax_is_chosen() else _registered(variant, handler)


@functools.cache
def _registered(variant: Variant, handler: str) -> str | None:
    if (library := _library(variant)) is None:
        return None
    name = f"jaxlqr_{variant.name}_{handler}"
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(library[f"jaxlqr_{handler}"]), platform="cpu")
    return name


@functools.cache
def _library(variant: Variant) -> ctypes.CDLL | None:
    try:
        library = _from_cache(variant) or _built(variant)
    except (BuildError, OSError) as error:
        _failures.append(str(error))
        if len(_failures) == 1:
            message = f"jaxlqr runs its plain JAX kernels, which are several times slower than its C++ ones: {error}."
            warnings.warn(f"{message} {_REMEDY}", stacklevel=1)
        return None
    library.jaxlqr_watch_free_cores(ctypes.byref(free_cores))
    _loaded.append(variant)
    return library


def _folder() -> Path | None:
    """None if it cannot be made, or if someone else could put code into it."""
    try:
        folder = platformdirs.user_cache_path("jaxlqr") / "kernels"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        found = folder.stat()
    except (OSError, RuntimeError):  # the latter if the user has no home
        return None
    return folder if os.name == "nt" or (found.st_uid in (0, os.getuid()) and not found.st_mode & 0o022) else None


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:24]


def _stem(variant: Variant) -> str:
    sources = [*sorted(compiler.SOURCES.iterdir()), Path(jax.ffi.include_dir(), "xla", "ffi", "api", "c_api.h")]
    system = platform.system(), platform.libc_ver(), _machine.processor()
    recipe = repr((system, os.environ.get("CXX"), compiler.FLAGS, compiler.NATIVE)).encode()
    return f"{variant.name}-{_digest(recipe + b''.join(path.read_bytes() for path in sources if path.is_file()))}"


def _from_cache(variant: Variant) -> ctypes.CDLL | None:
    folder, stem = _folder(), _stem(variant)
    for path in sorted(folder.glob(f"{stem}-*{_SUFFIX}")) if folder else ():
        with contextlib.suppress(OSError):
            if path.stem == f"{stem}-{_digest(path.read_bytes())}":
                return ctypes.CDLL(str(path))
    return None


def _built(variant: Variant) -> ctypes.CDLL:
    """If the cache cannot take it, it serves this process alone."""
    with tempfile.TemporaryDirectory(prefix="jaxlqr-", ignore_cleanup_errors=True) as scratch:
        folder, output = _folder(), Path(scratch, variant.name + _SUFFIX)
        compiler.build(variant, output, (folder if folder and os.access(folder, os.W_OK) else output.parent) / "zig")
        if folder:
            with contextlib.suppress(OSError):
                content = output.read_bytes()
                write_atomically(folder / f"{_stem(variant)}-{_digest(content)}{_SUFFIX}", content)
        return _from_cache(variant) or ctypes.CDLL(str(output))
