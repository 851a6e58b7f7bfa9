"""A plant under a policy, as one value: a state, and a pure step. If both are linear it has matrices too."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlqr._tracing import Tree
from jaxlqr.kernels.generated.listing import Draw
from jaxlqr.loop import noise
from jaxlqr.loop.linear import NO_BOUND, Matrices
from jaxlqr.loop.noise import NoiseSource
from jaxlqr.loop.policies import GainPolicy
from jaxlqr.loop.types import Input, Scalar, State, Time
from jaxlqr.model.history import View
from jaxlqr.model.kinds import PlantArrays


class LoopState(NamedTuple):
    time: Time
    x: State
    memory: Tree = None  # the policy's


class Evaluated(NamedTuple):
    """What the user's code gave in a step. With the states and the noise, that is enough for its `Observation`."""

    policy: Array | None
    force: Input | None
    signal: State | None


class Observation(NamedTuple):
    """All that an observer may want to know of a step."""

    x: State
    seen: State  # x as it was measured
    u: Input  # after any clipping
    z: Array  # the learner's regressors
    applied: Input  # u and any force, which is what costs
    mean: State  # of the next state
    seen_next: State
    signal: State | None  # this and the process noise are given only if the plant is driven
    noise: State | None


class ClosedLoop(NamedTuple):
    """A step's noise is a row e = [w; g]; or with noisy sensors [w; g; v; the next v]."""

    plant: PlantArrays
    policy: GainPolicy
    bound: Scalar | float = NO_BOUND  # stepping halts once |x| reaches this, unless it is NO_BOUND
    box: State | None = None  # and so it does once any entry of |x| reaches this one's

    @property
    def is_linear(self) -> bool:
        return self.plant.is_linear and self.policy.is_linear

    @property
    def view(self) -> View:
        return self.plant.linear.view

    @property
    def matrices(self) -> Matrices:
        """Those of a linear loop."""
        plant, policy = self.plant.linear, self.policy
        gain, bounds = self.view.on_state(policy.gain), (jnp.asarray(self.bound), self.box, self.view)
        return Matrices(plant.A, plant.B, plant.noise_factor, gain, policy.deviation, *bounds)

    def draw(self, source: NoiseSource, time: Time, steps: int, kind: str) -> Array:
        """One run's noise: a row for each of the next steps."""
        dx, du = self.plant.linear.B.shape[:2]
        rows = source.draw(time, steps, dx, du, kind)
        if not self.plant.response.has_sensor_noise:
            return rows
        v = noise.rows(source.key, time, noise.sensor_tags(dx), steps=steps + 1, kind=kind).astype(float)
        return jnp.hstack([rows, v[:-1], v[1:]])

    def draws(self, dx: int, du: int) -> tuple[Draw, ...]:
        """The same, for a kernel that draws the noise itself."""
        sensors = noise.sensor_tags(dx).tolist() if self.plant.response.has_sensor_noise else []
        return *map(Draw, noise.step_tags(dx, du).tolist() + sensors), *(Draw(tag, ahead=True) for tag in sensors)

    def step(self, state: LoopState, e: Array) -> tuple[LoopState, Evaluated]:
        (time, x, memory), (linear, response, drives), (w, g, v, _) = state, self.plant, self._parts(e)
        signal = response.pushed(functools.reduce(jnp.add, (drive(time) for drive in drives))) if drives else None
        values = Evaluated(self.policy.evaluate(memory, response.measured(x, v), g), response.force_at(x), signal)
        u, applied = self._inputs(x, e, values)
        following = response.mean(linear, x, applied) + response.noise(linear, w)
        following = following if signal is None else following + signal
        if not self.policy.is_linear and response.function:  # a plant's own `where` could swallow the policy's NaN
            following = jnp.where(jnp.isnan(u).any(), jnp.nan, following)
        observed = self.observation(x, e, values, following)
        memory = self.policy.observe(memory, observed.seen, observed.u, observed.seen_next)
        return LoopState(time + 1, following, memory), values

    def observation(self, x: State, e: Array, values: Evaluated, following: State) -> Observation:
        """That of the step from x to the following state. All arrays may have the runs last."""
        (linear, response, _), (w, _, v, next_v) = self.plant, self._parts(e)
        seen, (u, applied) = response.measured(x, v), self._inputs(x, e, values)
        z, noise = self.policy.regressors(values.policy, seen, u), response.noise(linear, w)
        driven = (None, None) if values.signal is None else (values.signal, noise)
        return Observation(x, seen, u, z, applied, following - noise, response.measured(following, next_v), *driven)

    def seen(self, source: NoiseSource, state: LoopState, kind: str) -> State:
        return self.plant.response.measured(state.x, self._parts(self.draw(source, state.time, 1, kind)[0])[2])

    def _inputs(self, x: State, e: Array, values: Evaluated) -> tuple[Input, Input]:
        response, (_, g, v, _) = self.plant.response, self._parts(e)
        u = response.limited(self.policy.input(values.policy, response.measured(x, v), g))
        return u, u if values.force is None else u + values.force

    def _parts(self, e: Array) -> tuple[Array, Array, Array, Array]:
        dx, du = self.plant.linear.B.shape[:2]
        return e[:dx], e[dx : dx + du], e[dx + du : 2 * dx + du], e[2 * dx + du :]


class Leg(NamedTuple):
    """The steps that a loop is about to take, under one policy and on one plant."""

    loop: ClosedLoop
    source: NoiseSource
    start: LoopState
    stop: Time  # where it is going, which a leap must know
    pause: Time  # it takes no step past this, which is never after `stop`

    def until(self, stop: Time) -> "Leg":
        return self._replace(stop=jnp.minimum(self.stop, stop)).pausing(stop)

    def pausing(self, pause: Time) -> "Leg":
        return self._replace(pause=jnp.clip(pause, self.start.time, self.pause))
