"""A basis on disk: an NPZ file of `format`, `version`, `offset`, and either `matrices` or `mask`.

Version 2 adds `weighting`. A basis without one is still saved as version 1, which every release reads.
"""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np

from jaxlqr import _checks
from jaxlqr._archives import has_format, pack_arrays, read_arrays
from jaxlqr._files import check_replaceable, user_path, write_atomically
from jaxlqr.model.basis import Basis, from_stored_form, stored_form, vec

FORMAT, VERSION = "jaxlqr basis", 2


def check_destination(path: Path) -> None:
    check_replaceable(path, "a basis", lambda there: has_format(there, FORMAT))


def save_basis(basis: Basis, path: str | os.PathLike[str]) -> None:
    """Write a basis to an NPZ file, whole or not at all.

    Args:
        basis: the `Basis`.
        path: the file, exactly as named. A saved basis there is replaced, but no other file.

    Example:
        >>> jl.save_basis(jl.plants.cartpole_basis(), "basis.npz")
    """
    _checks.instance("basis", basis, Basis)
    kind, stored = stored_form(basis)
    span = {"matrices" if kind == "dense" else "mask": stored}
    arrays = {"format": np.array(FORMAT), "version": np.array(1), "offset": basis.offset, **span}
    if basis.weighting is not None:
        arrays |= {"version": np.array(VERSION), "weighting": basis.weighting}
    check_destination(path := user_path(path))
    write_atomically(path, pack_arrays(arrays))


def load_basis(path: str | os.PathLike[str]) -> Basis:
    """Open what `save_basis` or `jaxlqr pretrain` wrote.

    Args:
        path: the file.

    Returns:
        The `Basis`, bit for bit.

    Example:
        >>> jl.save_basis(jl.plants.cartpole_basis(), "basis.npz")
        >>> jl.load_basis("basis.npz").dim
        5
    """
    arrays = read_arrays(user_path(path))
    if str(arrays.get("format")) != FORMAT:
        raise ValueError(f"{path} is not a basis saved by jaxlqr. For your own matrices, use Basis.from_matrices.")
    if str(arrays.get("version")) not in ("1", "2"):
        raise ValueError(f"{path} has basis format {arrays.get('version')}; this jaxlqr reads {VERSION}. Upgrade it.")
    try:
        offset = _checks.matrix("offset", arrays.get("offset"))
        weighting = _checks.array("weighting", arrays.get("weighting")) if str(arrays["version"]) == "2" else None
        if "mask" in arrays:
            _, mask = stored_form(Basis.from_mask(np.asarray(arrays["mask"])))
            return from_stored_form(mask, offset).weighted(weighting)
        matrices = _checks.array("matrices", arrays.get("matrices"))
        if abs(Basis.from_matrices(matrices).matrix - vec(matrices).T).max() > 1e-9:
            raise ValueError("its matrices are not orthonormal.")
        return from_stored_form(matrices, offset).weighted(weighting)
    except ValueError as error:
        raise ValueError(f"{path} is damaged: {error}") from None
