"""`pretrain_features`, and what it returns."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np
import optax
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr._compat import enable_x64
from jaxlqr._display import Described, Rows
from jaxlqr.learners.cancelling.learner import known_model
from jaxlqr.model.features import MOST_FEATURES, Features, count_of
from jaxlqr.model.functions import values_at
from jaxlqr.model.plant import Plant
from jaxlqr.pretraining.features.input_effect import doubt_of_B
from jaxlqr.pretraining.features.scores import QUARTERS, affine, doubt_of_scores, error_of, quarters_of, summary_of
from jaxlqr.pretraining.features.training import BATCH, Forces, new_network, train
from jaxlqr.pretraining.regression import inverse_of, least_squares
from jaxlqr.pretraining.steps import Steps, read_systems
from jaxlqr.pretraining.validation.verdict import FitWarning, wrapped
from jaxlqr.runner.devices import progress_bar

_FLOOR = 0.01  # the share of the weights' variance that the prior allows in every direction
_ENOUGH = 3  # systems, to spare one for the score
_TRIAL_BATCH = BATCH // 4  # of the training that serves only the scores


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FeatureFit(Described):
    """Pre-trained features.

    Attributes:
        features: with a prior on the weights, from their spread over the systems.
        weights: (systems, du, dim), of each system's force.
        loss: the mean over each hundred iterations, as a share of the force's mean square. It includes the noise.
        held_out: the systems that are scored by features which never saw them.
        errors: (systems,), the mean square of what the features leave of each system's force, with the noise of a
            step, over the same for a constant force. It is measured on whole stretches of the logs, which were left
            out of the features' training and of the weights' fit.
        baseline_errors: the same for a force that is affine in the state.
        doubts: the reasons not to believe the fit, each of which was a `FitWarning`.
    """

    features: Features
    weights: np.ndarray
    loss: np.ndarray
    held_out: np.ndarray
    errors: np.ndarray
    baseline_errors: np.ndarray
    doubts: tuple[str, ...]

    @property
    def held_out_error(self) -> float:
        """The mean of `errors` over the held-out systems; NaN if there are none."""
        return float(self.errors[self.held_out].mean()) if len(self.held_out) else np.nan

    @property
    def training_error(self) -> float:
        """The same over the others."""
        return float(np.delete(self.errors, self.held_out).mean())

    def _describe(self) -> tuple[str, Rows]:
        rows = [
            (f"on {score.group}", f"{score.error:.4g}, and {score.baseline:.4g} for an affine force")
            for score in summary_of(self.errors, self.baseline_errors, self.held_out)
        ]
        title = f"FeatureFit: {self.weights.shape[2]} features. Their squared error, noise included,"
        return f"{title} over that of a constant force:", rows + [("doubt", wrapped(each)) for each in self.doubts]


def pretrain_features(
    logs: Iterable[Any],
    model: ArrayLike | Plant,
    dim: int,
    *,
    hidden: Sequence[int] = (16, 16),
    network: Features | None = None,
    optimizer: optax.GradientTransformation | None = None,
    iterations: int = 16000,
    held_out: float = 0.125,
    seed: int = 0,
    progress: bool | None = None,
) -> FeatureFit:
    """Fit features of the state, of which each system's force is a weighted sum.

    Most steps of the logs should lie near 0, where the controlled plant will stay. But some should go as far out as
    it could ever stray: features that know nothing of a region may trap it there.

    A second, cheaper training leaves out a quarter of each log, to score the features on. It warns with a `FitWarning`
    if they do no better there than a constant or an affine force, or if the logs contradict the model's B.

    Args:
        logs: one entry for each system, as for `pretrain`. They may be in any units.
        model: the [A B] that the systems share, or a `Plant`.
        dim: the number of features. The built-in network's first is a constant.
        hidden: the widths of its layers of tanh units.
        network: your own in its place, as `Features(function, params)` with the parameters to start from.
        optimizer: any from Optax that needs only gradients; by default Adam, with a rate that decays.
        iterations: each takes about 4096 random steps of the logs. The second training has as many, of 1024 steps.
        held_out: the share of the systems that is kept out of the training, to judge it. If that is less than one of
            three or more systems, one is kept out of the second training alone. 0 keeps none out of either.
        seed: for the start, the batches and the choice of those systems.
        progress: whether to show a bar; by default in a terminal or a notebook.

    Returns:
        A `FeatureFit`. Its `features` go to `Cancelling`.

    Example:
        >>> plants = [jl.plants.windy_pendulum([speed, 0]) for speed in range(4)]
        >>> logs = jl.simulate_logs(plants, [[-15, -3]], 500, exploration=1000)  # far enough for the force to bend
        >>> jl.pretrain_features(logs, plants[0].plant, dim=3, iterations=300).weights.shape
        (4, 1, 3)
    """
    dim, iterations = _checks.integer("dim", dim, 1, MOST_FEATURES), _checks.integer("iterations", iterations, 0)
    widths = [_checks.integer("Each of hidden", width, 1, 4096) for width in np.ravel(hidden)]
    held_out = _checks.number("held_out", held_out, high=0.5)
    rng = np.random.default_rng(_checks.integer("seed", seed, 0))
    _checks.optimizer(optimizer)
    systems, known = read_systems(logs), known_model(model)
    if known.shape != (shape := (systems[0].dx, systems[0].z.shape[1])):
        raise ValueError(f"model has shape {known.shape}, but the logs need [A B] of shape {shape}.")
    if short := [steps for steps in systems if len(steps.z) < 4 * dim]:
        raise ValueError(f"{short[0].source} has {len(short[0].z)} steps, and {dim} features need {4 * dim}.")
    forces = Forces.of(systems, known)
    order, kept = rng.permutation(len(systems)), int(held_out * len(systems))
    unseen = max(kept, int(held_out > 0 and len(systems) >= _ENOUGH))
    start = _start(network, np.vstack(forces.states), widths, dim, rng)

    # Each system leaves out another quarter, so that the trial still sees every phase of a manoeuvre that all share.
    quarters, turns = list(map(quarters_of, systems)), np.argsort(order) % QUARTERS
    trial_forces = forces.of_steps([own != turn for own, turn in zip(quarters, turns, strict=True)])

    sizes = np.sqrt(np.mean([np.mean(each**2, axis=0) for each in _evaluated(start, forces, systems)], axis=0))
    with enable_x64(), progress_bar(2 * iterations, progress, "iterations") as bar:
        how = np.where(sizes > 0, sizes, 1), optimizer, iterations
        features, loss = train(start, forces.of_systems(order[kept:]), *how, BATCH, rng, bar.update)
        trial = train(start, trial_forces.of_systems(order[unseen:]), *how, _TRIAL_BATCH, rng, bar.update)[0]
    values, trial_values = _evaluated(features, forces, systems), _evaluated(trial, forces, systems)

    errors, baseline = np.zeros((2, len(systems)))
    for place, i in enumerate(order):
        stretches = [quarters[i] == each for each in (range(QUARTERS) if place < unseen else [turns[i]])]
        errors[i] = error_of((values if place < kept else trial_values)[i], forces.forces[i], stretches)
        baseline[i] = error_of(affine(forces.states[i]), forces.forces[i], stretches)
    found = doubt_of_B(systems, forces.forces, values), doubt_of_scores(summary_of(errors, baseline, order[:unseen]))
    for doubt in (doubts := tuple(filter(None, found))):
        warnings.warn(doubt, FitWarning, stacklevel=2)

    weights = np.array([least_squares(f, force)[0] for f, force in zip(values, forces.forces, strict=True)])
    return FeatureFit(
        features=Features(features.function, features.params, prior=_prior(weights, values)),
        weights=weights,
        loss=loss,
        held_out=np.sort(order[:unseen]),
        errors=errors,
        baseline_errors=baseline,
        doubts=doubts,
    )


def _start(
    given: Features | None, states: np.ndarray, widths: list[int], dim: int, rng: np.random.Generator
) -> Features:
    """The features that the training starts from."""
    if given is None:
        return new_network(states, widths, dim, rng)
    _checks.instance("network", given, Features)
    if (count := count_of(given, states.shape[1])) != dim:
        raise ValueError(f"network gives {count} features, but dim is {dim}.")
    if any(leaf.dtype.kind != "f" for leaf in jax.tree.leaves(given.params)):
        raise ValueError("network's params are all trained, so they must be real numbers.")
    return given


def _evaluated(features: Features, forces: Forces, systems: list[Steps]) -> list[np.ndarray]:
    """For each system, the features' values at each of its steps."""
    ends = np.cumsum([len(states) for states in forces.states])[:-1]
    values = np.split(values_at(features.applied, np.vstack(forces.states)), ends)
    for steps, own in zip(systems, values, strict=True):
        if not np.isfinite(own).all():
            step, index = np.argwhere(~np.isfinite(own))[0]
            raise ValueError(
                f"Feature {index} is NaN or infinite at x = {steps.z[step, : steps.dx]}, in {steps.source}."
            )
    return values


def _prior(weights: np.ndarray, values: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the covariance of the systems' weights, with a floor under that covariance.

    The floor is alike for all combinations of the features that are equally large over the logs.
    """
    (count, _, dim), mean = weights.shape, weights.mean(0)
    gram = np.mean([each.T @ each / len(each) for each in values], axis=0)
    deviations = weights - mean * (count > 1)
    spreads = np.einsum("sij,jk,sik->i", deviations, gram, deviations) / count  # of the force on each input
    floor = np.kron(np.diag(spreads * max(_FLOOR, 1 / count**2) / dim), inverse_of(gram))
    flat = deviations.reshape(count, -1)
    covariance = flat.T @ flat / count + floor
    return mean, (covariance + covariance.T) / 2
