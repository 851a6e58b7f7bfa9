"""A block of steps under a fixed gain, in two forms: unrolled for speed, and scanned for generality.

The last axis of every array runs over the runs, or has length 1 where they share the value.
"""

import functools
import operator
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlqr.core import noise
from jaxlqr.core.stepping.loop import Loop, Source, Sums, is_inside
from jaxlqr.linalg.kernels import SMALL, materialise, one_kernel
from jaxlqr.linalg.lanes import diagonal

_MATMUL_SIZE = 16  # columns above which a matrix that all runs share is applied as a real product
_OWN_LOOP_SIZE = 32  # states up to which each run's own closed loop stays in the cache


class Block(NamedTuple):
    x: Array  # after the steps that count
    sums: Sums
    steps: Any


def add_up(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def apply(matrix: Array, x: Array) -> Array:
    """Each run's matrix (n, k, runs) times its vectors (..., k, runs)."""
    if matrix.shape[-1] == 1 and matrix.shape[1] > _MATMUL_SIZE:
        return jnp.einsum("ik,...kr->...ir", matrix[..., 0], x, precision="highest")
    matrix = matrix.reshape((1,) * (x.ndim - 2) + matrix.shape)
    return add_up(matrix[..., k, :] * x[..., k : k + 1, :] for k in range(matrix.shape[-2]))


def closed_loop(loop: Loop) -> tuple[Array, Array]:
    """A + B gain, and B deviation."""
    feedback, push = (apply(loop.B, a.swapaxes(0, 1)).swapaxes(0, 1) for a in (loop.gain, loop.deviation))
    return loop.A + feedback, push


def draw(source: Source, start: Array, steps: int, sizes: tuple[int, int], kind: str, platform: str) -> Sequence[Array]:
    """The noise e for the even and for the odd steps from an even `start` on, each (steps / 2, dx + du, runs)."""
    if source.given is not None:
        rows = start[None] + np.arange(steps)[:, None]
        given = source.given[..., 0].at[source.row[None], rows].get(mode="clip").swapaxes(1, 2)
        return given[0::2], given[1::2]
    key = jnp.broadcast_to(source.key, (2, len(start)))
    return materialise(noise.pairs(key, start, steps, *sizes, kind, staged=platform == "cpu"), platform)


def _inside(loop: Loop, x: Array) -> Array:
    """Whether states (..., dx, runs) may go on."""
    bound, armed = (jnp.broadcast_to(a, x[..., 0, :].shape) for a in (loop.bound, loop.armed))
    return is_inside([x[..., i, :] for i in range(x.shape[-2])], bound) | ~armed


def unrolled_block(loop: Loop, matrix: Array, push: Array, x: Array, shocks: Sequence[Array], platform: str) -> Block:
    """A step for each shock, which count only if the run stays inside its bound. `matrix` and `push` close the loop.

    With the runs last and no check between steps, each step and each sum is one vectorised kernel.
    """
    dx, states = len(x), [x]
    shocks = [e.astype(x.dtype) for e in shocks]
    for e in shocks:
        following = apply(loop.noise_factor, e[:dx]) + apply(push, e[dx:]) + apply(matrix, states[-1])
        states.append(materialise(following, platform))
    sums = Sums(
        xx=add_up(x[:, None] * x[None] for x in states[:-1]),
        ex=add_up(e[:, None] * x[None] for e, x in zip(shocks, states[:-1], strict=True)),
        eg=add_up(e[:, None] * e[None, dx:] for e in shocks),
    )
    inside = functools.reduce(operator.and_, (_inside(loop, x) for x in states[:-1]))
    return Block(states[-1], sums, jnp.where(inside, len(shocks), 0))


def scanned_block(
    loop: Loop, matrix: Array, push: Array, x: Array, shocks: Array, skip: Array, most: Array, platform: str
) -> Block:
    """Steps `skip` to `most` of the block, or to where a run reaches its bound. `skip` is 0 or 1."""
    dx, du = len(x), shocks.shape[1] - len(x)
    shocks = materialise(shocks.astype(x.dtype), platform)
    drive = _process_noise(loop.noise_factor, shocks[:, :dx]) + apply(push, shocks[:, dx:])
    index = np.arange(len(shocks))[:, None]
    wanted = (index >= skip[None]) & (index < most[None])
    shared = loop.A.shape[-1] == loop.B.shape[-1] == 1 and dx > _OWN_LOOP_SIZE and x.shape[-1] > 1
    model = jnp.concatenate([loop.A, loop.B], axis=1) if shared else None

    def through(matrix: Array, x: Array, drive: Array, wanted: Any) -> tuple[Array, Array]:
        def step(x: Array, given: tuple[Array, Any]) -> tuple[Array, Array]:
            if model is not None:  # or XLA would recompute K x for each entry of B K x
                moved = apply(model, jnp.concatenate([x, materialise(apply(loop.gain, x), platform)]))
            else:
                moved = apply(matrix, x)
            return jnp.where(given[1][None], moved + given[0], x), x

        return lax.scan(step, x, (drive, wanted))

    calls_library = shared or (matrix.shape[-1] == 1 and dx > _MATMUL_SIZE)
    last, states = (through if calls_library else one_kernel(through, platform))(matrix, x, drive, wanted)
    steps = jnp.where(wanted & ~_inside(loop, states), index, most[None]).min(0)
    counted = (wanted & (index < steps[None]))[:, None]
    # Each row is [whitened w, g, x], so one product with its tail [g, x] holds all three sums.
    rows = jnp.where(counted, jnp.concatenate([shocks, states], axis=1), 0)
    # A CPU's library takes twice as long if it must transpose an operand itself.
    left = materialise(rows.transpose(2, 1, 0), platform)
    right = materialise(left[:, dx:].mT, platform)
    table = jnp.matmul(left, right, precision="highest").transpose(1, 2, 0)
    sums = Sums(xx=table[dx + du :, du:], ex=table[: dx + du, du:], eg=table[: dx + du, :du])
    x = jnp.take_along_axis(jnp.concatenate([states, last[None]]), steps[None, None], axis=0, mode="clip")[0]
    return Block(x, sums, steps)


def _process_noise(factor: Array, e: Array) -> Array:
    """Most plants' factor is diagonal, which spares a large one a third of its work."""
    if len(factor) <= SMALL:
        return apply(factor, e)
    dense = jnp.where(np.eye(len(factor), dtype=bool)[..., None], 0, factor).any()
    return lax.cond(dense, lambda: apply(factor, e), lambda: diagonal(factor)[None] * e)
