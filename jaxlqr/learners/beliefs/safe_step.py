"""How far a learner moves toward a new gain: as far as stabilises the models that the data leave possible.

Those are model + noise_root E data_root. The small-gain theorem covers every E up to a spectral norm, with one Riccati
equation. It counts complex errors too, so a large norm would be timid. Beyond it, the worst real error is searched for.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._tracing import all_finite
from jaxlqr.learners.beliefs.belief import Belief
from jaxlqr.linalg import quick
from jaxlqr.linalg.elimination import cholesky, inverse
from jaxlqr.linalg.products import lifted
from jaxlqr.linalg.semidefinite import floored_cholesky, is_definite
from jaxlqr.model.history import History

_FURTHER = 1.7  # deviations beyond that norm, to which the search goes
_SEARCHES = 4  # its steps
_LAST_LAGS = 2  # of a history, from which what it cuts off is guessed
_CHANCE = 4  # deviations of a chi-square, up to which what they explain counts as chance
_HALVINGS = 5  # of the step, before it is given up


def deviations_for(dx: int) -> float:
    """The spectral norm of E up to which a new gain must be stable.

    It grows with dx, since a gain is fitted to the error too, and so meets its worst side.
    """
    return 2.6 + 0.4 * dx**0.5


def _widened(deviations: float, belief: Belief, steps: Array) -> Array:
    """Student's quantile for so many normal deviations, since the noise's size is a guess too."""
    freedom = steps - sum(belief.model.shape)
    return jnp.where(freedom > 0, jnp.sqrt(freedom * jnp.expm1(deviations**2 / freedom)), jnp.inf)


@jax.jit
def is_robustly_stable(belief: Belief, steps: Array, gain: Array) -> Array:
    """Whether the gain stabilises all the models that the data leave possible."""
    (dx, dz), noise_root, identity = belief.model.shape, belief.noise_root, jnp.eye(belief.rows)
    lift = lifted(gain)
    reach = _widened(deviations_for(dx), belief, steps) * belief.data_root @ lift
    if belief.kept is not None:  # each row of E counts as the rows do on average, which the search makes up for
        reach = belief.kept.reshape(dz, -1).T @ reach / belief.rows**0.5
    weight, radius = reach.T @ reach, _widened(deviations_for(dx) + _FURTHER, belief, steps)
    X = quick.riccati(belief.model @ lift, noise_root, weight, -identity)[0]  # of the bounded real lemma

    def worse(_: Array, model: Array) -> Array:
        """The model along the steepest rise of the loop's H2 norm at this one; NaN if this one is unstable."""
        loop = model @ lift
        slope = quick.lyapunov(loop, weight) @ loop @ quick.lyapunov(loop.T, belief.noise_cov) @ lift.T
        return belief.model + radius * belief.steepest(slope)

    worst = lax.fori_loop(0, _SEARCHES, worse, belief.model)
    return all_finite((worst, cholesky(identity - noise_root.T @ X @ noise_root)[0]))


def with_doubt_of_lags(belief: Belief, unaided: Belief, history: History) -> Belief:
    """Widen a belief by what its history may have cut off, which more data do not shrink.

    That is guessed from what its last lags explain of the outputs, beyond chance.
    """
    last = history.by_lag[max(history.lags - _LAST_LAGS, 1) :].ravel()
    if not last.size:
        return belief
    noise, root = unaided.noise_root[: history.dy], unaided.data_root[:, last]
    spread = root.T @ root
    whitened = inverse(noise) @ unaided.model[: history.dy, last] @ floored_cholesky(spread)[1].T
    beyond = jnp.maximum(jnp.sum(whitened**2) - whitened.size - _CHANCE * (2 * whitened.size) ** 0.5, 0)
    return belief._replace(data_root=belief.data_root * jnp.sqrt(1 + beyond / deviations_for(history.size) ** 2))


def shrunk_toward(K0: Array, K: Array, loss: Array, curvature: Array, states: Array) -> Array:
    """The gain to aim for, between K0 and a model's gain K, which is expected to lose `loss` in each step.

    K differs from K0 partly by its own error, and James and Stein's factor takes that part out. `curvature` is
    R + B'PB, and `states` is the mean of x x'.
    """
    gap = jnp.sum(curvature @ (K - K0) @ states * (K - K0))
    return K0 + jnp.clip(1 - loss / gap, 0, 1) * (K - K0)


def keeps_bound(gain: Array, gain_bound: Any) -> Array:
    """Whether the gain's spectral norm is below the bound. That of a gain with NaN is not."""
    return is_definite(jnp.eye(len(gain)) - gain @ gain.T / gain_bound**2)


def safe_fraction(belief: Belief, steps: Array, gain: Array, step: Array, gain_bound: Any) -> Array:
    """The largest of 1, 1/2, 1/4, ... of the step that is robustly stable and keeps within the bound; or 0."""

    def is_safe(fraction: Array) -> Array:
        K = gain + fraction * step
        return keeps_bound(K, gain_bound) & is_robustly_stable(belief, steps, K)

    return halved_until(is_safe)


def halved_until(is_safe: Callable[[Array], Array]) -> Array:
    """The largest of 1, 1/2, 1/4, ... that passes this test; 0 if none of the first few does."""
    least = 0.5**_HALVINGS
    fraction = lax.while_loop(lambda f: (f >= least) & ~is_safe(f), lambda f: f / 2, jnp.ones(()))
    return jnp.where(fraction >= least, fraction, 0)
