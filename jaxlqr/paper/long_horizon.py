"""The paper's three rates of regret, out to 2^30 steps, where they can be told apart."""

import numpy as np

from jaxlqr import plants
from jaxlqr.diagnostics.diagnose import diagnose
from jaxlqr.paper.common import Curve, Reproduction, draw, learner, table_of
from jaxlqr.results.drawing.style import legend, panels
from jaxlqr.results.wording import percent
from jaxlqr.runner.simulate import simulate

_EPOCHS = 21
_FITTED = slice(10, None)  # T from 2^20 on


def regimes(seeds: int) -> Reproduction:
    plant, lumped = plants.cartpole(), plants.cartpole_basis("lumped")
    learners = {
        "lumped": learner(lumped, False),
        "fully unknown": learner(plants.cartpole_basis("full"), True),
        "lumped, tilted by 0.05": learner(lumped.perturb(0.05, keep=1), False),
    }
    results = {name: simulate(plant, each, seeds, epochs=_EPOCHS, method="leap") for name, each in learners.items()}
    exact, full, tilted = (result.denoised_regret for result in results.values())
    times = results["lumped"].times
    doublings = np.log2(times)

    growth = np.polyfit(doublings[_FITTED], exact.mean(0)[_FITTED], 1)
    powers = [np.polyfit(doublings[_FITTED], np.log2(np.median(r, 0))[_FITTED], 1) for r in (full, tilted)]
    slope = np.median(tilted[:, -1] - tilted[:, -2]) / (times[-1] - times[-2])
    expected = [diagnose(plant, each) for each in learners.values()]
    rates = [
        f"lumped: the mean gains {growth[0]:.1f} per doubling (predicted {expected[0].per_doubling:.1f})",
        f"fully unknown: exponent {powers[0][0]:.3f}",
        f"tilted: exponent {powers[1][0]:.3f}, {slope:.4f} per step (predicted {expected[2].excess_cost:.4f})",
    ]

    figure, (left, right) = panels(2)
    curves = {name: Curve.of(result) for name, result in results.items()}
    draw(left, curves, {}, denoised=True, statistic="median")
    for power, rate, marker in zip(powers, rates[1:], "+x", strict=True):
        left.plot(
            times[_FITTED],
            2 ** np.polyval(power, doublings[_FITTED]),
            marker,
            color="k",
            markersize=4,
            label=f"fit, {rate}",
        )
    legend(left)
    draw(right, {"lumped": curves["lumped"]}, {}, denoised=True, band="ci", log=False)
    right.plot(times[_FITTED], np.polyval(growth, doublings[_FITTED]), "+", color="k", label=f"fit, {rates[0]}")
    right.set_xscale("log", base=2)
    legend(right)
    figure.suptitle(title := "Three regimes: log T, sqrt T and linear")
    aborts = ", ".join(f"{name} {percent(result.aborted.mean(), 1)}" for name, result in results.items())
    report = "\n".join([f"{title}, fitted to denoised regret from T = 2^20 to 2^30", *rates, f"aborted: {aborts}"])
    return Reproduction(figure, table_of(curves, {}), report)
