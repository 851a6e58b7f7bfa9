"""Output feedback, which is the last future work that the paper names. It reproduces no published figure."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from jaxlqr import exploration, plants
from jaxlqr.diagnostics.diagnose import diagnose
from jaxlqr.learners.base import Learner
from jaxlqr.learners.paper.certainty_equivalent import CertaintyEquivalent
from jaxlqr.learners.paper.fixed_gain import FixedGain
from jaxlqr.learners.rivals.adaptive_lqg import AdaptiveLQG
from jaxlqr.model.basis import Basis
from jaxlqr.model.output_plant import OutputPlant
from jaxlqr.paper.common import Reproduction
from jaxlqr.pretraining.bases.pretrain import pretrain
from jaxlqr.pretraining.simulated_logs import simulate_logs
from jaxlqr.results.drawing.curve import draw_curve
from jaxlqr.results.drawing.style import COLOURS, legend, panels, tidy
from jaxlqr.results.labelled import columns_in
from jaxlqr.runner.simulate import simulate
from jaxlqr.sweeps.analysis import crossing_time, summarise
from jaxlqr.sweeps.sweep import sweep

_EPOCHS, _EPOCHS_TO_CROSS = 15, 21  # to T = 2^24 and 2^30
_VARIANCE = 0.1  # of the exploration
_BOUND = 100  # on the history, whose norm is about 3 under K0
_PARAMETERS = np.array([1, 1, 0.1])  # of the two masses
_RELATED, _SPREAD, _LOG_STEPS, _DIM = 40, 0.3, 100_000, 10


def _fitting(basis: Basis, schedule: Any) -> CertaintyEquivalent:
    return CertaintyEquivalent(basis, np.zeros((1, basis.dx)), schedule, _BOUND, data="all")


def _run(learners: dict[str, Learner], seeds: int, epochs: int = _EPOCHS) -> xr.Dataset:
    plant = plants.two_masses()
    return sweep(lambda learner: (plant, learner), {"learner": learners}, seeds, epochs=epochs, method="leap")


def _drawn(ax: Axes, data: xr.Dataset, title: str) -> None:
    summary = summarise(data, denoised=True)
    for name in summary["learner"].values:
        columns = columns_in(summary.sel(learner=name))
        draw_curve(ax, data["time"].values, columns, name, ylabel="denoised regret", statistic="median")
    ax.set_title(title, fontsize=10)


def _exact_costs(seeds: int) -> str:
    """A table of each plant's J*, beside the computed and the simulated cost of its gain on 8 lags."""
    rows = {}
    for name, make in plants.WITH_OUTPUTS.items():
        gain = (plant := make()).gain(8)
        last = simulate(plant, FixedGain(gain), seeds, 2**14, 2).regret
        each = plant.optimal_cost + np.diff(last)[:, 0] / 2**14  # the second epoch, which has forgotten the start
        stepped = f"{each.mean():.6g} +- {1.96 * each.std() / seeds**0.5:.2g}"
        rows[name] = f"{plant.optimal_cost:.9g}", f"{plant.cost(gain) / plant.optimal_cost - 1:.0e}", stepped
    return pd.DataFrame(rows, ["J*", "error of gain(8)", "its mean cost, stepped"]).T.to_string()


def _instability(name: str, plant: OutputPlant, learner: Learner, unstable_time: np.ndarray) -> str:
    """When `diagnose` expects an unstable gain, and when the runs played one."""
    found, failed = diagnose(plant, learner, horizon=512 << _EPOCHS), unstable_time[unstable_time > 0]
    when = f", half of them by 2^{np.log2(np.median(failed)):.0f}" if failed.size else ""
    return (
        f"{name}: predicted to be unstable from T = 2^{np.log2(found.unstable_from or np.inf):.0f}. "
        f"{failed.size / unstable_time.size:.0%} of runs were by 2^{9 + _EPOCHS}{when}. diagnose suggests "
        f"{found.suggested_lags} lags"
    )


def _too_few_lags(data: xr.Dataset, learners: dict[str, Learner], seeds: int) -> str:
    plant, (fading, lasting), times = plants.two_masses(), list(learners)[:2], data["time"].values
    lines = [_instability(fading, plant, learners[fading], data["unstable_time"].sel(learner=fading).values)]
    forgetful = CertaintyEquivalent(Basis.arx(1, 1, 3), np.zeros((1, 5)), exploration.geometric(), 10 * _BOUND)
    bursts = simulate(plants.rohrs(), forgetful, seeds, epochs=_EPOCHS, method="leap").to_xarray()["unstable_time"]
    lines.append(_instability("Rohrs's plant, 3 lags, the last epoch's data", plants.rohrs(), forgetful, bursts.values))
    found, own = diagnose(plant, learners[lasting], horizon=times[-1]), data.sel(learner=lasting)
    slope = np.median(np.diff(own["denoised_regret"].values[:, -2:])) / (times[-1] - times[-2])
    lines.append(
        f"{lasting}: regret grows by {slope:.3g} at each step, and {found.excess_cost:.3g} is predicted. Of that the "
        f"gain loses {np.median(own['excess_cost'].values[:, -1]):.3g}, and {found.bias_loss:.3g} is predicted"
    )
    return "\n".join(lines)


