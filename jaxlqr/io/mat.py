"""A MAT file as plain Python: a struct is a dict, a cell array a list, and a struct array a tuple of dicts.

Objects, such as tables and strings, are left out.
"""

import math
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from jaxlqr._archives import check_size
from jaxlqr.io.extras import library, reading
from jaxlqr.io.mat_sizes import stored_variables
from jaxlqr.io.memory_budget import ARRAY_OVERHEAD, MemoryBudget, Stored

_KIND = "a MAT file"


def read_mat(path: Path, budget: MemoryBudget) -> dict[str, Any]:
    with open(path, "rb") as file:
        with reading(path, _KIND):
            version = scipy.io.matlab.matfile_version(file)[0]
            if version == 0:  # MATLAB 4, which does not compress
                check_size(path.stat().st_size)
            if version < 2:
                names = budget.choose(stored_variables(file)) if version else None
                file.seek(0)
                found = scipy.io.loadmat(file, variable_names=names)
                return {name: _plain(value) for name, value in found.items() if not name.startswith("__")}
        h5py = library("h5py", path, f"{_KIND} of version 7.3")
        with reading(path, _KIND), h5py.File(file) as root:
            return _Hdf5(h5py, root, budget).read(root, "")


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

    def __init__(self, h5py: Any, root: Any, budget: MemoryBudget) -> None:
        self._h5py, self._root, self._budget, self._nodes = h5py, root, budget, 0

    def read(self, node: Any, name: str) -> Any:
        """Read a node and all below it. `name` is that of the variable or the field which holds it."""
        self._nodes += 1
        check_size(self._nodes * ARRAY_OVERHEAD)  # so that links in a circle come to an end
        kind = np.bytes_(node.attrs.get("MATLAB_class", b"")).decode()
        if "MATLAB_object_decode" in node.attrs or node.attrs.get("MATLAB_empty"):
            return None
        if isinstance(node, self._h5py.Group) and "MATLAB_sparse" not in node.attrs:
            return self._struct(node, name)
        # The fields of the structs in a cell are not known until it is read, so a small one is always opened.
        if not self._budget.admits(Stored(name, self._size(node))):
            return None
        if isinstance(node, self._h5py.Group):
            return self._sparse(node)
        if self._h5py.check_ref_dtype(node.dtype):
            return [self.read(self._root[reference], name) for reference in self._array(node).ravel()]
        array = self._array(node).T
        if array.dtype.names:
            return array["real"] + 1j * array["imag"]
        return "".join(map(chr, array.ravel())) if kind == "char" else array

    def _size(self, node: Any) -> int:
        if isinstance(node, self._h5py.Group):
            dense = 8 * int(node.attrs["MATLAB_sparse"]) * node["jc"].size
            return dense + sum(map(self._size, self._members(node).values()))
        each = ARRAY_OVERHEAD if self._h5py.check_ref_dtype(node.dtype) else node.dtype.itemsize
        return max(node.size, math.prod(node.chunks or ())) * each

    def _array(self, node: Any) -> np.ndarray:
        if node.external or node.is_virtual:
            raise ValueError(f"{node.name} is kept in another file")
        return np.asarray(node[()])

    def _members(self, group: Any) -> dict[str, Any]:
        """A group's members, without MATLAB's own, or links that may lead to other files."""
        own = (name for name in group if isinstance(group.get(name, getlink=True), self._h5py.HardLink))
        return {name: group[name] for name in own if not name.startswith("#")}

    def _struct(self, group: Any, name: str) -> Any:
        members = self._members(group)
        fields = dict.fromkeys(members)
        for field in sorted(members, key=lambda field: not self._budget.is_wanted(field)):
            fields[field] = self.read(members[field], name if name == "signals" else field)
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
