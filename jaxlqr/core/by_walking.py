"""The way to advance any closed loop: the general walk, with sums from which regret and the statistics follow."""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxlqr._tracing import all_finite, select
from jaxlqr.core.case import Case, Method
from jaxlqr.core.leg_result import LegResult, fallback_of
from jaxlqr.core.status import Status, code
from jaxlqr.kernels.control_flow import on_cpu
from jaxlqr.linalg.products import SMALL
from jaxlqr.loop.closed_loop import ClosedLoop, Leg, LoopState, Observation
from jaxlqr.loop.foresight import Foresight
from jaxlqr.loop.regret import Denoiser, Regrets
from jaxlqr.loop.types import Count, Flag, Gain, Scalar, State
from jaxlqr.loop.walk import Blocks, Watcher, walk
from jaxlqr.loop.walk_derivative import differentiable
from jaxlqr.model.statistics import Statistics, no_data

STEPS_IN_JAX = "nonlinear steps"  # the name of their scope
_BLOCK, _SHORT_BLOCK = 64, 8  # steps
_BLOCKS_ON_GPU = 32  # between two waits of the host


class Products(NamedTuple):
    """Sums over steps of outer products of their `Observation`. The last two are None where they are a part of zz."""

    zz: Array
    yz: Array | None  # None if the policy does its own learning
    means: Array
    xx: Array | None
    applied: Array | None

    @classmethod
    def zeros(cls, loop: ClosedLoop) -> Self:
        (linear, response, _), (du, width) = loop.plant, loop.policy.gain.shape
        dx, dz, has_force = len(linear.A), width + du, response.force_at(linear.x0) is not None
        xx, applied = None if response.shows_state else jnp.zeros((dx, dx)), jnp.zeros((du, du))
        yz = None if loop.policy.learns_at_each_step else jnp.zeros((dx - linear.view.hidden, dz))
        return cls(jnp.zeros((dz, dz)), yz, jnp.zeros((dx, dx)), xx, applied if has_force else None)

    def plus(self, block: Observation, taken: Array) -> "Products":
        """A CPU is quickest with a few steps' products written out, which it vectorises over the runs."""
        block = jax.tree.map(lambda a: jnp.where(taken[:, None], a, 0), block)
        length, width, *runs = block.z.shape
        written_out = runs and width <= 2 * SMALL and length % _SHORT_BLOCK == 0 and on_cpu()

        def product(a: Array, b: Array) -> Array:
            if not written_out:
                return jnp.einsum("ti...,tj...->ij...", a, b)
            return functools.reduce(jnp.add, (a[t, :, None] * b[t, None] for t in range(_SHORT_BLOCK)))

        def add(sums: Products, s: Observation) -> tuple[Products, None]:
            pairs = (s.z, s.z), (s.seen_next, s.z), (s.mean, s.mean), (s.x, s.x), (s.applied, s.applied)
            each = zip(sums, pairs, strict=True)
            return Products._make(None if total is None else total + product(*pair) for total, pair in each), None

        if not written_out:
            return add(self, block)[0]
        return lax.scan(add, self, jax.tree.map(lambda a: a.reshape(-1, _SHORT_BLOCK, *a.shape[1:]), block))[0]

    def with_lower_halves(self, other: "Products | None" = None) -> "Products":
        def joined(own: Array, theirs: Array) -> Array:
            return jnp.where(jnp.broadcast_to(np.tri(own.shape[-1], k=-1, dtype=bool), own.shape), theirs, own)

        symmetric = self._replace(yz=None)
        other = other._replace(yz=None) if other else jax.tree.map(jnp.matrix_transpose, symmetric)
        return jax.tree.map(joined, symmetric, other)._replace(yz=self.yz)

    def regrets(self, leg: Leg, end: LoopState, P: Array) -> Regrets:
        """Realised, and denoised. Denoising subtracts x+'P x+ - mean'P mean - tr(PW) from each step."""
        plant, x, count = leg.loop.plant.linear, leg.start.x, (end.time - leg.start.time).astype(float)
        dx, du = len(x) - plant.view.hidden, len(plant.R)
        xx = self.zz[:dx, :dx] if self.xx is None else self.xx
        applied = self.zz[dx : dx + du, dx : dx + du] if self.applied is None else self.applied
        realised = jnp.sum(plant.Q * xx) + jnp.sum(plant.R * applied) - count * plant.optimal_cost
        surprises = xx + jnp.outer(end.x, end.x) - jnp.outer(x, x) - self.means - count * plant.noise_cov
        return jnp.stack([realised, realised - jnp.sum(P * surprises)])

    def statistics(self, leg: Leg, end: LoopState, kind: str) -> Statistics:
        """The sum over the next states is that over the states, but for the two ends."""
        first, last = (leg.loop.seen(leg.source, state, kind) for state in (leg.start, end))
        V = self.zz[: len(first), : len(first)] + jnp.outer(last, last) - jnp.outer(first, first)
        Y = jnp.zeros_like(self.zz[: len(first)]) if self.yz is None else self.yz
        return Statistics(self.zz, Y, V, (end.time - leg.start.time).astype(float))


