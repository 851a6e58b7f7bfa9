"""The kernel that steps a linear system under a fixed policy. It knows nothing of epochs, learners or regret.

The JAX body is here, in a form for CPUs and one for GPUs. The C++ body is in kernels/cpp/stepping.cpp, or for a
history in history.cpp. That for CUDA is in stepping_cuda.py, and the derivative in stepping_derivative.py.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlqr.compiling.compiler import Variant
from jaxlqr.kernels.control_flow import any_run, on_cpu
from jaxlqr.kernels.kernel import Cpp, Kernel
from jaxlqr.linalg import recurrence
from jaxlqr.linalg.products import SMALL, applied, times_vector
from jaxlqr.linalg.solver import like
from jaxlqr.loop import noise, stepping_cuda
from jaxlqr.loop.linear import Matrices, Reached, Stepping, Sums, is_within
from jaxlqr.loop.noise import NoiseSource
from jaxlqr.loop.types import Flag, State, Time
from jaxlqr.model.history import HistoryView
from jaxlqr.model.plant import NOISE_KINDS

_IN_LANES = 24  # dx + du up to which a run in each lane beats a state across the lanes
_BLOCK = 64
_BETWEEN_WAITS = 2048  # steps on a GPU
_SHORT_BLOCK, _FEW_STEPS = 32, 256  # a GPU takes so few steps one by one, in such blocks
_BLOCK_NUMBERS = 2**27  # the most in the noise of a GPU's block, for all its runs


def step(loop: Matrices, source: NoiseSource, time: Time, x: State, stop: Time, how: Stepping, **body: bool) -> Reached:
    """Step from x at this time until `stop`. If the path ends sooner, the run has halted at its bound."""
    source, how = source.for_kernel(sum(loop.B.shape)), Stepping(how.noise, how.dtype, how.block_size)
    return _kernel(loop.for_kernel(), source, time, x, stop, how=how, **body)


def _block(
    Ak: Array, L: Array, x: Array, e: Array, within: Callable[[Array], Array]
) -> tuple[Array, Array, list[Array]]:
    """A step for each row of e. It gives the last x, if all before were inside, and the sums of xx', ex', eg'."""
    dx, (_, dz, runs) = len(x), e.shape
    if dz > SMALL:
        e = e.astype(x.dtype)
        last, states = lax.scan(lambda x, push: (times_vector(Ak, x) + push, x), x, jnp.einsum("ijr,tjr->tir", L, e))
        sums = [jnp.einsum("tir,tjr->ijr", a, b) for a, b in ((states, states), (e, states), (e, e[:, dx:]))]
        return last, jax.vmap(within)(states).all(0), sums

    def one(carry: tuple[Array, Array, list[Array]], e: Array) -> tuple[tuple[Array, Array, list[Array]], None]:
        (x, inside, sums), e = carry, e.astype(carry[0].dtype)  # here, since drawing in float32 is twice as fast
        sums = [total + a[:, None] * b[None] for total, (a, b) in zip(sums, ((x, x), (e, x), (e, e[dx:])), strict=True)]
        inside &= within(x)
        return (times_vector(Ak, x) + times_vector(L, e), inside, sums), None

    zeros = [jnp.zeros((*shape, runs), x.dtype) for shape in ((dx, dx), (dz, dx), (dz, dz - dx))]
    return lax.scan(one, (x, jnp.ones(runs, bool), zeros), e)[0]


def _in_jax(*given: Any, how: Stepping) -> Reached:
    """The kernel's JAX body, for arrays with the runs last."""
    runs = max(a.shape[-1] for a in jax.tree.leaves(given))
    if on_cpu():
        return _on_cpu(runs, how, *given)
    given = jax.tree.map(lambda a: jnp.broadcast_to(a, (*a.shape[:-1], runs)), given)
    return jax.vmap(functools.partial(_on_gpu, runs, how), -1, -1)(*given)


def _on_cpu(
    runs: int, how: Stepping, loop: Matrices, source: NoiseSource, time: Array, x: Array, stop: Array
) -> Reached:
    """Step a batch, with the runs last.

    A block counts only if it ends by the stop and stays inside; single steps do the rest.
    """
    loop, time, x, stop = jax.tree.map(lambda a: jnp.broadcast_to(a, (*a.shape[:-1], runs)), (loop, time, x, stop))
    dx, du, _ = loop.B.shape
    within = functools.partial(is_within, bound=loop.bound.astype(how.dtype), box=loop.box, view=loop.view)
    Ak, L = (a.astype(how.dtype) for a in jax.vmap(Matrices.closed, -1, -1)(loop))
    used = jax.vmap(Matrices.used_noise, -1, -1)(loop)

    def draw(time: Array, counter: Array, steps: int) -> Array:
        if source.recorded is None or source.recorded_from is None or not len(source.recorded):
            return noise.rows_of(source.key, counter, jnp.asarray(noise.step_tags(dx, du))[:, None], steps, how.noise)
        ahead = (time - source.recorded_from)[None, None] + np.arange(steps)[:, None, None]
        return jnp.take_along_axis(source.recorded, ahead, axis=0, mode="clip")

    def blocks(length: int, carry: tuple) -> tuple:
        time, counter, x, totals, going = carry
        last, inside, sums = _block(Ak, L, x.astype(how.dtype), draw(time, counter, length), within)
        counts = going & inside
        time, x = jnp.where(counts, time + length, time), jnp.where(counts[None], last.astype(float), x)
        totals = [a + jnp.where(counts[None, None], b.astype(float), 0) for a, b in zip(totals, sums, strict=True)]
        return time, noise.counter_at(time), x, totals, counts & (time + length <= stop)

    totals = [jnp.zeros((*shape, runs)) for shape in ((dx, dx), (dx + du, dx), (dx + du, du))]
    for length in (how.block_size or _BLOCK, 1):
        start = time, noise.counter_at(time), x, totals, time + length <= stop
        time, _, x, totals, _ = lax.while_loop(lambda carry: carry[-1].any(), functools.partial(blocks, length), start)
    xx, ex, eg = totals[0], jnp.where(used[:, None], totals[1], 0), jnp.where(used[None, -1:], totals[2], 0)
    ev = jnp.concatenate([ex, eg], axis=1)
    return Reached(
        time, x, Sums(jnp.concatenate([jnp.concatenate([xx, ex[dx:].swapaxes(0, 1)], axis=1), ev[dx:]]), ev[:dx])
    )


