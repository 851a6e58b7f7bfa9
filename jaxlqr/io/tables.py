"""Writes CSV that a spreadsheet opens safely."""

import csv
import io
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxlqr._files import write_atomically

if TYPE_CHECKING:
    import pandas as pd


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula, unless an apostrophe comes first."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell


def write_csv(path: Path, table: "pd.DataFrame") -> None:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_as_text, table.columns))
    writer.writerows(map(_as_text, row) for row in table.itertuples(index=False))
    content = text.getvalue()
    # Without a byte-order mark, Excel misreads anything beyond ASCII.
    write_atomically(path, content.encode("ascii" if content.isascii() else "utf-8-sig"))
