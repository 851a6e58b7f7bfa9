"""What `simulate`, `replay` and `simulate_fleet` return."""

from __future__ import annotations

import dataclasses
import os
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlqr import _checks
from jaxlqr._display import Described, Rows
from jaxlqr.core.report import played_unstable
from jaxlqr.core.status import Status
from jaxlqr.loop.noise import derived_seeds
from jaxlqr.model.basis import Basis
from jaxlqr.results import wording
from jaxlqr.results.fields import RECORD, records_in
from jaxlqr.results.intervals import Design
from jaxlqr.results.precision import allowance_advice
from jaxlqr.results.risk import first_step
from jaxlqr.results.saving import read_result, write_result
from jaxlqr.results.summary import QUANTILES, Runs, check_confidence, regret_name, summary_columns

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.axes import Axes
_OF_A_PLANT = ("regret", "denoised_regret", "gains", "excess_cost", "estimation_error", "status", "abort_time", "leapt")


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Described):
    """Every run's record, as NumPy arrays.

    Attributes:
        seeds: (seeds,) the seed numbers.
        times: (times,) the steps at which regret is recorded, which include every epoch's end.
        epoch_ends: (epochs,).
        regret: (seeds, times) the cost so far less time * J*. Infinite after an overflow.
        denoised_regret: (seeds, times) regret less a martingale: the same mean, far less variance.
        gains: (seeds, epochs, du, dx) the gain each epoch started with; K0 once a run has aborted.
        excess_cost: (seeds, epochs) J(K) - J* of those gains; infinite for one that is unstable.
        estimation_error: (seeds, epochs) the Frobenius error of the [A B] fitted at each epoch's end.
            NaN once a run has aborted, and for a learner without a model.
        status: (seeds,) `Status` codes.
        abort_time: (seeds,) the first step, counted from 1, that the learner did not control; or -1.
        abort_regret: (times,) what intervals take an abort to cost; NaN until an abort is plausible.
        warning_sign: the first sign that it is, in words; empty if there was none.
        leapt: (seeds, epochs) whether any part of the epoch was leapt.
        records: for each name, (seeds, epochs, ...): what the learner's `record` gave after each epoch's update.
            NaN once a run has aborted.
        states, inputs: (seeds, T + 1, dx) and (seeds, T, du), from `replay` or with `trajectory=True`.
            NaN for the steps that were leapt, or that came after an overflow or the step budget.
    """

    seeds: np.ndarray
    times: np.ndarray
    epoch_ends: np.ndarray
    regret: np.ndarray
    denoised_regret: np.ndarray
    gains: np.ndarray
    estimation_error: np.ndarray
    status: np.ndarray
    abort_time: np.ndarray
    leapt: np.ndarray
    records: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    states: np.ndarray | None = None
    inputs: np.ndarray | None = None
    excess_cost: np.ndarray = None  # type: ignore[assignment]
    abort_regret: np.ndarray = None  # type: ignore[assignment]
    warning_sign: str = ""

    def __post_init__(self) -> None:
        """A Result that is built by hand may leave out `excess_cost` and `abort_regret`, which are then unknown."""
        shapes = {"excess_cost": (*np.shape(self.status), len(self.epoch_ends)), "abort_regret": (len(self.times),)}
        for name, shape in shapes.items():
            if np.shape(getattr(self, name)) != shape:
                object.__setattr__(self, name, np.full(shape, np.nan))

    @property
    def aborted(self) -> np.ndarray:
        """For each run, whether its status is anything but OK."""
        return self.status != Status.OK

    @property
    def unstable(self) -> np.ndarray:
        """For each run, whether it played a gain that does not stabilise the plant. Its status may still be OK."""
        return np.asarray(played_unstable(self.excess_cost, self.records).any(-1))

    def summary(
        self, *, denoised: bool = False, confidence: float = 0.95, quantiles: Sequence[float] = QUANTILES
    ) -> pd.DataFrame:
        """Summarise regret over the seeds, at each time.

        Aborted runs count like any other, except in `kept_mean`. The mean leaves out only runs whose regret is not
        finite, and `not_finite` counts them. docs/mathematics/intervals.md describes every column.

        Args:
            denoised: summarise denoised regret, which has the same mean and a far narrower interval.
            confidence: of the intervals.
            quantiles: those to give, as the columns q20, q50 and so on.

        Returns:
            A DataFrame with a row for each time: the mean, quantiles, the shares of runs aborted or unstable, and
            intervals.

        Example:
            >>> result = jl.simulate(jl.Plant(1, 1), jl.FixedGain(-1), seeds=10, epochs=3)
            >>> result.summary(denoised=True)["mean"].round().to_dict()
            {1024: 389.0, 2048: 779.0, 4096: 1563.0}
        """
        import pandas as pd

        columns = summary_columns(runs_of(self, denoised), self.times, design_of(self, confidence), quantiles)
        return pd.DataFrame(columns, index=pd.Index(self.times, name="time"))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole result to one NPZ file, which `load_result` opens.

        Args:
            path: the file. A saved result there is replaced, but no other file.

        Example:
            >>> jl.simulate(jl.Plant(1, 1), jl.FixedGain(-0.5), seeds=10, epochs=3).save("result.npz")
        """
        write_result(self._arrays(), self.warning_sign, path)

    def to_xarray(self) -> xr.Dataset:
        """Label the arrays.

        Returns:
            A Dataset with the variables that one point of a sweep has.

        Example:
            >>> jl.simulate(jl.Plant(1, 1), jl.FixedGain(-0.5), seeds=10, epochs=3).to_xarray()["gains"].dims
            ('seed', 'epoch', 'input', 'state')
        """
        from jaxlqr.results.labelled import dataset_of

        unstable_time = runs_of(self, False).unstable_time.reshape(self.status.shape)
        derived = {"aborted": self.aborted, "done": np.ones_like(self.aborted), "unstable": self.unstable}
        return dataset_of(self._arrays(), derived | {"unstable_time": unstable_time})

    def to_dataframe(self, per: str = "time") -> pd.DataFrame:
        """Lay the result out as a tidy table. Matrices are left out.

        Args:
            per: "time" for the regrets, or "epoch" for what is recorded of each epoch.

        Returns:
            A DataFrame with a row for each run and each time or epoch.

        Example:
            >>> len(jl.simulate(jl.Plant(1, 1), jl.FixedGain(-0.5), seeds=10, epochs=3).to_dataframe())
            30
        """
        from jaxlqr.results.labelled import frame_of

        return frame_of(self.to_xarray(), per)

    def plot(self, ax: Axes | None = None, **options: Any) -> Axes:
        """Draw regret against time.

        Args:
            ax: the Matplotlib axes to draw on; new ones by default.
            options: those of `plotting.regret`, such as `label` and `denoised`.

        Returns:
            The axes.

        Example:
            >>> ax = jl.simulate(jl.Plant(1, 1), jl.FixedGain(-1), seeds=10, epochs=3).plot(denoised=True)
            >>> ax.get_ylabel()
            'denoised regret'
        """
        from jaxlqr.results.drawing.curve import draw_curve

        denoised = options.pop("denoised", False)
        columns = summary_columns(runs_of(self, denoised), self.times, design_of(self))
        options["ylabel"] = regret_name(denoised).replace("_", " ")
        return draw_curve(ax, self.times, columns, **options)

    def _arrays(self) -> dict[str, np.ndarray]:
        """The result's arrays by name, with its records under the names that a sweep gives them."""
        own = {name: value for name in _ARRAYS if (value := getattr(self, name)) is not None}
        return own | {RECORD + name: values for name, values in self.records.items()}

    def _describe(self) -> tuple[str, Rows]:
        realised, last = last_row(self, False), last_row(self, True)
        feared = bool(np.isfinite(self.abort_regret[-1]))
        rows = [("regret", wording.about_regret(realised, feared)), ("denoised", wording.about_regret(last, feared))]
        rows.append(("aborted", self._about_aborts(last, feared)))
        if advice := allowance_advice(last, len(self.seeds)):
            rows.append(("seeds", textwrap.fill(advice, 104)))
        if self.unstable.any():
            note = wording.about_unstable(self.excess_cost, self.records, self.abort_regret[-1])
            rows.append(("unstable", f"{_count(self.unstable)} played an unstable gain\n{note}"))
        if last["not_finite"]:
            rows.append(("not finite", wording.about_not_finite(self.denoised_regret[..., -1], self.status)))
        if self.leapt.any():
            rows.append(("leapt", f"{wording.percent(self.leapt.mean(), 1)} of all epochs"))
        plants = "".join(f" of {count} plants" for count in self.status.shape[1:])
        sizes = f"{len(self.seeds)} seeds{plants}, {len(self.epoch_ends)} epochs, T = {self.times[-1]}"
        return f"{type(self).__name__}: {sizes}; 95% intervals in brackets", rows

    def _about_aborts(self, last: dict[str, Any], feared: bool) -> str:
        codes, counts = np.unique(self.status[self.aborted], return_counts=True)
        causes = "".join(f", {count} {Status(code).name}" for code, count in zip(codes, counts, strict=True))
        rate = f"; the true rate may be {wording.percent(last['abort_low'])} to {wording.percent(last['abort_high'])}"
        if feared and not self.aborted.any():
            sign = self.warning_sign or "An abort seemed plausible."
            rate += f"\n{sign} So the mean's interval allows for aborts that these seeds missed."
        return f"{_count(self.aborted)}{causes}{rate}"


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


