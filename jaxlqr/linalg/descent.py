"""Minimises a smooth cost that is defined only on a part of its space, such as on the gains that stabilise."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._tracing import select

_SUFFICIENT = 1e-4  # of the fall that the slope promises
_SHORTEN, _LENGTHEN = 4, 2


class _Descent(NamedTuple):
    trials: Array
    point: Array
    cost: Array
    gradient: Array
    metric: Array  # stands in for the inverse of the Hessian
    length: Array  # of the next step, as a share of Newton's


def minimised(
    cost_at: Callable[[Array], Sequence[Array]], start: Array, metric: Array, tolerance: Array | float, most: int
) -> tuple[Array, Array]:
    """Descend by BFGS until it promises to gain under `tolerance` of the cost. Return that point, and its `metric`.

    `cost_at` gives a positive cost and its gradient, or NaN. Each round tries one point, so that no run of a batch
    waits for another's line search. `most` limits the number of rounds.
    """
    eps = jnp.finfo(start.dtype).eps

    def tried(now: _Descent) -> _Descent:
        step = -now.length * now.metric @ now.gradient
        cost, gradient = cost_at(now.point + step)
        # Near the end round-off hides the fall of the cost, but not that of the slope.
        flattens = (cost <= now.cost * (1 + eps**0.75)) & (abs(gradient @ step) < -0.5 * now.gradient @ step)
        is_better = flattens | (cost < now.cost + _SUFFICIENT * now.gradient @ step)
        metric, length = _updated(now.metric, step, gradient - now.gradient), jnp.minimum(_LENGTHEN * now.length, 1)
        moved = _Descent(now.trials, now.point + step, cost, gradient, metric, length)
        return select(is_better, moved, now._replace(length=now.length / _SHORTEN))._replace(trials=now.trials + 1)

    def goes_on(now: _Descent) -> Array:
        promised = now.length * now.gradient @ now.metric @ now.gradient
        return (now.trials < most) & (promised > tolerance * now.cost)

    cost, gradient = cost_at(start)
    first = _Descent(jnp.int32(0), start, cost, gradient, metric, jnp.ones((), start.dtype))
    last = lax.while_loop(goes_on, tried, first)
    return last.point, last.metric


def _updated(metric: Array, step: Array, change: Array) -> Array:
    """BFGS's update, for this `change` of the gradient. Where the cost curves downward, steps grow instead."""
    curvature = step @ change
    half = metric - jnp.outer(step, change @ metric) / curvature
    updated = half + jnp.outer(step - half @ change, step) / curvature
    return jnp.where(curvature > 0, (updated + updated.T) / 2, _LENGTHEN * metric)


def least_along(cost_at: Callable[[Array], Array], start: Array, step: float, most: Array) -> Array:
    """The best of start, start + step, and so on, for a cost that is NaN at first, then falls, and then rises."""

    def tried(now: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        count, best, least, _ = now
        cost = cost_at(point := start + step * count)
        is_better = cost < least
        return count + 1, jnp.where(is_better, point, best), jnp.fmin(cost, least), is_better | jnp.isinf(least)

    first = jnp.zeros_like(start), start, jnp.full_like(start, jnp.inf), jnp.array(True)
    return lax.while_loop(lambda now: now[3] & (now[0] < most), tried, first)[1]
