"""The command line's tables and pictures: writes CSV safely, and tells its files from a user's of the same names."""

import csv
import io
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxlqr._files import check_replaceable, write_atomically

if TYPE_CHECKING:
    import pandas as pd

MAKER = "made by jaxlqr"  # in the metadata of each picture
# Each of our tables has one of these sets of columns.
_SIGNATURES = (
    {b"denoised_mean", b"denoised_q50", b"denoised_ci_low"},
    {b"predicted_abort_rate", b"simulated_abort_rate"},
    {b"predicted_worst", b"simulated_worst"},
    {b"protocol", b"published_as"},
    {b"panel", b"stuck_or_overflowed"},
    {b"panel", b"exponent", b"kept_mean"},
    {b"panel", b"learner", b"carried_by"},
)
_TOGETHER = 60  # seconds between the writing of a table and of its pictures


def check_report(table: Path, stems: Iterable[Path]) -> None:
    """Refuse unless this CSV file, and the PNG and the PDF of each stem, are absent or our own."""

    def is_our_picture(path: Path) -> bool:
        content = path.read_bytes()
        if MAKER.encode() in content:
            return True
        # Versions 0.1 and 0.2 did not sign their pictures, but wrote them together with the table.
        together = table.exists() and abs(path.stat().st_mtime - table.stat().st_mtime) < _TOGETHER
        return together and b"Matplotlib" in content

    check_replaceable(table, "a table that jaxlqr wrote", _is_our_table)
    for stem in stems:
        for suffix in (".png", ".pdf"):
            check_replaceable(stem.with_name(stem.name + suffix), "a picture that jaxlqr drew", is_our_picture)


def check_picture(path: Path) -> None:
    check_replaceable(path, "a picture that jaxlqr drew", lambda path: MAKER.encode() in path.read_bytes())


def _is_our_table(path: Path) -> bool:
    with path.open("rb") as file:
        columns = set(file.readline(2**16).removeprefix(b"\xef\xbb\xbf").strip().split(b","))
    return any(signature <= columns for signature in _SIGNATURES)


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula, unless an apostrophe comes first."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell


def write_csv(path: Path, table: "pd.DataFrame") -> None:
    """Write a table so that a spreadsheet opens it safely."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_as_text, table.columns))
    writer.writerows(map(_as_text, row) for row in table.itertuples(index=False))
    content = text.getvalue()
    # Without a byte-order mark, Excel misreads anything beyond ASCII.
    write_atomically(path, content.encode("ascii" if content.isascii() else "utf-8-sig"))
