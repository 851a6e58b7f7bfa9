"""A MAT file as plain Python: a struct is a dict, a cell array a list, and a struct array a tuple of dicts.

Objects, such as tables and strings, are left out. SciPy allocates whatever a header claims. So in versions 5 to 7 the
headers are first followed as SciPy will, and their claims added up.
"""

import contextlib
import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse

from jaxlqr._archives import ARRAY_LIMIT, check_size
from jaxlqr.io.memory_budget import ARRAY_OVERHEAD, MemoryBudget, StoredVariable
from jaxlqr.io.opening import library, reading

_KIND = "a MAT file"
_COMPRESSED = 15  # a type of data element
_CELL, _STRUCT, _OBJECT, _TEXT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17  # classes of array
_COMPLEX = 0x800  # a flag
_PIECE = 2**20  # bytes that are unpacked at once


def read_mat(path: Path, budget: MemoryBudget) -> dict[str, Any]:
    with open(path, "rb") as file:
        with reading(path, _KIND):
            version = scipy.io.matlab.matfile_version(file)[0]
            if version == 0:  # MATLAB 4, which does not compress
                check_size(path.stat().st_size)
            if version < 2:
                names = budget.choose(_stored_variables(file)) if version else None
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
        if not self._budget.admits(StoredVariable(name, self._size(node))):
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


class _VariableBytes:
    """A variable's bytes. What is skipped is unpacked only if something is read after it."""

    def __init__(self, file: IO[bytes], compressed: bool) -> None:
        self._file, self._unpacker = file, zlib.decompressobj() if compressed else None
        self._piece, self._place = b"", 0

    def skip(self, count: int) -> None:
        self._place += count

    def read(self, count: int) -> bytes:
        while self._place + count > len(self._piece):
            passed = min(self._place, len(self._piece))
            self._piece, self._place = self._piece[passed:] + self._more(), self._place - passed
        self._place += count
        return self._piece[self._place - count : self._place]

    def _more(self) -> bytes:
        packed = (self._unpacker and self._unpacker.unconsumed_tail) or self._file.read(2**14)
        piece = self._unpacker.decompress(packed, _PIECE) if self._unpacker else packed
        if not piece and (not packed or (self._unpacker and self._unpacker.eof)):
            raise ValueError("it claims more data than it holds")
        return piece


class _Measure:
    """Adds up the size of one variable. OverflowError ends it once the limit is passed."""

    def __init__(self, stream: _VariableBytes, order: str) -> None:
        self._stream, self._order = stream, order
        self.name: str | None = None
        self.size = ARRAY_OVERHEAD
        self.fields: set[str] = set()

    def array(self) -> None:
        if not self._integers(self._stream.read(8))[1]:
            return
        flags = self._integers(self._stream.read(16))[2]
        kind = flags & 0xFF
        count = 1 if kind == _OPAQUE else math.prod(self._integers(self._element()))
        name = self._element().decode("latin-1")
        self.name = name if self.name is None else self.name
        if kind in (_STRUCT, _OBJECT):
            self._pass(kind == _OBJECT)  # the class's name
            (length,), names = self._integers(self._element()), self._element().decode("latin-1")
            fields = [names[start : start + length].partition("\0")[0] for start in range(0, len(names), length or 1)]
            self.fields.update(fields)
            self._add(count * ARRAY_OVERHEAD * (not fields))
            self._arrays(count * len(fields))
        elif kind in (_CELL, _FUNCTION, _OPAQUE):
            self._pass(2 * (kind == _OPAQUE))  # the names of its system and its class
            self._arrays(count if kind == _CELL else 1)
        else:
            self._add(count * {_TEXT: 4, _SPARSE: 8}.get(kind, 0))  # these grow as they are read
            self._pass((3 if kind == _SPARSE else 1) + bool(flags & _COMPLEX))

    def _arrays(self, count: int) -> None:
        self._add(count * ARRAY_OVERHEAD)
        for _ in range(count):
            self.array()

    def _add(self, size: int) -> None:
        self.size += size
        if self.size > ARRAY_LIMIT:
            raise OverflowError

    def _integers(self, data: bytes) -> tuple[int, ...]:
        return struct.unpack(f"{self._order}{len(data) // 4}I", data)

    def _tag(self) -> tuple[int, int]:
        """The bytes of the data that follow, and of their padding. Up to four bytes fit within the tag."""
        if small := self._integers(self._stream.read(4))[0] >> 16:
            return small, 4 - small
        (size,) = self._integers(self._stream.read(4))
        return size, -size % 8

    def _element(self) -> bytes:
        size, padding = self._tag()
        if size > _PIECE:
            raise ValueError("a variable's header is damaged")
        data = self._stream.read(size)
        self._stream.skip(padding)
        return data

    def _pass(self, elements: int) -> None:
        for _ in range(elements):
            size, padding = self._tag()
            self._add(size)
            self._stream.skip(size + padding)


def _stored_variables(file: IO[bytes]) -> Iterator[StoredVariable]:
    """The name and size of each variable, without MATLAB's objects, which are not read."""
    file.seek(126)
    order = "<" if file.read(2) == b"IM" else ">"
    while len(tag := file.read(8)) == 8:
        kind, size = struct.unpack(f"{order}II", tag)
        start = file.tell()
        file.seek(start if kind == _COMPRESSED else start - 8)
        measure = _Measure(_VariableBytes(file, kind == _COMPRESSED), order)
        with contextlib.suppress(OverflowError):
            measure.array()
        if measure.name:
            yield StoredVariable(measure.name, measure.size, frozenset(measure.fields))
        file.seek(start + size)
