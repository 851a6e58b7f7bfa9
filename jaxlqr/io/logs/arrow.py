"""Parquet and Feather files. Each column is read only when it is needed, and its size is judged first."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from jaxlqr._archives import ARRAY_LIMIT, check_size
from jaxlqr.io.logs.samples import GLANCE
from jaxlqr.io.logs.table import LogTable
from jaxlqr.io.memory_budget import check_rows
from jaxlqr.io.opening import first_bytes, library, reading

_SPARE = 2**26  # bytes that are unpacked to glance at a column of text
_LONGEST_CELL = 200  # letters in a number, a time or a label
_PACKED = (0x184D2204, 0xFD2FB528)  # the first four bytes of what LZ4 and Zstandard write


class _ArrowFile:
    """What the two formats share."""

    kind: str
    schema: Any
    rows: int
    pieces: Any  # of a column's index and a size: Arrow arrays, of about that many rows if the format allows
    stored_size: Any  # of a column of text: at least the bytes that are unpacked to read it

    def __init__(self, path: Path, file: IO[bytes], module: str) -> None:
        self.reader = library(module, path, self.kind)
        self.arrow, self.compute = (library(name, path, self.kind) for name in ("pyarrow", "pyarrow.compute"))
        self.path, self._file, self._spent = path, file, 0

    @classmethod
    def open(cls, path: Path) -> IO[bytes]:
        """Arrow's own kind of file. With Python's, its threads would call into Python even after a read has ended."""
        return library("pyarrow", path, cls.kind).OSFile(os.fsencode(path))

    def is_text(self, index: int) -> bool:
        return not self.arrow.types.is_primitive(kind := self.schema[index].type) and not hasattr(kind, "precision")

    def as_table(self) -> LogTable:
        """Its columns, and the index that pandas stored as columns or noted as a range."""
        check_rows(self.rows, str(self.path))
        if not self.rows:
            raise ValueError(f"{self.path} is empty.")
        with reading(self.path, self.kind):
            about = self.schema.pandas_metadata or {}
        names, levels = list(self.schema.names), about.get("index_columns", [])
        unnamed = levels == ["__index_level_0__"] and names[-1] == levels[0]
        span = next((level for level in levels if isinstance(level, dict) and level["name"] is not None), None)

        def read(index: int, glance: bool = False) -> Any:
            if span and index == len(self.schema):
                return pd.Series(span["start"] + span["step"] * np.arange(self.rows))
            # A column that was not asked for may be of a type that cannot be read, and then does no harm.
            with contextlib.suppress(Exception) if glance else reading(self.path, self.kind):
                return self._column(index, glance)

        names = [*names[: len(names) - unnamed], *([str(span["name"])] if span else [])]
        numbered = any(level["pandas_type"].startswith("int") for level in about.get("column_indexes", []))
        place = np.arange(1, self.rows + 1)
        return LogTable(names, read, lambda index: read(index, glance=True), place, "row", unnamed, numbered)

    def _column(self, index: int, glance: bool) -> Any:
        """The whole column, which counts toward the limit; or at a glance only its first rows."""
        field, is_text, pieces = self.schema[index], self.is_text(index), []
        if field.type.num_fields:
            raise ValueError(f"its column {field.name!r} holds lists or records. Load it with pandas, and pass that")
        stored = self.stored_size(index) if is_text else 0
        if glance and stored > ARRAY_LIMIT / 4:
            return None
        self._spend(0 if glance else 8 * self.rows + stored)
        has_letters = is_text and any(word in str(field.type) for word in ("string", "binary"))
        for piece in self.pieces(index, GLANCE if glance else 2**16):
            if has_letters and self._longest(piece) > _LONGEST_CELL:
                raise ValueError(f"its column {field.name!r} has a cell beyond the limit, {_LONGEST_CELL} letters")
            self._spend(piece.nbytes if is_text and not glance and not hasattr(piece, "dictionary") else 0)
            pieces.append(piece[: 16 * GLANCE] if glance else piece)
            if glance and sum(map(len, pieces)) >= GLANCE:
                break
        return self.arrow.chunked_array(pieces).to_pandas()

    def _longest(self, piece: Any) -> int:
        cells = getattr(piece, "dictionary", piece).cast(self.arrow.large_binary())
        return self.compute.max(self.compute.binary_length(cells)).as_py() or 0

    def _spend(self, size: int) -> None:
        self._spent += size
        check_size(self._spent)


class Parquet(_ArrowFile):
    kind, suffixes, signature = "a Parquet file", (".parquet", ".pq"), b"PAR1\x15"

    def __init__(self, path: Path, file: IO[bytes]) -> None:
        super().__init__(path, file, "pyarrow.parquet")
        with reading(path, self.kind):
            self._table = self.reader.ParquetFile(file)
            self.schema, about = self._table.schema_arrow, self._table.metadata
            self._groups = [about.row_group(i) for i in range(about.num_row_groups)]
            self.rows = sum(group.num_rows for group in self._groups)
            self._leaves = {about.schema.column(i).path: i for i in range(about.num_columns)}

    def _chunks(self, index: int) -> list[Any]:
        return [group.column(self._leaves[self.schema[index].name]) for group in self._groups]

    def stored_size(self, index: int) -> int:
        return sum(chunk.total_uncompressed_size for chunk in self._chunks(index))

    def pieces(self, index: int, size: int) -> Iterator[Any]:
        """Text that is stored once for many rows must not be written out for each before its length is known."""
        name, table, chunks = self.schema[index].name, self._table, self._chunks(index)
        check_size(largest := max(chunk.total_uncompressed_size for chunk in chunks))
        if self.is_text(index):
            if chunks[0].physical_type != "BYTE_ARRAY" or any("DELTA" in str(chunk.encodings) for chunk in chunks):
                size = min(size, 1 + _SPARE // (1 + largest))
            else:
                table = self.reader.ParquetFile(self._file, metadata=table.metadata, read_dictionary=[name])
        return (batch.column(0) for batch in table.iter_batches(size, columns=[name], use_threads=False))


class Feather(_ArrowFile):
    kind, suffixes, signature = "a Feather file", (".feather", ".arrow"), b"ARROW1\0\0"

    def __init__(self, path: Path, file: IO[bytes]) -> None:
        super().__init__(path, file, "pyarrow.ipc")
        datasets = library("pyarrow.dataset", path, self.kind)
        with reading(path, self.kind):
            if first_bytes(path, 4) == b"FEA1":
                raise ValueError("it has the format of before 2020. Load it and save it again")
            fragment = datasets.IpcFileFormat().make_fragment(file)
            self.schema, unpacked = fragment.physical_schema, _unpacked_size(path)
            if any(hasattr(field.type, "index_type") for field in self.schema):  # these are read with any column
                check_size(unpacked, 4 * ARRAY_LIMIT)
            self.rows = fragment.count_rows()
            numbers = sum(field.type.bit_width for i, field in enumerate(self.schema) if not self.is_text(i))
            self._text = max(unpacked - self.rows * numbers // 8, 0)
            check_size(self._text)

    def stored_size(self, index: int) -> int:
        return self._text // sum(map(self.is_text, range(len(self.schema))))

    def pieces(self, index: int, size: int) -> Iterator[Any]:
        options = self.reader.IpcReadOptions(included_fields=[index], use_threads=False)
        batches = self.reader.open_file(self._file, options=options)
        return (batches.get_batch(i).column(0) for i in range(batches.num_record_batches))


def _unpacked_size(path: Path) -> int:
    """A Feather file's size once it is unpacked.

    Arrow tells that only by unpacking. But each packed buffer begins with its size, at a multiple of 8 bytes.
    """
    total, words = 0, np.memmap(path, "<u8", "r", shape=path.stat().st_size // 8)
    for start in range(0, len(words), 2**20):
        part = words[start : start + 2**20 + 1]
        sizes = part[:-1][np.isin(part[1:] & 0xFFFFFFFF, _PACKED)]
        total += int(sizes[sizes < 2**44].sum())  # any other is a number that happens to stand before those bytes
    return max(total, path.stat().st_size)
