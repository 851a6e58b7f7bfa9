"""XLA's options for our programs. They are accepted only on the outermost `jit`, so `rollout` goes without."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxlqr import _compat
from jaxlqr.kernels.libraries import expects_cpp


@functools.cache
def compiled(function: Callable[..., Any], platform: str, *static: str, donate: str | None = None) -> Any:
    """The function under `jit`. The options change only speed, and any that this XLA does not know is left out."""
    options: dict[str, Any] = {}
    if platform == "cpu":
        # That library takes twice as long on small sums and products.
        options = {"xla_cpu_experimental_ynn_fusion_type": "", "xla_cpu_prefer_vector_width": 512}
        if expects_cpp():  # then XLA has only the light work between the kernels, and should compile it quickly
            options["xla_backend_optimization_level"] = 1
            if _compat.HAS_OLD_EMITTERS:
                options |= {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 2}
        options = _compat.known_options(options, platform)
    return jax.jit(function, static_argnames=static, donate_argnames=donate, compiler_options=options)
