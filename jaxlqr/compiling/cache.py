"""The user's cache of native code: the C++ kernels, and XLA's finished programs.

An entry's name holds a hash of all that went into it, and a hash of its content. So unlike machines can share the
folder, a damaged file is never loaded, and processes that write at once need no lock.
"""

import contextlib
import hashlib
import os
import re
import time
from collections.abc import Iterator
from pathlib import Path

import platformdirs

from jaxlqr._files import is_there, user_path, write_atomically

LIMIT = 500_000_000  # bytes. Beyond it, the entries that were used longest ago are removed
KINDS = ("kernels", "programs")
_ENTRY = re.compile(r"\w+-[0-9a-f]{24}-[0-9a-f]{24}\.(so|dll|ptx|passed|program|outline)")
_UNFINISHED = re.compile(r"\.[0-9a-f]{32}\.part")  # as `write_atomically` leaves it when it is killed
_DAY = 86_400  # seconds
_LONGEST_JOB = 30 * _DAY


def root() -> Path | None:
    """The folder that JAXLQR_CACHE names, or else one in the user's cache. None if it is "off"."""
    chosen = os.environ.get("JAXLQR_CACHE", "").strip()
    if chosen.lower() in ("off", "0", "false", "no", "none"):
        return None
    try:
        return user_path(chosen).absolute() if chosen else platformdirs.user_cache_path("jaxlqr")
    except RuntimeError:  # the user has no home
        return None


def folder(kind: str) -> Path | None:
    """The cache's folder for this kind of entry.

    None if the cache is off, cannot be made, or lets others put code in it.
    """
    if (above := root()) is None:
        return None
    try:
        (path := above / kind).mkdir(mode=0o700, parents=True, exist_ok=True)
        found = path.stat()
    except OSError:
        return None
    return path if _is_ours(found) and (os.name == "nt" or not found.st_mode & 0o022) else None


def _is_ours(found: os.stat_result) -> bool:
    return os.name == "nt" or found.st_uid in (0, os.getuid())


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:24]


def entries(kind: str, stem: str, suffix: str) -> Iterator[tuple[Path, bytes]]:
    """The undamaged entries of this stem, with their contents, the latest first. They count as used."""
    found = home.glob(f"{stem}-*{suffix}") if (home := folder(kind)) else ()
    for path in sorted(found, key=_last_used, reverse=True):
        try:
            with path.open("rb") as file:
                content = file.read() if _is_ours(os.fstat(file.fileno())) else b""
        except OSError:
            continue
        if path.stem == f"{stem}-{digest(content)}":
            with contextlib.suppress(OSError):
                os.utime(path)
            yield path, content


def _last_used(path: Path) -> int:
    try:
        return path.lstat().st_mtime_ns
    except OSError:  # another process has removed it
        return 0


def keep(kind: str, stem: str, suffix: str, content: bytes) -> None:
    """Store an entry, if that is possible. A cache that is full or read-only costs only time."""
    if (home := folder(kind)) and len(content) <= LIMIT:
        path = home / f"{stem}-{digest(content)}{suffix}"
        with contextlib.suppress(OSError):
            # The first writer wins: on NFS, a process dies if a library that it has loaded is replaced.
            write_atomically(path, content, replace=is_there(path) and path.read_bytes() != content)
        _trim()


def _trim() -> None:
    """Remove the entries that were used longest ago, down to the limit.

    It touches only files that are named as ours are, and no library that some process may still have loaded.
    """
    found = []
    for kind in KINDS:
        for file in _files_of(kind):
            with contextlib.suppress(OSError):
                stat = file.stat(follow_symlinks=False)
                if _ENTRY.fullmatch(file.name):
                    found.append((stat.st_mtime_ns, stat.st_size, kind, file.path))
                elif _UNFINISHED.fullmatch(file.name) and stat.st_mtime < time.time() - _DAY:
                    os.unlink(file)
    total, long_ago = 0, time.time() - _LONGEST_JOB
    for used, size, kind, path in sorted(found, reverse=True):
        may_be_loaded = kind == "kernels" and used / 1e9 > long_ago
        if (total := total + size) > LIMIT and not may_be_loaded:
            with contextlib.suppress(OSError):
                os.unlink(path)


def _files_of(kind: str) -> list[os.DirEntry[str]]:
    """Every new entry lists thousands of these, which as `Path` objects would take several times as long."""
    try:
        return list(os.scandir(home)) if (home := folder(kind)) else []
    except OSError:
        return []
