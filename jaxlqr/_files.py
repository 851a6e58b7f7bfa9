"""Users' paths, and writes that leave either the whole file or none of it."""

import errno
import os
import uuid
from collections.abc import Callable
from pathlib import Path


def user_path(path: str | os.PathLike[str]) -> Path:
    """The path with a leading ~ expanded, which no shell does inside a script or an experiment file."""
    return Path(os.path.expanduser(path))


def is_there(path: Path) -> bool:
    """Whether the file exists, found by opening it, which on NFS asks the server.

    `exists` may answer from a stale cache.
    """
    try:
        path.open("rb").close()
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return False
    return True


def check_replaceable(path: Path, kind: str, is_ours: Callable[[Path], bool]) -> None:
    """Refuse unless the path is free, or holds an empty file or one of this kind."""
    if path.exists() and not (path.is_file() and (path.stat().st_size == 0 or is_ours(path))):
        raise ValueError(f"{path} exists and is not {kind}, so it is not overwritten. Move it, or choose another name.")


def _sync(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:  # some network and FUSE file systems cannot
        if error.errno not in (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP):
            raise


def write_atomically(path: Path, content: bytes, *, replace: bool = True) -> None:
    """Write the whole file or none of it.

    Unless `replace`, the first writer wins and the others get FileExistsError.
    """
    temporary = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with open(temporary, "xb") as file:
            file.write(content)
            file.flush()
            _sync(file.fileno())
        if not replace:
            try:
                return os.link(temporary, path)
            except OSError as error:  # the name is taken, or this file system has no hard links
                if error.errno == errno.EEXIST or is_there(path):
                    raise FileExistsError(f"{path} exists.") from None
        os.replace(temporary, path)
    except OSError as error:
        if error.errno is not None:
            raise OSError(error.errno, error.strerror, str(path)) from None
        raise
    finally:
        temporary.unlink(missing_ok=True)
