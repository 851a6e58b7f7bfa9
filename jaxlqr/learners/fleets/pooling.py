"""Fits a basis and each plant's weights to a fleet's data, and says how sure each plant's model is.

The loss is that of `pretrain` with noise weighting, and Phi takes damped Gauss-Newton steps on it. Plants that fit
badly, or that alone hold up a direction, count for less, so that strangers do not bend the basis.

Phi is also scaled to the family's spread, so that the weights have a standard normal prior, and those of a direction
that the data hardly show stay small. That prior must not steer Phi: a plant's gain depends on its weights, so the fit
would pass off some of their spread as the effect of the gains. Models are vectorised, and less the offset.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._tracing import all_finite
from jaxlqr.learners.beliefs.posterior import noise_of
from jaxlqr.linalg.elimination import cholesky
from jaxlqr.linalg.lapack import eigh
from jaxlqr.linalg.semidefinite import whitener
from jaxlqr.model.basis import vec
from jaxlqr.model.least_squares import basis_curvature, weight_curvature
from jaxlqr.model.statistics import Statistics

_ROUNDS = 30
_SETTLED = 1.0  # a fall of the loss, which is twice the negative log likelihood
_FLAT = 30.0  # a widening of the prior that leaves it next to no say
_LEAST_SPREAD = 0.1  # standard errors, from which a direction that has faded may grow again
_TIE = 1e-6  # of the spread
_EXACT = 1e-10  # of a state's mean square: noise below this is the floor of `noise_of`
_LEAST_NOISE = 1e-4  # of what the offset leaves unexplained of such a state


def chance_limit(freedom: Any, deviations: float) -> Any:
    """What a chi-square seldom exceeds."""
    return freedom + deviations * (2 * freedom) ** 0.5


def noise_floor(data: Statistics, offset: Any) -> Array:
    """A variance for each state that has no noise of its own, such as a delayed input; 0 for the others.

    Unless the offset explains that state, it would outweigh the others so far that round-off would steer the fit.
    If neither it nor any input has moved, as after an early abort, it has no size. NaN then makes the data unusable.
    """
    squares = jnp.diag(data.V)
    is_exact = jnp.diag(whitener(noise_of(data))) ** -2 * data.steps < _EXACT * squares
    floors = jnp.where(is_exact, _LEAST_NOISE * abs(jnp.diag(data.residual(jnp.asarray(offset)))) / data.steps, 0)
    return jnp.where((squares == 0) & ~jnp.diag(data.G)[len(squares) :].any(), jnp.nan, floors)


class Likelihood(NamedTuple):
    """A plant's data, under which a model m has the loss |root m - target|^2. All zero if they are too few."""

    root: Array
    target: Array
    information: Array  # root' root
    usable: Array

    @classmethod
    def of(cls, data: Statistics, offset: Any, floor: Any = 0.0) -> Self:
        noise_whitener, inverse = whitener(noise_of(data) + jnp.diag(floor * jnp.ones(len(offset)))), whitener(data.G)
        root = jnp.kron(inverse @ data.G, noise_whitener)
        found = root, vec(noise_whitener @ (data.Y - offset @ data.G) @ inverse.T), root.T @ root
        usable = (data.steps > 2 * len(data.G)) & all_finite(found)
        return cls._make([*(jnp.where(usable, a, 0) for a in found), usable])


class FittedWeights(NamedTuple):
    """Each plant's posterior of theta, for one Phi."""

    mean: Array
    covariance: Array
    residual: Array
    loss: Array

    @classmethod
    def of(cls, Phi: Array, evidence: Likelihood) -> Self:
        def one(root: Array, target: Array) -> tuple[Array, ...]:
            design = root @ Phi
            inverse = whitener(design.T @ design + jnp.eye(Phi.shape[1]))
            covariance = inverse.T @ inverse
            mean = covariance @ (design.T @ target)
            mean += covariance @ (design.T @ (target - design @ mean) - mean)  # takes out round-off
            residual = target - design @ mean
            return mean, covariance, residual, residual @ residual + mean @ mean - 2 * jnp.log(jnp.diag(inverse)).sum()

        return cls(*jax.vmap(one)(evidence.root, evidence.target))

    @property
    def outer(self) -> Array:
        return self.mean[:, :, None] * self.mean[:, None]

    @property
    def moments(self) -> Array:
        return self.outer + self.covariance

    @property
    def misfit(self) -> Array:
        """About a chi-square, for a plant of the family."""
        return jnp.sum(self.residual**2, axis=1)


