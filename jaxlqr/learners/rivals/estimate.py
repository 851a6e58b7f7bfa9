"""A ridge estimate of [A B] with its confidence ellipsoid, for any basis."""

from __future__ import annotations

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxlqr import _checks
from jaxlqr._pytree import Node
from jaxlqr.linalg.semidefinite import whitener
from jaxlqr.model.basis import Basis, weight_matrix
from jaxlqr.model.statistics import Statistics, with_prior


class Estimate(NamedTuple):
    """A ridge fit of [A B] with its confidence ellipsoid, as `RidgeLearner.gain` receives it.

    A change e of the weights adds e' Lambda e to the squared error, where Lambda = Phi' (V kron I) Phi. In whitened
    coordinates it adds |e|^2, so that the ellipsoid is a ball. A weighted basis has its weighting in place of that I.

    Attributes:
        model: the fit.
        V: ridge I + sum z z'.
        inverse: V^-1. For a smaller basis, the partial trace of Phi Lambda^-1 Phi' over the states, divided by dx.
        log_det: log det Lambda / dx, less its value without data.
        ridge: as given.
        axes: the change of [A B] along each whitened coordinate; for a full basis, that of a row.
    """

    model: Array
    V: Array
    inverse: Array
    log_det: Array
    ridge: Any
    axes: Array

    @classmethod
    def of(cls, basis: Basis, data: Statistics, prior: Any, ridge: Any) -> Self:
        """Fit a basis to some data.

        Args:
            basis: the models to choose from.
            data: the `Statistics`.
            prior, ridge: the loss has ridge * |[A B] - prior|^2 added.

        Returns:
            The `Estimate`.

        Example:
            >>> data = jl.Statistics(G=3 * np.eye(2), Y=np.array([[2.0, 4]]), V=np.array([[9.0]]), steps=3.0)
            >>> with jl.enable_x64():
            ...     print(jl.Estimate.of(jl.Basis.full(1, 1), data, prior=np.zeros((1, 2)), ridge=1.0).model.round(6))
            [[0.5 1. ]]
        """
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
        """The shape of the whitened coordinates."""
        return self.model.shape if self.axes.ndim == 2 else self.axes.shape[:1]

    def moved(self, e: Array) -> Array:
        """Move away from the fit.

        Args:
            e: whitened coordinates, of the estimate's `shape`.

        Returns:
            The [A B] there.

        Example:
            >>> data = jl.Statistics(G=3 * np.eye(2), Y=np.array([[2.0, 4]]), V=np.array([[9.0]]), steps=3.0)
            >>> with jl.enable_x64():
            ...     estimate = jl.Estimate.of(jl.Basis.full(1, 1), data, prior=np.zeros((1, 2)), ridge=1.0)
            ...     print(estimate.moved(jnp.ones(estimate.shape)).round(6))
            [[1.  1.5]]
        """
        return self.model + jnp.tensordot(e, self.axes, 1)

    def pulled(self, gradient: Array) -> Array:
        """Carry a gradient over to the whitened coordinates.

        Args:
            gradient: with respect to [A B].

        Returns:
            The gradient with respect to e, of the estimate's `shape`.

        Example:
            >>> data = jl.Statistics(G=3 * np.eye(2), Y=np.array([[2.0, 4]]), V=np.array([[9.0]]), steps=3.0)
            >>> with jl.enable_x64():
            ...     estimate = jl.Estimate.of(jl.Basis.full(1, 1), data, prior=np.zeros((1, 2)), ridge=1.0)
            ...     print(estimate.pulled(jnp.ones((1, 2))).round(6))
            [[0.5 0.5]]
        """
        return gradient @ self.axes.T if self.axes.ndim == 2 else jnp.tensordot(self.axes, gradient)


class Radius(Node):
    """The usual radius of a confidence ellipsoid, which grows with the data.

        scale (noise sqrt(2 dx log(sqrt(det V / det(ridge I)) / delta)) + sqrt(ridge) bound)

    Args:
        noise: the noise's standard deviation.
        bound: a bound on the norm of [A B] less the prior.
        delta: the chance that the ellipsoid may miss the plant.
        scale: papers shrink the radius by such a factor in their experiments.

    Example:
        >>> jl.OFULQ(jl.Basis.full(4, 2), np.zeros((2, 4)), radius=jl.Radius(noise=1, bound=7, scale=0.1)).radius
        Radius(noise=1.0, bound=7.0, delta=0.05, scale=0.1)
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
