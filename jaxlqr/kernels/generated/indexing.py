"""Reads and writes windows of an array of scalars. A start that only the run knows becomes a choice among all."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from jax import lax

from jaxlqr.kernels.generated.scalars import TRUTH, WHOLE, Code, Scalar, check_size, each

Combine = Callable[[Scalar, Scalar], Scalar]  # of an old entry and its update


def _places(
    code: Code, starts: Sequence[Scalar], window: Sequence[int], shape: Sequence[int], clip: bool
) -> Iterator[tuple[Scalar, tuple[Any, ...]]]:
    """Each place where the window may lie, with the condition that it does. Unless clipped, it may lie nowhere."""
    yes = code.constant(True, TRUTH)

    def along(start: Scalar, last: int) -> list[tuple[Scalar, int]]:
        if start.value is not None:
            at = int(np.clip(int(start.value), 0, last))
            return [(yes, at)] if clip or at == start.value else []
        if clip and not last:
            return [(yes, 0)]
        signs = ["<=", *["=="] * (last - 1), ">="] if clip else ["=="] * (last + 1)
        return [(code.call(f"{{}} {sign} {at}", TRUTH, start), at) for at, sign in enumerate(signs)]

    axes = [along(start, size - width) for start, width, size in zip(starts, window, shape, strict=True)]
    check_size(math.prod(map(len, axes)) * math.prod(window))
    for place in itertools.product(*axes):
        conditions = [condition for condition, _ in place if condition is not yes] or [yes]
        slices = (slice(at, at + width) for (_, at), width in zip(place, window, strict=True))
        yield functools.reduce(functools.partial(code.call, "{} & {}", TRUTH), conditions), (*slices, ...)


def read(
    code: Code, array: np.ndarray, starts: Sequence[Scalar], window: Sequence[int], fill: Scalar | None = None
) -> np.ndarray:
    """A window that lies outside is filled, or else moved inside."""
    found = None if fill is None else np.full(window, fill)
    for condition, place in _places(code, starts, window, array.shape, clip=fill is None):
        found = array[place] if found is None else each(code.where, condition, array[place], found)
    assert found is not None
    return found


def write(
    code: Code, array: np.ndarray, starts: Sequence[Scalar], update: np.ndarray, combine: Combine, clip: bool
) -> np.ndarray:
    """It changes the array. A window that lies outside is moved inside if clipped, or else dropped."""
    for condition, place in _places(code, starts, update.shape, array.shape, clip):
        array[place] = each(code.where, condition, each(combine, array[place], update), array[place])
    return array


def _starts(code: Code, rank: int, indices: np.ndarray, axes: Sequence[int], own: dict[int, int]) -> Iterator[tuple]:
    """For each vector of indices along these axes: its position, and a start on every axis.

    `own` names the array's batch axes, and the axis of the indices that goes with each.
    """
    for position in np.ndindex(indices.shape[:-1]):
        starts = [code.constant(position[own[axis]] if axis in own else 0, WHOLE) for axis in range(rank)]
        for axis, index in zip(axes, indices[position], strict=True):
            starts[axis] = index
        yield position, starts


def gather(code: Code, params: dict[str, Any], dtype: np.dtype, array: np.ndarray, indices: np.ndarray) -> np.ndarray:
    axes, window = params["dimension_numbers"], params["slice_sizes"]
    own = dict(zip(axes.operand_batching_dims, axes.start_indices_batching_dims, strict=True))
    fills = params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
    fill = code.constant(params["fill_value"], dtype) if fills else None
    found = np.empty((*indices.shape[:-1], *window), object)
    for position, starts in _starts(code, array.ndim, indices, axes.start_index_map, own):
        found[(*position, ...)] = read(code, array, starts, window, fill)
    found = found.squeeze(tuple(indices.ndim - 1 + axis for axis in (*axes.collapsed_slice_dims, *own)))
    return np.moveaxis(found, range(indices.ndim - 1, found.ndim), axes.offset_dims)


def scatter(
    code: Code, params: dict[str, Any], combine: Combine, array: np.ndarray, indices: np.ndarray, updates: np.ndarray
) -> np.ndarray:
    axes, clip, array = params["dimension_numbers"], params["mode"] == lax.GatherScatterMode.CLIP, array.copy()
    own = dict(zip(axes.operand_batching_dims, axes.scatter_indices_batching_dims, strict=True))
    updates = np.moveaxis(updates, axes.update_window_dims, range(indices.ndim - 1, updates.ndim))
    for position, starts in _starts(code, array.ndim, indices, axes.scatter_dims_to_operand_dims, own):
        update = np.expand_dims(updates[(*position, ...)], (*axes.inserted_window_dims, *own))
        write(code, array, starts, update, combine, clip)
    return array


def pad(array: np.ndarray, filler: np.ndarray, widths: Sequence[tuple[int, int, int]]) -> np.ndarray:
    """Each axis gets so many fillers before, after and between its entries. Fewer than none cut entries off."""
    for axis, (before, after, between) in enumerate(widths):
        size = array.shape[axis]
        places = np.arange(before + size + between * max(size - 1, 0) + after) - before
        index, rest = np.divmod(places, between + 1)
        longer = np.concatenate([array, np.full((*array.shape[:axis], 1, *array.shape[axis + 1 :]), filler)], axis)
        array = longer.take(np.where((rest == 0) & (index >= 0) & (index < size), index, size), axis)
    return array
