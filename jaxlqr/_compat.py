"""All that differs between the versions of JAX that jaxlqr runs on."""

from __future__ import annotations

import functools
import os
import sys
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import jax.experimental
import numpy as np

HAS_OLD_EMITTERS = jax.__version_info__ < (0, 11)  # which compile our programs sooner


def default_device() -> jax.Device:
    chosen = jax.config.values["jax_default_device"]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def is_cuda(device: jax.Device) -> bool:
    """To JAX, AMD's are of the platform "gpu" too."""
    return device.platform == "gpu" and "cuda" in device.client.platform_version.lower()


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


def without_set_mesh() -> AbstractContextManager[Any]:
    """A block in which `jax.set_mesh` has no effect. Only later versions take None for that."""
    if jax.sharding.get_abstract_mesh().empty:
        return nullcontext()
    return jax.set_mesh(jax.sharding.Mesh(np.empty((), object), ()))


_forked_from_jax = False


def _note_fork() -> None:
    """JAX has no public way to ask whether it has started. If this one goes, its own warning is left."""
    global _forked_from_jax
    _forked_from_jax = getattr(sys.modules.get("jax._src.xla_bridge"), "backends_are_initialized", bool)()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def refuse_after_fork() -> None:
    if _forked_from_jax:
        raise RuntimeError(
            "This process was forked after JAX had started, so it lacks JAX's threads and would wait for ever. Use "
            'multiprocessing.get_context("spawn"); or use no pool, since simulate and sweep use all cores.'
        )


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


def devices_of(axis_context: Any) -> list[jax.Device]:
    """Those of the program that is being lowered. Where JAX does not say, it may be any."""
    if devices := getattr(axis_context, "device_assignment", None):
        return list(devices)
    mesh = getattr(axis_context, "mesh", None)
    return list(mesh.devices.flat) if isinstance(mesh, jax.sharding.Mesh) else jax.local_devices()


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
