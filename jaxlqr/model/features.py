"""Functions of the state, of which a learner takes an unknown force to be a weighted sum."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr._pytree import Node
from jaxlqr.compiling.stamps import one_call
from jaxlqr.model.functions import Applied, check_finite_at_0, checked_params, result_shape

MOST_FEATURES = 512


class Features(Node):
    """A nonlinear basis: the force is taken to be weights @ function(x, params).

    Args:
        function: a JAX function of one state (dx,) and the parameters, which returns p numbers. They may be of any
            size, and may repeat.
        params: any pytree of numbers. It is traced.
        prior: what is known of the weights beforehand, as a mean of shape (du, p) and the covariance of its entries,
            row by row. `pretrain_features` gives one.

    Example:
        >>> gravity = jl.Features(lambda x, _: jnp.array([1, jnp.sin(x[0])]))
        >>> gravity(jnp.zeros(2)).tolist()
        [1.0, 0.0]
    """

    def __init__(
        self,
        function: Callable[[Array, Any], Any],
        params: Any = None,
        *,
        prior: tuple[ArrayLike, ArrayLike] | None = None,
    ) -> None:
        if not callable(function):
            raise ValueError("function must be a function, function(x, params).")
        self.applied, self.prior = Applied(function, checked_params(params)), None
        if prior is not None:
            if not isinstance(prior, tuple | list) or len(prior) != 2:
                raise ValueError("prior must be a pair: the weights' mean, and their covariance.")
            mean = _checks.matrix("prior's mean", prior[0])
            self.prior = mean, _checks.semidefinite("prior's covariance", prior[1], mean.size)

    @property
    def function(self) -> Callable[[Array, Any], Any]:
        """The function of a state and the parameters."""
        return self.applied.function

    @property
    def params(self) -> Any:
        """Its parameters."""
        return self.applied.held[0]

    def __call__(self, x: ArrayLike) -> Array:
        """The features of one state."""
        return self.applied(jnp.asarray(x, float))

    @classmethod
    def polynomial(cls, dx: int, degree: int) -> Self:
        """Polynomial features, which are a baseline. They grow without bound, so a poor fit can make a run overflow.

        Args:
            dx: the number of states.
            degree: the most states in one product.

        Returns:
            `Features` with all such products, and the constant first.

        Example:
            >>> jl.Features.polynomial(2, 2)([2, 3]).tolist()
            [1.0, 2.0, 3.0, 4.0, 6.0, 9.0]
        """
        dx, degree = _checks.integer("dx", dx), _checks.integer("degree", degree, 0, MOST_FEATURES)
        _checks.integer("The number of features", math.comb(dx + degree, degree), 1, MOST_FEATURES)
        return cls(_Monomials(dx, degree))

    @classmethod
    def fourier(cls, dx: int, count: int, scale: ArrayLike = 1.0, seed: int = 0) -> Self:
        """Random Fourier features (Rahimi and Recht, 2007), which are a baseline.

        Args:
            dx: the number of states.
            count: the number of features.
            scale: the distance over which the force changes: one number, or one for each state.
            seed: for the directions and phases.

        Returns:
            `Features` with a constant, and `count` - 1 cosines.

        Example:
            >>> jl.Features.fourier(2, 30, scale=[0.5, 2])([0, 0]).shape
            (30,)
        """
        dx, count = _checks.integer("dx", dx), _checks.integer("count", count, 1, MOST_FEATURES)
        scale = _checks.array("scale", scale)
        if scale.shape not in ((), (dx,)) or (scale <= 0).any():
            raise ValueError(f"scale must be one positive number, or {dx} of them.")
        rng = np.random.default_rng(_checks.integer("seed", seed, 0))
        frequencies, phases = rng.standard_normal((count, dx)) / scale, rng.uniform(0, 2 * np.pi, count)
        frequencies[0] = phases[0] = 0
        return cls(_cosines, (frequencies, phases))

    def __repr__(self) -> str:
        name = getattr(self.function, "__name__", type(self.function).__name__).lstrip("_")
        return f"Features({name}{', with a prior' * (self.prior is not None)})"


class _Monomials(Node):
    def __init__(self, dx: int, degree: int) -> None:
        self.dx, self.degree = dx, degree

    def _static(self) -> tuple[str, ...]:
        return "dx", "degree"

    def __call__(self, x: Array, _: None) -> Array:
        if len(x) != self.dx:
            raise ValueError(f"These polynomials are of {self.dx} states, and the plant has {len(x)}.")
        terms = (itertools.combinations_with_replacement(x, count) for count in range(self.degree + 1))
        return jnp.stack([functools.reduce(jnp.multiply, term, jnp.ones(())) for term in itertools.chain(*terms)])


def _cosines(x: Array, params: tuple[Array, Array]) -> Array:
    return jnp.cos(params[0] @ x + params[1])


def network(x: Array, params: dict[str, Any]) -> Array:
    """The features that `pretrain_features` fits: a constant, and the outputs of a perceptron with tanh units."""
    signal = (x - params["centre"]) / params["scale"]
    for weights, biases in params["layers"][:-1]:
        signal = jnp.tanh(weights @ signal + biases)
    weights, biases = params["layers"][-1]
    return jnp.concatenate([jnp.ones(1, signal.dtype), weights @ signal + biases])


def count_of(features: Features, dx: int) -> int:
    """The number of features, found by tracing them."""
    shape = result_shape("features", features.function, features.params, x=dx)
    if len(shape) != 1 or not 1 <= shape[0] <= MOST_FEATURES:
        raise ValueError(
            f"features must return a vector of 1 to {MOST_FEATURES} numbers, but return the shape {shape}."
        )
    return shape[0]


@one_call()
def check_features(features: Features, dx: int, du: int) -> None:
    count = count_of(features, dx)
    check_finite_at_0("The features' function", features.applied, dx)
    if features.prior is not None and features.prior[0].shape != (du, count):
        raise ValueError(
            f"The features' prior has a mean of shape {features.prior[0].shape}, not (du, p) = {du, count}."
        )
