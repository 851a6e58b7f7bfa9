"""Text files as spreadsheets and instruments save them: encodings, delimiters and numbers."""

import contextlib
import csv
import io
import itertools
import re
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import chardet
import numpy as np

from jaxlqr.io.memory_budget import check_rows

TEXT_LIMIT = 2**28  # bytes
DELIMITERS = ("\t", ";", ",", "|", " ")
_LONGEST_NOTE = 200  # lines
_ERROR = r"#(N/?A|NV|[A-Z/0]+[!?]|#{3,})"  # what a spreadsheet puts in a cell that it cannot compute or fit
_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_EVIDENCE = 2**26  # bytes from which the encoding is told
_PADDING = "\0\x1a"  # which loggers and DOS leave at a file's end
_MISSING = {"", "-", "--", "?", "na", "n/a", "nan", "-nan", "null", "none", "inf", "-inf", "+inf"}
_TRUTHS = dict.fromkeys(("true", "on", "yes", "wahr", "vrai"), 1.0)
_TRUTHS |= dict.fromkeys(("false", "off", "no", "falsch", "faux"), 0.0)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([ed][+-]?\d+)?", re.ASCII)
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{mark} '\u2019]\d{{3}})+([^\d{mark}].*)?") for mark in ".,"}
_FULL_WIDTH = {chr(0xFEE0 + ord(plain)): plain for plain in "+-.0123456789"}
_SPACES = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u200b": "", **_FULL_WIDTH})


def read_text(path: Path, encoding: str | None = None, limit: int = TEXT_LIMIT, warn: bool = False) -> str:
    """Read a text file, with plain newlines. `warn` reports Windows-1252, for a file whose words reach the results."""
    return "".join(_pieces(path, encoding, limit, warn))


def read_lines(path: Path, encoding: str | None = None, limit: int = TEXT_LIMIT) -> Iterator[str]:
    pieces = _pieces(path, encoding, limit, False)
    return itertools.chain.from_iterable(piece.removesuffix("\n").split("\n") for piece in pieces)


def _pieces(path: Path, encoding: str | None, limit: int, warn: bool) -> Iterator[str]:
    """The text, some whole lines at a time, so that a long log is never held as text."""
    with open(path, "rb") as file:
        raw = b"" if (size := path.stat().st_size) > limit else file.read((size or limit) + 1)  # a pipe has no size
        if max(len(raw), size) > limit:
            raise ValueError(f"{path} is larger than the limit for such a file, {limit >> 20:,} MiB.")
        if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
            raise ValueError(f"{path} is a workbook or an archive, not text. Unpack it, or save it as CSV.")
        check_rows(raw.count(b"\n") or raw.count(b"\r"), str(path))
        length = len(raw[:_EVIDENCE].rstrip(_PADDING.encode())) or 1
        found = (chardet.detect(raw, max_bytes=length, include_encodings=_ENCODINGS)["encoding"] or "ascii").lower()
        wide = found.startswith(("utf-16", "utf-32"))  # these are no code page, so `encoding` does not overrule them
        name = found if wide else encoding or found.replace("ascii", "utf-8")
        if warn and name == "windows-1252":
            warnings.warn(f"{path} is read as Windows-1252. If names look garbled, save it as UTF-8.", stacklevel=3)
        source, raw = file if file.seekable() else io.BytesIO(raw), b""
        source.seek(0)
        try:  # Digits are the same in every code page, so a letter that Windows-1252 lacks does no harm.
            stream = io.TextIOWrapper(source, name, "strict" if wide or encoding else "replace", newline="\n")
            while piece := stream.read(2**20) + stream.readline():
                if "\0" in (piece := piece.rstrip(_PADDING).replace("\ufeff", "")):
                    raise ValueError(f"{path} is not a text file.")
                yield re.sub(r"\r+\n|\r", "\n", piece) if "\r" in piece else piece
        except LookupError:
            raise ValueError(f"{encoding!r} is not an encoding. Try one such as cp1251 or shift_jis.") from None
        except UnicodeError as error:
            raise ValueError(f"{path} is not valid {name}: {getattr(error, 'reason', error)}.") from None


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:  # a cell beyond the module's length limit is no number anyway
        cells = [line]
    return [cell.translate(_SPACES).strip() for cell in cells]


def delimiter_of(lines: list[str], where: str) -> str:
    """Choose the delimiter on the widest line of numbers, which a title or a header cannot mislead."""
    data = [line.strip() for line in lines if re.search(r"\d", line) and not is_comment(line)]
    data = [line for line in data[:-1] if not re.search(r"[^\W\deEdD]", line)] + data[-1:]
    last = max(data, key=lambda line: len(re.findall(r"[\s;|,]+", line)), default="")
    for delimiter in "\t;|":
        if delimiter in last:
            return delimiter
    if "," not in last or (" " in last and all(map(looks_numeric, last.split()))):
        return " "
    cells = [cell for line in lines for cell in split(line, ",")[1:]]
    if "." not in "".join(lines) and any(len(cell) > 1 and cell[0] == "0" and cell.isdecimal() for cell in cells):
        warnings.warn(f"{where}: read as one column with decimal commas.", stacklevel=4)
        return ";"
    return ","


