"""`sensitivity` and what it returns."""

from __future__ import annotations

import dataclasses
import textwrap
import warnings
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr._display import Described, Rows, show_matrix
from jaxlqr.compiling.source import is_own
from jaxlqr.diagnostics.diagnose import plant_used, ridge_note
from jaxlqr.diagnostics.long_run import BAYESIAN, has_other_schedule
from jaxlqr.diagnostics.search import EPOCHS, Candidate, WorstBasisSearch, numbers_of
from jaxlqr.diagnostics.wrong_bases import Shifts, Tilts, WrongBases, loss_factor, typical_of, worst_of
from jaxlqr.learners.base import Learner
from jaxlqr.learners.paper.certainty_equivalent import CertaintyEquivalent
from jaxlqr.loop.noise import MAX_HORIZON
from jaxlqr.model.basis import Basis
from jaxlqr.model.basis_rows import of_outputs
from jaxlqr.model.costs import curvature
from jaxlqr.model.kinds import AnyPlant, first_modelled, has_outputs
from jaxlqr.model.plant import Plant
from jaxlqr.model.subspaces import holds
from jaxlqr.runner.advice import IDLE_TILT
from jaxlqr.runner.arguments import host_call, paired_on_host

if TYPE_CHECKING:
    import pandas as pd

