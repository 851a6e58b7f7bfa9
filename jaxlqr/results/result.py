"""What `simulate` and `replay` return."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlqr._display import Described, Rows
from jaxlqr.core.status import Status
from jaxlqr.results.summary import QUANTILES, regret_name, summary_columns

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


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
        estimation_error: (seeds, epochs) the Frobenius error of the [A B] fitted at each epoch's end.
            NaN once a run has aborted, and for a learner without a model.
        status: (seeds,) `Status` codes.
        abort_time: (seeds,) the first step, counted from 1, that the learner did not control; or -1.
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

    @property
    def aborted(self) -> np.ndarray:
        """(seeds,) whether the status is anything but OK."""
        return self.status != Status.OK

    def summary(
        self, *, denoised: bool = False, confidence: float = 0.95, quantiles: Sequence[float] = QUANTILES
    ) -> "pd.DataFrame":
        """For each time: the mean, its confidence interval, quantiles and the share of runs aborted.

        Aborted runs count like any other. The mean leaves out only runs whose regret is not finite,
        and the column `not_finite` counts them.
        """
        import pandas as pd

        regret = getattr(self, regret_name(denoised))
        columns = summary_columns(regret, self.abort_time, self.times, confidence, quantiles)
        return pd.DataFrame(columns, index=pd.Index(self.times, name="time"))

    def plot(self, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """Draw regret against time. The options are those of `jaxlqr.plotting.regret`."""
        from jaxlqr import plotting  # the one import that goes against the layers

        return plotting.regret(self, ax=ax, **options)

    def _describe(self) -> tuple[str, Rows]:
        rows = []
        for name, values in (("regret", self.regret), ("denoised", self.denoised_regret)):
            last = {k: v[0] for k, v in summary_columns(values[:, -1:], self.abort_time, self.times[-1:]).items()}
            interval = f" \u00b1 {last['ci_high'] - last['mean']:.3g} (95%)" if last["ci_high"] < np.inf else ""
            spread = f"median {last['q50']:.6g}, 20% to 80%: {last['q20']:.6g} to {last['q80']:.6g}"
            rows.append((name, f"mean {last['mean']:.6g}{interval}, {spread}"))
        codes, counts = np.unique(self.status[self.aborted], return_counts=True)
        causes = "".join(f", {count} {Status(code).name}" for code, count in zip(codes, counts, strict=True))
        rows.append(("aborted", f"{self.aborted.sum()} of {len(self.seeds)} ({self.aborted.mean():.2%}){causes}"))
        if lost := last["not_finite"]:
            rows.append(("not finite", f"{lost} runs overflowed or ran out of steps; the means omit them"))
        if self.leapt.any():
            rows.append(("leapt", f"{self.leapt.mean():.1%} of all epochs"))
        return f"Result: {len(self.seeds)} seeds, {len(self.epoch_ends)} epochs, T = {self.times[-1]}", rows
