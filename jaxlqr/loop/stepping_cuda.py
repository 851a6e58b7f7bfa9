"""The linear loop of a small plant as a step for the generator, so that a GPU gives each run a thread.

Arrays outside the steps have a first axis over the runs, or of length 1 if they share it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlqr._tracing import Tree
from jaxlqr.kernels.generated import loops
from jaxlqr.kernels.generated.listing import Draw
from jaxlqr.kernels.generated.scalars import NotGenerated
from jaxlqr.kernels.generated.words import Course, Generated
from jaxlqr.kernels.kernel import Generator
from jaxlqr.kernels.proving import trial_bound
from jaxlqr.loop import noise
from jaxlqr.loop.linear import Matrices, Reached, Stepping, Sums, is_within
from jaxlqr.loop.noise import NoiseSource
from jaxlqr.loop.types import Flag, State
from jaxlqr.model.plant import NOISE_KINDS

# Up to each dx + du, the runs at once from which threads beat stepping by spans, as measured on an H200. The matrices
# and sums of a larger plant spill from a thread's registers, so each step is slow, and only many runs make up for it.
FEWEST_RUNS = {8: 256, 12: 4096}


def check(loop: Matrices, source: NoiseSource, *others: Tree, how: Stepping) -> None:
    if (size := sum(loop.B.shape[1:])) > max(FEWEST_RUNS):
        raise NotGenerated(f"a linear plant of over {max(FEWEST_RUNS)} states and inputs does not fit into a thread")
    fewest = min(runs for largest, runs in FEWEST_RUNS.items() if size <= largest)
    if max(map(len, jax.tree.leaves((loop, source, others)))) < fewest:
        raise NotGenerated(f"under {fewest} runs at once of such a linear plant leave too many threads idle")
    source.check_is_drawn()


def course_for(loop: Matrices, source: NoiseSource, time: Array, stop: Array, how: Stepping) -> Course:
    draws = tuple(map(Draw, noise.step_tags(*loop.B.shape[1:]).tolist()))
    return Course(source.key, time, stop, draws, NOISE_KINDS.index(how.noise), how.longest)


def _forward(loop: Matrices, source: NoiseSource, time: Array, x: Array, stop: Array, how: Stepping) -> Generated:
    """In float32 the sums of each block of steps are added to totals in float64, as on a CPU."""
    (dx, du), is_single = loop.B.shape[1:], how.dtype == "float32"
    rows, columns = np.triu_indices(dx + du)

    def may_step(loop: Matrices, x: State) -> Flag:
        return is_within(x, loop.bound.astype(how.dtype), loop.box, loop.view)

    def step(loop: Matrices, carry: tuple[Reached, Sums | None], e: Array) -> tuple[Tree, Flag]:
        (time, x, sums), totals = carry
        Ak, L, e = (a.astype(how.dtype) for a in (*loop.closed(), e))
        w, v = e[:dx], jnp.concatenate([x, jnp.where(loop.used_noise()[dx:], e[dx:], 0)])
        following = Ak @ x + L @ e
        sums = sums.plus(Sums(v[rows] * v[columns], jnp.outer(w, v)))
        return (Reached(time + 1, following, sums), totals), may_step(loop, following)

    def settle(carry: tuple[Reached, Sums]) -> tuple[Reached, Sums]:
        block, totals = carry
        totals = totals.plus(jax.tree.map(lambda a: a.astype(float), block.sums))
        return block._replace(sums=jax.tree.map(jnp.zeros_like, block.sums)), totals

    def finish(carry: tuple[Reached, Sums | None]) -> Reached:
        end, place = carry[0], np.zeros((dx + du, dx + du), int)
        place[rows, columns] = place[columns, rows] = np.arange(len(rows))
        upper, wv = carry[1] or end.sums
        return Reached(
            end.time, jnp.where((end.time > time)[:, None], end.x.astype(float), x), Sums(upper[:, place], wv)
        )

    zeros = Sums(jnp.zeros((1, len(rows))), jnp.zeros((1, dx, dx + du)))
    start = Reached(time, *jax.tree.map(lambda a: a.astype(how.dtype), (x, zeros)))
    begins = may_step(loop._replace(box=jax.tree.map(jnp.transpose, loop.box)), start.x.T)  # with the runs last
    course = course_for(loop, source, time, jnp.where(begins, stop, time), how)
    totals, settling = (zeros, settle) if is_single else (None, None)
    return loops.forward(step, loop, (start, totals), course, settling).then(finish)


def backward(M: Array, L: Array, x: Array, course: Course, of_last: Array, asked: Array) -> Generated:
    """The cotangents of M, L and x. The sums ask [w; x; g]' asked of each state: see stepping_derivative.py."""

    def step(fixed: tuple[Array, Array, Array], carry: tuple[State, Array], e: Array) -> tuple[Tree, bool]:
        (M, L, asked), (x, total) = fixed, carry
        drive = lax.stop_gradient(jnp.concatenate([e[: len(x)], x, e[len(x) :]]) @ asked)
        return (M @ x + L @ e, total + drive @ x), True

    weights = {0: of_last, 1: jnp.ones(1)}
    generated = loops.backward(step, (M, L, asked), (x, jnp.zeros(1)), course, weights, (0, 1, 3))
    return generated.then(lambda found: list(found.values()))


def _sensible(loop: Matrices, source: NoiseSource, time: Array, x: Array, stop: Array, how: Stepping) -> tuple:
    loop = loop._replace(bound=trial_bound(x, loop.bound), box=trial_bound(x, loop.box))
    return loop, source, time, x, 40 * stop + 3  # some take a second block


FORWARD = Generator(check, _forward, _sensible)