_AS_ARX = "the plant's ARX model, as if its lags were enough. diagnose adds what they cost"
_MOST_ENTRIES = 1024  # of [A B]
_DIRECTIONS = 51  # random ones, for a median at a distance that is not small
_SCALES = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0)


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sensitivity(Described):
    """What a wrong basis costs a learner at each step of the long run, beyond what its exploration does.

    `worst`, `typical` and `mean` hold to leading order in the distance. `margin`, `basis`, `loss` and `trade` come from
    a local search, which runs at their first use. A worse basis may exist, but the one that they name does as they say.

    Attributes:
        worst: the worst basis at a small distance d loses worst * d^2. Without exploration, that is the constant c2 of
            the paper's Theorem 2.
        typical, mean: the median and the mean of that factor over random directions.
        by: "perturb" or "missing": the method of `Basis` whose distance this is.
        exploration: the covariance of the exploration, for which all figures hold.
        exploration_cost: what that exploration loses at each step, with any basis.
        plant_used: what stood in for a plant that is not linear and fixed; otherwise empty.
    """

    worst: float
    typical: float
    mean: float
    by: str
    exploration: np.ndarray
    exploration_cost: float
    plant_used: str
    _search: WorstBasisSearch
    _moved: float  # the distance by which the learner's own basis missed the plant
    _found: dict[float, Candidate] = dataclasses.field(default_factory=dict)

    @property
    def margin(self) -> float:
        """The least distance at which the search made the learner go unstable or abort; infinite if none up to 1."""
        with host_call():
            return self._search.failure.distance

    @property
    def direction(self) -> np.ndarray:
        """The worst direction at small distances, as `Basis.perturb` or `Basis.missing` takes it."""
        search = self._search
        with host_call():
            plus, minus = (search.candidate(sign * search.leading, search.small).value for sign in (1, -1))
        return search.family.argument(search.leading * (-1 if minus > plus * (1 + 1e-6) else 1))

    def basis(self, distance: float) -> Basis:
        """Find the worst basis at a distance.

        Args:
            distance: from 0 to 1.

        Returns:
            The `Basis`, for this learner or any other. From `margin` on, it is one on which the learner fails.

        Example:
            >>> exact, K0 = jl.plants.cartpole_basis(), jl.plants.initial_gain("cartpole")
            >>> found = jl.sensitivity(jl.plants.cartpole(), jl.CertaintyEquivalent(exact, K0))
            >>> round(jl.subspace_distance(found.basis(0.002), exact), 9)
            0.002
        """
        return self._search.family.made(self._search.plant, self._worst_at(distance).direction, distance)

    def loss(self, distance: float) -> float:
        """Predict what the worst basis at a distance loses, to all orders.

        Args:
            distance: from 0 to 1.

        Returns:
            The long-run regret per step with `basis(distance)`, less `exploration_cost`; infinite if the learner fails.

        Example:
            >>> learner = jl.CertaintyEquivalent(jl.plants.cartpole_basis(), jl.plants.initial_gain("cartpole"))
            >>> found = jl.sensitivity(jl.plants.cartpole(), learner)
            >>> round(found.loss(1e-4) / (found.worst * 1e-8), 1), found.loss(0.01)
            (1.0, inf)
        """
        return self._worst_at(distance).value

    def trade(self, distance: float, scales: ArrayLike = _SCALES) -> pd.DataFrame:
        """Show the trade of the paper's Theorem 1: exploring costs, but it makes a wrong basis less harmful.

        Args:
            distance: from 0 to 1.
            scales: the constant explorations to try, as multiples of `exploration`.

        Returns:
            A DataFrame with a row for each scale. It has the mean `variance` of an input's exploration, and its cost,
            `exploring`. `typical` and `worst` are the whole long-run regret per step, that cost included, for the
            median random direction and for the worst that was found. They are infinite where the learner fails.

        Example:
            >>> basis, K0 = jl.plants.cartpole_basis("extended"), jl.plants.initial_gain("cartpole")
            >>> found = jl.sensitivity(jl.plants.cartpole(), jl.CertaintyEquivalent(basis, K0, exploration=0.1))
            >>> float(found.trade(0.003, [0.001, 0.3, 10])["worst"].idxmin())
            0.3
        """
        import pandas as pd

        distance, scales = _checked(distance), _checks.array("scales", scales).ravel()
        if not self.exploration_cost:
            raise ValueError("This learner does not explore at the horizon, so there is no trade. Give it exploration.")
        if not scales.size or (scales <= 0).any():
            raise ValueError("scales must hold at least one number, and all must be positive.")
        with host_call():
            rows = [self._with_exploration(scale, distance) for scale in scales]
        return pd.DataFrame(rows, pd.Index(scales, name="scale"), ["variance", "exploring", "typical", "worst"])

    def _with_exploration(self, scale: float, distance: float) -> tuple[float, ...]:
        """One row of `trade`."""
        own, exploration, cost = self._search, scale * self.exploration, scale * self.exploration_cost
        learning = own.learning._replace(explorations=np.tile(exploration, (EPOCHS, 1, 1)))
        leading = worst_of(loss_factor(own.plant, own.family, exploration), own.family)[1]
        search, rng = dataclasses.replace(own, learning=learning, leading=leading), np.random.default_rng(0)
        candidates = [search.candidate(own.family.random(rng), distance) for _ in range(_DIRECTIONS)]
        candidates.sort(key=lambda candidate: candidate.value)
        fails = search.failing_at(distance)[0] is not None
        worst = np.inf if fails else search.worst_at(distance, candidates[-1].direction).value
        return np.diag(exploration).mean(), cost, cost + candidates[_DIRECTIONS // 2].value, cost + worst

    def _worst_at(self, distance: float) -> Candidate:
        if (distance := _checked(distance)) not in self._found:
            with host_call():
                self._found[distance] = self._search.worst_at(distance, self._search.failure.direction)
        return self._found[distance]

    def _describe(self) -> tuple[str, Rows]:
        rows = [("all below is for", self.plant_used)] * bool(self.plant_used)
        if self._moved:
            rows.append(("the basis", f"missed the plant by {self._moved:.3g}, and was first moved to hold it"))
        with host_call():
            reach = f",\nand within 5% up to about d = {d:.1g}" if (d := self._search.reach) else ""
        rows.append(("worst", f"loses {self.worst:.5g} d^2 at each step, exact to leading order in d{reach}"))
        rows.append(("typical", f"loses {self.typical:.3g} d^2, the median over random directions, to leading order"))
        if self.margin == 0:
            rows.append(("margin", "0: the learner aborts even with the exact basis"))
        else:
            found = "no failure up to d = 1" if self.margin == np.inf else f"it fails from d = {self.margin:.3g}"
            rows.append(("margin", f"{found}, by a local search, which may miss a worse basis"))
        if (search := self._search).learning.ridge:
            epoch = int(np.searchsorted(np.cumsum(search.learning.lengths), search.horizon))
            with host_call():
                then = search.candidate(search.leading, 0).losses[max(epoch, 1)]
            if note := ridge_note(search.plant, then, 0, search.horizon):
                rows.append(("ridge", textwrap.fill(note, 96)))
        if self.exploration_cost:
            advice = f"That adds {self.exploration_cost:.4g} at each step. trade(d) shows what more or less would do."
            rows.append(("exploration", f"these hold for a covariance of {show_matrix(self.exploration)}"))
            rows.append(("", textwrap.fill(advice, 96)))
        return f"Sensitivity to a basis that is wrong by a distance d, as from Basis.{self.by}", rows


def _checked(distance: float) -> float:
    _checks.concrete("distance", distance)
    return _checks.number("distance", distance, high=1)


@host_call()
def sensitivity(
    plant: AnyPlant,
    learner: Learner,
    *,
    by: str = "perturb",
    keep: int = 0,
    horizon: int = 2**17,
    first_epoch: int = 1024,
) -> Sensitivity:
    """Find what the worst basis at a distance costs, and what a typical one does, without simulating.

    Args:
        plant: as for `diagnose`. Of an `OutputPlant` it takes the `arx`. The model may have up to 1024 unknown entries.
        learner: `CertaintyEquivalent` or `ThompsonSampling`, with no trigger. Its basis is taken as the exact one. If
            that misses the plant, its offset is first moved so that it does not.
        by: the method of `Basis` that makes it wrong: "perturb", whose distance is the paper's; or "missing", whose
            distance is the same in any units.
        keep: as for `Basis.perturb`.
        horizon, first_epoch: those of the runs that you plan. An exploration that fades is held at the value that it
            has at the horizon. A state_bound counts as for `diagnose`.

    Returns:
        A `Sensitivity`. Print it to read it.

    Example:
        >>> learner = jl.CertaintyEquivalent(jl.plants.cartpole_basis(), jl.plants.initial_gain("cartpole"))
        >>> found = jl.sensitivity(jl.plants.cartpole(), learner)
        >>> round(found.worst), round(found.margin, 3)
        (32722, 0.006)
    """
    plant, learner = paired_on_host(plant, learner, 1)
    if reason := _why_not_served(learner):
        raise ValueError(f"{reason} The worst basis for CertaintyEquivalent can be given to any learner.")
    assert isinstance(learner, CertaintyEquivalent)
    by, linear = _checks.choice("by", by, ("perturb", "missing")), first_modelled(plant, learner.K0.shape)
    horizon = _checks.integer("horizon", horizon, 1, MAX_HORIZON)
    first_epoch = _checks.integer("first_epoch", first_epoch, 1, MAX_HORIZON)
    if (entries := of_outputs(learner.basis).offset.size) > _MOST_ENTRIES:
        raise ValueError(f"[A B] has {entries:,} entries, and sensitivity takes up to {_MOST_ENTRIES}.")
    if not linear.optimal_cost:
        raise ValueError("The plant's optimal cost is 0, so no gain that stabilises it loses anything in the long run.")
    moved = 0.0 if holds(learner.basis, linear) else learner.basis.distance_to(linear)
    family = _family(linear, learner.basis.missing(linear, 0) if moved else learner.basis, by, keep)
    learning = numbers_of(linear, learner, horizon, first_epoch)
    exploration = learning.explorations[-1]
    factor = loss_factor(linear, family, exploration)
    (worst, leading), (typical, mean) = worst_of(factor, family), typical_of(factor, family)
    bounds = learner.state_bound, float(learner.gain_bound)
    return Sensitivity(
        worst=worst,
        typical=typical,
        mean=mean,
        by=by,
        exploration=exploration,
        exploration_cost=float(np.sum(exploration * curvature(linear))),
        plant_used="; ".join(filter(None, [plant_used(plant), _AS_ARX * has_outputs(plant)])),
        _search=WorstBasisSearch(linear, family, learning, *bounds, horizon, worst, leading),
        _moved=moved,
    )


def _why_not_served(learner: Learner) -> str:
    """Why `sensitivity` cannot take this learner; empty if it can."""
    name = type(learner).__name__
    if isinstance(learner, BAYESIAN):
        return f"{name} outgrows a wrong basis, so it has no lasting loss to make large."
    if not isinstance(learner, CertaintyEquivalent) or not is_own(learner):
        return f"sensitivity knows the long run of least squares in a basis, but not that of {name}."
    if has_other_schedule(learner):
        return "sensitivity follows doubling epochs from a stabilising gain, and no trigger or cold start."
    return ""


def _family(plant: Plant, basis: Basis, by: str, keep: int) -> WrongBases:
    """The wrong bases that the method `by` makes of this exact one."""
    if by == "missing":
        if keep:
            raise ValueError('keep goes with by="perturb". Basis.missing keeps every column.')
        basis.missing(plant, 1)  # which says why, if it cannot be done
        return Shifts.of(plant, basis)
    if holds(basis.perturb(0.5, keep=keep), plant, 1e-6):
        warnings.warn(f'{IDLE_TILT} Here, pass by="missing".', stacklevel=4)
    return Tilts.of(plant, basis, keep)
