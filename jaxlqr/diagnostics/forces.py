"""What cancelling a force with some features loses in the long run.

To leading order, regret is  c p tr(Psi N) log2 T + T E[r' Psi r],  where Psi = R + B'P*B, N = (B' W^-1 B)^-1, and r is
the part of the force that the p features miss. c is 1 on all data, and 2 on the last epoch's. A prior on the
weights makes fewer than p of them count at first, and leaves a larger r.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxlqr._compat import enable_x64
from jaxlqr.learners.cancelling.learner import Cancelling
from jaxlqr.learners.traits import applied_features, trigger_of
from jaxlqr.linalg import host
from jaxlqr.model.costs import curvature
from jaxlqr.model.functions import Applied, values_at
from jaxlqr.model.plant import Plant, solved

_CHAINS, _STEPS, _ROUNDS = 2048, 64, 12  # the states are sampled by so many runs, and the weights refitted so often
_DISTINCT = 1e-10  # an eigenvalue of the features' correlations, below which two count as one


class ForceLoss(NamedTuple):
    """The regret that each doubling of T adds, and that each step adds."""

    per_doubling: float
    slope: float  # infinite if the loop does not stay finite


def is_predictable(plant: Plant, learner: Cancelling) -> bool:
    """Whether the formula holds: it is for doubling epochs, the true model and no exploration."""
    knows_model = learner.unknown is None and np.allclose(learner.model, plant.model, rtol=1e-9, atol=0)
    return knows_model and not trigger_of(learner) and not np.any(learner.exploration.largest(1024))


@jax.jit
def _sample(
    force: Applied | None, features: Applied, loop: Array, B: Array, weights: Array, x: Array, pushes: Array
) -> tuple[Array, tuple[Array, Array]]:
    """The last states, and the features and the force at each step."""

    def step(x: Array, push: Array) -> tuple[Array, tuple[Array, Array]]:
        f = jax.vmap(features)(x)
        d = jax.vmap(force)(x) if force else 0 * x @ B
        return x @ loop.T + (d - f @ weights.T) @ B.T + push, (f, d)

    return jax.lax.scan(step, x, pushes)


def predict(plant: Plant, force: Applied | None, learner: Cancelling, horizon: int) -> ForceLoss:
    """Predict the regret of the epoch that ends at the horizon, which matters only if the features have a prior.

    The weights decide which states are visited, and those decide the weights. So the two are found in turn.
    """
    rng, loop, root = np.random.default_rng(0), plant.A + plant.B @ plant.K, solved(plant).noise_factor
    x = rng.standard_normal((_CHAINS, plant.dx)) @ host.psd_root(host.lyapunov(loop.T, plant.noise_cov))
    features, price, factor = applied_features(learner), curvature(plant), 1 + (learner.data == "last")
    assert features is not None
    f, d = values_at(features, x), values_at(force, x) if force else np.zeros((_CHAINS, plant.du))
    for _ in range(_ROUNDS):
        if not (abs(np.hstack([f, d])) < 1e100).all():
            return ForceLoss(np.nan, np.inf)
        weights, logarithm = _expected_fit(plant, f, d, learner.features.prior, horizon / 2 / factor)
        pushes = rng.standard_normal((_STEPS, _CHAINS, plant.dx)) @ root
        with enable_x64():
            x, found = jax.device_get(_sample(force, features, loop, plant.B, weights, x, pushes))
        f, d = (values.reshape(_STEPS * _CHAINS, -1) for values in found)
    with np.errstate(all="ignore"):
        missed = d - f @ weights.T
        slope = float(np.nan_to_num(np.mean(np.sum(missed @ price * missed, axis=1)), nan=np.inf, posinf=np.inf))
    return ForceLoss(factor * logarithm, slope)


def _expected_fit(plant: Plant, f: np.ndarray, d: np.ndarray, prior: Any, steps: float) -> tuple[np.ndarray, float]:
    """The mean of the weights after so many steps at states like these; and what their scatter costs in as many."""
    price, noise = curvature(plant), _noise_of_force(plant)
    if prior is None:
        sizes = np.linalg.norm(f, axis=0) + 1e-300
        coefficients, _, count, _ = np.linalg.lstsq(f / sizes, d, rcond=_DISTINCT**0.5)
        return coefficients.T / sizes, float(count * np.sum(price * noise))
    # In units in which the prior is standard normal. It holds back the directions that the data hardly show.
    mean, root = prior[0], host.psd_root(prior[1])
    gram, precision = steps * f.T @ f / len(f), np.linalg.inv(noise + 1e-12 * plant.optimal_cost * np.linalg.inv(price))
    information = root @ np.kron(precision, gram) @ root
    gain = root @ np.linalg.inv(information + np.eye(len(root)))
    score = steps * precision @ (d - f @ mean.T).T @ f / len(f)
    weights = mean + (gain @ root @ score.ravel()).reshape(mean.shape)
    return weights, float(np.sum(np.kron(price, gram) * (gain @ information @ gain.T)))


def _noise_of_force(plant: Plant) -> np.ndarray:
    """N, in a form that holds for a singular W too: adding B S B' to W adds S to N."""
    B, added = plant.B, plant.optimal_cost * np.linalg.inv(curvature(plant))
    total = plant.noise_cov + B @ added @ B.T
    units = np.sqrt(np.where(np.diag(total) > 0, np.diag(total), 1))
    seen = B / units[:, None]
    return np.linalg.pinv(seen.T @ np.linalg.pinv(total / np.outer(units, units), hermitian=True) @ seen) - added
