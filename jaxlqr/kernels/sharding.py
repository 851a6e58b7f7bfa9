"""Lets each device of a mesh do a kernel's work for its own runs, so that none gathers the batch.

Every array here has `axes` leading axes for the runs. Where the runs share it, they have length 1.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.experimental.custom_partitioning import custom_partitioning
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from jaxlqr import _compat


def is_on_a_mesh(*trees: Any) -> bool:
    """Whether the arrays are sharded, as far as tracing shows. The `in_shardings` of a `jit` do not."""
    meshes = jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in jax.tree.leaves(trees))
    return any(not mesh.empty for mesh in meshes)


def without_mesh() -> Any:
    """A block that traces as if for one device."""
    return jax.sharding.use_abstract_mesh(AbstractMesh((), ()))


def varying_alike(arrays: Sequence[Array]) -> list[Array]:
    """Under `shard_map`, mark each as differing between the devices wherever one does."""
    every = frozenset().union(*map(_compat.varying_axes, arrays))
    return [_compat.as_varying(a, every - _compat.varying_axes(a)) for a in arrays]


def result_types(arguments: Sequence[ShapedArray], axes: int, single: Sequence[Any]) -> list[ShapedArray]:
    """The types of results that are shaped like `single` for one run, and lie where their runs' arguments do."""
    batch = np.broadcast_shapes(*(a.shape[:axes] for a in arguments))
    if not (placed := [a for a in arguments if isinstance(a, ShapedArray) and not a.sharding.mesh.empty]):
        return [ShapedArray(batch + a.shape, a.dtype) for a in single]
    spec = [next(filter(None, (a.sharding.spec[i] for a in placed)), None) for i in range(axes)]
    sharding = NamedSharding(placed[0].sharding.mesh, PartitionSpec(*spec))
    return [placed[0].update(shape=batch + a.shape, dtype=a.dtype, weak_type=False, sharding=sharding) for a in single]


def partitioned(function: Callable[..., list[Array]], axes: int, context: Any) -> Callable[..., list[Array]] | None:
    """The function with a rule that tells XLA how to split it; None if it is being lowered where there is no need."""
    if not (axes and _compat.can_partition(context.module_context.axis_context)):
        return None

    def split(mesh: jax.sharding.Mesh, arguments: Sequence[Any], results: Sequence[Any]) -> tuple:
        spec = (*results[0].sharding.spec, *[None] * axes)[:axes]

        def along_runs(a: Any) -> NamedSharding:
            return NamedSharding(mesh, PartitionSpec(*(None if a.shape[i] == 1 else spec[i] for i in range(axes))))

        return mesh, function, list(map(along_runs, results)), tuple(map(along_runs, arguments))

    others = itertools.count()

    def names(a: ShapedArray) -> str:
        return " ".join(f"run{i}" if i < axes and n != 1 else f"own{next(others)}" for i, n in enumerate(a.shape))

    rule = " -> ".join(", ".join(map(names, side)) for side in (context.avals_in, context.avals_out))
    wrapped = custom_partitioning(lambda *arrays: function(*arrays))
    wrapped.def_partition(split, sharding_rule=rule)
    return wrapped
