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
        """(seeds, plants): the seed with which `simulate` gives each plant its noise."""
        return derived_seeds(self.seeds[:, None], np.arange(self.status.shape[1]))

    @property
    def basis_history(self) -> np.ndarray:
        """(seeds, epochs, dim, dx, dx + du): the basis after each epoch, as matrices scaled by the family's spread."""
        if "basis" not in self.records:
            raise ValueError('This learner records no "basis".')
        return self.records["basis"]

    def basis(self, run: int = 0, epoch: int = -1) -> Basis:
        """What the fleet at this position among the seeds had learnt by that epoch's end; by default, the last."""
        extras = {name: self.records[name][run, epoch] for name in ("offset", "weighting") if name in self.records}
        basis = Basis.from_matrices(self.basis_history[run, epoch], extras.get("offset"))
        return basis.weighted(extras.get("weighting"))

    def plant(self, index: int) -> Result:
        """The runs of one plant."""
        index = _checks.integer("index", index, 0, self.status.shape[1] - 1)
        own = {name: getattr(self, name)[:, index] for name in _OF_A_PLANT}
        own["warning_sign"] = self.warning_sign
        return Result(
            seeds=self.seeds, times=self.times, epoch_ends=self.epoch_ends, abort_regret=self.abort_regret, **own
        )
