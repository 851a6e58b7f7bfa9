"""Pre-trained features on disk: an NPZ file of the built-in network's numbers, and of the prior."""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from jaxlqr import _checks
from jaxlqr._archives import has_format, pack_arrays, read_arrays
from jaxlqr._files import check_replaceable, user_path, write_atomically
from jaxlqr.model.features import Features, check_features, network

FORMAT, VERSION = "jaxlqr features", 1


def save_features(features: Features, path: str | os.PathLike[str]) -> None:
    """Write the features of `pretrain_features` to exactly this path. It replaces saved features, but no other file.

    Args:
        features: of the built-in network. A function of your own is code, which is never stored.
        path: the file, an NPZ without pickles.

    Example:
        >>> plants = [jl.plants.windy_pendulum([speed, 0]) for speed in range(4)]
        >>> fit = jl.pretrain_features(jl.simulate_logs(plants, [[-15, -3]], 500), plants[0].plant, 3, iterations=100)
        >>> jl.save_features(fit.features, "wind.npz")
    """
    _checks.instance("features", features, Features)
    if features.function is not network:
        raise ValueError(
            "Only the built-in network can be saved. Of your own, keep features.params and features.prior."
        )
    arrays = {"format": np.array(FORMAT), "version": np.array(VERSION)}
    arrays |= {name: features.params[name] for name in ("centre", "scale")}
    for i, (weights, biases) in enumerate(features.params["layers"]):
        arrays |= {f"weights_{i}": weights, f"biases_{i}": biases}
    arrays |= dict(zip(("prior_mean", "prior_covariance"), features.prior or (), strict=False))
    check_replaceable(path := user_path(path), "a file of features", lambda there: has_format(there, FORMAT))
    write_atomically(path, pack_arrays(arrays))


def load_features(path: str | os.PathLike[str]) -> Features:
    """Open what `save_features` wrote.

    Args:
        path: the file.

    Returns:
        The `Features`, bit for bit, with their prior.

    Example:
        >>> plants = [jl.plants.windy_pendulum([speed, 0]) for speed in range(4)]
        >>> fit = jl.pretrain_features(jl.simulate_logs(plants, [[-15, -3]], 500), plants[0].plant, 3, iterations=100)
        >>> jl.save_features(fit.features, "wind.npz")
        >>> jl.load_features("wind.npz")
        Features(network, with a prior)
    """
    arrays = read_arrays(user_path(path))
    if str(arrays.get("format")) != FORMAT:
        raise ValueError(f"{path} does not hold features that jaxlqr saved.")
    if str(arrays.get("version")) != str(VERSION):
        raise ValueError(
            f"{path} has features format {arrays.get('version')}; this jaxlqr reads {VERSION}. Upgrade it."
        )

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
