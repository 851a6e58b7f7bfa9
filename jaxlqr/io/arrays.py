"""Named numeric arrays from NPY, NPZ and MAT files."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from jaxlqr._archives import check_size, read_arrays


def holds_arrays(path: Path) -> bool:
    return path.suffix.lower() in (".npy", ".npz", ".mat")


def read_variables(path: Path) -> dict[str, np.ndarray]:
    """Every array of numbers or dates. The fields of a struct or record array count as variables."""
    found = _read_mat(path) if path.suffix.lower() == ".mat" else read_arrays(path)
    variables: dict[str, np.ndarray] = {}
    for name, value in found.items():
        if scipy.sparse.issparse(value):
            value = value.toarray()  # type: ignore[union-attr]
        if not isinstance(value, np.ndarray):
            continue
        parts = {name: value}
        if value.dtype.names:
            parts = {field: value[field] for field in value.dtype.names}
            parts = {k: np.asarray(v.item()) if v.dtype == object and v.size == 1 else v for k, v in parts.items()}
        for key, part in parts.items():
            if part.dtype.kind in "biufcM":
                variables[f"{name}.{key}" if key in variables or (key != name and key in found) else key] = part
    if not variables:
        raise ValueError(f"{path} holds no arrays of numbers. Pickled objects, cells and tables are not read.")
    return variables


def _read_mat(path: Path) -> dict[str, Any]:
    with open(path, "rb") as file:
        try:
            unpacked = sum(8 * math.prod(shape) for _, shape, _ in scipy.io.whosmat(file))
            check_size(max(path.stat().st_size, unpacked))
            file.seek(0)
            return {k: v for k, v in scipy.io.loadmat(file).items() if not k.startswith("__")}
        except NotImplementedError:
            raise ValueError(f"{path} is a MAT file of version 7.3. Save it again with save(..., '-v7').") from None
        except Exception as error:  # SciPy's reader raises many kinds on a damaged file
            raise ValueError(f"{path} cannot be read as a MAT file: {error}.") from None