_ARRAYS = [field.name for field in dataclasses.fields(Result) if field.name not in ("records", "warning_sign")]


def _count(runs: np.ndarray) -> str:
    return f"{runs.sum()} of {runs.size} ({wording.percent(runs.mean(), 2)})"


def runs_of(result: Result, denoised: bool, times: slice = slice(None)) -> Runs:
    """What a summary needs of these runs, at some of the times. Each plant of a fleet counts as a run."""
    unstable_time = first_step(played_unstable(result.excess_cost, result.records), result.epoch_ends)
    unstable_time = np.where(np.isnan(result.excess_cost).any(-1), np.nan, unstable_time).ravel()
    regret = getattr(result, regret_name(denoised)).reshape(-1, len(result.times))
    return Runs(regret[:, times], result.abort_time.ravel(), unstable_time, result.abort_regret[times])


def last_row(result: Result, denoised: bool) -> dict[str, Any]:
    """The summary at the horizon."""
    runs = runs_of(result, denoised, slice(-1, None))
    return wording.at_end(summary_columns(runs, result.times[-1:], design_of(result)))


def design_of(result: Result, confidence: float = 0.95) -> Design:
    """Which of these runs are independent: all of them, or for fleets only whole fleets."""
    sizes = dict(zip(("seed", "plant"), result.status.shape, strict=False))
    return Design.pooling(sizes, (), np.ones(result.status.shape, bool), check_confidence(confidence), len(sizes) > 1)


def load_result(path: str | os.PathLike[str]) -> Result:
    """Open what `Result.save` wrote.

    Args:
        path: the file.

    Returns:
        A `Result`, or a `FleetResult` if that was saved.

    Example:
        >>> jl.simulate(jl.Plant(1, 1), jl.FixedGain(-0.5), seeds=10, epochs=3).save("result.npz")
        >>> jl.load_result("result.npz").regret.shape
        (10, 3)
    """
    found = read_result(path)
    kind = FleetResult if found["status"].ndim == 2 else Result
    sign = str(found.get("warning_sign", ""))
    return kind(
        records=records_in(found), warning_sign=sign, **{name: found[name] for name in _ARRAYS if name in found}
    )
