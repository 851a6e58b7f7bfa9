"""Reads and writes NumPy's files without pickle, and without trusting the sizes that they claim."""

import io
import math
import zipfile
import zlib
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from tokenize import TokenError
from typing import IO

import numpy as np

ARRAY_LIMIT = 2**30  # bytes in one file, once unpacked
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, SyntaxError, TokenError, ValueError)


def _read_array(file: IO[bytes], limit: float) -> np.ndarray | None:
    """Read one NPY array. It is None if it holds Python objects, which would have to be unpickled."""
    header = (
        np.lib.format.read_array_header_1_0
        if np.lib.format.read_magic(file) == (1, 0)
        else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = header(file)
    if dtype.hasobject:
        return None
    if math.prod(shape) * dtype.itemsize > limit:
        raise ValueError("it claims more data than it holds")
    file.seek(0)
    array = np.lib.format.read_array(file, allow_pickle=False)
    file.read()  # a zip member's checksum is verified only at its end
    return array


def read_arrays(
    path: Path, limit: float = ARRAY_LIMIT, choose: Callable[[dict[str, int]], Collection[str]] | None = None
) -> dict[str, np.ndarray | None]:
    """The arrays of an NPZ file by name, or that of an NPY file under its stem.

    `choose` is given each array's size in bytes, and names those to read.
    """
    with open(path, "rb") as file:
        try:
            if file.read(6) == b"\x93NUMPY":
                size = file.seek(0, io.SEEK_END)
                check_size(size, limit)
                file.seek(0)
                return {path.stem: _read_array(file, size)}
            with zipfile.ZipFile(file) as archive:
                members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
                sizes = {name: member.file_size for name, member in members.items()}
                if choose is None:
                    check_size(sum(sizes.values()), limit)
                chosen, arrays = set(sizes if choose is None else choose(sizes)), {}
                for name in (name for name in members if name in chosen):
                    with archive.open(members[name]) as stream:
                        arrays[name] = _read_array(stream, sizes[name])
                return arrays
        except (*_DAMAGE, OSError) as error:
            raise ValueError(f"{path} cannot be read as a NumPy file: {error}.") from None


def has_format(path: Path, name: str) -> bool:
    """Whether this is an NPZ file whose `format` is this name. Nothing else of it is read."""
    try:
        with zipfile.ZipFile(path) as archive, archive.open("format.npy") as stream:
            return str(_read_array(stream, 1024)) == name
    except (*_DAMAGE, KeyError):
        return False


def check_size(size: int, limit: float = ARRAY_LIMIT) -> None:
    if size > limit:
        raise ValueError(f"it holds {size / 2**20:,.0f} MiB, and the limit is {limit / 2**20:,.0f} MiB")


def pack_arrays(arrays: Mapping[str, np.ndarray]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:  # np.savez can refuse pickles only from NumPy 2.2 on
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asanyarray(array), allow_pickle=False)
    return buffer.getvalue()
