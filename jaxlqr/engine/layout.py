"""How work is cut up and compiled for a platform. The CPU's figures are tuned; the GPU's are reasoned."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax

_UNROLL_SIZE = 16  # dx + du up to which unrolled broadcast arithmetic beats matrix products
NARROW = 16  # the fewest runs that fill a CPU's vector registers


@dataclasses.dataclass(frozen=True)
class Layout:
    """All that the stepping program is specialised on, besides the plant's size."""

    platform: str
    tile: int  # runs stepped in one call
    block: int  # steps in one iteration of the loop
    unrolled: bool
    dtype: str
    noise: str


def widest_tile(platform: str, dx: int, du: int) -> int:
    """A CPU wants a tile's runs in its cache. A GPU pays for each kernel launch, so it wants many."""
    if platform == "cpu":
        return 128 if dx + du <= 8 else 64 if dx + du <= _UNROLL_SIZE else 32
    return max(256, min(2**15, 2**22 // (dx + du) ** 2 // 256 * 256))


def narrowest_tile(dx: int, du: int) -> int:
    """A large plant's runs are costly enough to share between threads even when they are few."""
    return NARROW if dx + du <= _UNROLL_SIZE else NARROW // 2


def tiles_per_chunk(platform: str, dx: int, du: int) -> int:
    """An epoch's bookkeeping costs the host some milliseconds, which a CPU's small tiles must share."""
    return 4 if platform == "cpu" and dx + du <= _UNROLL_SIZE else 1


def choose_layout(platform: str, dx: int, du: int, tile: int, dtype: str, noise: str, block: int | None) -> Layout:
    unrolled = dx + du <= _UNROLL_SIZE and tile >= NARROW
    if block is None:
        block = (8 if platform == "cpu" else 32) if unrolled else 64 if tile >= NARROW else 256 if tile == 1 else 128
    return Layout(platform, tile, block, unrolled and block <= 64, dtype, noise)


def steps_per_call(platform: str, dx: int, du: int, tile: int) -> int:
    """About a tenth of a second's work, so that the host soon sees progress and Ctrl-C."""
    if platform != "cpu":
        return 2**13
    return 256 * max(1, 2**19 // (max(tile, NARROW) * (dx + du) * max(dx + du, 4)))


@functools.cache
def program(function: Callable[..., Any], platform: str, *static: str, hot: bool = False) -> Any:
    """The function under `jit`. On a CPU, `hot` code is compiled to run fast, the rest to compile fast."""
    options: dict[str, Any] = {}
    if platform == "cpu" and hot:
        options["xla_cpu_prefer_vector_width"] = 512
        # Splitting one kernel among threads only gets in the way of the other chunks' threads.
        passes = ["cpu-parallel-task-assigner"]
        if jax.__version_info__ < (0, 12):
            # This pass drops optimisation barriers before fusion, which makes stepping four times slower.
            passes.append("cse_barrier_expander")
        options["xla_disable_hlo_passes"] = ",".join(passes)
    elif platform == "cpu":
        options |= {"xla_backend_optimization_level": 1, "xla_cpu_parallel_codegen_split_count": 2}
        if jax.__version_info__ < (0, 11):
            options["xla_cpu_use_fusion_emitters"] = False
    return jax.jit(function, static_argnames=static, compiler_options=options)
