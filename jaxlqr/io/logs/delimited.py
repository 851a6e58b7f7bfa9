"""A log's table from lines of delimited text."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from jaxlqr.io import text
from jaxlqr.io.logs.cells import Block, Splitter
from jaxlqr.io.logs.columns import Wanted
from jaxlqr.io.logs.header import PREAMBLE, find_header
from jaxlqr.io.logs.samples import GLANCE, Samples
from jaxlqr.io.logs.selection import selected_rows
from jaxlqr.io.logs.table import Table, samples_of

_BLOCK = 5000  # lines that are parsed at once


class _Body:
    """The rows under a header. Each column's numbers grow in one buffer, so that they need not be copied again."""

    def __init__(self, width: int) -> None:
        self.blocks: list[Block] = []
        self._buffers = [bytearray() for _ in range(width)]

    def add(self, block: Block) -> None:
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
    rest, splitter = itertools.chain(top[header.line :], rest), Splitter(header, top, where)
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