def trust(weights: FittedWeights, evidence: Likelihood) -> Array:
    """How much each plant counts, from 0 to 1."""
    usual = jnp.nanmedian(jnp.where(evidence.usable, weights.misfit, jnp.nan))
    fitting = jnp.fmax(chance_limit(evidence.target.shape[1], 4), 3 * usual) / weights.misfit
    ordinary = chance_limit(weights.mean.shape[1], 3) / jnp.sum(weights.mean**2, axis=1)
    return jnp.where(evidence.usable, (jnp.fmin(fitting, 1) * jnp.fmin(ordinary, 1)) ** 2, 0)


def from_nothing(evidence: Likelihood, dim: int) -> Array:
    """A first Phi from the data alone: the leading directions of rough estimates of the plants' models.

    Each estimate is one step from the model that fits them all best, and that step uses the mean information. A
    plant's own fit would be mostly noise where it is little excited.
    """
    inverse = whitener(evidence.information.mean(0))
    scores = jnp.einsum("hij,hi->hj", evidence.root, evidence.target)
    common = inverse @ scores.mean(0)
    seen = common[None] + (scores - evidence.information @ (inverse.T @ common)) @ inverse.T
    spread, size = seen.T @ seen / len(seen), seen.shape[1]
    # If too many plants have aborted, the others leave directions open, which round-off must not choose.
    ranking = jnp.where(evidence.usable.sum() < dim, _TIE * jnp.trace(spread), 0) * jnp.linspace(1, 0, size)
    values, vectors = eigh(spread + jnp.diag(ranking))
    return inverse.T @ (vectors * jnp.sqrt(abs(values))[None])[:, ::-1][:, :dim]


def from_span(span: Any, evidence: Likelihood) -> Array:
    """A first Phi with this span, and a spread so wide that the data decide."""
    curvature = weight_curvature(span.T[:, None], evidence.information).mean(0)
    return span @ whitener(curvature).T * jnp.sqrt(1 + jnp.sum(evidence.target**2, axis=1).mean())


def ordered(Phi: Array, evidence: Likelihood) -> Array:
    """Reorder Phi with its most important direction first, and revive any that has faded away. The prior stays."""
    values, vectors = eigh(weight_curvature(Phi.T[:, None], evidence.information).mean(0))
    floor = jnp.maximum(abs(values), 1e-14 * values[-1] + 1e-300)
    return (Phi @ vectors * jnp.maximum(1, _LEAST_SPREAD / jnp.sqrt(floor))[None])[:, ::-1]


def _respread(Phi: Array, weights: FittedWeights, counts: Array) -> Array:
    """A step of expectation and maximisation, within Phi's span."""
    return Phi @ cholesky(jnp.tensordot(counts / counts.sum(), weights.moments, 1))[0]


def fit_spread(Phi: Array, evidence: Likelihood) -> Array:
    """Rescale Phi within its span, until the weights scatter as their standard normal prior says."""

    def once(_: Array, Phi: Array) -> Array:
        weights = FittedWeights.of(Phi, evidence)
        return _respread(Phi, weights, trust(weights, evidence))

    return lax.fori_loop(0, 10, once, Phi)


def _curvature_in_Phi(Phi: Array, weights: FittedWeights, evidence: Likelihood, counts: Array) -> Array:
    """Half the loss's curvature in Phi, with the weights following Phi."""
    pull = evidence.information @ Phi[None]
    return basis_curvature(
        counts[:, None, None] * weights.outer, evidence.information - pull @ weights.covariance @ pull.mT
    )


