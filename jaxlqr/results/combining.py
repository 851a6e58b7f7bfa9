"""Several results as one sweep."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import xarray as xr

from jaxlqr import _checks
from jaxlqr.results.result import Result


def _begins(result: Result, other: Result) -> bool:
    return set(other.seeds) == set(result.seeds[: len(other.seeds)])


def _on_seeds(data: xr.Dataset, seeds: np.ndarray) -> xr.Dataset:
    """A seed that it lacks is not done, as in a sweep."""
    lacking = {name: {"b": False, "i": -1}.get(values.dtype.kind, np.nan) for name, values in data.items()}
    return data.reindex(seed=seeds, fill_value=lacking | {"unstable_time": -1})


def combine(results: Mapping[str, Result], axis: str = "learner") -> xr.Dataset:
    """Join results of the same seeds into one sweep, for comparisons and plots.

    Args:
        results: a dict from names to `Result`. Some may have only the first so many seeds, as under a `precision`.
        axis: what to call the axis of those names.

    Returns:
        A Dataset as from `sweep`. It keeps the times that the results share, and those other variables that all have in
        the same shape.

    Example:
        >>> timid, bold = (jl.simulate(jl.Plant(1, 1), jl.FixedGain(K), seeds=10, epochs=3) for K in (-0.5, -1))
        >>> jl.combine({"timid": timid, "bold": bold})["regret"].dims
        ('learner', 'seed', 'time')
    """
    if not isinstance(results, Mapping) or not results:
        raise ValueError('results must give each a name, as in {"mine": result, "theirs": other}.')
    for result in results.values():
        _checks.instance("Each of results", result, Result)
    first, *others = sorted(results.values(), key=lambda result: -len(result.seeds))
    if any(not _begins(first, other) or other.status.shape[1:] != first.status.shape[1:] for other in others):
        raise ValueError(
            "Results are compared seed by seed, so they need the same seeds, or the first so many of the same. Fleets "
            "need the same size."
        )
    parts = [_on_seeds(result.to_xarray(), first.seeds) for result in results.values()]
    if not isinstance(axis, str) or any(axis in (*part.variables, *part.dims) for part in parts):
        raise ValueError(f"axis cannot be {axis!r}, since results use that name.")
    if any(not np.array_equal(other.epoch_ends, first.epoch_ends) for other in others):
        parts = [part.drop_dims("epoch") for part in parts]
    if not (times := sorted(set(first.times).intersection(*(other.times for other in others)))):
        raise ValueError("These results share no time at which regret was recorded. Give them a common checkpoint.")
    parts = [part.sel(time=times) for part in parts]
    names = [n for n in parts[0] if all(n in part and part[n].shape == parts[0][n].shape for part in parts)]
    is_uneven = any(len(other.seeds) < len(first.seeds) for other in others)
    joined = xr.concat(
        [part[names] for part in parts], axis, data_vars="all", coords="minimal", compat="override", join="exact"
    ).assign_coords({axis: list(results)})
    return joined.assign_attrs(precision=np.nan) if is_uneven else joined  # which pools it as a sweep with a precision
