"""A fleet's learner that learns the basis while it controls."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr._tracing import select
from jaxlqr.learners.base import takes_no
from jaxlqr.learners.beliefs.posterior import Posterior, check_size, noise_of
from jaxlqr.learners.epoch import Epoch, Policy
from jaxlqr.learners.exploration import Schedule, as_schedule
from jaxlqr.learners.fleets import fleet_policy, pooling
from jaxlqr.learners.fleets.base import WHY_NOT_FORGETTING, FleetLearner
from jaxlqr.learners.fleets.pooling import FittedWeights, Likelihood
from jaxlqr.linalg.semidefinite import whitener
from jaxlqr.model.basis import Basis, unvec
from jaxlqr.model.statistics import Statistics

_FIRST_SHARE = 0.05  # of the cost, that the first epoch's exploration is meant to add
_LARGEST = 3000  # entries of Phi; each round factorises a matrix of that side


class SharedBasisState(NamedTuple):
    plants: fleet_policy.MemberState
    Phi: Array  # as it is fitted; zero before that
    used: Array  # the basis in use: while the data allow, the given one or Phi with its likely zeros; or else Phi
    weighting: Array
    strangers: Array  # for each plant, whether it does not fit the family


class SharedBasis(FleetLearner):
    """A fleet's learner that learns the basis while it controls. It is a heuristic, with no regret guarantee.

    After each epoch it refits the basis, and every plant's weights, to all of the fleet's data. Each plant's errors are
    weighted by its own noise, so units do not matter. Each plant then moves its gain as far as is safe, and explores as
    far as pays. One that does not fit the family counts for little, and learns from its own data.

    The first epoch plays K0: alone for an eighth, to measure the cost, and then with a little exploration.

    Args:
        dim: the dimension of the basis.
        K0s, state_bound, gain_bound: as for `FleetLearner`.
        basis: one to start from. It is used until the data speak against it.
        offset: the known part of [A B]; by default the basis's, or zero.
        exploration: a variance or a schedule, in place of its own choice.

    Example:
        >>> plants = [jl.Plant(A, 1) for A in (0.9, 1.0, 1.1)]
        >>> fleet = jl.simulate_fleet(plants, jl.SharedBasis(2, [[[-0.5]]] * 3), seeds=1, epochs=2)
        >>> sorted(fleet.records)
        ['basis', 'offset', 'strangers', 'weighting']
    """

    static = ("dim",)
    first_look = 1 / 8

    @takes_no(forgetting=WHY_NOT_FORGETTING)
    def __init__(
        self,
        dim: int,
        K0s: ArrayLike,
        state_bound: ArrayLike = math.inf,
        gain_bound: ArrayLike = math.inf,
        *,
        basis: Basis | None = None,
        offset: ArrayLike | None = None,
        exploration: Schedule | ArrayLike | None = None,
    ) -> None:
        super().__init__(K0s, state_bound, gain_bound)
        plants, du, dx = self.K0s.shape
        check_size("SharedBasis", full := Basis.full(dx, du))
        self.dim = _checks.integer("dim", dim, 1, min(full.dim, _LARGEST // full.dim))
        _checks.fits_in_memory("The fleet's fit", 128 * plants * full.dim**2, "Use fewer plants.")
        self.span = None
        if basis is not None:
            _checks.instance("basis", basis, Basis)
            if (found := (basis.dim, basis.dx, basis.du)) != (dim, dx, du):
                raise ValueError(f"basis has (dim, dx, du) = {found}, but dim and K0s ask for {(dim, dx, du)}.")
            self.span = np.asarray(basis.matrix)
        self.offset = _checks.matrix("offset", (basis or full).offset if offset is None else offset, dx, dx + du)
        self.exploration = None if exploration is None else as_schedule(exploration, basis or full)

    def check(self, epochs: int) -> None:
        if self.exploration is not None:
            self.exploration.check(epochs)

    def init(self, epoch: Epoch) -> tuple[SharedBasisState, Policy]:
        plants, _, dx = self.K0s.shape
        rank = min(self.dim, plants) if self.span is None else self.dim  # each plant shows one direction at most
        Phi, members = jnp.zeros((self.offset.size, rank)), jax.vmap(fleet_policy.MemberState.of)(self.K0s)
        variance = 0.0 if self.exploration is None else jax.vmap(self.exploration)(epoch)
        return SharedBasisState(members, Phi, Phi, jnp.eye(dx), jnp.zeros(plants, bool)), Policy(self.K0s, variance)

    def update(
        self, state: SharedBasisState, statistics: Statistics, epoch: Epoch, key: Array
    ) -> tuple[SharedBasisState, Policy]:
        seen = jax.vmap(fleet_policy.take_in)(state.plants, statistics, epoch, self.K0s)

        def begin_to_explore() -> tuple[SharedBasisState, Policy]:
            variance = jax.vmap(fleet_policy.blind_variance, (0, 0, 0, None))(
                seen.inputs, epoch.R, seen.paid, _FIRST_SHARE
            )
            return state._replace(plants=seen.member), Policy(self.K0s, variance, jnp.zeros_like(statistics.Y))

        state, policy = lax.cond(epoch.index[0] == 0, begin_to_explore, lambda: self._learn(state, seen, epoch, key))
        if self.exploration is not None:
            policy = policy._replace(variance=jax.vmap(self.exploration)(epoch))
        return state, policy

    def record(self, state: SharedBasisState) -> dict[str, Array]:
        basis = unvec(state.used.T, len(self.offset))
        return {"basis": basis, "offset": self.offset, "weighting": state.weighting, "strangers": state.strangers}

    def _learn(
        self, state: SharedBasisState, seen: fleet_policy.LastEpoch, epoch: Epoch, key: Array
    ) -> tuple[SharedBasisState, Policy]:
        data = jax.vmap(fleet_policy.LastEpoch.with_faint_prior)(seen)
        floors = jax.vmap(pooling.noise_floor, (0, None))(seen.member.data, self.offset)
        evidence = jax.vmap(Likelihood.of, (0, None, 0))(data, self.offset, floors)
        Phi, used, covariances, fitted = self._fit(state.Phi, evidence)
        weights, noise = FittedWeights.of(used, evidence), jax.vmap(noise_of)(data)
        strangers = ~(weights.misfit < pooling.chance_limit(self.offset.size, 5)) & evidence.usable
        beliefs = jax.vmap(self._belief)(evidence, weights.mean @ used.T, covariances, strangers, noise)

        counts = pooling.trust(weights, evidence)
        sharers = jnp.where(fitted & ~strangers, jnp.maximum(counts.sum() / self.dim, 1), 1)
        keys = jax.random.split(key, len(self.K0s))
        members, policy = jax.vmap(fleet_policy.act)(seen, beliefs, epoch, keys, self.K0s, self.gain_bound, sharers)
        pooled = whitener(jnp.tensordot(counts / counts.sum(), jnp.where(counts[:, None, None] > 0, noise, 0), 1))
        return SharedBasisState(members, Phi, used, pooled.T @ pooled, strangers), policy

    def _fit(self, last: Array, evidence: Likelihood) -> tuple[Array, Array, Array, Array]:
        """The fitted basis, the one to use, the covariance of each model, and whether the given basis is set aside."""
        (size, rank), shown = last.shape, min(last.shape[1], len(self.K0s))
        if self.span is None:
            first = pooling.from_nothing(evidence, rank)
        else:
            first = pooling.fit_spread(pooling.from_span(self.span, evidence), evidence)

        def refit(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, Array, Array]]:
            Phi = pooling.ordered(pooling.fit_basis(carry[0], evidence, carry[1]), evidence)
            covariance = pooling.basis_covariance(Phi, evidence)
            return (Phi, pooling.seems_used(Phi, covariance)), (Phi, covariance, carry[1])

        # Gains that follow the plants' parameters hide some changes of the basis. Its zeros rule those out, so
        # it is fitted once more with them. The covariances do not count on that.
        start = jnp.where(jnp.isfinite(last).all() & last.any(), last, first), jnp.ones(size, bool)
        (Phi, sparse), (of_Phi, _), (_, nonzero) = lax.scan(refit, start, length=2)[1]
        used = jnp.where(
            pooling.is_plausible(sparse, Phi, evidence, shown * jnp.sum(~nonzero, dtype=float)), sparse, Phi
        )
        if self.span is None:
            return Phi, used, pooling.model_covariances(Phi, of_Phi, evidence), jnp.array(True)
        kept = pooling.is_plausible(first, Phi, evidence, shown * (size - rank))
        used, *doubted = select(kept, (first, first, jnp.zeros_like(of_Phi)), (used, Phi, of_Phi))
        return Phi, used, pooling.model_covariances(doubted[0], doubted[1], evidence), ~kept

    def _belief(self, own: Likelihood, change: Array, covariance: Array, stranger: Array, noise: Array) -> Posterior:
        """One plant's belief: the family's, or for a stranger that of its own data alone."""
        covariance = (covariance + covariance.T) / 2
        inverse = whitener(jnp.where(stranger, own.information, covariance + 1e-10 * jnp.diag(jnp.diag(covariance))))
        alone = inverse.T @ (inverse @ (own.root.T @ own.target)), inverse.T
        change, root = select(stranger, alone, (change, covariance @ inverse.T))
        model = jnp.where(own.usable, self.offset + unvec(change, len(noise)), jnp.nan)
        return Posterior(model, noise, whitener(noise), root, jnp.eye(len(root)))
