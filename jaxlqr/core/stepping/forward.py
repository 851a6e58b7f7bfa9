"""Steps each run until its clock reads its `stop`, or its state reaches its bound."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr.core.noise import interleave
from jaxlqr.core.stepping.blocks import Block, closed_loop, draw, scanned_block, unrolled_block
from jaxlqr.core.stepping.layout import SMALL_PLANT, Layout, Stepping, choose_layout, in_groups
from jaxlqr.core.stepping.loop import Loop, Path, Source, Sums
from jaxlqr.linalg.batching import Batched
from jaxlqr.linalg.kernels import materialise, one_kernel
from jaxlqr.linalg.lanes import total


class _Walk(NamedTuple):
    path: Path
    stop: Array  # brought forward for a run that has reached its bound


def _step_all(loop: Loop, source: Source, time: Array, x: Array, stop: Array, platform: str, how: Stepping) -> Path:
    runs = max(a.shape[-1] for a in jax.tree.leaves((loop, source, time, x, stop)))
    time, x, stop = (jnp.broadcast_to(a, (*a.shape[:-1], runs)) for a in (time, x, stop))
    sizes = loop.B.shape[:2]
    layout = choose_layout(platform, sizes[0], sizes[1], runs, how)
    together: Callable[..., Path] = functools.partial(_step_together, platform=platform, how=how, layout=layout)
    if layout.unrolled and source.given is None:  # one kernel would copy all of the given noise
        together = one_kernel(together, platform)
    idle = Path(time, x, Sums.zeros(*sizes, runs))
    return in_groups(together, (loop, source, time, x, stop), idle, jnp.maximum(stop - time, 0), layout.width)


def _step_together(
    loop: Loop, source: Source, time: Array, x: Array, stop: Array, platform: str, how: Stepping, layout: Layout
) -> Path:
    """Blocks do the bulk, and single steps the rest. Each is summed in the working precision, and all in float64."""
    sizes, block = loop.B.shape[:2], layout.block
    loop = Loop(*(a if a is loop.armed else a.astype(how.dtype) for a in loop))
    matrix, push = closed_loop(loop)
    noise = functools.partial(draw, source, sizes=sizes, kind=how.noise, platform=platform)

    def keep(path: Path, done: Block, counts: Array) -> Path:
        sums = path.sums.plus(Sums(*(jnp.where(counts[None, None], a, 0) for a in done.sums)))
        return Path(jnp.where(counts, path.time + done.steps, path.time), jnp.where(counts[None], done.x, path.x), sums)

    def unrolled_blocks(walk: _Walk) -> _Walk:
        def fits(time: Array) -> Array:
            return (time & 1 == 0) & (time + block <= walk.stop)

        def one(carry: tuple[Path, Array]) -> tuple[Path, Array]:
            path, halves = carry[0], noise(carry[0].time, block)
            done = unrolled_block(loop, matrix, push, path.x, [halves[t % 2][t // 2] for t in range(block)], platform)
            counts = materialise(fits(path.time) & (done.steps > 0), platform)
            # Go on while some run has steps left and none is stuck: one sum decides both.
            stuck = jnp.where(path.time < walk.stop, -len(time), 0)
            votes = jnp.where(counts, jnp.where(path.time + block < walk.stop, 1, 0), stuck)
            return keep(path, done._replace(steps=block), counts), total(votes) > 0

        return _Walk(lax.while_loop(lambda carry: carry[1], one, (walk.path, fits(walk.path.time).any()))[0], walk.stop)

    def scanned_blocks(walk: _Walk) -> _Walk:
        def one(walk: _Walk) -> _Walk:
            skip = walk.path.time & 1
            start = walk.path.time - skip
            most = jnp.clip(walk.stop - start, skip, block)
            done = scanned_block(
                loop, matrix, push, walk.path.x, interleave(*noise(start, block)), skip, most, platform
            )
            path = Path(start + done.steps, done.x, walk.path.sums.plus(done.sums))
            return _Walk(path, jnp.where(done.steps < most, path.time, walk.stop))

        return lax.while_loop(lambda walk: (walk.path.time + block // 16 < walk.stop).any(), one, walk)

    def single_steps(walk: _Walk, until: Array) -> _Walk:
        def one(walk: _Walk) -> _Walk:
            path, odd = walk.path, walk.path.time & 1
            first, second = noise(path.time - odd, 2)
            done = unrolled_block(
                loop, matrix, push, path.x, [jnp.where(odd[None] == 1, second[0], first[0])], platform
            )
            wanted, inside = path.time < jnp.minimum(until, walk.stop), materialise(done.steps > 0, platform)
            return _Walk(
                keep(path, done._replace(steps=1), wanted & inside), jnp.where(wanted & ~inside, path.time, walk.stop)
            )

        return lax.while_loop(lambda walk: (walk.path.time < jnp.minimum(until, walk.stop)).any(), one, walk)

    def until_stuck(walk: _Walk) -> _Walk:
        """An unrolled block cannot take an odd start, a short remainder, or the step at which a run halts."""
        walk = unrolled_blocks(walk)
        return single_steps(walk, (walk.path.time & ~1) + block)

    walk = _Walk(Path(time, x.astype(how.dtype), Sums.zeros(*sizes, len(time))), stop)
    if layout.unrolled:
        path = lax.while_loop(lambda walk: (walk.path.time < walk.stop).any(), until_stuck, walk).path
    else:
        rest = (
            one_kernel(single_steps, platform) if sum(sizes) <= SMALL_PLANT and source.given is None else single_steps
        )
        path = rest(scanned_blocks(walk), stop).path
    return path._replace(x=jnp.where((path.time > time)[None], path.x.astype(x.dtype), x))


def _outputs(loop: Loop, _: Source, time: Array, x: Array, __: Array) -> Path:
    dx, du = loop.B.shape
    return Path(
        time, x, Sums(*(jax.ShapeDtypeStruct(shape, x.dtype) for shape in ((dx, dx), (dx + du, dx), (dx + du, du))))
    )


_step = Batched(_step_all, _outputs, "jaxlqr.step")


def step(loop: Loop, source: Source, time: Array, x: Array, stop: Array, how: Stepping) -> Path:
    """One run, from x at this time. It has halted at its bound if it ends before `stop`.

    This has no derivative of its own: see `derivative.differentiable`.
    """
    return _step(loop, source, time, x, stop, how=how)
