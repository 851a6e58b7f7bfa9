"""Sets `diagnose` against leapt runs, for every learner on every benchmark plant, with exact and wrong bases.

python -m scripts.studies.regimes [SEEDS] [LEARNER]
"""

import sys
from collections.abc import Callable

import numpy as np

import jaxlqr as jl

EPOCHS = 33  # to T = 2^42
FITTED = 8  # the last doublings
SLACK = 0.1  # in the exponent


def learners(plant: jl.Plant, K0: np.ndarray) -> dict[str, Callable[[jl.Basis], jl.Learner]]:
    bound, geometric = 300 * np.sqrt(np.trace(plant.noise_cov)), jl.exploration.geometric
    return {
        "CE": lambda basis: jl.CertaintyEquivalent(basis, K0, 0, bound),
        "CE, exploring": lambda basis: jl.CertaintyEquivalent(basis, K0, geometric(), bound),
        "CE, exploring less": lambda basis: jl.CertaintyEquivalent(basis, K0, geometric(1, 2**-0.7), bound),
        "CE, all data": lambda basis: jl.CertaintyEquivalent(basis, K0, 0, bound, data="all"),
        "CE, all data, exploring": lambda basis: jl.CertaintyEquivalent(basis, K0, geometric(), bound, data="all"),
        "CE, all data, at first": lambda basis: jl.CertaintyEquivalent(
            basis, K0, geometric(1, 1e-9), bound, data="all"
        ),
        "Thompson": lambda basis: jl.ThompsonSampling(basis, K0, None, bound),
        "Hedged": lambda basis: jl.Hedged(basis, K0, bound),
        "SelfTuning": lambda basis: jl.SelfTuning(basis, K0, bound),
        "fixed": lambda _: jl.FixedGain(K0, bound),
    }


def bases(plant: jl.Plant) -> dict[str, jl.Basis]:
    scale = jl.Basis.known_up_to_scale(plant.A, du=plant.du)
    tilted = {f"tilted {seed}": scale.perturb(0.05, seed, keep=1) for seed in (0, 1)}
    return {"full": jl.Basis.full(plant.dx, plant.du), "exact": scale, **tilted}


def exponent_of(regime: str) -> float | None:
    named = {"log T": 0.0, "sqrt T": 0.5, "linear": 1.0}
    return float(regime[2:]) if regime.startswith("T^") else named.get(regime)


def measured(result: jl.Result) -> tuple[float, float, float]:
    """The exponent of the median gain in each doubling; and that gain's mean, with its standard error."""
    gains = np.diff(result.denoised_regret)[:, -FITTED:]
    with np.errstate(invalid="ignore"):
        exponent = np.polyfit(np.arange(FITTED), np.nan_to_num(np.log2(np.nanmedian(gains, 0))), 1)[0]
        kept = gains[~result.aborted].mean(1) if (~result.aborted).sum() > 1 else np.full(2, np.nan)
    return exponent, kept.mean(), kept.std(ddof=1) / np.sqrt(len(kept))


def verdict(expected: float | None, exponent: float, wrong_basis: bool) -> str:
    """A basis's error may be too small to show by the last doublings."""
    if expected is None:
        return "unknown"
    return "ok" if abs(exponent - expected) < SLACK else "not yet" if wrong_basis and exponent < expected else "WRONG"


if __name__ == "__main__":
    verdicts = []
    for name, make in jl.plants.BENCHMARKS.items():
        plant = make()
        for kind, learner in learners(plant, jl.plants.initial_gain(name)).items():
            if sys.argv[2:] not in ([], [kind]):
                continue
            for about, basis in list(bases(plant).items())[: 1 if kind == "fixed" else None]:
                found, seeds = jl.diagnose(plant, learner(basis)), int(sys.argv[1]) if len(sys.argv) > 1 else 512
                result = jl.simulate(plant, learner(basis), seeds, epochs=EPOCHS, method="leap", step_budget=2**16)
                (exponent, gain, error), expected = measured(result), exponent_of(found.regime)
                verdicts.append(verdict(expected, exponent, bool(found.misfit)))
                constant = (
                    f"; {found.per_doubling:.4g} a doubling, {gain:.4g} +- {error:.2g}" if found.per_doubling else ""
                )
                print(
                    f"{verdicts[-1]:8}{name}; {kind}; {about}: {found.regime} ({found.outcome}), exponent "
                    f"{exponent:.2f}, {result.aborted.mean():.0%} aborted{constant}",
                    flush=True,
                )
    print({kind: verdicts.count(kind) for kind in set(verdicts)})
    sys.exit("WRONG" in verdicts)
