"""A log's table from lines of delimited text. pandas parses plain rows, and all else is looked at line by line."""

import io
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxlqr.io import text
from jaxlqr.io.logs.columns import Wanted
from jaxlqr.io.logs.header import PREAMBLE, Header, find_header, uncommented
from jaxlqr.io.logs.samples import GLANCE, Samples
from jaxlqr.io.logs.table import Table, is_vector, samples_of, selected_rows

_NUMBER = re.compile(r"[+-]?\d+([.,]\d+)?([eE][+-]?\d+)? *")
_BLOCK = 5000  # lines that are parsed at once


class _Block(NamedTuple):
    """Some consecutive rows of a table. Each column is among the numbers or among the texts."""

    numbers: dict[int, np.ndarray]
    texts: dict[int, str]  # each with a line for each row, which takes far less memory than a list of cells
    lines: np.ndarray
    breaks: np.ndarray  # whether a blank or comment row comes before each row; and whether the header does

    def only(self, kept: np.ndarray) -> "_Block":
        texts = {i: "\n".join(itertools.compress(cells.split("\n"), kept)) for i, cells in self.texts.items()}
        return _Block({}, texts, self.lines[kept], self.breaks[:, kept])

    def with_marks(self, picked: list[int]) -> Iterator[str]:
        """The cells, row by row, of the columns that might show the decimal mark."""
        marked = [cells.split("\n") for i in picked if "." in (cells := self.texts.get(i, "")) or "," in cells]
        return itertools.chain.from_iterable(zip(*marked, strict=True))


def _parsed(content: str, delimiter: str, **options: Any) -> Any:
    import pandas as pd

    if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):  # whose default may round the last digit wrongly
        options["float_precision"] = "round_trip"
    options |= {"header": None, "skipinitialspace": True, "skip_blank_lines": False, "keep_default_na": False}
    return pd.read_csv(io.BytesIO(content.encode()), sep=delimiter, low_memory=False, **options)


class _Splitter:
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
        texts = dict(enumerate(map("\n".join, zip(*rows, strict=True))))
        return _Block({}, texts, np.array(numbers, np.int32), np.array(breaks).T)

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
        texts = {i: "\n".join(map(str.strip, column)) for i, column in cells.items()}

        # pandas pads a short row. So count the delimiters, without those that quotes kept within a cell.
        count = content.count(delimiter) - sum("".join(column).count(delimiter) for column in cells.values())
        if count != len(lines) * (width - 1) or (delimiter == " " and "  " in content):
            return None
        numberless: Any = np.isnan([*numbers.values()]).reshape(-1, len(lines)).all(0)
        rows = zip(*cells.values(), strict=True) if numberless.any() else ()
        if sum(any(map(_NUMBER.fullmatch, row)) for row in itertools.compress(rows, numberless)) < numberless.sum():
            return None
        return _Block(numbers, texts, first + np.arange(len(lines), dtype=np.int32), np.zeros((2, len(lines)), bool))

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


class _Body:
    """The rows under a header. Each column's numbers grow in one buffer, so that they need not be copied again."""

    def __init__(self, width: int) -> None:
        self.blocks: list[_Block] = []
        self._buffers = [bytearray() for _ in range(width)]

    def add(self, block: _Block) -> None:
        for index, buffer in enumerate(self._buffers):
            buffer += block.numbers.pop(index).tobytes() if index in block.numbers else bytes(8 * len(block.lines))
        self.blocks.append(block)

    def _pieces(self, index: int) -> Iterator[tuple[str | None, np.ndarray]]:
        """Each block's part of a column: its cells, unless they are parsed, and the place of their numbers."""
        ends = np.cumsum([len(block.lines) for block in self.blocks])
        parts = np.split(np.frombuffer(self._buffers[index]), ends)
        return zip((block.texts.get(index) for block in self.blocks), parts, strict=False)

    def cells(self, index: int, decimal: str = ".") -> Iterator[str]:
        for cells, numbers in self._pieces(index):
            written = (np.format_float_positional(number, trim="-").replace(".", decimal) for number in numbers)
            yield from written if cells is None else cells.split("\n")

    def column(self, index: int, decimal: str) -> np.ndarray | list[str]:
        """Its numbers; or its cells, if one is no number."""
        for cells, numbers in self._pieces(index):
            if cells is not None:
                numbers[:], wrong = text.parse_numbers(cells.split("\n"), decimal)
                if wrong.any():
                    return list(self.cells(index, decimal))
        return np.frombuffer(self._buffers[index], count=sum(len(block.lines) for block in self.blocks))


def read_delimited(lines: Iterable[str], wanted: Wanted, decimal: str | None, where: str) -> Samples:
    rest = text.join_quoted(lines)
    header = find_header(top := list(itertools.islice(rest, PREAMBLE)), wanted, where)
    rest, splitter = itertools.chain(top[header.line :], rest), _Splitter(header, top, where)
    body, columns, picked = _Body(len(header.names)), header.columns, header.columns.states + header.columns.inputs
    while part := list(itertools.islice(rest, _BLOCK)):
        # Rows that are not selected have no say in the decimal mark, so with `select` all cells stay text for now.
        if block := splitter.block(part, decimal, as_text=bool(wanted.select)):
            body.add(block)
            decimal = decimal or (None if wanted.select else text.certain_mark(block.with_marks(picked)))
    if not body.blocks:
        raise ValueError(f"{where} has no rows of numbers under its header on line {header.line}.")
    if wanted.select:
        kept = selected_rows(wanted.select, header.names, lambda index: list(body.cells(index)), where)
        parts = np.split(kept, np.cumsum([len(block.lines) for block in body.blocks])[:-1])
        body.blocks = [block.only(part) for block, part in zip(body.blocks, parts, strict=True) if part.any()]
    marked = (cell for block in body.blocks for cell in block.with_marks(picked))
    mark = decimal or text.decimal_mark(marked, header.delimiter, where)

    glances = {i: list(itertools.islice(body.cells(i, mark), GLANCE)) for i in columns.others(len(header.names))}
    is_numbered = 0 in glances and not header.names[0] and all(map(str.isdecimal, glances[0]))
    if is_numbered and columns.time is None and wanted.time is None and isinstance(body.column(0, mark), np.ndarray):
        columns = columns._replace(time=0)  # the unnamed row numbers of pandas and R
    _, _, place, breaks = zip(*body.blocks, strict=True)
    table = Table(header.names, lambda index: body.column(index, mark), glances.get, is_text=True)
    samples = samples_of(table, columns, wanted, mark, where, np.hstack(place))
    interrupted, restarted = np.hstack(breaks)
    return samples._replace(interrupted=interrupted, restarted=restarted)
