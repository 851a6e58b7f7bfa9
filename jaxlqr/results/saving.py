"""A Result on disk; docs/reference/formats.md gives the format."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxlqr import _machine
from jaxlqr._archives import has_format, pack_arrays, read_arrays
from jaxlqr._files import check_replaceable, user_path, write_atomically
from jaxlqr.results.fields import fields_in

FORMAT, VERSION = "jaxlqr result", 2


def write_result(arrays: Mapping[str, np.ndarray], warning_sign: str, path: str | os.PathLike[str]) -> None:
    """Write a result. Without a warning sign it is version 1, which earlier releases read too."""
    later = {"version": np.array(VERSION), "warning_sign": np.array(warning_sign)} if warning_sign else {}
    check_replaceable(path := user_path(path), "a saved Result", lambda there: has_format(there, FORMAT))
    write_atomically(path, pack_arrays({"format": np.array(FORMAT), "version": np.array(1), **later, **arrays}))


def read_result(path: str | os.PathLike[str]) -> dict[str, np.ndarray]:
    """Read and check a saved result's arrays."""
    if (path := user_path(path)).is_dir():
        raise ValueError(f"{path} is a folder. For a sweep's store, use jaxlqr.load.")
    found: dict[str, Any] = read_arrays(path, _machine.memory() / 2)
    if str(found.get("format")) != FORMAT:
        raise ValueError(f"{path} is not a saved jaxlqr Result.")
    if str(version := found.get("version")) not in ("1", str(VERSION)):
        raise ValueError(f"{path} is format {version}; this jaxlqr reads up to {VERSION}. Upgrade it.")
    try:
        _check_shapes(found)
    except (LookupError, AttributeError, TypeError, ValueError):
        raise ValueError(f"{path} is damaged: an array is missing, or does not fit the others.") from None
    return found


def _check_shapes(found: dict[str, Any]) -> None:
    for name, field in fields_in(found, *found["gains"].shape[-2:]).items():
        if found[name].shape != (len(found["seeds"]), *field.shape) or found[name].dtype.kind not in "biuf":
            raise ValueError(name)
