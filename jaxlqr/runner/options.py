"""How to run, as opposed to what."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxlqr import _checks
from jaxlqr.core.checks import METHODS
from jaxlqr.loop.noise import MAX_HORIZON


@dataclasses.dataclass(frozen=True)
class Options:
    """See `simulate` for their meaning."""

    method: str = "step"
    dtype: Any = "float64"
    step_budget: int = 2**20
    chunk_size: int | None = None
    block_size: int | None = None
    devices: Sequence[jax.Device] | None = None
    trajectory: bool = False

    def __post_init__(self) -> None:
        _checks.choice("method", self.method, METHODS)
        object.__setattr__(self, "trajectory", _checks.flag("trajectory", self.trajectory))
        name = np.dtype(self.dtype).name if isinstance(self.dtype, type | np.dtype) else self.dtype
        object.__setattr__(self, "dtype", _checks.choice("dtype", name, ("float64", "float32")))
        for option, low, high in (("step_budget", 0, MAX_HORIZON), ("chunk_size", 1, 2**20), ("block_size", 2, 1024)):
            if getattr(self, option) is not None or option == "step_budget":
                object.__setattr__(self, option, _checks.integer(option, getattr(self, option), low, high))
        if self.block_size is not None and self.block_size % 2:
            raise ValueError(f"block_size must be even, since noise comes in pairs, but is {self.block_size}.")
        listed = isinstance(self.devices, Sequence) and all(isinstance(d, jax.Device) for d in self.devices)
        if self.devices is not None and not (listed and self.devices):
            raise ValueError("devices must be a list of JAX devices, such as jax.local_devices()[:1].")
