"""A MAT file as plain Python: a struct is a dict, a cell array a list, and a struct array a tuple of dicts.

Objects, such as tables and strings, are left out.
"""

import math
import struct
import warnings
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse

from jaxlqr._archives import check_size
from jaxlqr.io.extras import library, reading

_COMPRESSED = 15  # the type of a data element
_KIND = "a MAT file"


def read_mat(path: Path) -> dict[str, Any]:
    with open(path, "rb") as file:
        with reading(path, _KIND):
            version = scipy.io.matlab.matfile_version(file)[0]
            if version < 2:
                check_size(max(path.stat().st_size, _unpacked_size(file) if version else 0))
                file.seek(0)
                with warnings.catch_warnings():  # SciPy calls every object "None", and warns of the duplicates
                    warnings.filterwarnings("ignore", 'Duplicate variable name "None"')
                    found = scipy.io.loadmat(file)
                return {name: _plain(value) for name, value in found.items() if not name.startswith("__")}
        h5py = library("h5py", path, f"{_KIND} of version 7.3")
        with reading(path, _KIND), h5py.File(file) as root:
            return _Hdf5(h5py, root).read(root)


def _unpacked_size(file: IO[bytes]) -> int:
    """From the tag of each variable. SciPy's `whosmat` fails at an object, and does not look into structs."""
    file.seek(126)
    tag, total = struct.Struct("<II" if file.read(2) == b"IM" else ">II"), 0
    while len(head := file.read(tag.size)) == tag.size:
        kind, size = tag.unpack(head)
        end = file.tell() + size
        if kind == _COMPRESSED:
            size = tag.unpack(zlib.decompressobj().decompress(file.read(min(size, 4096)), tag.size))[1]
        total += size
        file.seek(end)
    return total


def _dense(matrix: Any) -> np.ndarray:
    check_size(8 * math.prod(matrix.shape))
    return matrix.toarray()


def _plain(value: Any) -> Any:
    if scipy.sparse.issparse(value):
        return _dense(value)
    if type(value) is not np.ndarray:
        return None
    if value.dtype.names:
        structs = tuple({name: _plain(each[name]) for name in value.dtype.names} for each in value.ravel("F"))
        return structs[0] if len(structs) == 1 else structs
    if value.dtype == object:
        return [_plain(cell) for cell in value.ravel("F")]
    return "".join(value.ravel()) if value.dtype.kind == "U" else value


class _Hdf5:
    """Version 7.3, in which every array is transposed and a cell holds references."""

    def __init__(self, h5py: Any, root: Any) -> None:
        self._h5py, self._root, self._size = h5py, root, 0

    def read(self, node: Any) -> Any:
        self._spend(1024)  # so that references in a circle come to an end
        kind = np.bytes_(node.attrs.get("MATLAB_class", b"")).decode()
        if "MATLAB_object_decode" in node.attrs or node.attrs.get("MATLAB_empty"):
            return None
        if isinstance(node, self._h5py.Group):
            return self._sparse(node) if "MATLAB_sparse" in node.attrs else self._struct(node)
        if self._h5py.check_ref_dtype(node.dtype):
            return [self.read(self._root[reference]) for reference in self._array(node).ravel()]
        array = self._array(node).T
        if array.dtype.names:
            return array["real"] + 1j * array["imag"]
        return "".join(map(chr, array.ravel())) if kind == "char" else array

    def _spend(self, size: int) -> None:
        self._size += size
        check_size(self._size)

    def _array(self, node: Any) -> np.ndarray:
        if node.external or node.is_virtual:
            raise ValueError(f"{node.name} is kept in another file")
        self._spend(node.size * node.dtype.itemsize)
        return np.asarray(node[()])

    def _members(self, group: Any) -> dict[str, Any]:
        """Without MATLAB's own, or links that may lead to other files."""
        own = (name for name in group if isinstance(group.get(name, getlink=True), self._h5py.HardLink))
        return {name: group[name] for name in own if not name.startswith("#")}

    def _struct(self, group: Any) -> Any:
        members = self._members(group)
        fields = {name: self.read(member) for name, member in members.items()}
        # Each field of a struct array is a list of references that has no class.
        if fields and all(isinstance(fields[n], list) and "MATLAB_class" not in m.attrs for n, m in members.items()):
            return tuple(dict(zip(fields, values, strict=True)) for values in zip(*fields.values(), strict=True))
        return fields

    def _sparse(self, group: Any) -> np.ndarray:
        parts = {name: self._array(member) for name, member in self._members(group).items()}
        given = parts.get("data", np.zeros(0)), parts.get("ir", np.zeros(0, int)), parts["jc"]
        matrix = scipy.sparse.csc_array(given, (int(group.attrs["MATLAB_sparse"]), len(parts["jc"]) - 1))
        matrix.check_format()
        return _dense(matrix)
