"""Opens a saved Result."""

from __future__ import annotations

import os

from jaxlqr.results.fleet import FleetResult
from jaxlqr.results.result import ARRAYS, Result
from jaxlqr.results.saving import read_result


def load_result(path: str | os.PathLike[str]) -> Result:
    """Open what `Result.save` wrote.

    Args:
        path: the file.

    Returns:
        A `Result`, or a `FleetResult` if that was saved.

    Example:
        >>> jl.simulate(jl.Plant(1, 1), jl.FixedGain(-0.5), seeds=10, epochs=3).save("result.npz")
        >>> jl.load_result("result.npz").regret.shape
        (10, 3)
    """
    found, records = read_result(path)
    kind = FleetResult if found["status"].ndim == 2 else Result
    sign = str(found.get("warning_sign", ""))
    return kind(records=records, warning_sign=sign, **{name: found[name] for name in ARRAYS if name in found})