def gpu_block(runs: int, dz: int) -> int:
    """The steps whose noise and states a GPU holds at once."""
    return int(np.clip(2 ** ((_BLOCK_NUMBERS // (runs * dz) or 1).bit_length() - 1), 2 * _SHORT_BLOCK, _BETWEEN_WAITS))


def _on_gpu(runs: int, how: Stepping, loop: Matrices, source: NoiseSource, time: Time, x: State, stop: Time) -> Reached:
    """Step one run. It finds all the states of a block, and counts those before the stop and the bound."""
    (dx, du), bound = loop.B.shape, loop.bound.astype(how.dtype)
    Ak, L = (a.astype(how.dtype) for a in loop.closed())
    used = loop.used_noise()

    def block(steps: int, carry: tuple[Reached, Flag]) -> tuple[Reached, Flag]:
        (time, x, sums), going = carry
        e = jnp.where(used[:, None], source.draw(time, steps, dx, du, how.noise).T.astype(how.dtype), 0)
        given = Ak, x.astype(how.dtype), applied(L, e)
        after, trusted = (
            recurrence.by_powers(*given) if steps > _SHORT_BLOCK else (recurrence.one_by_one(*given), steps)
        )
        before, index = jnp.hstack([given[1][:, None], after[:, :-1]]), jnp.arange(steps)
        outside = jnp.where(is_within(before, bound, loop.box, loop.view), steps, index).min()
        allowed = jnp.where(going, jnp.minimum(stop - time, trusted), 0)
        taken = jnp.minimum(outside, allowed)
        table = jnp.where(index[None] < taken, jnp.vstack([e[:dx], before, e[dx:]]), 0)  # [w; v]
        products = _products(table, table[dx:]).astype(float)
        x = jnp.where(taken > 0, after[:, taken - 1].astype(float), x)
        path = Reached(time + taken, x, sums.plus(Sums(products[dx:], products[:dx])))
        return path, going & (taken == allowed) & (path.time < stop)

    def blocks(steps: int, together: int, beyond: int, carry: tuple[Reached, Flag]) -> tuple[Reached, Flag]:
        """Take blocks of steps while some run has more than `beyond` to go."""
        with jax.named_scope(f"{steps * together} steps"):
            return lax.while_loop(
                lambda now: any_run(now[1] & (stop - now[0].time > beyond)),
                lambda now: lax.fori_loop(0, together, lambda _, now: block(steps, now), now),
                carry,
            )

    long = how.block_size or gpu_block(runs, dx + du)
    carry = Reached(time, x, Sums.zeros(dx, du)), time < stop
    carry = blocks(long, 1 if how.block_size else _BETWEEN_WAITS // long, _FEW_STEPS, carry)
    return blocks(_SHORT_BLOCK, 1, 0, carry)[0]


def _products(a: Array, b: Array) -> Array:
    """a b', for a few long rows."""
    return a @ b.T if len(b) > SMALL else jnp.sum(a[:, None] * b[None], axis=2)


def in_cpp(loop: Matrices, *_: object, how: Stepping) -> Cpp:
    variant = Variant("stepping", how.dtype, wide=sum(loop.B.shape) > _IN_LANES)
    return Cpp(variant, "step", (NOISE_KINDS.index(how.noise), how.block_size or _BLOCK))


def _step_in_cpp(loop: Matrices, *_: object, how: Stepping) -> Cpp:
    variant, handler, settings = in_cpp(loop, how=how)
    if not isinstance(loop.view, HistoryView):
        return Cpp(variant, handler, settings)
    return Cpp(Variant("history", how.dtype, wide=False), "slide", (*settings, loop.view.hidden, loop.view.history.dy))


def _outputs(loop: Matrices, source: NoiseSource, time: Time, x: State, stop: Time, how: Stepping) -> Reached:
    dx, dz = loop.B.shape[0], sum(loop.B.shape)
    return Reached(time, x, Sums(like(x, (dz, dz)), like(x, (dx, dz))))


_kernel = Kernel("step", _in_jax, _outputs, _step_in_cpp, mapping="runs last", generator=stepping_cuda.FORWARD)
