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
from typing import NamedTuple, Self

import numpy as np
import scipy.signal

import jaxlqr as jl
from jaxlqr.model.history import through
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


class Rig(NamedTuple):
    """A plant of which every other state is measured, under a gain on the true Kalman filter's estimate."""

    plant: jl.OutputPlant
    gain: np.ndarray
    sizes: np.ndarray  # of the excitation

    @classmethod
    def of(cls, plant: jl.Plant, K: np.ndarray, rng: np.random.Generator) -> Self:
        x, u = record(plant.replace(x0=0 * plant.x0), K, "white", 3000, rng)
        C, noise, sizes = np.eye(plant.dx)[::2], 0.3 * np.diff(x[:, ::2], axis=0).std(0), (u - x[:-1] @ K.T).std(0)
        hidden = jl.OutputPlant(plant.A, plant.B, C, noise_cov=plant.noise_cov, sensor_cov=np.diag(noise**2))
        P = np.asarray(jl.dlyap(plant.A + plant.B @ K, plant.Q + K.T @ plant.R @ K).P) * K.any()
        return cls(hidden, -np.linalg.solve(plant.R + plant.B.T @ P @ plant.B, plant.B.T @ P), sizes)

    def record(self, kind: str, rng: np.random.Generator) -> tuple[Pair, np.ndarray]:
        """A log, and the true filter's errors."""
        plant, u = self.plant, self.sizes * excitation(kind, 3000, self.plant.du, rng)
        L = -np.asarray(jl.dare(plant.A.T, plant.C.T, plant.noise_cov, plant.sensor_cov).K).T
        w, y = (
            rng.multivariate_normal(0 * cov[0], cov, len(u), check_valid="ignore")
            for cov in (plant.noise_cov, plant.sensor_cov)
        )
        x, estimate, errors = np.zeros(plant.dx), np.zeros(plant.dx), np.zeros_like(y)
        for t in range(len(u)):
            y[t] += plant.C @ x
            errors[t] = y[t] - plant.C @ estimate
            ahead = plant.A @ estimate + L @ errors[t]
            u[t] += self.gain @ ahead
            x, estimate = plant.A @ x + plant.B @ u[t] + w[t], ahead + plant.B @ u[t]
        return (y, u), errors

    def error_of(self, fit: jl.StateSpaceFit) -> float:
        """Of its step response over 20 steps, as a share of the true one."""
        units = self.sizes / np.sqrt(np.diag(self.plant.sensor_cov))[:, None]
        ours, true = (np.cumsum(through(m.C, m.A, 20) @ m.B, axis=0) * units for m in (fit, self.plant))
        return float(np.linalg.norm(ours - true) / np.linalg.norm(true))


def outputs(draws: int) -> None:
    """The fits are grouped by their error. Each also predicts a second log, beside the true Kalman filter."""
    counts: dict[str, collections.Counter] = collections.defaultdict(collections.Counter)
    excess, left_open = [], collections.Counter[str]()
    for number, (_, loop, plant, K) in enumerate(loops()):
        for draw in range(draws):
            rng, kind = np.random.default_rng([number, draw]), EXCITATIONS[(number + draw) % 3]
            try:
                rig = Rig.of(plant, K, rng)
            except ValueError:  # those outputs do not show it
                continue
            (first, _), (second, least) = rig.record(kind, rng), rig.record(kind, rng)
            with warnings.catch_warnings(action="ignore"):
                fit = jl.identify(first, held_out=0)
            compared, error = fit.compare(second), rig.error_of(fit)
            excess.append(np.max((compared.measured - compared.predicted).std(0) / least.std(0)) - 1)
            quality = "within 10%" if error < 0.1 else "within 50%" if error < 0.5 else "further off"
            counts[f"{loop} loop, {quality}"][fit.doubt.kind if fit.doubt else "none"] += 1
            left_open[f"{loop} loop, {quality}"] += bool(fit.open_beyond and not fit.doubt)
    show(counts)
    print("No warning, but the long run is called open:", dict(left_open))
    print(f"Errors beyond the true filter's: median {np.median(excess):.1%}, most {max(excess):.1%}")


if __name__ == "__main__":
    {"clean": clean, "faulty": faulty, "outputs": outputs}[sys.argv[1]](int((*sys.argv[2:3], 3)[0]))
