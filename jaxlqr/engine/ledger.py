"""Turns an epoch's sums into regret, denoised regret and the learner's statistics."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxlqr.engine.records import Track, World, over_runs
from jaxlqr.linalg import plain
from jaxlqr.model.statistics import Statistics


class Opening(NamedTuple):
    """How each run began its epoch."""

    time: Any
    x: Any
    gain: Any
    deviation: Any
    reference: Any  # the gain whose cost-to-go denoises: the epoch's, or K0 if that is unstable

    @classmethod
    def of(cls, track: Track) -> "Opening":
        return cls(track.time, track.x, track.gain, track.deviation, track.gain)


class Account(NamedTuple):
    """Since the epoch began."""

    regret: Any
    denoised: Any
    statistics: Statistics
    stable: Any  # under the reference gain; if not, `denoised` is NaN


def settle(world: World, track: Track, opening: Opening) -> Account:
    return over_runs(_settle, world, track, opening)


def _settle(world: World, track: Track, opening: Opening) -> Account:
    A, B, R, dx = world.A, world.B, world.R, len(track.x)
    steps = (track.time - opening.time).astype(float)

    # The cost-to-go of a gain is P* + extra. Solving for the extra keeps its digits when the gain is
    # nearly optimal, where a long epoch would multiply the round-off in J(K) - J* by its length.
    curvature = R + B.T @ world.P @ B
    K = opening.reference
    gap, loop = K - world.K, A + B @ K
    (extra,) = plain.lyapunov(loop, gap.T @ curvature @ gap)

    # The nudge is u - K x. It is deviation g + (played - K) x, before and after a breach.
    played = jnp.stack([opening.gain, track.gain]) - K[None]
    deviation = jnp.stack([opening.deviation, track.deviation])[:, None, None]
    xx, ex, eg = (jnp.stack(pair) for pair in zip(track.before_breach, track.sums, strict=True))
    nudge_x = deviation * ex[:, dx:] + played @ xx
    e_nudge = deviation * eg + ex @ played.mT
    nudge_nudge = (deviation * e_nudge[:, dx:] + played @ nudge_x.mT).sum(0)
    xx, nudge_x = xx.sum(0), nudge_x.sum(0)
    own = jnp.block([[xx, nudge_x.T], [nudge_x, nudge_nudge]])
    noise_own = world.noise_factor @ jnp.hstack([ex.sum(0), e_nudge.sum(0)])[:dx]

    lift = jnp.eye(len(own)) + jnp.pad(K, ((dx, 0), (0, len(K))))  # z = lift [x; nudge]
    G = lift @ own @ lift.T
    G = (G + G.T) / 2
    Y = (jnp.hstack([loop, B]) @ own + noise_own) @ lift.T
    ends = jnp.outer(track.x, track.x) - jnp.outer(opening.x, opening.x)
    regret = jnp.sum(world.Q * xx) + jnp.sum(R * G[dx:, dx:]) - steps * world.optimal_cost

    # Regret less the martingale x+'P x+ - (Mz)'P(Mz) - tr(PW). All terms in x alone telescope.
    weights = jnp.hstack([2 * (curvature @ gap + B.T @ extra @ loop), curvature + B.T @ extra @ B])
    denoised = jnp.sum(weights * own[dx:]) + jnp.sum(steps * extra * world.noise_cov - (world.P + extra) * ends)
    return Account(regret, denoised, Statistics(G, Y, xx + ends, steps), jnp.isfinite(extra[0, 0]))
