"""Measures the error of leaping against stepping at T = 131072, on independent seeds.

python -m scripts.studies.leap_error [SEEDS]
"""

import sys

import numpy as np
import scipy.stats

import jaxlqr as jl


def cases() -> dict[str, tuple[jl.Plant, jl.Learner]]:
    cartpole, boeing = jl.plants.cartpole(), jl.plants.boeing747()
    K0, schedule, basis = (jl.plants.initial_gain("cartpole"), jl.exploration.geometric(), jl.plants.cartpole_basis)
    learners = {
        "fully unknown": jl.CertaintyEquivalent(basis("full"), K0, schedule, 50, 15),
        "extended": jl.CertaintyEquivalent(basis("extended"), K0, schedule, 50, 15),
        "lumped": jl.CertaintyEquivalent(basis("lumped"), K0, 0, 50, 15),
        "A up to scale": jl.CertaintyEquivalent(basis("scale"), K0, 0, 50, 15),
        "tilted by 0.1": jl.CertaintyEquivalent(basis().perturb(0.1, keep=1), K0, 0, 50, 15),
        "often aborts": jl.CertaintyEquivalent(basis("full"), K0, schedule, 15, 11),
    }
    several = jl.CertaintyEquivalent(jl.Basis.full(4, 2), jl.plants.initial_gain("boeing747"), schedule, 200, 15)
    late = jl.CertaintyEquivalent(basis("full").delayed(1), cartpole.delayed_gain(K0, 1), schedule, 200, 40)
    pushed = cartpole.replace(noise_cov=np.diag([0, 0.01, 0, 0.01]))
    timed = jl.CertaintyEquivalent(basis("full"), K0, 0.1, 50, 15, data="all", trigger=jl.triggers.periodic(20_000))
    return {name: (cartpole, learner) for name, learner in learners.items()} | {
        "Boeing 747": (boeing, several),
        "delayed": (cartpole.delayed(1), late),
        "noise in the velocities alone": (pushed, learners["fully unknown"]),
        "a timetable": (cartpole, timed),
    }


def compare(plant: jl.Plant, learner: jl.Learner, seeds: int) -> dict[str, float]:
    step = jl.simulate(plant, learner, seeds)
    leap = jl.simulate(plant, learner, range(seeds, 2 * seeds), method="leap")
    found = {"leapt": leap.leapt.mean(), "aborts, step": step.aborted.mean(), "aborts, leap": leap.aborted.mean()}
    for name in ("regret", "denoised_regret"):
        a, b = (getattr(result, name)[:, -1] for result in (step, leap))
        found[f"z {name}"] = (b.mean() - a.mean()) / np.sqrt((a.var() + b.var()) / seeds)
        found[f"p {name}"] = scipy.stats.ks_2samp(a, b).pvalue
    # The median's standard error, from the order statistics one binomial deviation to either side.
    errors = [np.ptp(np.quantile(v, 0.5 + np.array([-0.5, 0.5]) / np.sqrt(seeds))) / 2 for v in (a, b)]
    found["median error"], found["its SE"] = np.median(b) / np.median(a) - 1, np.hypot(*errors) / np.median(a)
    gains = [np.linalg.norm(result.gains[:, -1] - plant.K, axis=(1, 2)) for result in (step, leap)]
    found["p gains"] = scipy.stats.ks_2samp(*gains).pvalue
    found["p aborts"] = scipy.stats.fisher_exact([[r.aborted.sum(), (~r.aborted).sum()] for r in (step, leap)]).pvalue
    return found


if __name__ == "__main__":
    seeds = int(sys.argv[1]) if len(sys.argv) > 1 else 10240
    for name, point in cases().items():
        found = compare(*point, seeds)
        print(f"{name}: " + "; ".join(f"{key} {value:.3g}" for key, value in found.items()), flush=True)
    plant, learner = cases()["often aborts"]
    step, leap = (jl.simulate(plant, learner, 3 * seeds, epochs=6, method=how).aborted for how in ("step", "leap"))
    change = leap.astype(float) - step
    print(
        f"often aborts, on {len(change)} shared seeds to T = 32768: leaping changes the abort rate of "
        f"{step.mean():.1%} by {100 * change.mean():.2f} +- {100 * change.std() / np.sqrt(len(change)):.2f} points"
    )