def fit_basis(Phi: Array, evidence: Likelihood, free: Array) -> Array:
    """Fit Phi from this start, with zero in the entries of [A B] that are not `free`."""
    Phi, moving = jnp.where(free[:, None], Phi, 0), jnp.tile(free, Phi.shape[1])
    Carry = tuple[Array, Array, Array, Array, Array]

    def iterate(carry: Carry) -> Carry:
        count, Phi, damping, _, last_counts = carry
        counts = trust(before := FittedWeights.of(Phi, evidence), evidence)
        wide = _FLAT * _respread(Phi, before, counts)
        weights = FittedWeights.of(wide, evidence)
        score = jnp.einsum("hij,hi->hj", evidence.root, counts[:, None] * weights.residual)
        # Less the prior's pull, which would only make Phi larger.
        pull = jnp.tensordot(counts, evidence.information @ (wide[None] @ weights.covariance) @ weights.outer, 1)
        curvature = _curvature_in_Phi(wide, weights, evidence, counts)
        diagonal = jnp.diag(jnp.diag(curvature))
        inverse = whitener(jnp.where(moving[:, None] & moving[None], curvature + damping * diagonal, diagonal))
        descent = inverse @ jnp.where(moving, vec(score.T @ weights.mean - pull), 0)
        moved = wide + (inverse.T @ descent).reshape(Phi.shape[::-1]).T
        better = counts @ (FittedWeights.of(moved, evidence).misfit - weights.misfit) < 0
        settled = (descent @ descent < _SETTLED) & (abs(counts - last_counts).sum() < 0.5)
        damping = jnp.where(better, damping / 30, jnp.maximum(10 * damping, 1e-9))
        return count + 1, jnp.where(better, moved, wide) / _FLAT, damping, settled, counts

    start = (jnp.array(0), Phi, jnp.array(1e-8), jnp.array(False), jnp.zeros(len(evidence.usable)))
    return fit_spread(lax.while_loop(lambda carry: (carry[0] < _ROUNDS) & ~carry[3], iterate, start)[1], evidence)


def basis_covariance(Phi: Array, evidence: Likelihood) -> Array:
    """The covariance of each pair of Phi's columns, as (dim, dim, size, size).

    Changes that leave its span as it is are left out.
    """
    (size, dim), wide, mean = Phi.shape, _FLAT * Phi, evidence.information.mean(0)
    counts = trust(FittedWeights.of(Phi, evidence), evidence)
    curvature = _curvature_in_Phi(wide, FittedWeights.of(wide, evidence), evidence, counts)
    inverse = whitener(curvature).reshape(-1, size) / _FLAT
    within = Phi @ whitener(Phi.T @ mean @ Phi).T
    root = (inverse - inverse @ mean @ within @ within.T).reshape(dim * size, -1)
    return (root.T @ root).reshape(dim, size, dim, size).swapaxes(1, 2)


def seems_used(Phi: Array, covariance: Array) -> Array:
    """For each entry of [A B], whether Wald's test says that it is not zero throughout the family."""
    whiteners = jax.vmap(whitener, 2)(jnp.diagonal(covariance, axis1=2, axis2=3))
    return ~(jnp.sum((whiteners @ Phi[..., None]) ** 2, axis=(1, 2)) < chance_limit(Phi.shape[1], 3))


def is_plausible(simpler: Array, Phi: Array, evidence: Likelihood, freedom: Any) -> Array:
    """Whether a basis with so much less freedom than Phi fits about as well as chance allows."""
    ours, theirs = FittedWeights.of(simpler, evidence), FittedWeights.of(Phi, evidence)
    counts = trust(theirs, evidence)
    return counts @ (ours.loss - theirs.loss) <= chance_limit(freedom, 4)


def model_covariances(Phi: Array, of_Phi: Array, evidence: Likelihood) -> Array:
    """The covariance of each plant's model: from its weights, and from the error of Phi that they leave."""
    weights, wide = FittedWeights.of(Phi, evidence), _FLAT * Phi
    left = (
        jnp.eye(len(Phi))[None]
        - wide[None] @ FittedWeights.of(wide, evidence).covariance @ wide.T[None] @ evidence.information
    )
    return Phi[None] @ weights.covariance @ Phi.T[None] + left @ jnp.tensordot(weights.moments, of_Phi) @ left.mT
