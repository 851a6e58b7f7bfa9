"""Makes a kernel of a solver that has a twin in kernels/cpp/solvers.cpp."""

from collections.abc import Callable
from typing import Any

import jax

from jaxlqr.kernels.compiler import Variant
from jaxlqr.kernels.primitive import Cpp, Kernel

_IN_LANES = 24  # states up to which a problem in each lane beats a row across the lanes
_IN_CPP = 256  # states beyond which LAPACK and BLAS, which block for the cache, are as fast


def solver(handler: str, outputs: Callable[..., Any]) -> Callable[[Callable[..., Any]], Kernel]:
    """The decorated function is the JAX body. Its keywords are the handler's settings."""

    def cpp(*matrices: jax.ShapeDtypeStruct, **settings: int) -> Cpp | None:
        size = max(n for a in matrices for n in a.shape)
        variant = Variant("solvers", matrices[0].dtype.name, wide=size > _IN_LANES)
        alike = len({a.dtype for a in matrices}) == 1 and all(a.size for a in matrices)
        return Cpp(variant, handler, tuple(settings.values())) if alike and size <= _IN_CPP else None

    return lambda body: Kernel(handler, body, outputs, cpp)


def like(a: Any, shape: tuple[int, ...]) -> Any:
    """Stands for an array of this shape and of the type of a."""
    return jax.ShapeDtypeStruct(shape, a.dtype)


STATUS = jax.ShapeDtypeStruct((), "int32")
