"""A log's samples from the rows of delimited text. pandas parses plain rows, and all else is looked at line by line."""

import io
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxlqr.io import text
from jaxlqr.io.logs.columns import Wanted
from jaxlqr.io.logs.header import PREAMBLE, Header, find_header, uncommented
from jaxlqr.io.logs.samples import GLANCE, Samples
from jaxlqr.io.logs.table import LogTable, is_vector, samples_of, selected_rows

_NUMBER = re.compile(r"[+-]?\d+([.,]\d+)?([eE][+-]?\d+)? *")
_BLOCK = 5000  # lines that are parsed at once


class _Block(NamedTuple):
    """Some consecutive rows of a table."""

    # Each column's numbers; or its cells with a line for each, which takes far less memory than a list of them.
    columns: list[Any]
    lines: np.ndarray
    breaks: np.ndarray  # whether a blank or comment row comes before each row; and whether the header does

    def only(self, kept: np.ndarray) -> "_Block":
        columns = ["\n".join(itertools.compress(cells.split("\n"), kept)) for cells in self.columns]
        return _Block(columns, self.lines[kept], self.breaks[:, kept])

    def with_marks(self, picked: list[int]) -> Iterator[str]:
        """The cells, row by row, of the columns that might show the decimal mark."""
        unparsed = (self.columns[i] for i in picked if isinstance(self.columns[i], str))
        marked = [cells.split("\n") for cells in unparsed if "." in cells or "," in cells]
        return itertools.chain.from_iterable(zip(*marked, strict=True))


def _parsed(content: str, delimiter: str, **options: Any) -> pd.DataFrame:
    if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):  # whose default may round the last digit wrongly
        options["float_precision"] = "round_trip"
    options |= {"header": None, "skipinitialspace": True, "skip_blank_lines": False, "keep_default_na": False}
    return pd.read_csv(io.BytesIO(content.encode()), sep=delimiter, low_memory=False, **options)


class _Splitter:
    """Splits the lines under a header into rows, a block at a time. It remembers what lay between two blocks."""

    def __init__(self, header: Header, top: list[str | None], where: str) -> None:
        self._header, self._where, self._line = header, where, header.line + 1
        self._begun = self._interrupted = self._restarted = False
        self._words: str | None = None  # the first line of words since the last row; harmless as units or a footer
        # Where the first lines have numbers, a row of cells such as "[0, 1]" gives ranges and is no data.
        cells = (cell for line in top[header.line :] for cell in text.split(line or "", header.delimiter))
        self._takes_vectors = not any(map(text.looks_numeric, cells))

    def block(self, lines: list[Any], decimal: str | None, as_text: bool) -> _Block | None:
        """The rows among the next lines. Until the decimal mark is known, only whole numbers are parsed."""
        first, self._line = self._line, self._line + len(lines)
        is_calm = self._begun and not (self._interrupted or self._restarted or self._words or None in lines)
        if is_calm and (block := self._plain(lines, first, decimal, "" if as_text else "iuf" if decimal else "iu")):
            return block
        if not (found := list(self._rows(lines, first))):
            return None
        rows, numbers, breaks = zip(*found, strict=True)
        columns = ["\n".join(cells) for cells in zip(*rows, strict=True)]
        return _Block(columns, np.array(numbers, np.int32), np.array(breaks).T)

    def _plain(self, lines: list[str], first: int, decimal: str | None, kinds: str) -> _Block | None:
        """What `_rows` would give, but quickly; or None, unless all of these lines are plainly whole rows of data."""
        delimiter, width = self._header.delimiter, len(self._header.names)
        tidied = (line.replace("\t", " ").strip() if '"' in line else " ".join(line.split()) for line in lines)
        content = "\n".join(tidied if delimiter == " " else lines)
        has_comment = any(mark in content for mark in ("#", "%", "//")) and any(map(text.is_comment, lines))
        if has_comment or not content.isascii() or (self._header.text or "\0") in map(str.strip, lines):
            return None
        try:
            table = _parsed(content, delimiter, decimal=decimal or ".", na_values=["", "nan", "NaN"])
        except ValueError:
            return None
        if table.shape != (len(lines), width):  # a row has too many cells, or a quote is not closed
            return None
        numbers = {i: column.to_numpy(float) for i, column in table.items() if column.dtype.kind in kinds}
        numbers = {i: np.where(np.isinf(values), np.nan, values) for i, values in numbers.items()}
        worded = [i for i in range(width) if i not in numbers]
        cells = _parsed(content, delimiter, usecols=worded, dtype=object, na_filter=False) if worded else {}
        cells = {i: column.tolist() for i, column in cells.items()}

        # pandas pads a short row. So count the delimiters, without those that quotes kept within a cell.
        count = content.count(delimiter) - sum("".join(column).count(delimiter) for column in cells.values())
        if count != len(lines) * (width - 1) or (delimiter == " " and "  " in content):
            return None
        numberless: Any = np.isnan([*numbers.values()]).reshape(-1, len(lines)).all(0)
        rows = zip(*cells.values(), strict=True) if numberless.any() else ()
        if sum(any(map(_NUMBER.fullmatch, row)) for row in itertools.compress(rows, numberless)) < numberless.sum():
            return None
        columns = [numbers[i] if i in numbers else "\n".join(map(str.strip, cells[i])) for i in range(width)]
        return _Block(columns, first + np.arange(len(lines), dtype=np.int32), np.zeros((2, len(lines)), bool))

    def _rows(self, lines: list[str | None], first: int) -> Iterator[tuple[list[str], int, tuple[bool, bool]]]:
        """Each row's cells, its line, and whether a blank or comment row or the header comes before it."""
        header, blank = self._header, [""] * len(self._header.names)
        for number, line in enumerate(lines, first):
            if line is None:
                continue
            cells, comment = text.split(line, header.delimiter) if line else [], line and text.is_comment(line)
            commented_row = comment and all(map(text.looks_numeric, uncommented(line, header.delimiter) or [""]))
            if line.strip() == header.text:
                self._restarted = self._begun
            elif not any(cells) or (comment and not commented_row):
                self._interrupted = True
            elif not any(map(self._is_datum, cells)) and not all(map(text.is_missing, cells)):
                self._words = self._words or (f"line {number}: {line[:60]!r}" if self._begun else None)
            elif self._words and not self._restarted:
                raise ValueError(f"{self._where}, {self._words} is not a row of numbers. Remove it.")
            elif any(cells[len(blank) :]):
                raise ValueError(
                    f"{self._where}, line {number}: {len(cells)} cells under {len(blank)} names. Are commas both the "
                    "delimiter and the decimal mark?"
                )
            else:
                lost = commented_row or self._may_have_slipped(cells)
                yield blank if lost else (cells + blank)[: len(blank)], number, (self._interrupted, self._restarted)
                self._begun, self._interrupted, self._restarted, self._words = True, False, False, None

    def _is_datum(self, cell: str) -> bool:
        return text.looks_numeric(cell) or (self._takes_vectors and is_vector(cell) and any(map(str.isdigit, cell)))

    def _may_have_slipped(self, cells: list[str]) -> bool:
        """In a short row the cells may not stand under their names, unless all that is absent is the closing inputs."""
        states, inputs, time = self._header.columns
        absent = set(range(len(cells), len(self._header.names))) & {*states, *inputs, time}
        return bool(absent) and absent != set(inputs)