class Tally(NamedTuple):
    """All that is collected of the steps."""

    products: Products
    foresight: Foresight | None  # if the plant is driven

    def plus(self, block: Observation, taken: Array) -> "Tally":
        foresight = None if self.foresight is None else self.foresight.plus(block, taken)
        return Tally(self.products.plus(block, taken), foresight)

    def with_lower_halves(self, other: "Tally | None" = None) -> "Tally":
        return self._replace(products=self.products.with_lower_halves(None if other is None else other.products))


class ByWalking(NamedTuple):
    """Regret is denoised with a cost-to-go of the linearisation, which leaves its mean alone."""

    data: Statistics  # since the last update
    cost_to_go: Float[Array, "dx dx"]
    gain: Gain  # to report
    excess_cost: Scalar  # of that gain on the linearisation; infinite if it is unstable
    fallback: Denoiser
    foresight: Foresight | None

    @classmethod
    def start(cls, case: Case, loop: ClosedLoop, fallback: Denoiser, step_budget: Count, method: Method) -> Self:
        plant, (du, width) = loop.plant.linear, loop.policy.gain.shape
        dx = len(plant.A) - plant.view.hidden
        data, gain = no_data(dx, width + du - dx), jnp.zeros((du, dx))
        foresight = Foresight.first(plant) if loop.plant.signals else None
        return cls(data, jnp.zeros_like(plant.P), gain, jnp.zeros(()), fallback, foresight)

    def prepared(
        self, case: Case, leg: Leg, epochs_gain: Gain, exploring: Flag | None, opens: Flag, method: Method
    ) -> Self:
        plant, (gain, lasts) = (
            leg.loop.plant.linear,
            leg.loop.policy.as_gain(leg.loop.plant, leg.start.memory, epochs_gain),
        )
        own = method.guarded(Denoiser.of, all_finite)(plant, plant.view.on_state(gain))
        fallback = fallback_of(case, plant, method)[0] if case.plant.changes else self.fallback
        lasts = lasts if exploring is None else lasts & ~exploring
        played = select(jnp.asarray(lasts), select(own.stable, own, fallback), Denoiser.optimal(plant))
        excess_cost, foresight = jnp.where(jnp.isnan(gain).any(), jnp.nan, own.loss(plant)), self.foresight
        if foresight is not None:
            time = leg.start.time
            switches = (time > 0) & (case.plant.at(time - 1)[1] == time) if case.plant.changes else None
            foresight = foresight.renewed(plant, played, opens, switches)
        return self._replace(cost_to_go=plant.P + played.extra, gain=gain, excess_cost=excess_cost, foresight=foresight)

    def advance(self, case: Case, leg: Leg, method: Method) -> tuple[Self, LegResult]:
        move = method.guarded(functools.partial(_move, method), _is_sound)
        result, data, foresight = move(leg, self.cost_to_go, self.foresight)
        return self._replace(data=self.data.merge(data), foresight=foresight), result

    def statistics(self, case: Case, loop: ClosedLoop, x: State, steps: Count, method: Method) -> Statistics:
        return self.data

    def without_data(self, x: State) -> Self:
        return self._replace(data=Statistics(*map(jnp.zeros_like, self.data)))


def _move(
    method: Method, leg: Leg, P: Array, foresight: Foresight | None
) -> tuple[LegResult, Statistics, Foresight | None]:
    how, long = method.stepping, method.stepping.block_size or _BLOCK
    blocks = Blocks(STEPS_IN_JAX, (long, _SHORT_BLOCK), (long * _BLOCKS_ON_GPU, long), long)
    start = Tally(Products.zeros(leg.loop), foresight)
    walked, tally = walk(lax.stop_gradient(leg), Watcher(), lax.stop_gradient(start), how, blocks)
    # A step that gave NaN does not count.
    undefined, (time, x, memory) = walked.undefined, walked.state
    end = LoopState(time - undefined.astype(time.dtype), jnp.where(undefined, walked.before, x), memory)
    if method.differentiable:
        end, tally = differentiable((end, tally), leg, start, how)
    regrets = tally.products.regrets(leg, end, P)
    if foresight is not None and tally.foresight is not None:
        foresight, unavoidable = tally.foresight.settled(foresight)
        regrets -= unavoidable
    regrets, breached = jnp.where(undefined, 0, regrets), (end.time < leg.pause) & ~undefined
    result = LegResult(end, regrets, end.time, breached, code(undefined, Status.UNDEFINED))
    return result, tally.products.statistics(leg, end, how.noise), foresight


def _is_sound(found: tuple[LegResult, Statistics, Foresight | None]) -> Flag:
    return all_finite(found[0].regrets) & (found[0].halted == Status.OK.value)
