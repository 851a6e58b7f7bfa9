"""Nonlinear bases: features that are pre-trained in some winds, and used in others. It reproduces no paper."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxlqr import plants
from jaxlqr.diagnostics.diagnose import diagnose
from jaxlqr.learners.base import Learner
from jaxlqr.learners.cancelling.learner import Cancelling
from jaxlqr.learners.paper.fixed_gain import FixedGain
from jaxlqr.model.disturbed import DisturbedPlant
from jaxlqr.model.features import Features
from jaxlqr.paper.common import Reproduction
from jaxlqr.pretraining.features.pretrain import pretrain_features
from jaxlqr.pretraining.simulated_logs import simulate_logs
from jaxlqr.results.drawing.style import COLOURS, DASHES, legend, panels, tidy
from jaxlqr.results.wording import percent
from jaxlqr.sweeps.sweep import sweep

Family = Callable[..., DisturbedPlant]  # makes the plant in a wind
Maker = Callable[[DisturbedPlant], Learner]  # makes that plant's learner
FIRST_EPOCH, EPOCHS, EPOCHS_FOR_SLOPE = 256, 10, 13
SYSTEMS, WINDS = (2, 4, 8, 16, 32), 16  # in pre-training; and to try the features in
LOG_STEPS, ITERATIONS = 20_000, 16_000
_FEATURES = 8
_PRETRAINED = f"{_FEATURES} pre-trained"  # their label
# A run is stuck if its last epoch costs so many times as much as the median run's in its wind, and J* more.
_STUCK = 3


def windy(family: Family, count: int, seed: int) -> list[DisturbedPlant]:
    """The plant in so many random winds.

    Seed 0 gives the winds of pre-training, and 1 those that are reported. The defaults were chosen with seed 7.
    """
    return [family(wind) for wind in 2 * np.random.default_rng(seed).standard_normal((count, 2))]


def logs_of(systems: list[DisturbedPlant], steps: int) -> list[Any]:
    """Two logs of each system. Four fifths of the steps stay near 0 under a stiff gain; the rest are shaken far out."""
    plant = systems[0].plant
    noise = np.trace(np.linalg.inv(plant.B.T @ np.linalg.solve(plant.noise_cov, plant.B))) / plant.du  # as an input
    near = simulate_logs(systems, plant.replace(Q=10 * plant.Q).K, steps * 4 // 5, exploration=16 * noise)
    far = simulate_logs(systems, plant.K, steps // 5, exploration=64 * noise, seed=1)
    return [list(pair) for pair in zip(near, far, strict=True)]


def _pretrained(family: Family, systems: int) -> Features:
    logs = logs_of(windy(family, systems, 0), LOG_STEPS)
    return pretrain_features(logs, family().plant, _FEATURES, iterations=ITERATIONS, held_out=0).features


def _cancelling(features: Features | None, data: str = "all") -> Maker:
    """Make a plant's learner. With no features given, the force itself is the feature."""
    return lambda own: Cancelling(features or Features(own.force, own.params), own.plant, own.plant.K, data=data)


