"""Tells the tables and pictures that the command line wrote from a user's files of the same names."""

from collections.abc import Iterable
from pathlib import Path

from jaxlqr._files import check_replaceable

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
        # Releases up to 7371cf9 did not sign their pictures, but wrote them together with the table.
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
