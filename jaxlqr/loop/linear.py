"""A linear system under a fixed policy, and what stepping it gives."""

import dataclasses
import functools
import math
import operator
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxlqr.linalg.products import times
from jaxlqr.loop.types import Deviation, Gain, Scalar, State, Time
from jaxlqr.model.history import WHOLE, View

NO_BOUND = -1.0


@dataclasses.dataclass(frozen=True)
class Stepping:
    """What stepping is compiled for, besides the plant's size and the number of runs."""

    noise: str = "gaussian"
    dtype: str = "float64"
    block_size: int | None = None
    longest: int = 0  # the most steps in one call, which only a derivative needs to know
    least_runs: float = math.inf  # in one call of the general walk, for which a generated kernel is worth building


class Matrices(NamedTuple):
    """x' = A x + B u + noise_factor w, with u = gain x + deviation g, and w and g of unit variance."""

    A: Float[Array, "dx dx"]
    B: Float[Array, "dx du"]
    noise_factor: Float[Array, "dx dx"]
    gain: Gain
    deviation: Deviation
    bound: Scalar  # stepping halts once |x| reaches this, unless it is NO_BOUND
    box: State | None = None  # or once any entry of |x| reaches this one's. NO_BOUND turns off both
    view: View = WHOLE  # the bound is on what is seen

    def for_kernel(self) -> Self:
        """The C++ always takes a box, which may have no entries."""
        return self if self.box is not None else self._replace(box=jnp.zeros(0))

    def closed(self) -> tuple[Float[Array, "dx dx"], Float[Array, "dx dz"]]:
        """Ak and L of x' = Ak x + L [w; g]."""
        return self.A + times(self.B, self.gain), jnp.hstack([self.noise_factor, times(self.B, self.deviation)])

    def used_noise(self) -> Bool[Array, " dz"]:
        """Which entries of [w; g] count. A loop that does not explore counts g as zero."""
        return (self.deviation != 0).any() | (np.arange(sum(self.B.shape)) < len(self.A))


class Sums(NamedTuple):
    """Sums over steps of outer products, with v = [x; g]."""

    vv: Float[Array, "dz dz"]
    wv: Float[Array, "dx dz"]

    @classmethod
    def zeros(cls, dx: int, du: int) -> Self:
        return cls(jnp.zeros((dx + du, dx + du)), jnp.zeros((dx, dx + du)))

    def plus(self, other: "Sums") -> "Sums":
        return Sums(self.vv + other.vv, self.wv + other.wv)


class Reached(NamedTuple):
    """Where a run has come to, and the sums over the steps that led there."""

    time: Time
    x: State
    sums: Sums


def is_inside(x: Iterable, bound: Array | float) -> Array:
    """Whether |x| < bound, which is false for NaN. The first axis runs over the state's entries."""
    return functools.reduce(operator.add, (entry * entry for entry in x)) < bound * bound


def is_in_box(x: Array, box: Array | None) -> Array | bool:
    """Whether each entry of |x| is below the box's, if there is one. Both have the entries first, and any runs last."""
    if box is None or not len(box):
        return True
    return (abs(x) < jnp.expand_dims(box, range(1, 1 + x.ndim - box.ndim)).astype(x.dtype)).all(0)


def is_within(x: Array, bound: Any, box: Array | None, view: View) -> Array:
    """Whether a run may step on from this state. It has the entries first, and any runs last."""
    return (is_inside(x[view.hidden :], bound) & is_in_box(x, box)) | (bound < 0)


def norm_and_box(state_bound: Any) -> tuple[Any, Any]:
    """A learner's state_bound as a bound on the norm, and a box or None."""
    return (math.inf, state_bound) if np.ndim(state_bound) else (state_bound, None)
