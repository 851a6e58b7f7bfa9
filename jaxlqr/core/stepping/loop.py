"""The closed loop that is stepped, the source of its noise, and the sums that come out."""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp


class Loop(NamedTuple):
    """x' = A x + B u + noise_factor e[:dx], with u = gain x + deviation e[dx:] and e of unit variance."""

    A: Any
    B: Any
    noise_factor: Any
    gain: Any
    deviation: Any  # (du, du)
    bound: Any  # stepping halts once |x| reaches this ...
    armed: Any  # ... if this is true


def is_inside(entries: Sequence[Any], bound: Any) -> Any:
    """Whether the state with these entries may go on. Written so that NaN may not."""
    return functools.reduce(operator.add, (entry * entry for entry in entries)) < bound * bound


class Source(NamedTuple):
    """Where e comes from: the seed's own stream or, in a replay, one row of the noise that the user gave."""

    key: Any
    given: Any = None  # (runs, steps, dx + du), shared by all runs
    row: Any = None


class Sums(NamedTuple):
    """Sums over steps of outer products of the state x, the noise e, and its exploring part g = e[dx:]."""

    xx: Any
    ex: Any
    eg: Any

    @classmethod
    def zeros(cls, dx: int, du: int, *lanes: int) -> "Sums":
        return cls(jnp.zeros((dx, dx, *lanes)), jnp.zeros((dx + du, dx, *lanes)), jnp.zeros((dx + du, du, *lanes)))

    def plus(self, other: "Sums") -> "Sums":
        """In this one's precision."""
        return Sums(*(a + b.astype(a.dtype) for a, b in zip(self, other, strict=True)))


class Path(NamedTuple):
    """Where a run has come to, and the sums over the steps that led there."""

    time: Any  # steps taken since the run began
    x: Any
    sums: Sums
