"""Measures the error of leaping against stepping at T = 131072, on independent seeds.

python -m scripts.studies.leap_error [SEEDS]
"""

import sys

import numpy as np
import scipy.linalg
import scipy.stats

import jaxlqr as jl


def with_a_copy(plant: jl.Plant, basis: jl.Basis, K0: np.ndarray) -> tuple[jl.Plant, jl.Learner]:
    """A further state is always a copy of the first, so that the stationary covariance is singular."""
    copying, used = np.eye(plant.dx)[[*range(plant.dx), 0]], np.eye(plant.dx, plant.dx + 1)
    larger = jl.Plant(copying @ plant.A @ used, copying @ plant.B, noise_cov=copying @ plant.noise_cov @ copying.T)
    to_regressors = scipy.linalg.block_diag(used, np.eye(plant.du))
    offset = copying @ basis.model(np.zeros(len(basis.matrices))) @ to_regressors
    basis = jl.Basis.from_matrices(copying @ basis.matrices @ to_regressors, offset)
    return larger, jl.CertaintyEquivalent(basis, K0 @ used, 0, 50, 15)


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
        "a state that copies another": with_a_copy(cartpole, basis("lumped"), K0),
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


def on_shared_seeds(plant: jl.Plant, learner: jl.Learner, seeds: int) -> str:
    """The first epochs are stepped either way, so this takes out the luck of the early aborts."""
    step, leap = (jl.simulate(plant, learner, seeds, epochs=6, method=how) for how in ("step", "leap"))
    aborts = 100 * (leap.aborted.astype(float) - step.aborted)
    regret = 100 * (leap.regret[:, -1] - step.regret[:, -1]) / step.regret[:, -1].mean()
    return (
        f"on {seeds} shared seeds to T = 32768, leaping changes the abort rate of {step.aborted.mean():.1%} by "
        f"{aborts.mean():.2f} +- {scipy.stats.sem(aborts):.2f} points, and the mean realised regret by "
        f"{regret.mean():.2f} +- {scipy.stats.sem(regret):.2f}%"
    )


if __name__ == "__main__":
    seeds = int(sys.argv[1]) if len(sys.argv) > 1 else 10240
    for name, point in cases().items():
        found = compare(*point, seeds)
        print(f"{name}: " + "; ".join(f"{key} {value:.3g}" for key, value in found.items()), flush=True)
    for name in ("often aborts", "noise in the velocities alone"):
        print(f"{name}, {on_shared_seeds(*cases()[name], 3 * seeds)}")