class _WindRuns(NamedTuple):
    """The runs of one kind of learner, in all the winds that it is tried in."""

    times: np.ndarray
    regret: np.ndarray  # (winds, seeds, times), denoised, since the first epoch's end
    failed: np.ndarray  # (winds, seeds): it overflowed or stuck

    @classmethod
    def of(cls, tried: list[DisturbedPlant], make: Maker, runs: int, epochs: int) -> "_WindRuns":
        seeds, grid = -(-runs // len(tried)), {"wind": range(len(tried))}
        data = sweep(
            lambda wind: (tried[wind], make(tried[wind])), grid, seeds, FIRST_EPOCH, epochs, independent="wind"
        )
        regret, times = data["denoised_regret"].values, data["time"].values
        with np.errstate(invalid="ignore"):
            regret = np.nan_to_num(regret[..., 1:] - regret[..., :1], nan=np.inf, posinf=np.inf)
            rate = (regret[..., -1] - regret[..., -2]) / (times[-1] - times[-2])
            stuck = rate > _STUCK * np.median(rate, axis=1, keepdims=True) + tried[0].optimal_cost
        return cls(times[1:], regret, data["aborted"].values | stuck)

    def per_doubling(self, last: int) -> float:
        """The mean regret that each of the `last` few epochs adds."""
        with np.errstate(invalid="ignore"):
            return float(np.mean(self.regret[..., -1] - self.regret[..., -1 - last]) / last)

    def table(self, panel: str, name: str) -> pd.DataFrame:
        pooled = self.regret.reshape(-1, len(self.times))
        quantiles = {f"q{share}": np.quantile(pooled, share / 100, axis=0, method="lower") for share in (20, 50, 80)}
        about = {"runs": len(pooled), "stuck_or_overflowed": self.failed.sum()}
        return pd.DataFrame(
            {"panel": panel, "curve": name, "time": self.times, "mean": pooled.mean(0), **quantiles, **about}
        )


def _kinds(family: Family, runs: int) -> dict[str, tuple[Maker, int]]:
    """Each kind of features, with its runs. The baselines need few."""
    dx, few = family().dx, -(-runs // 8)
    return {
        "none": (lambda own: FixedGain(own.plant.K), few),
        "1 and x": (_cancelling(Features.polynomial(dx, 1)), few),
        "quadratic": (_cancelling(Features.polynomial(dx, 2)), few),
        "30 cosines": (_cancelling(Features.fourier(dx, 30, 2)), few),
        _PRETRAINED: (_cancelling(_pretrained(family, SYSTEMS[-1])), runs),
        "the force": (_cancelling(None), runs),
        "the force, last epoch's data": (_cancelling(None, "last"), runs),
    }


def _formula(
    tried: list[DisturbedPlant], makers: dict[str, Maker], curves: dict[str, _WindRuns], runs: int
) -> list[str]:
    """What `diagnose` predicts, beside what was measured. The slope is tried in longer runs too."""
    lines = []
    for name, make in makers.items():
        exact = name.startswith("the force")
        for curve in [curves[name], *([] if exact else [_WindRuns.of(tried, make, -(-runs // 16), EPOCHS_FOR_SLOPE)])]:
            end = int(curve.times[-1])
            found = [diagnose(plant, make(plant), horizon=end) for plant in tried]
            doubling, slope = np.mean([(each.per_doubling or 0, each.excess_cost) for each in found], axis=0)
            if exact:
                lines.append(f"  {name}: {curve.per_doubling(5):.1f} for each doubling, and {doubling:.1f} predicted")
            else:
                measured = (curve.per_doubling(1) - doubling) / (end / 2)
                lines.append(f"  {name}: {measured:.3g} at each step up to T = {end}, and {slope:.3g} predicted")
    return lines


def _draw(ax: Axes, table: pd.DataFrame, against: str, by: str, title: str, xlabel: str) -> None:
    for i, (name, rows) in enumerate(table.groupby(by, sort=False)):
        x, colour = rows[against], COLOURS[i % len(COLOURS)]
        failed = rows["stuck_or_overflowed"].sum() / rows["runs"].sum()
        label = f"{name} ({percent(failed, 0)} stick or overflow)" if failed else str(name)
        median, low, high = (rows[key].where(rows[key] < 1e9) for key in ("q50", "q20", "q80"))
        ax.plot(x, median, DASHES[i % 4], color=colour, marker=".", label=label)
        ax.fill_between(x, low, high, color=colour, alpha=0.12, linewidth=0)
        if against == "systems":
            ax.plot(x, rows["mean"], ":", color=colour, marker=".", label="their mean")
    ax.set(title=title, yscale="log")
    ax.set_xscale("log", base=2)
    tidy(ax, xlabel, "denoised regret after the first epoch")
    legend(ax, "line: median; band: 20% to 80% of runs")


def winds(runs: int) -> Reproduction:
    """Compare kinds of features. The main curves have so many runs, shared among the winds."""
    (figure, axes), tables, notes = panels(3), [], []
    families = {"pendulum": plants.windy_pendulum, "drone": plants.windy_drone}
    for ax, (panel, family) in zip(axes[::2], families.items(), strict=True):
        tried, kinds = windy(family, WINDS, 1), _kinds(family, runs)
        curves = {name: _WindRuns.of(tried, make, count, EPOCHS) for name, (make, count) in kinds.items()}
        tables.append(pd.concat([curve.table(panel, name) for name, curve in curves.items()]))
        _draw(ax, tables[-1], "time", "curve", f"The {panel}, in {WINDS} new winds", "time step T")
        predicted = {name: make for name, (make, _) in kinds.items() if name.startswith((_PRETRAINED, "the force"))}
        notes += [f"The formula, on the {panel}:", *_formula(tried, predicted, curves, runs)]

    tried, panel = windy(plants.windy_pendulum, WINDS, 1), "pendulum, by systems"
    for count in SYSTEMS[:-1]:
        make = _cancelling(_pretrained(plants.windy_pendulum, count))
        tables.append(_WindRuns.of(tried, make, -(-runs // 8), EPOCHS).table(panel, f"from {count} systems"))
    table = pd.concat(tables, ignore_index=True)
    last = table[table["time"] == table["time"].max()]
    by_size = last[(last["panel"] == panel) | ((last["panel"] == "pendulum") & (last["curve"] == _PRETRAINED))]
    by_size = by_size.assign(systems=[SYSTEMS[-1], *SYSTEMS[:-1]], curve=_PRETRAINED).sort_values("systems")
    _draw(axes[1], by_size, "systems", "curve", f"The pendulum at T = {last['time'].max()}", "systems in pre-training")

    shown = last[["panel", "curve", "q50", "mean", "stuck_or_overflowed", "runs"]].rename(columns={"q50": "median"})
    heading = f"Denoised regret from T = {FIRST_EPOCH} to {last['time'].max()}, in winds that pre-training never saw"
    return Reproduction(
        figure, table, "\n".join([heading, shown.to_string(index=False, float_format="{:.4g}".format), *notes])
    )
