"""The progress bar, updated from the host."""

import sys
from typing import Any


def progress_bar(runs: int, progress: bool | None, unit: str = "runs") -> Any:
    """A tqdm bar. By default it shows only in a terminal or a notebook, and only once a second has passed."""
    shown = progress
    if progress is None:
        shown = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if shown:
        from tqdm.auto import tqdm
    else:  # tqdm.auto warns in a notebook without widgets, even about a bar that is never shown
        from tqdm import tqdm
    return tqdm(
        total=runs,
        unit=unit,
        disable=not shown,
        delay=0 if progress else 1,
        leave=bool(progress),
        miniters=0,  # redraw the clock even while nothing advances
        smoothing=0,
        bar_format="{percentage:3.0f}% of {total:,} {unit} |{bar}| {elapsed} so far, {remaining} left",
    )
