"""What the readers of users' files share: a first look at a path, and the optional libraries of the extra `files`."""

import contextlib
import importlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any


def library(name: str, path: Path, kind: str) -> Any:
    """Import a library that only this kind of file needs, or say how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise ValueError(
            f"{path} is {kind}, which needs {name.partition('.')[0]}. Install it with pip install 'jaxlqr[files]'."
        ) from None


@contextlib.contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn any error into a ValueError that names the file. Libraries raise many kinds on a damaged one."""
    try:
        yield
    except Exception as error:
        raise ValueError(f"{path} cannot be read as {kind}: {str(error).rstrip('.')}.") from None


def not_a_folder(path: Path) -> Path:
    if path.is_dir():
        has_parts = any(next(path.glob(f"{depth}*.parquet"), None) for depth in ("", "*/", "*/*/"))
        remedy = " Its Parquet parts may be in any order: load them with pandas.read_parquet, and sort them by time."
        raise ValueError(f"{path} is a folder, which is not read. Name a file.{remedy * has_parts}")
    return path


def first_bytes(path: Path, size: int = 8) -> bytes:
    """The first bytes, which tell a format more surely than the name does. A pipe has none to spare."""
    if path.exists() and not path.is_file():
        return b""
    with open(path, "rb") as file:
        return file.read(size)
