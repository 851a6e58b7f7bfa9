"""A log's samples from the lines of a delimited table."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from jaxlqr.io import text
from jaxlqr.io.logs.cells import Block, Splitter
from jaxlqr.io.logs.clocks import TimeColumn, behaves_as_clock, choose_clock, read_clock
from jaxlqr.io.logs.columns import Wanted
from jaxlqr.io.logs.header import Header, find_header
from jaxlqr.io.logs.samples import GLANCE, Samples
from jaxlqr.io.logs.selection import selected_rows


def _cells(blocks: list[Block], column: int, count: int | None = None) -> list[str]:
    return list(itertools.islice(itertools.chain.from_iterable(block.cells(column) for block in blocks), count))


def _selected(blocks: list[Block], header: Header, wanted: Wanted, where: str) -> list[Block]:
    kept = selected_rows(wanted.select, header.names, lambda column: _cells(blocks, column), where)
    parts = np.split(kept, np.cumsum([len(block.lines) for block in blocks])[:-1])
    return [block.only(part) for block, part in zip(blocks, parts, strict=True) if part.any()]


def _with_marks(blocks: list[Block], picked: list[int]) -> Iterator[str]:
    """The cells, row by row, of the columns that might show the decimal mark."""
    for block in blocks:
        columns = [block.cells(i) for i in picked if "." in block.columns[i] or "," in block.columns[i]]
        yield from itertools.chain.from_iterable(zip(*columns, strict=True))


def _values(block: Block, header: Header, picked: list[int], decimal: str, where: str) -> np.ndarray:
    values, wrong = zip(*(text.parse_numbers(block.cells(i), decimal) for i in picked), strict=True)
    if np.any(wrong):
        row, which = np.argwhere(np.transpose(wrong))[0]
        raise ValueError(
            f"{where}, line {block.lines[row]}: {block.cells(picked[which])[row][:40]!r} under "
            f"{header.names[picked[which]]!r} is not a number with the decimal mark {decimal!r}."
        )
    return np.column_stack(values)


def _clock(blocks: list[Block], header: Header, wanted: Wanted, decimal: str, where: str) -> TimeColumn | None:
    def column(index: int, count: int | None = None) -> TimeColumn:
        cells = _cells(blocks, index, count)
        # States and inputs that are whole numbers do not show the decimal mark.
        marks = (decimal, ",")[: 1 + (decimal != "," and any("," in cell for cell in cells))]
        readings = (read_clock(header.names[index], cells, mark) for mark in marks)
        return min(readings, key=lambda clock: np.isnan(clock.times).sum())

    index, named = header.columns.time, None
    if index is not None:
        named = column(index)
        if (unknown := np.flatnonzero(np.isnan(named.times))).size:
            cells, lines = _cells(blocks, index), np.concatenate([block.lines for block in blocks])
            for row in (row for row in unknown if not text.is_missing(cells[row])):
                raise ValueError(f"{where}, line {lines[row]}: {cells[row]!r} is not a time. Correct it, or empty it.")
    if wanted.time is not None:
        return named
    spare = header.columns.others(len(header.names))
    if not named and 0 in spare and not header.names[0] and all(map(str.isdecimal, _cells(blocks, 0))):
        named = column(0)  # the unnamed row numbers of pandas and R
    return choose_clock(named, (column(i) for i in spare if behaves_as_clock(column(i, GLANCE))))


def read_table(lines: Sequence[str], wanted: Wanted, decimal: str | None, where: str) -> Samples:
    joined = tuple(text.join_quoted(lines))
    header = find_header(joined, wanted, where)
    if not (blocks := list(Splitter(header, where).blocks(joined))):
        raise ValueError(f"{where} has no rows of numbers under its header on line {header.line}.")
    if wanted.select:
        blocks = _selected(blocks, header, wanted, where)
    picked = header.columns.states + header.columns.inputs
    decimal = decimal or text.decimal_mark(_with_marks(blocks, picked), header.delimiter, where)
    values = np.vstack([_values(block, header, picked, decimal, where) for block in blocks])
    if (empty := np.isnan(values).all(0)).any():
        raise ValueError(f"{where}: the column {header.names[picked[empty.argmax()]]!r} has no values.")

    def others() -> Iterator[tuple[str, list[str]]]:
        return ((header.names[i], _cells(blocks, i, GLANCE)) for i in header.columns.others(len(header.names)))

    states, inputs = np.split(values, [len(header.columns.states)], axis=1)
    _, *parts = zip(*blocks, strict=True)
    clock = _clock(blocks, header, wanted, decimal, where)
    place, interrupted, restarted = map(np.concatenate, parts)
    return Samples(states, inputs, [header.names[i] for i in picked], clock, others, place, interrupted, restarted)
