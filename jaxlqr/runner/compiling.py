"""XLA's options for our programs. They are accepted only on the outermost `jit`, so `rollout` goes without."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxlqr import _compat


@functools.cache
def compiled(function: Callable[..., Any], platform: str, *static: str, donate: str | None = None) -> Any:
    """The function under `jit`. On a CPU the kernels do the heavy work, so what lies between them compiles quickly."""
    options: dict[str, Any] = {}
    if platform == "cpu":
        options |= {"xla_backend_optimization_level": 1, "xla_cpu_prefer_vector_width": 512}
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner,tree_reduction_rewriter"
        options["xla_cpu_experimental_ynn_fusion_type"] = ""
        if _compat.HAS_OLD_EMITTERS:
            options |= {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 2}

        options = _compat.known_options(options, platform)
    return jax.jit(function, static_argnames=static, donate_argnames=donate, compiler_options=options)
