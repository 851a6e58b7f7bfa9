"""A basis on disk: an NPZ file of `format`, `version`, `offset`, and either `matrices` or `mask`.

Version 2 adds `weighting`. Version 3 adds `lags`, and its arrays have only the outputs' rows. A basis is saved in the
earliest version that can hold it, so that as many releases as possible read it.
"""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np

from jaxlqr import _checks
from jaxlqr._archives import has_format, pack_arrays, read_arrays
from jaxlqr._files import check_replaceable, user_path, write_atomically
from jaxlqr.model.basis import Basis, from_stored_form, stored_form, vec
from jaxlqr.model.basis_rows import of_outputs, with_lags

FORMAT, VERSION = "jaxlqr basis", 3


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
    lags, basis = basis.lags, of_outputs(basis)
    kind, stored = stored_form(basis)
    span = {"matrices" if kind == "dense" else "mask": stored}
    arrays = {"format": np.array(FORMAT), "version": np.array(1), "offset": basis.offset, **span}
    if basis.weighting is not None:
        arrays |= {"version": np.array(2), "weighting": basis.weighting}
    if lags:
        arrays |= {"version": np.array(VERSION), "lags": np.array(lags)}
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
    if (version := str(arrays.get("version"))) not in ("1", "2", "3"):
        raise ValueError(f"{path} has basis format {arrays.get('version')}; this jaxlqr reads {VERSION}. Upgrade it.")
    try:
        offset = _checks.matrix("offset", arrays.get("offset"))
        is_weighted = version == "2" or (version == "3" and "weighting" in arrays)
        weighting = _checks.array("weighting", arrays.get("weighting")) if is_weighted else None
        lags = _checks.integer("lags", arrays.get("lags")) if version == "3" else None
        if "mask" in arrays:
            _, mask = stored_form(Basis.from_mask(np.asarray(arrays["mask"])))
            if lags and not mask.all():
                raise ValueError("with lags, its mask must be all true.")
            return with_lags(from_stored_form(mask, offset).weighted(weighting), lags)
        matrices = _checks.array("matrices", arrays.get("matrices"))
        if abs(Basis.from_matrices(matrices).matrix - vec(matrices).T).max() > 1e-9:
            raise ValueError("its matrices are not orthonormal.")
        return with_lags(from_stored_form(matrices, offset).weighted(weighting), lags)
    except ValueError as error:
        raise ValueError(f"{path} is damaged: {error}") from None
