"""How often `pretrain` doubts a clean log, and what it says of a faulty one, on the plants of physical_plants.py.

python -m scripts.studies.validation clean [DRAWS]
python -m scripts.studies.validation faulty [DRAWS]
python -m scripts.studies.validation outputs [DRAWS]    the same for `identify`, on clean logs of noisy outputs
"""

import collections
import itertools
import sys
import warnings
from collections.abc import Iterator

import numpy as np
import scipy.signal

import jaxlqr as jl
from scripts.studies import physical_plants

Pair = tuple[np.ndarray, np.ndarray]
EXCITATIONS = ("white", "smooth", "steps")


def excitation(kind: str, steps: int, inputs: int, rng: np.random.Generator) -> np.ndarray:
    white = rng.standard_normal((steps, inputs))
    if kind == "smooth":
        return scipy.signal.lfilter([0.6], [1, -0.8], white, axis=0)
    return white if kind == "white" else np.sign(white)[np.arange(steps) // 4]


def record(plant: jl.Plant, K: np.ndarray, kind: str, steps: int, rng: np.random.Generator, sensor: float = 0) -> Pair:
    """The excitation costs about as much as the noise. A `sensor` errs by this share of each state's usual move."""
    P = np.asarray(jl.dlyap(plant.A + plant.B @ K, plant.Q + K.T @ plant.R @ K)[0])
    sizes = np.sqrt(np.sum(P * plant.noise_cov) / np.diag(plant.R + plant.B.T @ P @ plant.B))
    u, x = sizes * excitation(kind, steps, plant.du, rng), np.tile(plant.x0, (steps + 1, 1))
    w = rng.multivariate_normal(np.zeros(plant.dx), plant.noise_cov, steps, check_valid="ignore")
    v = np.zeros_like(x)
    if sensor:
        moves = np.diff(record(plant.replace(x0=0 * plant.x0), K, kind, steps, rng)[0], axis=0)
        v = sensor * moves.std(0) * rng.standard_normal(x.shape)
    for t in range(steps):
        u[t] += K @ (x[t] + v[t])
        x[t + 1] = plant.A @ x[t] + plant.B @ u[t] + w[t]
    return x + v, u


def loops() -> Iterator[tuple[str, str, jl.Plant, np.ndarray]]:
    for name in physical_plants.names():
        plant, K0, _ = physical_plants.case(name)
        yield name, "closed", plant, K0 if K0.any() else plant.K
        if abs(np.linalg.eigvals(plant.A)).max() < 1 - 1e-6:
            yield name, "open", plant, 0 * K0


def verdict(logs: list[Pair], centre: bool, **options: str) -> tuple[str, jl.Fit | None]:
    """The kind of doubt, or of error."""
    try:
        with warnings.catch_warnings(action="ignore"):
            fit = jl.pretrain(logs, len(logs), centre=centre, weighting="noise", **options)
    except ValueError:
        return "refused", None
    return next((each.doubt.kind for each in fit.validation if each.doubt), "none"), fit


def show(counts: dict[str, collections.Counter]) -> None:
    for row, kinds in counts.items():
        listed = ", ".join(f"{kind} {count}" for kind, count in kinds.most_common())
        print(f"{row:28} {1 - kinds['none'] / kinds.total():6.1%} of {kinds.total()} doubted: {listed}", flush=True)


def clean(draws: int) -> None:
    counts: dict[str, collections.Counter] = collections.defaultdict(collections.Counter)
    for number, (name, loop, plant, K) in enumerate(loops()):
        for steps, (which, kind), draw in itertools.product((100, 1000, 20000), enumerate(EXCITATIONS), range(draws)):
            rng = np.random.default_rng([number, steps, which, draw])
            found = verdict([record(plant, K, kind, steps, rng)], centre=bool(rng.integers(2)))[0]
            counts[f"{loop} loop, {steps} steps"][found] += 1
            if found != "none":
                print(name, loop, kind, steps, found, file=sys.stderr)
    show(counts)


def faulty(draws: int) -> None:
    counts: dict[str, collections.Counter] = collections.defaultdict(collections.Counter)
    for number, (_, _, plant, K) in enumerate(loops()):
        for (which, kind), draw in itertools.product(enumerate(EXCITATIONS), range(draws)):
            rng = np.random.default_rng([number, which, draw])
            x, u = record(plant, K, kind, 3000, rng)
            late, turn = int(rng.integers(1, 8)), 4 * x[300:, 0].std()
            found, fit = verdict([(x[:-late], u[late:])], True)
            named = found == "delay" and f"states[{late}:]" in fit.validation[0].doubt.remedy
            counts["late input"]["another delay" if found == "delay" and not named else found] += 1
            wrapped = np.column_stack([(x[:, 0] + turn / 2) % turn, x[:, 1:]])
            if abs(np.diff(x[:, 0])).max() < turn / 3:  # or it could not be unwrapped
                counts["wrapped state"][verdict([(wrapped, u)], True)[0]] += 1

            hidden = rng.integers(plant.dx)
            if plant.dx > 1 and np.delete(plant.A[:, hidden], hidden).any():
                counts["missing state"][verdict([(np.delete(x, hidden, axis=1), u)], True)[0]] += 1

            noisy = record(plant, K, kind, 3000, rng, sensor=0.7)
            counts["noisy sensors"][found := verdict([noisy], True)[0]] += 1
            if found == "sensor":
                found, fit = verdict([noisy], True, method="instruments")
                misses = (
                    abs(fit.validation[0].model - np.hstack([plant.A, plant.B])) / fit.validation[0].standard_errors
                )
                counts["those, by instruments"][
                    "off by 5 errors" if found == "none" and misses.max() > 5 else found
                ] += 1
    show(counts)


def outputs(draws: int) -> None:
    """Each fit also predicts a second log, beside the true Kalman filter."""
    counts: dict[str, collections.Counter] = collections.defaultdict(collections.Counter)
    excess = []
    for number, (name, loop, plant, K) in enumerate(loops()):
        for (which, kind), draw in itertools.product(enumerate(EXCITATIONS), range(draws)):
            rng, seen = np.random.default_rng([number, which, draw]), np.arange(0, plant.dx, 2)
            logs = [record(plant, K, kind, 3000, rng) for _ in range(2)]
            if (
                np.linalg.matrix_rank(np.vstack([np.linalg.matrix_power(plant.A, i)[seen] for i in range(plant.dx)]))
                < plant.dx
            ):
                continue
            # The loop has sensors of its own, whose signals are not logged. So only open loops have a true filter.
            noise = 0.3 * np.diff(logs[0][0][:, seen], axis=0).std(0)
            first, second = ((x[:, seen] + noise * rng.standard_normal((len(x), len(seen))), u) for x, u in logs)
            with warnings.catch_warnings(action="ignore"):
                fit = jl.identify(first, held_out=0)
            counts[f"{loop} loop"][found := fit.doubt.kind if fit.doubt else "none"] += 1
            print(name, loop, kind, plant.dx, fit.order, found, file=sys.stderr)
            if loop == "open":
                C, V, compared = np.eye(plant.dx)[seen], np.diag(noise**2), fit.compare(second)
                least = C @ np.asarray(jl.dare(plant.A.T, C.T, plant.noise_cov, V).P) @ C.T + V
                excess.append(np.sqrt(np.mean((compared.measured - compared.predicted) ** 2 / np.diag(least))) - 1)
    show(counts)
    print(f"Errors beyond the true filter's, in open loop: median {np.median(excess):.1%}, most {max(excess):.1%}")


if __name__ == "__main__":
    {"clean": clean, "faulty": faulty, "outputs": outputs}[sys.argv[1]](int((*sys.argv[2:3], 3)[0]))
