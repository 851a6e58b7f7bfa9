"""How work is cut up for a platform: the figures here come from scripts/benchmark.py on CPUs."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax

_UNROLL_SIZE = 16  # dx + du up to which unrolled broadcast arithmetic beats matrix products
NARROW = 16  # the fewest runs that fill a CPU's vector registers


@dataclasses.dataclass(frozen=True)
class Layout:
    """All that the stepping program is specialised on, besides its arrays' shapes."""

    block: int  # steps in one iteration of the loop
    unrolled: bool
    dtype: str
    noise: str


def default_width(platform: str, dx: int, du: int) -> int:
    """Runs in a chunk. A CPU wants them in cache. A GPU pays for each launch, so it wants many."""
    if platform == "cpu":
        return 128 if dx + du <= 8 else 64 if dx + du <= _UNROLL_SIZE else 32
    return max(256, min(2**15, 2**22 // (dx + du) ** 2 // 256 * 256))


def choose_layout(platform: str, dx: int, du: int, width: int, dtype: str, noise: str, block: int | None) -> Layout:
    unrolled = dx + du <= _UNROLL_SIZE and width >= NARROW
    if block is None:
        block = (8 if platform == "cpu" else 32) if unrolled else 64 if width >= NARROW else 256
    return Layout(block, unrolled and block <= 64, dtype, noise)


def steps_per_call(platform: str, dx: int, du: int, width: int) -> int:
    """About a tenth of a second's work, so that the host soon sees progress and Ctrl-C."""
    if platform != "cpu":
        return 2**13
    return 256 * max(1, 2**18 // (max(width, NARROW) * (dx + du) * max(dx + du, 4)))


@functools.cache
def program(function: Callable[..., Any], platform: str, *static: str) -> Any:
    """The function under `jit`, with the compiler options for this platform."""
    options: dict[str, Any] = {}
    if platform == "cpu":
        options["xla_cpu_prefer_vector_width"] = 512
        if jax.__version_info__ < (0, 12):
            # This pass drops optimisation barriers before fusion, which makes stepping four times slower.
            options["xla_disable_hlo_passes"] = "cse_barrier_expander"
    return jax.jit(function, static_argnames=static, compiler_options=options)
