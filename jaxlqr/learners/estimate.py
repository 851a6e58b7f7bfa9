"""A ridge estimate of [A B] with its confidence ellipsoid, for any basis."""

from __future__ import annotations

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxlqr import _checks
from jaxlqr._pytree import Node
from jaxlqr.learners.posterior import whitener
from jaxlqr.model.basis import Basis, weight_matrix
from jaxlqr.model.statistics import Statistics, with_prior


class Estimate(NamedTuple):
    """With V = ridge I + sum z z', a change e of the weights adds e' Lambda e to the squared error, where
    Lambda = Phi' (V kron I) Phi. In whitened coordinates it adds |e|^2, so that an ellipsoid is a ball.

    A weighted basis has its weighting in place of that I.
    """

    model: Array
    V: Array
    inverse: Array  # V^-1; for a smaller basis, the partial trace of Phi Lambda^-1 Phi' over the states, over dx
    log_det: Array  # log det Lambda / dx, less its value without data
    ridge: Any
    axes: Array  # the change of [A B] along each whitened coordinate; for a full basis, of a row

    @classmethod
    def of(cls, basis: Basis, data: Statistics, prior: Any, ridge: Any) -> Self:
        V, Y, _, _ = with_prior(data, prior, ridge)
        if basis.dim == basis.offset.size and basis.weighting is None:
            root = whitener(V)
            inverse, log_det = root.T @ root, -jnp.sum(jnp.log(ridge * jnp.diag(root) ** 2))
            return cls(Y @ root.T @ root, V, inverse, log_det, ridge, root)
        span, weighting = jnp.asarray(basis.matrices), jnp.asarray(weight_matrix(basis))
        flat, weighted = span.reshape(basis.dim, -1), weighting[None] @ span
        root, blank = (whitener((weighted @ G).reshape(flat.shape) @ flat.T) for G in (V, ridge * jnp.eye(len(V))))
        axes = (root @ flat).reshape(span.shape)
        model = basis.offset + jnp.tensordot(jnp.tensordot(axes, weighting @ (Y - basis.offset @ V)), axes, 1)
        inverse = jnp.einsum("kij,kil->jl", axes, weighting[None] @ axes) / basis.dx
        return cls(model, V, inverse, 2 * jnp.sum(jnp.log(jnp.diag(blank) / jnp.diag(root))) / basis.dx, ridge, axes)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the whitened coordinates."""
        return self.model.shape if self.axes.ndim == 2 else self.axes.shape[:1]

    def moved(self, e: Array) -> Array:
        """The model at these whitened coordinates."""
        return self.model + jnp.tensordot(e, self.axes, 1)

    def pulled(self, gradient: Array) -> Array:
        """A gradient with respect to [A B], as one with respect to the whitened coordinates."""
        return gradient @ self.axes.T if self.axes.ndim == 2 else jnp.tensordot(self.axes, gradient)


class Radius(Node):
    """The usual radius of a confidence ellipsoid, which grows with the data:

        scale (noise sqrt(2 dx log(sqrt(det V / det(ridge I)) / delta)) + sqrt(ridge) bound)

    `noise` is the noise's deviation, and `bound` bounds the norm of [A B] less the prior. Papers shrink it by `scale`.
    """

    def __init__(self, noise: float, bound: float, delta: float = 0.05, scale: float = 1.0) -> None:
        self.noise, self.bound = _checks.number("noise", noise), _checks.number("bound", bound)
        self.delta, self.scale = _checks.number("delta", delta, positive=True, high=1), _checks.number("scale", scale)

    def __call__(self, estimate: Estimate) -> Array:
        spread = jnp.sqrt(len(estimate.model) * (estimate.log_det - 2 * jnp.log(self.delta)))
        return self.scale * (self.noise * spread + jnp.sqrt(estimate.ridge) * self.bound)

    def __repr__(self) -> str:
        return f"Radius({', '.join(f'{name}={value}' for name, value in vars(self).items())})"


def checked_radius(radius: Any) -> Any:
    return radius if isinstance(radius, Radius) else _checks.number("radius", radius)


def radius_for(radius: Any, estimate: Estimate) -> Array:
    return radius(estimate) if isinstance(radius, Radius) else radius
