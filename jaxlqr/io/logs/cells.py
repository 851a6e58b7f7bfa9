"""Splits the lines under a table's header into cells, and tells rows of data from all else."""

import csv
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxlqr.io import text
from jaxlqr.io.logs.header import Header, uncommented

_BLOCK = 2000  # lines that are split at once
_PLAIN_NUMBER = re.compile(r"[+-]?\d+([.,]\d+)?([eE][+-]?\d+)? *")


class Block(NamedTuple):
    """Some consecutive rows of a table."""

    columns: list[str]  # each with a line for each row, which takes far less memory than a list of cells
    lines: np.ndarray
    interrupted: np.ndarray
    restarted: np.ndarray

    @classmethod
    def of(cls, rows: Sequence[Sequence[str]], lines: Sequence[int], breaks: Sequence[tuple[bool, bool]]) -> "Block":
        columns = ["\n".join(cells) for cells in zip(*rows, strict=True)]
        return cls(columns, np.array(lines), *np.array(breaks).T)

    def cells(self, column: int) -> list[str]:
        return self.columns[column].split("\n")

    def only(self, kept: np.ndarray) -> "Block":
        columns = ["\n".join(itertools.compress(self.cells(i), kept)) for i in range(len(self.columns))]
        return Block(columns, self.lines[kept], self.interrupted[kept], self.restarted[kept])


def _aligned(cells: list[str], header: Header) -> bool:
    """Whether a row's cells stand under their names.

    In a short row they may have slipped, unless all that is absent is the closing inputs.
    """
    states, inputs, time = header.columns
    absent = set(range(len(cells), len(header.names))) & {*states, *inputs, time}
    return not absent or absent == set(inputs)


class Splitter:
    def __init__(self, header: Header, where: str) -> None:
        self._header, self._where = header, where
        self._begun = self._interrupted = self._restarted = False
        self._words: str | None = None  # the first line of words since the last row; harmless as units or a footer

    def blocks(self, lines: Sequence[str | None]) -> Iterator[Block]:
        for start in range(self._header.line, len(lines), _BLOCK):
            part = lines[start : start + _BLOCK]
            if block := self._plain(part, start + 1):
                yield block
            elif rows := list(self._rows(part, start + 1)):
                yield Block.of(*zip(*rows, strict=True))

    def _plain(self, lines: Sequence[str | None], first: int) -> Block | None:
        """What `_rows` would give, but quickly; or None, unless all of these lines are plainly whole rows of data."""
        if not self._begun or self._interrupted or self._restarted or self._words or None in lines:
            return None
        given, delimiter = [line or "" for line in lines], self._header.delimiter
        joined = "\n".join(given)
        has_comment = any(mark in joined for mark in ("#", "%", "//")) and any(map(text.is_comment, given))
        if has_comment or not joined.isascii() or (self._header.text or "\0") in joined:
            return None
        if delimiter == " ":
            given = [line.replace("\t", " ").strip() for line in given]
        try:
            rows = list(csv.reader(given, delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            return None
        if len(rows) != len(given) or set(map(len, rows)) != {len(self._header.names)}:
            return None
        if not all(any(map(_PLAIN_NUMBER.fullmatch, cells)) for cells in rows):
            return None
        never = np.zeros(len(rows), bool)
        columns = ["\n".join(map(str.strip, cells)) for cells in zip(*rows, strict=True)]
        return Block(columns, first + np.arange(len(rows)), never, never)

    def _rows(self, lines: Sequence[str | None], first: int) -> Iterator[tuple[list[str], int, tuple[bool, bool]]]:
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
            elif not any(map(text.looks_numeric, cells)) and not all(map(text.is_missing, cells)):
                self._words = self._words or (f"line {number}: {line[:60]!r}" if self._begun else None)
            elif self._words and not self._restarted:
                raise ValueError(f"{self._where}, {self._words} is not a row of numbers. Remove it.")
            elif any(cells[len(blank) :]):
                raise ValueError(
                    f"{self._where}, line {number}: {len(cells)} cells under {len(blank)} names. Are commas both the "
                    "delimiter and the decimal mark?"
                )
            else:
                lost = commented_row or not _aligned(cells, header)
                yield blank if lost else (cells + blank)[: len(blank)], number, (self._interrupted, self._restarted)
                self._begun, self._interrupted, self._restarted, self._words = True, False, False, None
