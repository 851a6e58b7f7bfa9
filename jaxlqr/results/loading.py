"""Opens a saved Result."""

from __future__ import annotations

import os

from jaxlqr.results.fleet import FleetResult
from jaxlqr.results.result import ARRAYS, Result
from jaxlqr.results.saving import read_result


def load_result(path: str | os.PathLike[str]) -> Result:
    """What `Result.save` wrote: a `Result`, or a `FleetResult`."""
    found, records = read_result(path)
    kind = FleetResult if found["status"].ndim == 2 else Result
    sign = str(found.get("warning_sign", ""))
    return kind(records=records, warning_sign=sign, **{name: found[name] for name in ARRAYS if name in found})
