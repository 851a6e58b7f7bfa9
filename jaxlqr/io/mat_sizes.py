"""How much memory each variable of a MAT file of version 5 to 7 would take, found without allocating it.

SciPy allocates whatever a header claims. So this follows the headers as SciPy will, and adds up their claims.
"""

import contextlib
import math
import struct
import zlib
from collections.abc import Iterator
from typing import IO

from jaxlqr._archives import ARRAY_LIMIT
from jaxlqr.io.memory_budget import ARRAY_OVERHEAD, Stored

_COMPRESSED = 15  # a type of data element
_CELL, _STRUCT, _OBJECT, _TEXT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17  # classes of array
_COMPLEX = 0x800  # a flag
_PIECE = 2**20  # bytes that are unpacked at once


class _Stream:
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

    def __init__(self, stream: _Stream, order: str) -> None:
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


def stored_variables(file: IO[bytes]) -> Iterator[Stored]:
    """The name and size of each variable, without MATLAB's objects, which are not read."""
    file.seek(126)
    order = "<" if file.read(2) == b"IM" else ">"
    while len(tag := file.read(8)) == 8:
        kind, size = struct.unpack(f"{order}II", tag)
        start = file.tell()
        file.seek(start if kind == _COMPRESSED else start - 8)
        measure = _Measure(_Stream(file, kind == _COMPRESSED), order)
        with contextlib.suppress(OverflowError):
            measure.array()
        if measure.name:
            yield Stored(measure.name, measure.size, frozenset(measure.fields))
        file.seek(start + size)
