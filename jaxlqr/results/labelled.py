"""Results as xarray data, in the form that a sweep has."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from jaxlqr import _checks
from jaxlqr.core.timeline import Timeline
from jaxlqr.results.fields import RECORD, fields_of
from jaxlqr.results.result import Result, runs_of


def dataset_of(result: Result) -> xr.Dataset:
    runs, records = ("seed", "plant")[: result.status.ndim], {RECORD + k: a for k, a in result.records.items()}
    shapes = [(name, a.shape[2:]) for name, a in result.records.items()]
    plants = result.status.shape[1] if len(runs) > 1 else 0
    fields = fields_of(Timeline(result.epoch_ends, result.times), 0, 0, shapes, result.states is not None, plants)
    arrays = {name: records[name] if name in records else getattr(result, name) for name in fields}
    coords = {"seed": result.seeds, "time": result.times, "epoch": np.arange(1, len(result.epoch_ends) + 1)}
    if result.inputs is not None:
        arrays["inputs"] = np.pad(result.inputs, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
        coords["step"] = np.arange(1, result.inputs.shape[1] + 2)
    data = xr.Dataset({name: (("seed", *fields[name].dims), a) for name, a in arrays.items()}, coords)
    unstable_time = runs_of(result, False).unstable_time.reshape(result.status.shape)
    derived = {"aborted": result.aborted, "done": np.ones_like(result.aborted), "unstable": result.unstable}
    data = data.assign({name: (runs, a) for name, a in (derived | {"unstable_time": unstable_time}).items()})
    data = data.assign(abort_regret=("time", result.abort_regret)).assign_coords(epoch_end=("epoch", result.epoch_ends))
    return data.assign_coords(fleet_coords(plants))


def fleet_coords(plants: int) -> dict[str, tuple[str, np.ndarray]]:
    return {"plant": ("plant", np.arange(plants)), "in_fleet": ("plant", np.ones(plants, bool))} if plants else {}


def frame_of(result: Result, per: str) -> pd.DataFrame:
    data = dataset_of(result).drop_vars(["done", "abort_regret", "in_fleet"], errors="ignore")
    dims = [*map(str, data["status"].dims), _checks.choice("per", per, ("time", "epoch"))]
    return data[[name for name in data if set(data[name].dims) <= set(dims)]].to_dataframe(dims).reset_index()


def combine(results: Mapping[str, Result], axis: str = "learner") -> xr.Dataset:
    """Results of the same seeds as one sweep, over an axis of their names, for comparisons and plots.

    It keeps the times that they share, and those other variables that all have in the same shape.
    """
    if not isinstance(results, Mapping) or not results:
        raise ValueError('results must give each a name, as in {"mine": result, "theirs": other}.')
    for result in results.values():
        _checks.instance("Each of results", result, Result)
    first, *others = results.values()
    if any(set(other.seeds) != set(first.seeds) or other.status.shape != first.status.shape for other in others):
        raise ValueError("Results are compared seed by seed, so they need the same seeds, and fleets the same size.")
    parts = [dataset_of(result).sel(seed=first.seeds) for result in results.values()]
    if not isinstance(axis, str) or any(axis in (*part.variables, *part.dims) for part in parts):
        raise ValueError(f"axis cannot be {axis!r}, since results use that name.")
    if any(not np.array_equal(other.epoch_ends, first.epoch_ends) for other in others):
        parts = [part.drop_dims("epoch") for part in parts]
    if not (times := sorted(set(first.times).intersection(*(other.times for other in others)))):
        raise ValueError("These results share no time at which regret was recorded. Give them a common checkpoint.")
    parts = [part.sel(time=times) for part in parts]
    names = [n for n in parts[0] if all(n in part and part[n].shape == parts[0][n].shape for part in parts)]
    return xr.concat(
        [part[names] for part in parts], axis, data_vars="all", coords="minimal", compat="override", join="exact"
    ).assign_coords({axis: list(results)})
