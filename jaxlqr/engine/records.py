"""The arrays that the engine's programs pass around. The last axis of each runs over a chunk's runs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlqr.linalg.factor import calls_lapack
from jaxlqr.model.plant import Plant, noise_factor


class World(NamedTuple):
    """The true plant. Its last axis has length 1 when all runs share it."""

    A: Any
    B: Any
    Q: Any
    R: Any
    noise_cov: Any
    noise_factor: Any
    x0: Any
    P: Any
    K: Any
    optimal_cost: Any

    @classmethod
    def of(cls, plant: Plant) -> "World":
        """Without the last axis."""
        return cls(*(noise_factor(plant) if f == "noise_factor" else getattr(plant, f) for f in cls._fields))


class Sums(NamedTuple):
    """Sums of outer products of the state x, the unit noise e = [whitened w; g], and g."""

    xx: Any
    ex: Any
    eg: Any

    @classmethod
    def zeros(cls, dx: int, du: int, runs: int) -> "Sums":
        return cls(np.zeros((dx, dx, runs)), np.zeros((dx + du, dx, runs)), np.zeros((dx + du, du, runs)))


class Track(NamedTuple):
    """Where each run stands within its epoch. Runs keep their own clocks, so none waits for another."""

    key: Any
    K0: Any
    state_bound: Any
    time: Any  # steps taken
    x: Any
    gain: Any  # being played: the epoch's, or K0 after an abort
    deviation: Any
    armed: Any  # not aborted yet
    breach: Any  # the step at which x reached state_bound in this epoch, or 0
    sums: Sums  # since the epoch began, or since the breach
    before_breach: Sums


def over_runs(function: Callable[..., Any], *trees: Any) -> Any:
    """Map a function of one run over the last axis. Where that has length 1, all runs share the value."""
    leaves, structure = jax.tree.flatten(trees)
    runs = max(a.shape[-1] for a in leaves)
    own = [a for a in leaves if a.shape[-1] == runs]

    @jax.jit
    def one(values: list[Any]) -> Any:
        given = iter(values)
        return function(
            *jax.tree.unflatten(structure, [next(given) if a.shape[-1] == runs else a[..., 0] for a in leaves])
        )

    def together() -> Any:
        return jax.vmap(one, in_axes=-1, out_axes=-1)(own)

    def in_turn() -> Any:
        results = jax.lax.map(one, [jnp.moveaxis(a, -1, 0) for a in own])
        return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), results)

    # A user's learner may call jnp.linalg, whose batched calls can hang a CPU: see linalg/factor.py.
    if calls_lapack(one.trace([jax.ShapeDtypeStruct(a.shape[:-1], a.dtype) for a in own]).jaxpr):
        return jax.lax.platform_dependent(cpu=in_turn, default=together)
    return together()


def take(tree: Any, runs: Any) -> Any:
    """Some of the runs, on the host. Shared values stay shared."""
    return jax.tree.map(lambda a: a if a.shape[-1] == 1 else np.ascontiguousarray(a[..., runs]), tree)


def put(tree: Any, runs: Any, values: Any) -> None:
    """The inverse of `take`, in place."""
    for whole, part in zip(jax.tree.leaves(tree), jax.tree.leaves(values), strict=True):
        whole[..., runs] = np.asarray(part)


def to_host(tree: Any) -> Any:
    return jax.tree.map(np.asarray, tree)