def _physical(ax: Axes, seeds: int) -> tuple[xr.Dataset, str]:
    """Learn only the stiffness, mass and damping. A doubling of T then adds a constant, and the bias of the lags."""
    bases = (Basis.from_function(lambda given: plants.two_masses(*given), _PARAMETERS, lags) for lags in (20, 40))
    learners: dict[str, Learner] = {f"3 parameters, {basis.lags} lags": _fitting(basis, 0.0) for basis in bases}
    data, lines = _run(learners, seeds, 11), []
    times = data["time"].values[1:]
    for (name, learner), colour in zip(learners.items(), COLOURS, strict=False):
        added, found = np.diff(data["denoised_regret"].sel(learner=name).values), diagnose(plants.two_masses(), learner)
        constant, bias = found.per_doubling or 0, found.excess_cost * times / 2
        errors = 1.96 * added.std(0) / seeds**0.5
        ax.errorbar(times, added.mean(0), errors, fmt="o", fillstyle="none", color=colour, label=name)
        ax.loglog(
            times, constant + bias, color=colour, label=f"predicted: {constant:.2f} + {found.excess_cost:.1e} T / 2"
        )
        late = (added - bias)[:, 2:].mean(1)
        lines.append(
            f"{name}: each doubling adds {late.mean():.3f} +- {1.96 * late.std() / seeds**0.5:.3f} beyond a bias of "
            f"{found.excess_cost:.2g} at each step, and {constant:.3f} is predicted"
        )
    ax.set_title("Physical parameters need no exploration", fontsize=10)
    ax.set_xscale("log", base=2)
    tidy(ax, "time step T", "mean regret from T / 2 to T")
    legend(ax, "bars: 95% intervals")
    return summarise(data, denoised=True), "\n".join(lines)


def _pretrained() -> Basis:
    factors = np.random.default_rng(0).uniform(1 - _SPREAD, 1 + _SPREAD, (_RELATED, len(_PARAMETERS)))
    related = [plants.two_masses(*_PARAMETERS * each) for each in factors]
    return pretrain(simulate_logs(related, 0, _LOG_STEPS, exploration=_VARIANCE), _DIM, lags=20).basis


def outputs(seeds: int) -> Reproduction:
    figure, (left, middle, right) = panels(3)
    fading = exploration.geometric(_VARIANCE)
    learners: dict[str, Learner] = {
        "ARX, 8 lags": _fitting(Basis.arx(1, 1, 8), fading),
        "ARX, 8 lags, exploration that lasts": _fitting(Basis.arx(1, 1, 8), _VARIANCE),
        "ARX, 20 lags": _fitting(Basis.arx(1, 1, 20), fading),
        "AdaptiveLQG, order 4 from 20 lags": AdaptiveLQG(4, np.zeros((1, 39)), fading, _BOUND),
    }
    _drawn(left, data := _run(learners, seeds), "Too few lags go unstable as exploration fades")
    physical, about_physical = _physical(middle, seeds)
    pretrained = _fitting(_pretrained(), exploration.burst(_VARIANCE, 1))
    pair = {"from scratch": learners["ARX, 20 lags"], f"pre-trained on {_RELATED} plants": pretrained}
    _drawn(right, long := _run(pair, seeds, _EPOCHS_TO_CROSS), "A pre-trained basis, exploring in the first epoch only")
    when = crossing_time(long, "learner", *pair, denoised=True, statistic="median")
    crossing = "never" if np.isnan(when) else f"at T = {when:.3g} ({when['earliest']:.3g} to {when['latest']:.3g})"
    figure.suptitle(title := "Output feedback on two masses")

    summaries = [summarise(each, denoised=True) for each in (data, long)]
    shown = (each["q50"].isel(time=np.s_[3::4]).combine_first(each["q50"].isel(time=[-1])) for each in summaries)
    medians = "\n".join(each.to_pandas().to_string(float_format="{:.0f}".format) for each in shown)
    parts = [title, _exact_costs(seeds), f"Median denoised regret:\n{medians}", _too_few_lags(data, learners, seeds)]
    parts += [about_physical, f"Learning from scratch overtakes the pre-trained basis {crossing}"]
    tables = zip(("lags", "pre-trained", "physical"), (*summaries, physical), strict=True)
    table = pd.concat(each.to_dataframe().reset_index().assign(panel=name) for name, each in tables)
    return Reproduction(figure, table, "\n\n".join(parts))
