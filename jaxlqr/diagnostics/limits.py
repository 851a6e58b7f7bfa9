"""What a learner with an exact basis can reach, to leading order. docs/mathematics/diagnosis.md has the formulas."""

import dataclasses
from typing import Self

import numpy as np
import scipy.linalg

from jaxlqr.linalg import host
from jaxlqr.model.basis import Basis
from jaxlqr.model.basis_rows import of_outputs
from jaxlqr.model.costs import curvature
from jaxlqr.model.plant import Plant

DOUBLING_FACTOR = 3.11 / 2  # what doubling epochs cost, over knowing the horizon
_LARGEST = 2**23  # entries of Phi
_UNSEEN = 1e-6  # the share of a direction's effect on the next state that shows under K*, below which none does


@dataclasses.dataclass(frozen=True)
class Limits:
    """What each weight of an exact basis costs if it is wrong, and how well playing K* shows it.

    A change e in the weights loses |loss e|^2 per step, and a step under K* gains the information |seen e|^2.
    The weights are in the coordinates where that information is diagonal, and which do not depend on units.
    """

    changes: np.ndarray  # (dim, dx, dx + du): of [A B], for each weight
    loss: np.ndarray
    seen: np.ndarray  # (dim,)
    plant: Plant
    noise_cov: np.ndarray  # of the rows that are fitted, which for a history are the outputs'

    @classmethod
    def of(cls, plant: Plant, basis: Basis) -> Self | None:
        """The limits for this basis; None if the noise misses a direction of the state, or the basis is huge."""
        rows = of_outputs(basis).dx
        noise_cov = plant.noise_cov[:rows, :rows]
        if basis.dim * basis.offset.size > _LARGEST or not host.is_definite(noise_cov) or not plant.optimal_cost:
            return None
        inputs, spread = _whitener(curvature(plant)).T * np.sqrt(plant.optimal_cost), _closed_loop_spread(plant)
        probed = [np.vstack([np.zeros(plant.B.shape), inputs])]
        if rows < plant.dx:  # the past inputs are a part of the state that only exploration moves
            probed.append(_closed_loop_spread(plant, plant.B @ inputs @ inputs.T @ plant.B.T))
        effects = _whitener(noise_cov) @ basis.matrices[:, :rows] @ np.hstack([spread, *probed])
        # The effects under K* and of exploring are made orthonormal together, and then split apart.
        flat = effects.reshape(basis.dim, -1)
        sizes = np.linalg.norm(flat, axis=1)
        unit, triangle = np.linalg.qr(flat.T / sizes)
        _, seen, turn = np.linalg.svd(unit.reshape(rows, -1, basis.dim)[:, : plant.dx].reshape(-1, basis.dim))
        weights = scipy.linalg.solve_triangular(triangle, turn.T) / sizes[:, None]
        changes = np.tensordot(weights.T, basis.matrices, 1)
        loss = np.linalg.cholesky(curvature(plant)).T @ gain_changes(plant, changes) @ spread[: plant.dx]
        seen = np.pad(np.where(seen > _UNSEEN, seen, 0), (0, basis.dim - len(seen)))
        return cls(changes, loss.reshape(basis.dim, -1).T, seen, plant, noise_cov)

    @property
    def identified(self) -> bool:
        """Whether playing K* reveals every weight that matters to the gain."""
        floor = 1e-20 * self.plant.optimal_cost
        return bool(np.sum(self.loss[:, self.seen == 0] ** 2) <= 1e-10 * np.sum(self.loss**2) + floor)

    def per_doubling(self, weighting: np.ndarray) -> float:
        """The regret that a fit to all data, with this weighting, gains each time that T doubles."""
        count = len(self.noise_cov)
        shown, rows = self.seen > 0, np.linalg.cholesky(weighting[:count, :count]).T
        loss = self.loss[:, shown] / self.seen[shown]
        regressors = rows @ self.changes[shown, :count] @ _closed_loop_spread(self.plant) / self.seen[shown, None, None]
        unit, triangle = np.linalg.qr(regressors.reshape(len(regressors), -1).T)
        noise = (rows @ np.linalg.cholesky(self.noise_cov)).T @ unit.T.reshape(regressors.shape)
        errors = scipy.linalg.solve_triangular(triangle, noise.reshape(len(noise), -1))
        return float(np.sum((loss @ errors) ** 2))

    def exploration(self) -> np.ndarray:
        """E such that exploring with a summed covariance of E sqrt(T) is best. Regret is then 2 tr(Psi E) sqrt(T)."""
        plant, hidden = self.plant, self.seen == 0
        to_inputs = _whitener(curvature(plant)).T  # in these units an input's variance is its cost
        probes = _whitener(plant.noise_cov) @ self.changes[hidden][..., plant.dx :] @ to_inputs
        energy, flat = np.eye(plant.du), probes.reshape(len(probes), -1)
        for _ in range(200):  # each round lowers tr(E) + the loss that remains, which is convex
            information = (probes @ energy).reshape(flat.shape) @ flat.T
            errors = np.tensordot(np.linalg.solve(information, self.loss[:, hidden].T).T, probes, 1) @ energy
            last, energy = energy, host.psd_root(np.einsum("kij,kil->jl", errors, errors))
            energy += 1e-12 * np.trace(energy) * np.eye(plant.du)  # an input that teaches nothing tends to 0
            if abs(energy - last).max() <= 1e-8 * np.trace(energy):
                break
        return to_inputs @ energy @ to_inputs.T


def _whitener(matrix: np.ndarray) -> np.ndarray:
    return scipy.linalg.solve_triangular(np.linalg.cholesky(matrix), np.eye(len(matrix)), lower=True)


def _closed_loop_spread(plant: Plant, noise_cov: np.ndarray | None = None) -> np.ndarray:
    """A factor of the stationary covariance of z = [x; u] under K*, for the plant's noise or another."""
    covariance = host.lyapunov((plant.A + plant.B @ plant.K).T, plant.noise_cov if noise_cov is None else noise_cov)
    states = np.linalg.cholesky(covariance) if host.is_definite(plant.noise_cov) else host.psd_root(covariance)
    return np.vstack([states, plant.K @ states])


def gain_changes(plant: Plant, changes: np.ndarray) -> np.ndarray:
    """The derivative of K* along each change of [A B]."""
    loop, of_B = plant.A + plant.B @ plant.K, changes[..., plant.dx :]
    of_loop = changes[..., : plant.dx] + of_B @ plant.K
    half = of_loop.mT @ plant.P @ loop
    of_P = host.lyapunov(loop, half + half.mT)
    return -np.linalg.solve(curvature(plant), of_B.mT @ plant.P @ loop + plant.B.T @ (plant.P @ of_loop + of_P @ loop))
