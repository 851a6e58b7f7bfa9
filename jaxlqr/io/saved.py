"""The NPZ files in which jaxlqr saves a basis, features or an identified model. Each names its `format` and `version`.

A basis has `offset`, and either `matrices` or `mask`. Version 2 adds `weighting`. Version 3 adds `lags`, and its arrays
have only the outputs' rows. A basis is saved in the earliest version that can hold it, so that as many releases as
possible read it. Features have the built-in network's numbers, and the prior.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxlqr import _checks
from jaxlqr._archives import has_format, pack_arrays, read_arrays
from jaxlqr._files import check_replaceable, user_path, write_atomically
from jaxlqr.model.basis import Basis, from_stored_form, stored_form, vec
from jaxlqr.model.basis_rows import of_outputs, with_lags
from jaxlqr.model.features import Features, check_features, network

if TYPE_CHECKING:
    from jaxlqr.identification.fit import StateSpaceFit


class FileFormat(NamedTuple):
    """One kind of saved file."""

    noun: str
    latest: int  # version
    description: str  # for the message that refuses to overwrite another file

    @property
    def name(self) -> str:
        return f"jaxlqr {self.noun}"

    def check_destination(self, path: Path) -> None:
        """Refuse a path that holds any other file."""
        check_replaceable(path, self.description, lambda there: has_format(there, self.name))

    def write(self, path: Path, version: int, arrays: Mapping[str, Any]) -> None:
        write_atomically(path, pack_arrays({"format": np.array(self.name), "version": np.array(version), **arrays}))

    def read(self, path: str | os.PathLike[str], if_other: str) -> tuple[dict[str, Any], int]:
        """The arrays and the version. `if_other` ends the message for a file of another format."""
        arrays = read_arrays(user_path(path))
        if str(arrays.get("format")) != self.name:
            raise ValueError(f"{path} {if_other}")
        if (version := str(arrays.get("version"))) not in map(str, range(1, self.latest + 1)):
            raise ValueError(f"{path} has {self.noun} format {version}; this jaxlqr reads {self.latest}. Upgrade it.")
        return arrays, int(version)


BASIS = FileFormat("basis", 3, "a basis")
FEATURES = FileFormat("features", 1, "a file of features")
MODEL = FileFormat("model", 1, "a model that jaxlqr identify saved")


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
    version, arrays = 1, {"offset": basis.offset, "matrices" if kind == "dense" else "mask": stored}
    if basis.weighting is not None:
        version, arrays["weighting"] = 2, basis.weighting
    if lags:
        version, arrays["lags"] = 3, np.array(lags)
    BASIS.check_destination(path := user_path(path))
    BASIS.write(path, version, arrays)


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
    if_other = "is not a basis saved by jaxlqr. For your own matrices, use Basis.from_matrices."
    arrays, version = BASIS.read(path, if_other)
    try:
        offset = _checks.matrix("offset", arrays.get("offset"))
        is_weighted = version == 2 or (version == 3 and "weighting" in arrays)
        weighting = _checks.array("weighting", arrays.get("weighting")) if is_weighted else None
        lags = _checks.integer("lags", arrays.get("lags")) if version == 3 else None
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


def save_features(features: Features, path: str | os.PathLike[str]) -> None:
    """Write the features of `pretrain_features` to exactly this path. It replaces saved features, but no other file.

    Args:
        features: of the built-in network. A function of your own is code, which is never stored.
        path: the file, an NPZ without pickles.

    Example:
        >>> plants = [jl.plants.windy_pendulum([speed, 0]) for speed in range(4)]
        >>> logs = jl.simulate_logs(plants, [[-15, -3]], 500, exploration=1000)
        >>> fit = jl.pretrain_features(logs, plants[0].plant, dim=3, iterations=300)
        >>> jl.save_features(fit.features, "wind.npz")
    """
    _checks.instance("features", features, Features)
    if features.function is not network:
        raise ValueError(
            "Only the built-in network can be saved. Of your own, keep features.params and features.prior."
        )
    arrays = {name: features.params[name] for name in ("centre", "scale")}
    for i, (weights, biases) in enumerate(features.params["layers"]):
        arrays |= {f"weights_{i}": weights, f"biases_{i}": biases}
    arrays |= dict(zip(("prior_mean", "prior_covariance"), features.prior or (), strict=False))
    FEATURES.check_destination(path := user_path(path))
    FEATURES.write(path, FEATURES.latest, arrays)


def load_features(path: str | os.PathLike[str]) -> Features:
    """Open what `save_features` wrote.

    Args:
        path: the file.

    Returns:
        The `Features`, bit for bit, with their prior.

    Example:
        >>> plants = [jl.plants.windy_pendulum([speed, 0]) for speed in range(4)]
        >>> logs = jl.simulate_logs(plants, [[-15, -3]], 500, exploration=1000)
        >>> fit = jl.pretrain_features(logs, plants[0].plant, dim=3, iterations=300)
        >>> jl.save_features(fit.features, "wind.npz")
        >>> jl.load_features("wind.npz")
        Features(network, with a prior)
    """
    arrays, _ = FEATURES.read(path, "does not hold features that jaxlqr saved.")

    def part(name: str) -> Any:
        return _checks.array(name, arrays.get(name))

    try:
        count = max(sum(name.startswith("weights_") for name in arrays), 1)
        layers = [(part(f"weights_{i}"), part(f"biases_{i}")) for i in range(count)]
        prior = (part("prior_mean"), part("prior_covariance")) if "prior_mean" in arrays else None
        features = Features(network, {"centre": part("centre"), "scale": part("scale"), "layers": layers}, prior=prior)
        check_features(features, part("centre").size, len(features.prior[0]) if features.prior else 1)
    except ValueError as error:
        raise ValueError(f"{path} is damaged: {error}") from None
    return features


def save_model(fit: StateSpaceFit, path: Path) -> None:
    """Write an identified model for other programs to read. The caller checks the destination, before the fit."""
    y0, u0 = fit.operating_points[0]
    matrices = {name: getattr(fit, name) for name in ("A", "B", "C", "D", "L", "innovation_cov")}
    values = {"y0": y0, "u0": u0, "period": fit.period or np.nan, **matrices}
    MODEL.write(path, MODEL.latest, {name: np.array(value) for name, value in values.items()})
