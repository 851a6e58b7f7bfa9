"""Results as xarray data, in the form that a sweep has."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from jaxlqr import _checks
from jaxlqr.core.timeline import Timeline
from jaxlqr.results.fields import RECORD, fields_of


def dataset_of(result: Mapping[str, np.ndarray], derived: Mapping[str, np.ndarray]) -> xr.Dataset:
    """A Dataset of a result's arrays, and of others that are shaped like its status."""
    runs, ends = ("seed", "plant")[: result["status"].ndim], result["epoch_ends"]
    shapes = [(name.removeprefix(RECORD), a.shape[2:]) for name, a in result.items() if name.startswith(RECORD)]
    plants = result["status"].shape[1] if len(runs) > 1 else 0
    fields = fields_of(Timeline(ends, result["times"]), 0, 0, shapes, "states" in result, plants)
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
    return {"plant": ("plant", np.arange(plants)), "in_fleet": ("plant", np.ones(plants, bool))} if plants else {}


def frame_of(data: xr.Dataset, per: str) -> pd.DataFrame:
    data = data.drop_vars(["done", "abort_regret", "in_fleet"], errors="ignore")
    dims = [*map(str, data["status"].dims), _checks.choice("per", per, ("time", "epoch"))]
    return data[[name for name in data if set(data[name].dims) <= set(dims)]].to_dataframe(dims).reset_index()
