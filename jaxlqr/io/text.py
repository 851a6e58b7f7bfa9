"""Text files as spreadsheets and instruments save them: encodings, delimiters and numbers."""

import codecs
import contextlib
import csv
import re
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

TEXT_LIMIT = 2**28  # bytes
DELIMITERS = ("\t", ";", ",", "|", " ")
_LONGEST_NOTE = 200  # lines
_ERROR = r"#(N/?A|NV|[A-Z/0]+[!?]|#{3,})"  # what a spreadsheet puts in a cell that it cannot compute or fit
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MISSING = {"", "-", "--", "?", "na", "n/a", "nan", "-nan", "null", "none", "inf", "-inf", "+inf"}
_TRUTHS = dict.fromkeys(("true", "on", "yes", "wahr", "vrai"), 1.0)
_TRUTHS |= dict.fromkeys(("false", "off", "no", "falsch", "faux"), 0.0)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([ed][+-]?\d+)?", re.ASCII)
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{mark} '\u2019]\d{{3}})+([^\d{mark}].*)?") for mark in ".,"}
_FULL_WIDTH = {chr(0xFEE0 + ord(plain)): plain for plain in "+-.0123456789"}
_SPACES = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u200b": "", **_FULL_WIDTH})


def read_text(path: Path, encoding: str | None = None, limit: int = TEXT_LIMIT, warn: bool = False) -> str:
    """Read a text file, with plain newlines. Without a mark or `encoding`: UTF-8 if that fits, else Windows-1252.

    `warn` reports that guess, for a file whose words reach the results.
    """
    with open(path, "rb") as file:
        raw = b"" if (size := path.stat().st_size) > limit else file.read((size or limit) + 1)  # a pipe has no size
    if max(len(raw), size) > limit:
        raise ValueError(f"{path} is larger than the limit for such a file, {limit >> 20:,} MiB.")
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError(f"{path} is a workbook or an archive, not text. Unpack it, or save it as CSV.")
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if not marked and raw[:200].count(0) > len(raw[:200]) / 4:
        marked = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(marked or encoding or "utf-8")
    except LookupError:
        raise ValueError(f"{encoding!r} is not an encoding. Try one such as cp1251 or shift_jis.") from None
    except UnicodeDecodeError as error:
        if marked or encoding:
            raise ValueError(
                f"{path} is not valid {marked or encoding}: {error.reason} at byte {error.start}."
            ) from None
        text = raw.decode("cp1252", errors="replace")  # digits are the same in every code page
        if warn:
            warnings.warn(f"{path} is read as Windows-1252. If names look garbled, save it as UTF-8.", stacklevel=2)
    if "\0" in (text := text.rstrip("\0\x1a")):
        raise ValueError(f"{path} is not a text file.")
    text = text.replace("\ufeff", "")
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text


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


def join_quoted(lines: Sequence[str]) -> list[str | None]:
    """A quoted cell that spans lines is moved to its first, and leaves None in place of the others.

    A stray quote must swallow no data, so no line that begins like a row of numbers is joined.
    """
    joined: list[str | None] = list(lines)
    for first in (i for i, line in enumerate(lines) if '"' in line):
        if joined[first] is None or is_comment(whole := lines[first]) or not _is_open(whole):
            continue
        for last in range(first + 1, min(first + _LONGEST_NOTE, len(lines))):
            cells = re.split(r"[\t;,| ]+", lines[last].partition('"')[0].strip())
            if sum(map(looks_numeric, cells)) > max(1, len(cells) / 2):
                break
            if not _is_open(whole := f"{whole} {lines[last]}"):
                joined[first : last + 1] = [whole, *[None] * (last - first)]
                break
    return joined


def _is_open(line: str) -> bool:
    """Whether a quote begins a cell and is not closed. One within a cell, as for inches, begins nothing."""
    return any(not match[1] for match in re.finditer(r'(?:^|(?<=[\t;,|])) *"(?:[^"]|"")*+(")?', line))


def is_value(cell: str) -> bool:
    return looks_numeric(cell) or is_missing(cell) or cell.lower() in _TRUTHS


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING or bool(re.fullmatch(_ERROR, cell))


def is_comment(line: str) -> bool:
    return bool(re.match(rf'\s*"?(?!{_ERROR}"?[ ]*[,;\t|])(#|%|//)', line))


def looks_numeric(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(re.sub(r"[.,' ](?=\d)", "", cell.lower())))


def decimal_mark(cells: Iterable[str], delimiter: str, where: str) -> str:
    """The mark that these cells use. 1,234 alone could be either, which only a semicolon settles."""
    doubtful: dict[str, str] = {}
    for cell in cells:
        marks = [c for c in cell if c in ".,"]
        if marks and looks_numeric(cell):
            if not _GROUPED[marks[-1]].fullmatch(cell):
                return marks[-1]
            doubtful[marks[-1]] = cell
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
