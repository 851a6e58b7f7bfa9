"""A Gaussian belief about [A B] that trusts a basis only as far as the data allow.

The model is offset + unvec(frame c), where the frame's first `dim` columns are the basis and the rest
its complement. The prior on c is flat within the basis, and N(0, s^2) outside it. The spread s is the
one that makes the data most likely, or 0 while the evidence against the basis is weak.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlqr.linalg.lapack import eigh
from jaxlqr.linalg.semidefinite import WHITENER_FLOOR, whitener
from jaxlqr.model.basis import Basis, frame, unvec, vec, weight_matrix
from jaxlqr.model.basis_rows import history_of, of_outputs
from jaxlqr.model.statistics import Statistics, of_first

_LARGEST = 600  # entries of [A B]; each update factorises matrices of that side
_EVIDENCE = 3.0  # the log likelihood ratio that counts against the basis
_PLAUSIBLE = 0.5  # the same below the likeliest spread, which is about one standard error
_SPREADS = np.logspace(-18, 0, 73)  # s^2 to try, relative to the model's mean squared entry
_ROUNDS = 4  # of the fit. Those after the first take out round-off, and the bias of the whitener's floor


class Posterior(NamedTuple):
    """The belief of `Hedged` and `SharedBasis`, with a dense precision over all the entries of [A B]."""

    model: Array
    noise_cov: Array
    noise_whitener: Array
    axes: Array  # the frame, with the complement scaled by s
    precision: Array  # along those axes

    @property
    def rows(self) -> int:
        """The number of the model's rows that have noise."""
        return len(self.noise_whitener)

    def root(self, more: Array | None = None) -> Array:
        """C with C C' the covariance of vec([A B]), after any further data whose G is `more`."""
        if more is None:
            return self.axes @ whitener(self.precision).T
        whitener_of_rows = self.noise_whitener[:, : self.rows]
        axes, weight = vec(unvec(self.axes.T, len(self.model))[:, : self.rows]), whitener_of_rows.T @ whitener_of_rows
        return self.axes @ whitener(self.precision + axes @ jnp.kron(more, weight) @ axes.T).T


def noise_of(data: Statistics) -> Array:
    """The covariance of the residuals of the unconstrained fit."""
    explained = data.Y @ whitener(data.G).T
    residuals = data.V - explained @ explained.T + 1e-11 * jnp.diag(jnp.diag(data.V))
    return residuals / jnp.maximum(data.steps - len(data.G), 1)


def check_size(learner: str, basis: Basis) -> None:
    if (entries := of_outputs(basis).offset.size) > _LARGEST:
        raise ValueError(f"{learner} takes models [A B] of up to {_LARGEST} entries, and this has {entries}.")


def units_of(data: Statistics, noise_cov: Array, basis: Basis) -> Array:
    """A unit for each entry of [A B], from its state's noise or weighting and from its signal's size."""
    rows = jnp.diag(noise_cov) if basis.weighting is None else 1 / jnp.diag(weight_matrix(basis))
    squares = jnp.diag(data.G) / data.steps
    return jnp.sqrt(jnp.outer(jnp.where(rows > 0, rows, 1), 1 / jnp.where(squares > 0, squares, 1)))


def posterior(data: Statistics, basis: Basis, unit_free: bool) -> Posterior:
    """The posterior of [A B], for the likeliest spread outside the basis.

    If `unit_free`, the prior measures [A B] in `units_of` the data. Otherwise it takes all entries as they are.
    """
    if history := history_of(basis):
        rows = posterior(of_first(data, history.dy), of_outputs(basis), unit_free)
        below = 0, history.size - history.dy
        axes = vec(jnp.pad(unvec(rows.axes.T, history.dy), ((0, 0), below, (0, 0)))).T
        noise = history.for_outputs(rows.noise_cov), jnp.pad(rows.noise_whitener, ((0, 0), below))
        return Posterior(history.model(rows.model), *noise, axes, rows.precision)
    (dx, dz), offset = basis.offset.shape, jnp.asarray(basis.offset)
    noise_cov = noise_of(data)
    noise_whitener = whitener(noise_cov)
    weight = noise_whitener.T @ noise_whitener

    units = units_of(data, noise_cov, basis) if unit_free else jnp.ones((dx, dz))
    axes = vec(units)[:, None] * frame(basis, units)
    information = axes.T @ jnp.kron(data.G, weight) @ axes
    score = axes.T @ vec(weight @ (data.Y - offset @ data.G))
    outside = np.arange(dx * dz) >= basis.dim
    spread = _likeliest_spread(information, score, offset / units, basis.dim) if outside.any() else 0.0
    scale = jnp.where(outside, jnp.sqrt(spread), 1)
    precision = scale[:, None] * information * scale[None] + np.diag(1.0 * outside)
    root, scaled = whitener(precision), axes * scale[None]

    def improved(_: Array, weights: Array) -> Array:
        """Refine by the data's own misfit, since in `precision` a state without noise swamps the others' digits."""
        misfit = vec(weight @ (data.Y - (offset + unvec(scaled @ weights, dx)) @ data.G))
        return weights + root.T @ (root @ (scaled.T @ misfit - jnp.where(outside, weights, 0)))

    weights = lax.fori_loop(0, _ROUNDS, improved, jnp.zeros(dx * dz))
    return Posterior(offset + unvec(scaled @ weights, dx), noise_cov, noise_whitener, scaled, precision)


def _likeliest_spread(information: Array, score: Array, offset: Array, dim: int) -> Array:
    """The s^2 that best explains what is left of the data once the basis has explained its part."""
    root = whitener(information[:dim, :dim])
    coupling, inside = root @ information[:dim, dim:], root @ score[:dim]
    values, vectors = eigh(information[dim:, dim:] - coupling.T @ coupling)
    seen = values > 100 * WHITENER_FLOOR * jnp.diag(information).max()
    misfit, values = (jnp.where(seen, vectors.T @ (score[dim:] - coupling.T @ inside), 0), jnp.where(seen, values, 0))
    return spreads_of(misfit, values, (jnp.sum((root.T @ inside) ** 2) + jnp.sum(offset**2)) / offset.size)[0]


def spreads_of(scores: Array, information: Array, mean_square: Array) -> tuple[Array, Array]:
    """The s^2 of the greatest marginal likelihood, and the widest that is plausible.

    Each independent direction outside the basis has its `information`, and that times its estimate is its score.
    """
    spreads = _SPREADS * mean_square
    signal = spreads[:, None] * information[None]
    evidence = jnp.sum(spreads[:, None] * scores[None] ** 2 / (1 + signal) - jnp.log1p(signal), axis=1) / 2
    widest = jnp.where(evidence >= evidence.max() - _PLAUSIBLE, spreads, 0).max()
    return jnp.where(evidence.max() > _EVIDENCE, spreads[evidence.argmax()], 0), widest
