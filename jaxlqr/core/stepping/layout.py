"""How stepping is cut up for a platform. The CPU's figures are tuned; the GPU's are reasoned."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")
SMALL_PLANT = 16  # dx + du up to which unrolled broadcast arithmetic beats matrix products
NARROW = 16  # the fewest runs that fill a CPU's vector registers


@dataclasses.dataclass(frozen=True)
class Stepping:
    """What the stepping code is specialised on, besides the plant's size and the number of runs."""

    noise: str = "gaussian"
    dtype: str = "float64"
    block_size: int | None = None
    sparse: bool = False  # whether often only a few of the runs have steps to take
    differentiable: bool = False
    longest: int = 0  # the most steps in one call, which only a derivative needs to know


class Layout(NamedTuple):
    width: int  # runs stepped together
    block: int  # steps in one iteration of the loop
    unrolled: bool


def widest(platform: str, dx: int, du: int) -> int:
    """A CPU wants the runs that it steps together in its cache. A GPU pays for each kernel launch, so it wants many."""
    if platform == "cpu":
        return 128 if dx + du <= 8 else 64 if dx + du <= SMALL_PLANT else 32 if dx + du <= 32 else NARROW
    return max(256, min(2**15, 2**22 // (dx + du) ** 2 // 256 * 256))


def choose_layout(platform: str, dx: int, du: int, runs: int, stepping: Stepping) -> Layout:
    most = NARROW if stepping.sparse and platform == "cpu" else widest(platform, dx, du)
    groups = -(-runs // most)
    width = min(runs, NARROW * -(-runs // (groups * NARROW)))
    unrolled, block = dx + du <= SMALL_PLANT and width >= NARROW, stepping.block_size
    if block is None:
        block = (8 if platform == "cpu" else 32) if unrolled else 64 if width >= NARROW else 256 if width == 1 else 128
    return Layout(width, block, unrolled and block <= 64)


def in_groups(function: Callable[..., T], arguments: Any, idle: T, steps: Array, width: int) -> T:
    """Apply a function to `width` runs at a time, and only to those that have steps to take.

    The last axis of every array runs over the runs, or has length 1. `idle` is the result for the others.
    """
    if len(steps) <= width:
        return function(*arguments)
    order = jnp.argsort(-steps)  # so that runs wait only for others of about their length

    def group(index: Array, results: T) -> T:
        runs = lax.dynamic_slice_in_dim(order, index * width, width)  # the last group may overlap the one before
        part = function(*jax.tree.map(lambda a: a if a.shape[-1] == 1 else a[..., runs], arguments))
        return jax.tree.map(lambda whole, part: whole.at[..., runs].set(part, unique_indices=True), results, part)

    return lax.fori_loop(0, -(-jnp.count_nonzero(steps) // width), group, idle)
