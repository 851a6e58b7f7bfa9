"""The kinds of policy: a gain, a gain on features too, and a `StepLearner`."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._pytree import record
from jaxlqr._tracing import Tree, select, strongly_typed
from jaxlqr.kernels.control_flow import if_needed
from jaxlqr.kernels.guarding import guarded
from jaxlqr.learners.stepwise import StepLearner, has_gain
from jaxlqr.linalg import quick
from jaxlqr.linalg.products import times, times_vector
from jaxlqr.loop.regret import Denoiser
from jaxlqr.loop.types import Deviation, Flag, Gain, Input, Scalar, State
from jaxlqr.model.functions import Applied
from jaxlqr.model.kinds import PlantArrays
from jaxlqr.model.plant import SolvedPlant

_FAR_MORE = 10  # times as costly: see `FeaturePolicy.as_gain`


@record
class GainPolicy:
    """u = gain x + deviation g, with g standard normal. The other kinds depart from it."""

    gain: Gain
    deviation: Deviation
    is_linear: ClassVar[bool] = True
    learns_at_each_step: ClassVar[bool] = False

    def evaluate(self, memory: Tree, x: State, g: Input) -> Array | None:
        """Call the user's code. `input` and `regressors` get what that gives, and may have the runs last."""
        return None

    def input(self, value: Any, x: State, g: Input) -> Input:
        return times_vector(self.gain[:, : len(x)], x) + times_vector(self.deviation, g)

    def regressors(self, value: Any, x: State, u: Input) -> Array:
        """The z of the learner's statistics."""
        return jnp.concatenate([x, u])

    def observe(self, memory: Tree, x: State, u: Input, following: State) -> Tree:
        return memory

    def as_gain(self, plant: PlantArrays, memory: Tree, epochs_gain: Gain) -> tuple[Gain, Flag | bool]:
        """The gain to report, and whether it lasts, so that its cost-to-go is the one to denoise regret with."""
        return epochs_gain, True


@record
class FeaturePolicy(GainPolicy):
    """u = gain [x; features(x)] + deviation g."""

    features: Applied
    is_linear: ClassVar[bool] = False

    def evaluate(self, memory: Tree, x: State, g: Input) -> Array:
        return self.features(x)

    def input(self, value: Array, x: State, g: Input) -> Input:
        return super().input(None, x, g) + times_vector(self.gain[:, len(x) :], value)

    def regressors(self, value: Array, x: State, u: Input) -> Array:
        return jnp.concatenate([x, u, value])

    def as_gain(self, plant: PlantArrays, memory: Tree, epochs_gain: Gain) -> tuple[Gain, bool]:
        """The gain on x, since features are there to cancel a force. But they may do the regulating instead.

        They do if that gain loses over ten times what the slope of the whole input loses. That is tried only if it
        loses over a tenth of J*; or over ten times J*, if there is a force to cancel.
        """
        K, weights = jnp.split(epochs_gain, [len(plant.linear.A)], axis=1)
        linear, response, _ = lax.stop_gradient(plant)
        loss, share = _loss(linear, K), 1 / _FAR_MORE if response.force_at(linear.x0) is None else _FAR_MORE
        doubtful = (loss > share * linear.optimal_cost) & weights.any()

        def beyond_gain() -> Gain:
            # A slope that is not used may be NaN, which must not reach a derivative.
            slope, better = guarded(_tried, lambda found: found[1])(plant, self.features, weights, K, loss, doubtful)
            return jnp.where(better, slope, 0)

        return K + if_needed(doubtful, beyond_gain, jnp.zeros_like(K)), True


def _loss(plant: SolvedPlant, gain: Gain) -> Scalar:
    plant, gain = lax.stop_gradient((plant, gain))
    return Denoiser.of(plant, gain).loss(plant)


def _tried(
    plant: PlantArrays, features: Applied, weights: Array, K: Gain, loss: Scalar, doubtful: Flag
) -> tuple[Gain, Flag]:
    slope = _slope(plant, features, weights)
    return slope, doubtful & (_FAR_MORE * _loss(plant.linear, K + slope) < loss)


def _slope(plant: PlantArrays, features: Applied, weights: Array) -> Gain:
    """That of the features' input and any force. Differences as wide as each state under K* need no smoothness."""

    def with_force(x: State) -> Input:
        force = plant.response.force_at(x)
        return weights @ features(x) + (0 if force is None else force)

    linear = plant.linear
    variances = jnp.diag(quick.lyapunov((linear.A + times(linear.B, linear.K)).T, linear.noise_cov))
    widths = jnp.sqrt(jnp.where(variances > 0, variances, 1e-12))
    ahead, behind = jnp.split(jax.vmap(with_force)(jnp.vstack([jnp.diag(widths), -jnp.diag(widths)])), 2)
    return (ahead - behind).T / (2 * widths[None])


@record
class StepPolicy(GainPolicy):
    """A `StepLearner` while the run is live, and then the gain. Its memory is that flag, and the learner's state."""

    learner: StepLearner
    one_by_one: bool = dataclasses.field(metadata={"static": True})  # see `Method`
    is_linear: ClassVar[bool] = False
    learns_at_each_step: ClassVar[bool] = True

    def _ask(self, method: Callable[..., Tree], memory: Tree, *given: Array) -> Tree:
        """What an idle learner makes of the step is not used, and must not reach a derivative even as NaN."""
        live, (state,) = memory
        arguments = self.learner, state, *given
        call = jax.custom_batching.sequential_vmap(method) if self.one_by_one else method
        return call(*select(live, arguments, lax.stop_gradient(arguments)))

    def evaluate(self, memory: Tree, x: State, g: Input) -> Input:
        u = self._ask(lambda learner, *given: jnp.asarray(learner.act(*given), float), memory, x, g)
        return jnp.where(memory[0], u, times_vector(self.gain, x))

    def input(self, value: Input, x: State, g: Input) -> Input:
        return value

    def observe(self, memory: Tree, x: State, u: Input, following: State) -> Tree:
        state = self._ask(lambda learner, *given: strongly_typed(learner.observe(*given)), memory, x, u, following)
        return memory[0], select(memory[0], (state,), memory[1])

    def as_gain(self, plant: PlantArrays, memory: Tree, epochs_gain: Gain) -> tuple[Gain, Flag]:
        if not has_gain(self.learner):
            return self.gain, ~memory[0]
        gain = self._ask(lambda learner, state: jnp.asarray(learner.gain(state), float), memory)
        return jnp.where(memory[0], gain, self.gain), ~memory[0]
