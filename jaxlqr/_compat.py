"""All that differs between the versions of JAX that jaxlqr runs on."""

from __future__ import annotations

import functools
import sys
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.experimental
import numpy as np

HAS_OLD_EMITTERS = jax.__version_info__ < (0, 11)  # which compile our programs sooner


def enable_x64(enabled: bool = True) -> AbstractContextManager[Any]:
    """A block in which JAX has 64-bit numbers, on any version of JAX. From JAX 0.8 on it is `jax.enable_x64`.

    Args:
        enabled: False gives a block with 32-bit numbers.

    Returns:
        A context manager.

    Example:
        >>> with jl.enable_x64():
        ...     print(jnp.ones(1).dtype)
        float64
    """
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental
    return home.enable_x64(enabled)


def varying_axes(array: Any) -> frozenset[Any]:
    """The axes of a `shard_map` along which it may differ between devices."""
    kind = jax.typeof(array)
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def as_varying(array: Any, axes: frozenset[Any]) -> Any:
    lax: Any = jax.lax
    if not axes:
        return array
    return lax.pcast(array, tuple(axes), to="varying") if hasattr(lax, "pcast") else lax.pvary(array, tuple(axes))


def wants_devices(primitive: Any) -> None:
    """Have JAX name the devices when it lowers this, as `custom_partitioning` needs. JAX has no public way to ask.

    If this one goes, results stay right, but each device does the whole batch.
    """
    getattr(sys.modules.get("jax._src.dispatch"), "prim_requires_devices_during_lowering", set()).add(primitive)


def can_partition(axis_context: Any) -> bool:
    """Whether XLA is to spread the program that is being lowered over a mesh that is known."""
    known = getattr(axis_context, "device_assignment", None) and axis_context.abstract_mesh is not None
    return bool(known and axis_context.num_devices > 1 and jax.config.values.get("jax_use_shardy_partitioner", True))


def known_options(options: dict[str, Any], platform: str) -> dict[str, Any]:
    """The compiler options that this XLA accepts. They change speed only."""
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
