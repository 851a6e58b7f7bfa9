"""All the states of x' = A x + push, in about the square root of their number of operations. For GPUs.

The steps are cut into spans, which are taken side by side from guessed first states. The gap between each span's end
and the next one's start is then carried forward by a power of A, which corrects the guesses. The first correction is
exact but for the power's round-off, which is large if A is far from normal. The second removes that, as iterative
refinement does. So each state that comes out is the result of plain steps, and no less accurate than they are.
"""

import math

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxlqr.linalg.products import applied

_UNROLLED = 8  # steps. Each round of a loop costs a GPU two more kernels, to count and to copy


def one_by_one(A: Float[Array, "n n"], x: Float[Array, " n"], push: Float[Array, "n steps"]) -> Float[Array, "n steps"]:
    """The state after each step."""
    return _in_turn(A, x[:, None], push.T[:, :, None])[:, :, 0].T


def by_powers(
    A: Float[Array, "n n"], x: Float[Array, " n"], push: Float[Array, "n steps"]
) -> tuple[Float[Array, "n steps"], Int[Array, ""]]:
    """The state after each step, and how many of them can be trusted: all, or at least the first span's.

    Fewer are trusted if the power overflows where the state does not, or if refinement has not converged.
    """
    (n, steps), info = push.shape, jnp.finfo(x.dtype)
    length = 2 ** int(math.log2(max(steps / 2, 1)) / 2)
    spans = -(-steps // length)
    push = jnp.pad(push, ((0, 0), (0, spans * length - steps))).reshape(n, spans, length).transpose(2, 0, 1)
    wide = A.astype(float)
    power = lax.fori_loop(1, length, lambda _, power: applied(wide, power), wide)  # squaring loses more digits

    def correct(_: Array, guess: tuple[Array, Array]) -> tuple[Array, Array]:
        starts = guess[0]
        ends = lax.scan(lambda x, push: (applied(A, x) + push, None), starts, push, unroll=_UNROLLED)[0]
        gaps = (ends[:, :-1] - starts[:, 1:]).astype(float)
        change = jnp.pad(one_by_one(power, jnp.zeros(n), gaps).astype(x.dtype), ((0, 0), (1, 0)))
        return starts + change, change

    guess = jnp.pad(x[:, None], ((0, 0), (0, spans - 1)))
    starts, last_change = lax.fori_loop(0, 2, correct, (guess, jnp.zeros_like(guess)))
    states = _in_turn(A, starts, push)

    # What is left is about the square of the last change. Each entry is judged in its own units.
    size = abs(starts[:, :-1]) + abs(states[-1, :, :-1])
    small = abs(last_change[:, 1:]) <= info.eps**0.5 * (size + applied(abs(A), size)) + info.tiny / info.eps
    sound = (small & jnp.isfinite(starts[:, 1:])).all(0) | ~jnp.isfinite(states[-1, :, :-1]).all(0)
    trusted = jnp.where(sound, steps, length * jnp.arange(1, spans)).min(initial=steps)
    return states.transpose(1, 2, 0).reshape(n, -1)[:, :steps], trusted


def _in_turn(A: Array, starts: Float[Array, "n spans"], push: Float[Array, "length n spans"]) -> Array:
    return lax.scan(lambda x, push: 2 * (applied(A, x) + push,), starts, push, unroll=_UNROLLED)[1]
