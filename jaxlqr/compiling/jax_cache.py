"""Turns on JAX's own cache of compiled programs, at the user's request."""

from __future__ import annotations

import contextlib
import importlib
import os
import re
import zlib
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxlqr._files import user_path
from jaxlqr.compiling import cache

_LEAST_TIME = "jax_persistent_cache_min_compile_time_secs"
_ZSTD, _ZLIB = b"\x28\xb5\x2f\xfd", b"\x78\x9c"  # how JAX's compressed entries begin
_ENTRY = re.compile(r"jit_.*-[0-9a-f]{64}-cache")


def cache_compilations(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Turn on JAX's own cache, so that a later process need not compile again.

    It serves `pretrain`, and your own `jit` of `rollout`. The programs of `simulate` and `sweep` are kept anyway. Your
    other settings of JAX's cache stay as they are. Whoever can write to the folder can run code as you.

    Args:
        folder: where to keep it; by default the one that JAX's settings name, or else one in jaxlqr's cache.

    Returns:
        The folder. It is None if your settings turn the cache off, or if jaxlqr's cache cannot be used.

    Example:
        >>> folder = jl.cache_compilations()
        >>> folder is None or folder.is_dir()
        True
    """
    settings = jax.config.values
    if not settings["jax_enable_compilation_cache"]:
        return None
    if folder is None and (own := settings["jax_compilation_cache_dir"]) is not None:
        _remove_damaged(Path(own), "jit_resume-", "jit_start-")
        return Path(own) if own else None
    if (path := cache.folder("jax") if folder is None else user_path(folder)) is None:
        return None
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    jax.config.update("jax_compilation_cache_dir", str(path))
    if _LEAST_TIME.upper() not in os.environ and settings[_LEAST_TIME] == 1:  # JAX's default
        jax.config.update(_LEAST_TIME, 0.1)
    compilation_cache.reset_cache()  # JAX reads its settings only at the first compilation
    _remove_damaged(path, "")
    return path


def _remove_damaged(folder: Path, *prefixes: str) -> None:
    """JAX does not write its entries atomically, and never replaces one that a kill cut short.

    Only a file with an entry's name and an entry's first bytes is taken for one: the folder may hold a user's own.
    An empty file's time says when the entries were last checked, so that each is read only once.
    """
    with contextlib.suppress(OSError):
        marker = folder / ".checked-by-jaxlqr"
        since = marker.stat().st_mtime if marker.exists() else 0
        marker.touch()
        for entry in folder.glob("*-cache"):
            named = _ENTRY.fullmatch(entry.name) and entry.name.startswith(prefixes) and not entry.is_symlink()
            if named and entry.is_file() and entry.stat().st_ctime >= since and _is_cut_short(entry.read_bytes()):
                entry.unlink(missing_ok=True)


def _is_cut_short(content: bytes) -> bool:
    if not any(start.startswith(content[: len(start)]) for start in (_ZSTD, _ZLIB)):
        return False
    for name in ("compression.zstd", "zstandard") if content.startswith(_ZSTD) else (zlib.__name__,):
        try:
            importlib.import_module(name).decompress(content)
        except ImportError:
            continue
        except Exception:  # each library has an error of its own
            return True
        break
    return False
