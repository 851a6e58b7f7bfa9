"""All that differs between the versions of JAX that jaxlqr runs on."""

import functools
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.experimental
import numpy as np

HAS_OLD_EMITTERS = jax.__version_info__ < (0, 11)  # which compile our programs sooner


def enable_x64(enabled: bool = True) -> AbstractContextManager[Any]:
    """A block with 64-bit numbers, on any version of JAX. From JAX 0.8 on it is `jax.enable_x64`."""
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental
    return home.enable_x64(enabled)


def known_options(options: dict[str, Any], platform: str) -> dict[str, Any]:
    """Without those that this XLA refuses. They change speed only."""
    if _accepts(platform, *options.items()):
        return options
    return dict(option for option in options.items() if _accepts(platform, option))


@functools.cache
def _accepts(platform: str, *options: tuple[str, Any]) -> bool:
    try:
        with jax.default_device(jax.local_devices(backend=platform)[0]):
            jax.jit(lambda same: same, compiler_options=dict(options)).lower(np.float32(0)).compile()
    except (RuntimeError, ValueError, TypeError):
        return False
    return True
