"""Fits features and each system's weights together, with Optax on random batches of steps."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxlqr.model.features import Features, network
from jaxlqr.model.functions import Applied
from jaxlqr.pretraining.forces import Forces
from jaxlqr.pretraining.optimizers import Optimizer

_BATCH = 4096  # steps, over all systems
_ROUND = 100  # iterations between two reports of progress
_RATE = 0.01


def new_network(states: np.ndarray, hidden: Sequence[int], dim: int, rng: np.random.Generator) -> Features:
    sizes, spread = [states.shape[1], *hidden, dim - 1], states.std(0)
    layers = [(0.5 * rng.normal(size=(n, m)) / m**0.5, 0.5 * rng.normal(size=n)) for m, n in itertools.pairwise(sizes)]
    return Features(network, {"centre": states.mean(0), "scale": np.where(spread > 0, spread, 1), "layers": layers})


@functools.cache
def _default_optimizer(iterations: int) -> optax.GradientTransformation:
    return optax.adam(optax.cosine_decay_schedule(_RATE, max(iterations, 1)))


@functools.partial(jax.jit, static_argnames="optimizer")
def _round(
    optimizer: Optimizer,
    frozen: Applied,
    trained: Any,
    state: Any,
    data: tuple[Array, Array, Array],
    rows: Array,
    count: Array,
) -> tuple[Any, Any, Array]:
    """Do a round of iterations.

    `rows` has each system's steps for each iteration, of which the first `count` are made.
    """
    states, forces, sizes = data

    def loss(trained: Any, rows: Array) -> Array:
        features = jax.vmap(_with(frozen, trained[0]))(states[rows.ravel()]).reshape(*rows.shape, -1)
        return jnp.mean((features @ (trained[1] / sizes[None, :, None]) - forces[rows]) ** 2)

    def iterate(index: Array, carry: tuple[Any, Any, Array]) -> tuple[Any, Any, Array]:
        trained, state, total = carry
        value, gradient = jax.value_and_grad(loss)(trained, rows[index])
        with jax.numpy_dtype_promotion("standard"):  # Optax's schedules mix types
            updates, state = optimizer.rule.update(gradient, state, trained)
        return optax.apply_updates(trained, updates), state, total + value

    return lax.fori_loop(0, count, iterate, (trained, state, jnp.zeros(())))


def _moving(function: Applied) -> Any:
    """What is trained of its parameters. The built-in network's units are not."""
    return function.held[0]["layers"] if function.function is network else function.held[0]


def _with(function: Applied, moving: Any) -> Applied:
    return Applied(function.function, function.held[0] | {"layers": moving} if function.function is network else moving)


def train(
    features: Features,
    logs: Forces,
    sizes: np.ndarray,
    optimizer: Any,
    iterations: int,
    rng: np.random.Generator,
    report: Callable[[int], Any],
) -> tuple[Features, np.ndarray]:
    """The trained features, and the loss of each round. `sizes` are the features' at the start. It needs x64."""
    lengths, forces = np.array([len(each) for each in logs.states]), np.vstack(logs.forces)
    units = np.sqrt(np.mean(forces**2, axis=0))
    data = jax.device_put((np.vstack(logs.states), forces / np.where(units > 0, units, 1), sizes))
    frozen, firsts = features.applied.as_now(logs.states[0].shape[1]), np.cumsum(lengths) - lengths
    trained = _moving(frozen), 0.1 * rng.normal(size=(len(lengths), len(sizes), len(units)))
    optimizer = Optimizer.as_now(optimizer, trained) if optimizer else Optimizer(_default_optimizer(iterations))
    state, losses = optimizer.rule.init(trained), []
    for done in range(0, iterations, _ROUND):
        draws = rng.random((_ROUND, len(lengths), max(_BATCH // len(lengths), 8)))
        rows, count = firsts[:, None] + (draws * lengths[:, None]).astype(int), min(_ROUND, iterations - done)
        trained, state, total = _round(optimizer, frozen, trained, state, data, rows, count)
        if not np.isfinite(total):
            raise ValueError(
                f"The loss became NaN or infinite within {done + count} iterations. Lower the learning rate."
            )
        losses.append(float(total) / count)
        report(count)
    return Features(features.function, _with(frozen, jax.device_get(trained[0])).held[0]), np.array(losses)
