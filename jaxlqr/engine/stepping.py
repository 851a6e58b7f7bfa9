"""Steps a chunk of runs forward under their gains, aborting those that reach the state bound."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlqr.engine import noise
from jaxlqr.engine.blocks import SMALLEST_BARRIER, Loop, closed_loop, materialise, scanned_block, unrolled_block
from jaxlqr.engine.layout import Layout
from jaxlqr.engine.records import Sums, Track, World


class Tape(NamedTuple):
    """The user's noise for the steps from `origin` on, and room for the states that it leads to."""

    origin: Any
    noise: Any  # (steps, dx + du, runs)
    states: Any  # (steps, dx, runs)


State = tuple[Track, Tape | None]


def advance(world: World, track: Track, stop: Array, tape: Tape | None, layout: Layout) -> State:
    """Step each run until its clock reads its `stop`, on the seeds' noise or the tape's.

    Unrolled blocks do the bulk. A scanned block takes over for an odd start, a short remainder or an
    abort; it does everything for large plants and for very few runs.
    """
    dx, du = world.B.shape[:2]
    steps, dtype = layout.block, jnp.dtype(layout.dtype)
    runs = np.arange(len(stop))[None]

    def draw(start: Array) -> tuple[Array, ...]:
        if tape is not None:
            rows = (start - tape.origin)[None] + np.arange(steps)[:, None]
            given = jnp.take_along_axis(tape.noise, rows[:, None], axis=0, mode="clip")
            return given[0::2], given[1::2]
        entries = steps * (dx + du) * len(stop)
        staged = layout.platform == "cpu" and entries >= SMALLEST_BARRIER
        return materialise(noise.pairs(track.key, start, steps, dx, du, layout.noise, staged), entries)

    def record(tape: Tape | None, start: Array, states: Array, skip: Array) -> Tape | None:
        if tape is None:
            return None
        index = np.arange(steps)[:, None]
        rows = jnp.where(index >= skip[None], (start - tape.origin)[None] + index, len(tape.states))
        written = jnp.asarray(states)[:-1].swapaxes(1, 2).astype(tape.states.dtype)
        return tape._replace(states=tape.states.at[rows, :, runs].set(written, mode="drop"))

    def loop_of(track: Track) -> Loop:
        numbers = (world.A, world.B, world.noise_factor, track.gain, track.deviation, track.state_bound**2)
        A, B, factor, gain, deviation, limit = (a.astype(dtype) for a in numbers)
        return Loop(A, B, factor, gain, deviation, limit, track.armed)

    def unrolled(state: State) -> State:
        track = state[0]
        loop = loop_of(track)
        matrix, push = closed_loop(loop), loop.B * loop.deviation[None, None]
        Carry = tuple[Array, Array, Sums, Tape | None, Array]

        def block(carry: Carry) -> Carry:
            time, x, sums, tape, _ = carry
            done = unrolled_block(loop, matrix, push, x, draw(time))
            counts = materialise((time & 1 == 0) & (time + steps <= stop) & (done.steps > 0), steps * x.size)
            # Each block is summed in the working precision, and the blocks in float64.
            sums = jax.tree.map(lambda a, b: a + jnp.where(counts[None, None], b, 0).astype(a.dtype), sums, done.sums)
            tape = record(tape, time, done.states, jnp.where(counts, 0, steps))
            # Go on while some run has steps left and none is stuck: one sum decides both.
            votes = jnp.where(counts, time + steps < stop, jnp.where(time < stop, -len(time), 0))
            x = jnp.where(counts[None], done.states[-1], x)
            return jnp.where(counts, time + steps, time), x, sums, tape, votes.sum() > 0

        start = (track.time, track.x.astype(dtype), track.sums, state[1], jnp.array(True))
        time, x, sums, tape, _ = lax.while_loop(lambda carry: carry[-1], block, start)
        return track._replace(time=time, x=x.astype(track.x.dtype), sums=sums), tape

    def scanned(state: State) -> State:
        track, tape = state
        skip = track.time & 1
        start = track.time - skip
        most = jnp.clip(stop - start, skip, steps)
        done = scanned_block(loop_of(track), track.x.astype(dtype), draw(start), skip, most)
        breached = done.steps < most
        sums = jax.tree.map(lambda a, b: a + b.astype(a.dtype), track.sums, done.sums)
        track = track._replace(
            time=start + done.steps,
            x=jnp.take_along_axis(done.states, done.steps[None, None], axis=0, mode="clip")[0].astype(track.x.dtype),
            gain=jnp.where(breached[None, None], track.K0, track.gain),
            deviation=jnp.where(breached, 0, track.deviation),
            armed=track.armed & ~breached,
            breach=jnp.where(breached, start + done.steps + 1, track.breach),
            sums=jax.tree.map(lambda a: jnp.where(breached[None, None], 0, a), sums),
            before_breach=jax.tree.map(lambda a, b: jnp.where(breached[None, None], a, b), sums, track.before_breach),
        )
        return track, record(tape, start, done.states, skip)

    def body(state: State) -> State:
        return scanned(unrolled(state) if layout.unrolled else state)

    return lax.while_loop(lambda state: (state[0].time < stop).any(), body, (track, tape))