def join_quoted(lines: Iterable[str]) -> Iterator[str | None]:
    """A quoted cell that spans lines is moved to its first, and leaves None in place of the others.

    A stray quote must swallow no data, so no line that begins like a row of numbers is joined.
    """
    rest = iter(lines)
    window: list[Any] = []  # the lines to give next, and as many again to look ahead
    while window := window + list(itertools.islice(rest, 2 * _LONGEST_NOTE - len(window))):
        for first in [i for i, line in enumerate(window[:_LONGEST_NOTE]) if line and '"' in line]:
            if (whole := window[first]) is None or is_comment(whole) or not _is_open(whole):
                continue
            for last, line in enumerate(window[first + 1 : first + _LONGEST_NOTE], first + 1):
                cells = re.split(r"[\t;,| ]+", line.partition('"')[0].strip())
                if sum(map(looks_numeric, cells)) > max(1, len(cells) / 2):
                    break
                if not _is_open(whole := f"{whole} {line}"):
                    window[first : last + 1] = [whole, *[None] * (last - first)]
                    break
        yield from window[:_LONGEST_NOTE]
        del window[:_LONGEST_NOTE]


def _is_open(line: str) -> bool:
    """Whether a quote begins a cell and is not closed. One within a cell, as for inches, begins nothing."""
    return any(not match[1] for match in re.finditer(r'(?:^|(?<=[\t;,|])) *"(?:[^"]|"")*+(")?', line))


def counts_from_0(cells: list[str], least: int = 0) -> bool:
    """Whether the cells are 0, 1, 2, ..., as pandas names the columns of a plain array, after any empty corner."""
    names = cells[1:] if cells[:1] == [""] else cells
    return len(names) >= least and names == [str(i) for i in range(len(names))]


def is_value(cell: str) -> bool:
    return looks_numeric(cell) or is_missing(cell) or cell.lower() in _TRUTHS


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING or bool(re.fullmatch(_ERROR, cell))


def is_comment(line: str) -> bool:
    return bool(re.match(rf'\s*"?(?!{_ERROR}"?[ ]*[,;\t|])(#|%|//)', line))


def looks_numeric(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(re.sub(r"[.,' ](?=\d)", "", cell.lower())))


def _marks(cells: Iterable[str]) -> Iterator[tuple[str, str | None]]:
    """The last mark in each number, and the number too if that mark might group thousands."""
    for cell in cells:
        if (marks := [c for c in cell if c in ".,"]) and looks_numeric(cell):
            yield marks[-1], cell if _GROUPED[marks[-1]].fullmatch(cell) else None


def certain_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark, if one of these cells leaves no doubt of it."""
    return next((mark for mark, doubt in _marks(cells) if not doubt), None)


def decimal_mark(cells: Iterable[str], delimiter: str, where: str) -> str:
    """The mark that these cells use. 1,234 alone could be either, which only a semicolon settles."""
    doubtful: dict[str, str] = {}
    for mark, doubt in _marks(cells):
        if not doubt:
            return mark
        doubtful[mark] = doubt
    if "," in doubtful and (delimiter != ";" or "." in doubtful):
        raise ValueError(
            f"{where}: {doubtful[',']!r} could have a decimal comma or a thousands separator. Save the file with "
            "decimal points, or for a log name the mark with --decimal."
        )
    return "," if "," in doubtful else "."


def parse_number(cell: str, decimal: str) -> float | None:
    """A cell's number: NaN for a missing value, 1 and 0 for true and false, and None for what is no number."""
    if is_missing(cell):
        return np.nan
    if cell.lower() in _TRUTHS:
        return _TRUTHS[cell.lower()]
    thousands = "," if decimal == "." else "."
    if _GROUPED[thousands].fullmatch(cell):
        cell = re.sub(f"[{thousands} '\u2019]", "", cell)
    if thousands in cell:
        return None
    cell = cell.lower().replace(decimal, ".")
    return float(cell.replace("d", "e")) if _NUMBER.fullmatch(cell) else None


def parse_numbers(cells: list[str], decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """As `parse_number`, but quick for a long column. The values, and which cells are no number; those are NaN too."""
    joined = "\n".join(cells)
    if joined.isascii() and "_" not in joined and ("," if decimal == "." else ".") not in joined:
        with contextlib.suppress(ValueError):
            plain = cells if decimal == "." else [cell.replace(",", ".") for cell in cells]
            values = np.array([float(cell or "nan") for cell in plain])
            return np.where(np.isfinite(values), values, np.nan), np.zeros(len(cells), bool)
    parsed = {cell: parse_number(cell, decimal) for cell in set(cells)}
    return np.array([parsed[cell] for cell in cells], float), np.array([parsed[cell] is None for cell in cells], bool)
