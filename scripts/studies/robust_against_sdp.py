"""`robust_gain` beside the semidefinite programs that it replaces, on random problems. It needs cvxpy.

python -m scripts.studies.robust_against_sdp [PROBLEMS]

The SDP solver finds the largest errors that each problem can bear. Both then solve it at several shares of those.
"""

import sys
import warnings

import cvxpy
import numpy as np
import pandas as pd
import scipy.linalg

import jaxlqr as jl
from jaxlqr.linalg.robust import RobustSolution

SHARES = (0.01, 0.3, 0.9, 0.99, 0.999, 1.001, 1.01, 2)
GAMMA = 0.999


def solved(problem: cvxpy.Problem) -> bool:
    try:
        problem.solve(solver="CLARABEL")
    except cvxpy.SolverError:
        return False
    return problem.status in ("optimal", "optimal_inaccurate")


class Problem:
    """The errors are `size` times those of an ellipsoid, or of spectral bounds."""

    def __init__(self, seed: int, is_spectral: bool) -> None:
        rng, (self.dx, du) = np.random.default_rng(seed), ((2, 1), (3, 2), (4, 1), (6, 3))[seed % 4]
        self.model = rng.normal(size=(self.dx, self.dx + du)) * rng.uniform(0.7, 1.5) / self.dx**0.5
        self.Q, self.R = (np.diag(10 ** rng.uniform(-1, 1, size)) for size in (self.dx, du))
        z = rng.normal(size=(20, self.dx + du)) * 10 ** rng.uniform(-0.5, 0.5, self.dx + du)
        self.D, self.bounds, self.is_spectral, self.rng = z.T @ z / 20, 10 ** rng.uniform(-1, 0, 2), is_spectral, rng

    def ours(self, size: float) -> RobustSolution:
        errors = jl.SpectralBounds(*size * self.bounds, GAMMA) if self.is_spectral else self.D / size**2
        return jl.robust_gain(self.model, errors, self.Q, self.R)

    def _inequality(
        self, size: float, Z: cvxpy.Variable, noise: float, multiplier: float | cvxpy.Variable
    ) -> cvxpy.Expression:
        """It must be semidefinite. Dean's program has no noise but the multiplier, which is 1."""
        dx, dz = self.model.shape
        if self.is_spectral:
            share, right = cvxpy.Variable(), np.diag(np.repeat(size * self.bounds / GAMMA, (dx, dz - dx)))
            room = cvxpy.diag(cvxpy.hstack([share] * dx + [multiplier - share] * (dz - dx)))
        else:
            right, room = size * np.linalg.inv(np.linalg.cholesky(self.D)), multiplier * np.eye(dz)
        both, states = np.vstack([self.model, right]), Z[:dx, :dx] - (noise + multiplier) * np.eye(dx)
        return cvxpy.bmat([[states, np.zeros((dx, dz))], [np.zeros((dz, dx)), room]]) - both @ Z @ both.T

    def largest_size(self) -> float:
        low, high = 1e-5, 1e2
        for _ in range(20):
            size, Z, margin = (low * high) ** 0.5, cvxpy.Variable(self.D.shape, PSD=True), cvxpy.Variable()
            matrix = self._inequality(size, Z, 0, 1)
            is_solved = solved(cvxpy.Problem(cvxpy.Maximize(margin), [matrix >> margin * np.eye(matrix.shape[0])]))
            low, high = (size, high) if is_solved and margin.value > 0 else (low, size)
        return low

    def theirs(self, size: float) -> float:
        """The least bound; NaN if the solver finds none."""
        Z, terms = cvxpy.Variable(self.D.shape, PSD=True), (0, 1) if self.is_spectral else (1, cvxpy.Variable())
        cost = cvxpy.Minimize(cvxpy.trace(scipy.linalg.block_diag(self.Q, self.R) @ Z))
        problem = cvxpy.Problem(cost, [self._inequality(size, Z, *terms) >> 0])
        return problem.value / (1 - GAMMA**2 * self.is_spectral) if solved(problem) else np.nan

    def worst_at_edge(self, size: float, K: np.ndarray) -> float:
        """The greatest mean cost among 200 models whose errors have all their singular values at the limit."""
        (dx, dz), costs = self.model.shape, []
        for _ in range(200):
            draw = self.rng.normal(size=(dx, dz))
            if self.is_spectral:
                parts = zip(np.split(draw, [dx], axis=1), self.bounds, strict=True)
                error = np.hstack([bound * scipy.linalg.polar(part)[0] for part, bound in parts])
            else:
                error = scipy.linalg.polar(draw)[0] @ np.linalg.inv(np.linalg.cholesky(self.D))
            loop = (self.model + size * error) @ np.vstack([np.eye(dx), K])
            is_stable = abs(np.linalg.eigvals(loop)).max() < 1
            P = scipy.linalg.solve_discrete_lyapunov(loop.T, self.Q + K.T @ self.R @ K)
            costs.append(np.trace(P) if is_stable else np.inf)
        return max(costs)


def main(problems: int) -> None:
    rows = []
    for is_spectral, seed in np.ndindex(2, problems):
        largest = (problem := Problem(seed, bool(is_spectral))).largest_size()
        for share in SHARES:
            found, theirs = problem.ours(share * largest), problem.theirs(share * largest)
            edge = problem.worst_at_edge(share * largest, np.asarray(found.K)) if found.ok else np.nan
            row = {"design": ("ellipsoid", "spectral")[is_spectral], "share": share, "seed": seed}
            bound = float(found.bound)
            rows.append(row | {"ours": bound, "theirs": theirs, "excess": bound / theirs - 1, "edge": edge / bound})
    groups = pd.DataFrame(rows).assign(close=lambda table: table["excess"] < 1e-3).groupby(["design", "share"])
    summary = {"ours": "count", "theirs": "count", "close": "sum", "excess": ["min", "median", "max"], "edge": "max"}
    print("Problems solved, and within 0.1%; our bound's excess over theirs; the worst cost at the edge, over it.")
    print(groups.agg(summary).to_string(float_format="{:.2g}".format))


if __name__ == "__main__":
    with jl.enable_x64(), warnings.catch_warnings(action="ignore"):
        main(int((*sys.argv[1:2], 100)[0]))
