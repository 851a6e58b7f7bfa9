"""OSLO's gain beside that of its semidefinite programme, on random problems. It needs cvxpy.

python -m scripts.studies.oslo_against_sdp [PROBLEMS]
"""

import sys

import cvxpy
import jax
import numpy as np

import jaxlqr as jl


@jax.jit
def our_policy(learner: jl.OSLO, data: jl.Statistics) -> jl.Policy:
    du, dx = learner.K0.shape
    epoch = jl.Epoch(*np.array([1, 1, 2]), np.eye(dx), np.eye(du))
    return learner.update(learner.init(epoch)[0], data, epoch, None)[1]


def by_sdp(model: np.ndarray, V: np.ndarray, mu: float) -> np.ndarray:
    dx, S = len(model), cvxpy.Variable(V.shape, PSD=True)
    slack = S[:dx, :dx] - model @ S @ model.T - (1 - mu * cvxpy.trace(np.linalg.inv(V) @ S)) * np.eye(dx)
    cvxpy.Problem(cvxpy.Minimize(cvxpy.trace(S)), [slack >> 0]).solve(solver="CLARABEL")
    return S.value[dx:, :dx] @ np.linalg.pinv(S.value[:dx, :dx])


def difference(seed: int) -> float:
    """Relative to the programme's gain; NaN where OSLO finds no solution, and keeps its last gain."""
    rng, (dx, du) = np.random.default_rng(seed), ((2, 1), (3, 2), (4, 2))[seed % 3]
    z, mu = rng.normal(size=(50, dx + du)) * 10 ** rng.uniform(-0.5, 0.5, dx + du), 10 ** rng.uniform(-3, 0.5)
    following = z @ rng.normal(size=(dx + du, dx)) / dx**0.5 + rng.normal(size=(50, dx))
    data = jl.Statistics(z.T @ z, following.T @ z, following.T @ following, 50.0)
    gain, _, model = map(np.asarray, our_policy(jl.OSLO(jl.Basis.full(dx, du), np.zeros((du, dx)), mu=mu), data))
    theirs = by_sdp(model, data.G + np.eye(dx + du), mu)
    return abs(gain - theirs).max() / abs(theirs).max() if gain.any() else np.nan


if __name__ == "__main__":
    with jl.enable_x64():
        found = np.array([difference(seed) for seed in range(int(sys.argv[1]) if len(sys.argv) > 1 else 300)])
    print(f"{np.isnan(found).sum()} of {len(found)} keep the last gain.")
    print(f"The others differ by {np.nanmedian(found):.1e} in the median, and {np.nanmax(found):.1e} at most.")
