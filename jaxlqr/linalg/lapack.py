"""LAPACK's factorisations, made safe under `vmap` on a CPU. They have no derivatives.

jaxlib's batched LAPACK calls hand their work to XLA's thread pool and wait for it. Once every thread
of the pool is waiting in such a call, as when each core runs a chunk, the process hangs for good. A
call on a single matrix does not use the pool, so on a CPU these loop over the batch.

On a GPU, jaxlib has one call for a whole batch of LU, Cholesky or R factors, of triangular solves, and of small
symmetric eigenproblems. For larger ones and for the Q of QR it calls cuSOLVER for each matrix, so `rotations` stands
in.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxlqr.kernels.loops import on_cpu
from jaxlqr.kernels.primitive import Kernel
from jaxlqr.linalg import rotations

_BATCHED_EIGH = 32  # rows
_LAPACK = "cholesky eig eigh geqp3 geqrf hessenberg householder_product lu qr schur svd triangular_solve tridiagonal"


def calls_lapack(jaxpr: Any) -> bool:
    """Whether this traced function does so other than through this module."""
    return any(
        equation.primitive.name in _LAPACK.split()
        or any(calls_lapack(part) for part in jax.tree.leaves(equation.params) if hasattr(part, "eqns"))
        for equation in jaxpr.eqns
    )


def _one_by_one(function: Callable[..., Any]) -> Kernel:
    return Kernel(f"one_{function.__name__}", function, functools.partial(jax.eval_shape, function), mapping="in turn")


@_one_by_one
def solve(a: Array, b: Array) -> Array:
    return jnp.linalg.solve(a, b)


@_one_by_one
def cholesky(matrix: Array) -> tuple[Array, Array]:
    """The lower factor and its inverse."""
    factor = jnp.linalg.cholesky(matrix)
    return factor, solve_triangular(factor, jnp.eye(len(matrix), dtype=matrix.dtype), lower=True)


@_one_by_one
def with_rows(root: Array, rows: Array) -> tuple[Array, Array]:
    """From V^-1 = root root', such a root for V + rows' rows, and how much log det V grows. QR squares nothing."""
    upper = jnp.linalg.qr(jnp.vstack([rows @ root, jnp.eye(len(root), dtype=root.dtype)]), mode="r")
    return jax.lax.linalg.triangular_solve(upper, root), 2 * jnp.log(abs(jnp.diag(upper))).sum()


@_one_by_one
def eigh(matrix: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrix) if on_cpu() or len(matrix) <= _BATCHED_EIGH else rotations.eigh(matrix)
    return values, vectors


@_one_by_one
def complete(columns: Array) -> Array:
    """An orthogonal matrix whose leading columns span these, in order."""
    return jnp.linalg.qr(columns, mode="complete")[0] if on_cpu() else rotations.complete(columns)
