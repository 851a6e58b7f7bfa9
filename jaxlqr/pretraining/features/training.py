"""Fits features and each system's weights together, with Optax on random batches of steps.

The batches are gathered on the host and padded, so the program does not depend on the logs' lengths or their number.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxlqr.compiling.waiting import waiting
from jaxlqr.model.features import Features, network
from jaxlqr.model.functions import Applied
from jaxlqr.pretraining.optimizers import Optimizer
from jaxlqr.pretraining.regression import covariance, resolution, whitener
from jaxlqr.pretraining.steps import Steps

BATCH = 4096  # steps, over all systems
_FEWEST = 8  # steps of each system in a batch of that size, which grows if there are too many systems for that
_ROUND = 100  # iterations between two reports of progress
_RATE = 0.01


class Forces(NamedTuple):
    """Each system's states, and the force at each with the noise of one step."""

    states: list[np.ndarray]
    forces: list[np.ndarray]

    @classmethod
    def of(cls, systems: list[Steps], model: np.ndarray) -> Self:
        """The force is B^+ (x+ - A x - B u), with the pseudo-inverse weighted by the errors' covariance.

        The force's own share of that covariance lies along B, and so does not change the result.
        """
        misses, dx = [steps.following - steps.z @ model.T for steps in systems], len(model)
        white = whitener(
            np.mean([covariance(miss, resolution(steps)) for miss, steps in zip(misses, systems, strict=True)], 0)
        )
        sizes = np.linalg.norm(seen := white.T @ model[:, dx:], axis=0)
        if not sizes.all() or np.linalg.matrix_rank(seen / sizes, rtol=1e-9) < len(sizes):
            raise ValueError("The model's B has dependent columns, so the logs cannot show the force on each input.")
        to_force = white @ np.linalg.pinv(seen / sizes).T / sizes
        return cls([steps.z[:, :dx] for steps in systems], [miss @ to_force for miss in misses])

    def of_systems(self, indices: np.ndarray) -> "Forces":
        return Forces([self.states[i] for i in indices], [self.forces[i] for i in indices])

    def of_steps(self, masks: list[np.ndarray]) -> "Forces":
        return Forces(*([rows[mask] for rows, mask in zip(part, masks, strict=True)] for part in self))


def new_network(states: np.ndarray, hidden: Sequence[int], dim: int, rng: np.random.Generator) -> Features:
    sizes, spread = [states.shape[1], *hidden, dim - 1], states.std(0)
    layers = [(0.5 * rng.normal(size=(n, m)) / m**0.5, 0.5 * rng.normal(size=n)) for m, n in itertools.pairwise(sizes)]
    return Features(network, {"centre": states.mean(0), "scale": np.where(spread > 0, spread, 1), "layers": layers})


@functools.cache
def _default_optimizer(iterations: int) -> optax.GradientTransformation:
    return optax.adam(optax.cosine_decay_schedule(_RATE, max(iterations, 1)))


class _Layout(NamedTuple):
    """What the rows of every batch stand for."""

    owners: np.ndarray  # the system that each is from
    shares: np.ndarray  # of each in the loss; 0 for the padding
    sizes: np.ndarray  # of the features at the start, which the weights are measured against


@functools.partial(jax.jit, static_argnames="optimizer")
def _round(
    optimizer: Optimizer, frozen: Applied, trained: Any, state: Any, layout: _Layout, batches: Array, count: Array
) -> tuple[Any, Any, Array]:
    """Do an iteration for each of the first `count` batches. A batch's rows are a state, and then its force."""

    def loss(trained: Any, batch: Array) -> Array:
        moving, weights = trained
        states, forces = jnp.split(batch, [batch.shape[1] - weights.shape[2]], axis=1)
        features = jax.vmap(_with_trained(frozen, moving))(states)
        predicted = jnp.sum(features[..., None] * (weights / layout.sizes[None, :, None])[layout.owners], axis=1)
        return layout.shares @ jnp.mean((predicted - forces) ** 2, axis=1)

    def iterate(index: Array, carry: tuple[Any, Any, Array]) -> tuple[Any, Any, Array]:
        trained, state, total = carry
        value, gradient = jax.value_and_grad(loss)(trained, batches[index])
        with jax.numpy_dtype_promotion("standard"):  # Optax's schedules mix types
            updates, state = optimizer.rule.update(gradient, state, trained)
        return optax.apply_updates(trained, updates), state, total + value

    return lax.fori_loop(0, count, iterate, (trained, state, jnp.zeros(())))


def _trained_part(function: Applied) -> Any:
    """The parameters of the features that are trained. The built-in network's centre and scale are not."""
    return function.held[0]["layers"] if function.function is network else function.held[0]


def _with_trained(function: Applied, moving: Any) -> Applied:
    """The features, with these values of the parameters that are trained."""
    return Applied(function.function, function.held[0] | {"layers": moving} if function.function is network else moving)


def _room_for(count: int, least: int) -> int:
    """`least`, doubled until it holds so many."""
    return least if count <= least else _room_for(count, 2 * least)


def train(
    features: Features,
    shown: Forces,
    sizes: np.ndarray,
    optimizer: Any,
    iterations: int,
    batch: int,
    rng: np.random.Generator,
    report: Callable[[int], Any],
) -> tuple[Features, np.ndarray]:
    """Train the features on the forces that the logs have `shown`. It gives them, and the loss of each round.

    `sizes` are the features' root mean squares at the start. It needs x64.
    """
    lengths, forces = np.array([len(each) for each in shown.states]), np.vstack(shown.forces)
    systems, firsts, units = len(lengths), np.cumsum(lengths) - lengths, np.sqrt(np.mean(forces**2, axis=0))
    table = np.hstack([np.vstack(shown.states), forces / np.where(units > 0, units, 1)])

    fewest = _FEWEST * batch // BATCH
    each = max(batch // systems, fewest)
    places, used = np.arange(_room_for(systems * each, batch)), systems * each
    layout = _Layout(places % used // each, (places < used) / used, sizes)

    frozen = features.applied.as_now(shown.states[0].shape[1])
    weights = 0.1 * rng.normal(size=(systems, len(sizes), len(units)))
    if not optimizer:  # Adam moves each number on its own. A user's optimiser may not, so it sees no padding
        weights = np.pad(weights, ((0, len(places) // fewest - systems), (0, 0), (0, 0)))
    trained = _trained_part(frozen), weights
    optimizer = Optimizer.as_now(optimizer, trained) if optimizer else Optimizer(_default_optimizer(iterations))
    state, losses = optimizer.rule.init(trained), []
    for done in range(0, iterations, _ROUND):
        rows = firsts[:, None] + (rng.random((_ROUND, systems, each)) * lengths[:, None]).astype(int)
        batches = table.take(rows.reshape(_ROUND, used).take(places, axis=1, mode="wrap"), axis=0)
        count = min(_ROUND, iterations - done)
        with contextlib.nullcontext() if done else waiting("compiling the training of these features", kept=False):
            trained, state, total = _round(optimizer, frozen, trained, state, layout, batches, count)
        if not np.isfinite(total):
            raise ValueError(
                f"The loss became NaN or infinite within {done + count} iterations. Lower the learning rate."
            )
        losses.append(float(total) / count)
        report(count)
    return Features(features.function, _with_trained(frozen, jax.device_get(trained[0])).held[0]), np.array(losses)
