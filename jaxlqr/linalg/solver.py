"""Makes a kernel of a solver that has a twin in kernels/cpp/."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxlqr.compiling.compiler import Variant
from jaxlqr.kernels.primitive import Cpp, Kernel

_IN_LANES = 24  # states up to which a problem in each lane beats a row across the lanes
_IN_CPP = 256  # states beyond which LAPACK and BLAS, which block for the cache, are as fast


def solver(
    handler: str, outputs: Callable[..., Any], source: str = "solvers"
) -> Callable[[Callable[..., Any]], Kernel]:
    """The decorated function is the JAX body. Its keywords are the handler's settings."""

    def cpp(*trees: Any, **settings: int) -> Cpp | None:
        arrays = jax.tree.leaves(trees)
        size = max(n for a in arrays for n in a.shape)
        alike = len({a.dtype for a in arrays}) == 1 and all(a.size for a in arrays)
        variant = library_for(size, arrays[0].dtype.name, source)
        return Cpp(variant, handler, tuple(settings.values())) if alike and size <= _IN_CPP else None

    return lambda body: Kernel(handler, body, outputs, cpp)


def library_for(size: int, dtype: str = "float64", source: str = "solvers") -> Variant:
    return Variant(source, dtype, wide=size > _IN_LANES)


def with_derivative(kernel: Kernel) -> Callable[..., Any]:
    """Give a kernel the derivative of its JAX body, for a body that can be differentiated as it stands."""
    function = jax.custom_jvp(functools.partial(kernel))
    function.defjvp(lambda primals, tangents: jax.jvp(kernel.body, primals, tangents))
    return function


def like(a: Any, shape: tuple[int, ...]) -> Any:
    """Stands for an array of this shape and of the type of a."""
    return jax.ShapeDtypeStruct(shape, a.dtype)


STATUS = jax.ShapeDtypeStruct((), "int32")
