"""Makes a `Kernel` of a solver that is written both in JAX and in kernels/cpp/."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxlqr.compiling.compiler import Variant
from jaxlqr.kernels.generated.listing import table
from jaxlqr.kernels.generated.scalars import NotGenerated
from jaxlqr.kernels.generated.words import Generated
from jaxlqr.kernels.kernel import Cpp, Generator, Kernel

_IN_LANES = 24  # states up to which a problem in each lane beats a row across the lanes
_IN_CPP = 256  # states beyond which LAPACK and BLAS, which block for the cache, are as fast


def solver(
    handler: str, outputs: Callable[..., Any], source: str = "solvers", in_a_thread: int = 8
) -> Callable[[Callable[..., Any]], Kernel]:
    """Decorate a solver's JAX body, to join it to the C++ `handler` of this `source`.

    `outputs` gives the shapes of the results from the arguments. The body's keywords are the handler's settings.

    On a GPU, a problem of up to `in_a_thread` rows and columns gets a thread. A larger one would spill its registers.
    """

    def cpp(*trees: Any, **settings: int) -> Cpp | None:
        arrays = jax.tree.leaves(trees)
        size = max(n for a in arrays for n in a.shape)
        alike = len({a.dtype for a in arrays}) == 1 and all(a.size for a in arrays)
        variant = library_for(size, arrays[0].dtype.name, source)
        return Cpp(variant, handler, tuple(settings.values())) if alike and size <= _IN_CPP else None

    def results_of(trees: Any, settings: dict[str, int]) -> Any:
        return outputs(*jax.tree.map(lambda a: like(a, a.shape[1:]), trees), **settings)

    def check(*trees: Any, **settings: int) -> None:
        arrays, results = jax.tree.leaves(trees), jax.tree.leaves(results_of(trees, settings))
        sizes = [n for a in arrays for n in a.shape[1:]] + [n for a in results for n in a.shape]
        if any(a.dtype != np.float64 for a in arrays) or not 0 < min(sizes) <= max(sizes) <= in_a_thread:
            raise NotGenerated("a thread takes only small problems in float64")

    def write(*trees: Any, **settings: int) -> Generated:
        arrays = jax.tree.leaves(trees)
        results, structure = jax.tree.flatten(results_of(trees, settings))
        likes = [like(a, (1, *a.shape)) for a in results]
        axes = [size for a in (*arrays, *likes) for size in a.shape[1:]]
        tables = map(table, {"kAxes": axes, "kSettings": [*map(int, settings.values()), 0]}.items())
        text = "\n".join([*tables, f"#define Chosen handler_{handler}", ""])
        return Generated(
            source, text, max(map(len, arrays)), arrays, likes, functools.partial(jax.tree.unflatten, structure)
        )

    generator = Generator(check, write, _well_posed) if source == "solvers" else None
    return lambda body: Kernel(handler, body, outputs, cpp, generator=generator)


def _well_posed(*trees: Any, **_: int) -> tuple:
    """Turn random arrays into a problem that any of the solvers can solve, for the trial of a CUDA kernel.

    No entry exceeds 1, and each square matrix becomes positive definite and stable.
    """

    def one(a: np.ndarray) -> np.ndarray:
        a, is_square = a / abs(a).max(initial=1), a.ndim == 3 and a.shape[1] == a.shape[2]
        return (a + a.swapaxes(1, 2)) / (8 * a.shape[1]) + np.eye(a.shape[1]) / 2 if is_square else a

    return jax.tree.map(one, trees)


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