def _cells(blocks: list[_Block], index: int, decimal: str = ".") -> Iterator[str]:
    for part in (block.columns[index] for block in blocks):
        if isinstance(part, str):
            yield from part.split("\n")
        else:
            yield from (np.format_float_positional(number, trim="-").replace(".", decimal) for number in part)


def _column(blocks: list[_Block], index: int, decimal: str) -> pd.Series:
    """Its numbers; or its cells, if one is no number."""
    parts = [block.columns[index] for block in blocks]
    for i, part in enumerate(parts):
        if isinstance(part, str):
            parts[i], wrong = text.parse_numbers(part.split("\n"), decimal)
            if wrong.any():
                return pd.Series(_cells(blocks, index, decimal), dtype=object)
    return pd.Series(np.concatenate(parts), copy=False)


def read_delimited(lines: Iterable[str], wanted: Wanted, decimal: str | None, where: str) -> Samples:
    rest = text.join_quoted(lines)
    header = find_header(top := list(itertools.islice(rest, PREAMBLE)), wanted, where)
    rest, splitter = itertools.chain(top[header.line :], rest), _Splitter(header, top, where)
    blocks, columns, picked = [], header.columns, header.columns.states + header.columns.inputs
    while part := list(itertools.islice(rest, _BLOCK)):
        # Rows that are not selected have no say in the decimal mark, so with `select` all cells stay text for now.
        if block := splitter.block(part, decimal, as_text=bool(wanted.select)):
            blocks.append(block)
            decimal = decimal or (None if wanted.select else text.certain_mark(block.with_marks(picked)))
    if not blocks:
        raise ValueError(f"{where} has no rows of numbers under its header on line {header.line}.")
    if wanted.select:
        kept = selected_rows(wanted.select, header.names, lambda index: list(_cells(blocks, index)), where)
        parts = np.split(kept, np.cumsum([len(block.lines) for block in blocks])[:-1])
        blocks = [block.only(part) for block, part in zip(blocks, parts, strict=True) if part.any()]
    marked = (cell for block in blocks for cell in block.with_marks(picked))
    mark = decimal or text.decimal_mark(marked, header.delimiter, where)

    def glance(index: int) -> pd.Series:
        return pd.Series(itertools.islice(_cells(blocks, index, mark), GLANCE), dtype=object)

    place = np.concatenate([block.lines for block in blocks])
    table = LogTable(header.names, lambda index: _column(blocks, index, mark), glance, place, "line")
    is_numbered = 0 not in picked and not header.names[0] and all(map(str.isdecimal, glance(0)))
    if is_numbered and columns.time is None and wanted.time is None and table.column(0).dtype == float:
        columns = columns._replace(time=0)  # the unnamed row numbers of pandas and R
    interrupted, restarted = map(np.flatnonzero, np.hstack([block.breaks for block in blocks]))
    return samples_of(table, columns, wanted, mark, where)._replace(interrupted=interrupted, restarted=restarted)
