"""What `simulate_fleet` returns."""

from __future__ import annotations

import dataclasses

import numpy as np

from jaxlqr import _checks
from jaxlqr.core.noise import derived_seeds
from jaxlqr.model.basis import Basis
from jaxlqr.results.result import Result

_OF_A_PLANT = ("regret", "denoised_regret", "gains", "excess_cost", "estimation_error", "status", "abort_time", "leapt")


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FleetResult(Result):
    """A `Result` with an axis over the plants after that of the seeds. `records` are the fleet's, and have none.

    Summaries and plots are of one plant's regret, over all plants and seeds. Their intervals count each seed's whole
    fleet as one draw, since its plants share their errors.
    """

    @property
    def noise_seeds(self) -> np.ndarray:
        """The seed with which `simulate` gives each plant its noise, as (seeds, plants)."""
        return derived_seeds(self.seeds[:, None], np.arange(self.status.shape[1]))

    @property
    def basis_history(self) -> np.ndarray:
        """The basis after each epoch, as (seeds, epochs, dim, dx, dx + du), scaled by the family's spread."""
        if "basis" not in self.records:
            raise ValueError('This learner records no "basis".')
        return self.records["basis"]

    def basis(self, run: int = 0, epoch: int = -1) -> Basis:
        """The basis that a fleet had learnt.

        Args:
            run: the fleet's position among the seeds.
            epoch: the one at whose end to take it, from 0; by default the last.

        Returns:
            A `Basis`, weighted by the noise that the fleet measured.

        Example:
            >>> plants = [jl.Plant(A, 1) for A in (0.9, 1.0, 1.1)]
            >>> jl.simulate_fleet(plants, jl.SharedBasis(2, [[[-0.5]]] * 3), seeds=1, epochs=2).basis().dim
            2
        """
        extras = {name: self.records[name][run, epoch] for name in ("offset", "weighting") if name in self.records}
        basis = Basis.from_matrices(self.basis_history[run, epoch], extras.get("offset"))
        return basis.weighted(extras.get("weighting"))

    def plant(self, index: int) -> Result:
        """The runs of one plant of the fleet.

        Args:
            index: its place in the list of plants.

        Returns:
            A `Result`.

        Example:
            >>> plants = [jl.Plant(A, 1) for A in (0.9, 1.0, 1.1)]
            >>> jl.simulate_fleet(plants, jl.Alone([jl.FixedGain(-0.5)] * 3), seeds=2, epochs=4).plant(0).regret.shape
            (2, 4)
        """
        index = _checks.integer("index", index, 0, self.status.shape[1] - 1)
        own = {name: getattr(self, name)[:, index] for name in _OF_A_PLANT}
        own["warning_sign"] = self.warning_sign
        return Result(
            seeds=self.seeds, times=self.times, epoch_ends=self.epoch_ends, abort_regret=self.abort_regret, **own
        )
