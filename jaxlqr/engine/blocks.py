"""A block of steps under a fixed gain, in two forms: unrolled for speed, and scanned for generality."""

import functools
import operator
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlqr.engine.noise import interleave
from jaxlqr.engine.records import Sums

SMALLEST_BARRIER = 256  # JAX 0.10 compiles a tiny loop as one kernel, and fails if that holds a barrier
_MATMUL_SIZE = 16  # columns above which a matrix that all runs share is applied as a real product


class Loop(NamedTuple):
    """x' = (A + B K) x + noise_factor e[:dx] + deviation B e[dx:]."""

    A: Array
    B: Array
    noise_factor: Array
    K: Array
    deviation: Array
    limit: Array  # of |x|^2
    armed: Array


class Block(NamedTuple):
    states: Any  # before each step, and after the last
    sums: Sums
    steps: Array  # that count: the run stands at states[steps]


def add_up(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def materialise(value: Any, entries: int) -> Any:
    """Keep XLA from recomputing the value inside each of its consumers."""
    return lax.optimization_barrier(value) if entries >= SMALLEST_BARRIER else value


def apply(matrix: Array, x: Array) -> Array:
    """Each run's matrix (n, k, runs) times its vectors (..., k, runs)."""
    if matrix.shape[-1] == 1 and matrix.shape[1] > _MATMUL_SIZE:
        return jnp.einsum("ik,...kr->...ir", matrix[..., 0], x, precision="highest")
    matrix = matrix.reshape((1,) * (x.ndim - 2) + matrix.shape)
    return add_up(matrix[..., k, :] * x[..., k : k + 1, :] for k in range(matrix.shape[-2]))


def closed_loop(loop: Loop) -> Array:
    return loop.A + apply(loop.B, loop.K.swapaxes(0, 1)).swapaxes(0, 1)


def _inside(loop: Loop, x: Array) -> Array:
    """Whether states (..., dx, runs) may go on. Written so that NaN may not."""
    size = add_up(x[..., i, :] ** 2 for i in range(x.shape[-2]))
    return (size < jnp.broadcast_to(loop.limit, size.shape)) | jnp.broadcast_to(~loop.armed, size.shape)


def unrolled_block(loop: Loop, matrix: Array, push: Array, x: Array, noise: Sequence[Array]) -> Block:
    """All steps, or none for a run that reaches its bound. `matrix` is A + BK, `push` deviation B.

    With the runs last and no check between steps, each step and each sum is one vectorised kernel.
    """
    dx, steps = len(x), 2 * len(noise[0])
    shocks = [noise[t % 2][t // 2].astype(x.dtype) for t in range(steps)]
    states = [x]
    for e in shocks:
        following = apply(loop.noise_factor, e[:dx]) + apply(push, e[dx:]) + apply(matrix, states[-1])
        states.append(materialise(following, steps * e.size))
    sums = Sums(
        xx=add_up(x[:, None] * x[None] for x in states[:-1]),
        ex=add_up(e[:, None] * x[None] for e, x in zip(shocks, states[:-1], strict=True)),
        eg=add_up(e[:, None] * e[None, dx:] for e in shocks),
    )
    inside = functools.reduce(operator.and_, (_inside(loop, x) for x in states[:-1]))
    return Block(states, sums, jnp.where(inside, steps, 0))


def scanned_block(loop: Loop, x: Array, noise: Sequence[Array], skip: Array, most: Array) -> Block:
    """Steps `skip` to `most` of the block, or to where a run reaches its bound. `skip` is 0 or 1."""
    dx = len(x)
    shocks = interleave(*noise).astype(x.dtype)
    shocks = materialise(shocks, shocks.size)
    drive = apply(loop.noise_factor, shocks[:, :dx]) + apply(loop.B, shocks[:, dx:]) * loop.deviation[None, None]
    index = np.arange(len(shocks))[:, None]
    wanted = (index >= skip[None]) & (index < most[None])
    shared = loop.A.shape[-1] == 1 and dx > _MATMUL_SIZE and x.shape[-1] > 1
    matrix, model = None if shared else closed_loop(loop), jnp.concatenate([loop.A, loop.B], axis=1)

    def step(x: Array, given: tuple[Array, Any]) -> tuple[Array, Array]:
        if matrix is None:  # the barrier keeps XLA from recomputing K x for each entry of B K x
            moved = apply(model, jnp.concatenate([x, lax.optimization_barrier(apply(loop.K, x))]))
        else:
            moved = apply(matrix, x)
        return jnp.where(given[1][None], moved + given[0], x), x

    last, states = lax.scan(step, x, (drive, wanted))
    steps = jnp.where(wanted & ~_inside(loop, states), index, most[None]).min(0)
    counted = (wanted & (index < steps[None]))[:, None]
    rows = jnp.where(counted, jnp.concatenate([shocks, states], axis=1), 0)
    # Each row is [whitened w, g, x], so one product with its tail [g, x] holds all three sums.
    du = shocks.shape[1] - dx
    table = jnp.einsum("tir,tjr->ijr", rows, rows[:, dx:], precision="highest")
    sums = Sums(xx=table[dx + du :, du:], ex=table[: dx + du, du:], eg=table[: dx + du, :du])
    return Block(jnp.concatenate([states, last[None]]), sums, steps)
