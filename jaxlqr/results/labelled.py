"""Results as xarray data, in the form that a sweep has, and the axes of such data."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from jaxlqr import _checks
from jaxlqr.results.fields import fields_in


def dataset_of(result: Mapping[str, np.ndarray], derived: Mapping[str, np.ndarray]) -> xr.Dataset:
    """A Dataset of a result's arrays, and of others that are shaped like its status."""
    runs, ends = ("seed", "plant")[: result["status"].ndim], result["epoch_ends"]
    plants = result["status"].shape[1] if len(runs) > 1 else 0
    fields = fields_in(result)  # only their axes matter here
    arrays = {name: result[name] for name in fields}
    coords = {"seed": result["seeds"], "time": result["times"], "epoch": np.arange(1, len(ends) + 1)}
    if "inputs" in result:
        arrays["inputs"] = np.pad(result["inputs"], ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
        coords["step"] = np.arange(1, result["inputs"].shape[1] + 2)
    data = xr.Dataset({name: (("seed", *fields[name].dims), a) for name, a in arrays.items()}, coords)
    data = data.assign({name: (runs, a) for name, a in derived.items()})
    data = data.assign(abort_regret=("time", result["abort_regret"])).assign_coords(epoch_end=("epoch", ends))
    return data.assign_coords(fleet_coords(plants))


def fleet_coords(plants: int) -> dict[str, tuple[str, np.ndarray]]:
    """The coordinates of a fleet's axis "plant". `in_fleet` tells it from a grid's axis of that name."""
    return {"plant": ("plant", np.arange(plants)), "in_fleet": ("plant", np.ones(plants, bool))} if plants else {}


def frame_of(data: xr.Dataset, per: str) -> pd.DataFrame:
    """A tidy table with a row for each run and each "time" or "epoch"."""
    data = data.drop_vars(["done", "abort_regret", "in_fleet"], errors="ignore")
    dims = [*map(str, data["status"].dims), _checks.choice("per", per, ("time", "epoch"))]
    return data[[name for name in data if set(data[name].dims) <= set(dims)]].to_dataframe(dims).reset_index()


def run_axes(data: xr.Dataset) -> list[str]:
    """The axes over one point's runs: "seed", and for fleets "plant"."""
    return ["seed", "plant"] if "in_fleet" in data.coords and data["in_fleet"].dims == ("plant",) else ["seed"]


def one_point(data: xr.Dataset) -> xr.Dataset:
    """Drop the grid's axes from a sweep that has only one point left."""
    axes = [dim for dim in data["status"].dims if dim not in run_axes(data)]
    if others := [axis for axis in axes if data.sizes[axis] > 1]:
        raise ValueError(f"The sweep also varies {others[0]!r}. Pick one value first, as in data.sel({others[0]}=...).")
    return data.squeeze(axes)


def columns_in(summary: xr.Dataset) -> dict[str, np.ndarray]:
    """A summary's variables as plain arrays."""
    return {str(name): variable.values for name, variable in summary.items()}
