"""The kernel that steps a linear system under a fixed policy. It knows nothing of epochs, learners or regret.

The JAX body is here. The C++ body is in kernels/cpp/stepping.cpp, and the derivative in stepping_derivative.py.
"""

import dataclasses
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxlqr.core.noise import Source
from jaxlqr.core.types import Deviation, Flag, Gain, Scalar, State, Time
from jaxlqr.kernels.compiler import Variant
from jaxlqr.kernels.primitive import Cpp, Kernel, any_run
from jaxlqr.linalg.products import times
from jaxlqr.linalg.solver import like
from jaxlqr.model.plant import NOISE_KINDS

NO_BOUND = -1.0
_IN_LANES = 24  # dx + du up to which a run in each lane beats a state across the lanes
_BLOCK = 64
_SHORT_BLOCK = 4


@dataclasses.dataclass(frozen=True)
class Stepping:
    """What stepping is compiled for, besides the plant's size and the number of runs."""

    noise: str = "gaussian"
    dtype: str = "float64"
    block_size: int | None = None
    longest: int = 0  # the most steps in one call, which only a derivative needs to know


class Loop(NamedTuple):
    """x' = A x + B u + noise_factor w, with u = gain x + deviation g, and w and g of unit variance."""

    A: Float[Array, "dx dx"]
    B: Float[Array, "dx du"]
    noise_factor: Float[Array, "dx dx"]
    gain: Gain
    deviation: Deviation
    bound: Scalar  # stepping halts once |x| reaches this, unless it is NO_BOUND

    def closed(self) -> tuple[Float[Array, "dx dx"], Float[Array, "dx dz"]]:
        """Ak and L of x' = Ak x + L [w; g]."""
        return self.A + times(self.B, self.gain), jnp.hstack([self.noise_factor, times(self.B, self.deviation)])


class Sums(NamedTuple):
    """Sums over steps of outer products, with v = [x; g]. A loop that does not explore counts g as zero."""

    vv: Float[Array, "dz dz"]
    wv: Float[Array, "dx dz"]

    @classmethod
    def zeros(cls, dx: int, du: int) -> Self:
        return cls(jnp.zeros((dx + du, dx + du)), jnp.zeros((dx, dx + du)))

    def plus(self, other: "Sums") -> "Sums":
        return Sums(self.vv + other.vv, self.wv + other.wv)


class Path(NamedTuple):
    """Where a run has come to, and the sums over the steps that led there."""

    time: Time
    x: State
    sums: Sums


def step(loop: Loop, source: Source, time: Time, x: State, stop: Time, how: Stepping, in_jax: bool = False) -> Path:
    """From x at this time. The run has halted at its bound if the path ends before `stop`."""
    if source.recorded is None:
        source = Source(source.key, jnp.zeros((0, sum(loop.B.shape))), jnp.zeros((), int))
    return _kernel(loop, source, time, x, stop, how=dataclasses.replace(how, longest=0), in_jax=in_jax)


def is_inside(x: State | np.ndarray, bound: Scalar | float) -> Flag:
    """Written so that NaN is not."""
    return (x * x).sum(-1) < bound * bound


def _in_jax(loop: Loop, source: Source, time: Time, x: State, stop: Time, how: Stepping) -> Path:
    """A block of steps is taken whole, and then those that came after the stop or the bound are left out."""
    dx, du = loop.B.shape
    Ak, L, bound = (a.astype(how.dtype) for a in (*loop.closed(), loop.bound))
    used = (np.arange(dx + du) < dx) | (loop.deviation != 0).any()

    def blocks(length: int, remainder: int, start: tuple[Path, Time]) -> tuple[Path, Time]:
        def block(carry: tuple[Path, Time]) -> tuple[Path, Time]:
            path, stop = carry
            e = jnp.where(used[None], source.draw(path.time, length, dx, du, how.noise, how.dtype), 0)
            last, states = lax.scan(
                lambda x, push: ((Ak * x[None]).sum(1) + push, x), path.x.astype(how.dtype), e @ L.T
            )

            wanted, index = jnp.clip(stop - path.time, 0, length), np.arange(length)
            taken = jnp.where(is_inside(states, bound) | (bound < 0), wanted, jnp.minimum(index, wanted)).min()
            rows = jnp.where((index < taken)[:, None], jnp.hstack([e[:, :dx], states, e[:, dx:]]), 0)
            table = (rows.T @ rows[:, dx:]).astype(float)  # so a long epoch is summed in float64
            x = jnp.where(taken < length, states[jnp.minimum(taken, length - 1)], last).astype(float)
            path = Path(
                path.time + taken, jnp.where(taken > 0, x, path.x), path.sums.plus(Sums(table[dx:], table[:dx]))
            )
            return path, jnp.where(taken < wanted, path.time, stop)

        return lax.while_loop(lambda carry: any_run(carry[0].time + remainder < carry[1]), block, start)

    length = how.block_size or _BLOCK
    nearly = blocks(length, length // 8, (Path(time, x, Sums.zeros(dx, du)), stop))
    return blocks(_SHORT_BLOCK, 0, nearly)[0]


def _in_cpp(loop: Loop, *_: object, how: Stepping) -> Cpp:
    variant = Variant("stepping", how.dtype, wide=sum(loop.B.shape) > _IN_LANES)
    return Cpp(variant, "step", (NOISE_KINDS.index(how.noise), how.block_size or _BLOCK))


def _outputs(loop: Loop, source: Source, time: Time, x: State, stop: Time, how: Stepping) -> Path:
    dx, dz = loop.B.shape[0], sum(loop.B.shape)
    return Path(time, x, Sums(like(x, (dz, dz)), like(x, (dx, dz))))


_kernel = Kernel("step", _in_jax, _outputs, _in_cpp)
