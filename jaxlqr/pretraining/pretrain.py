"""`pretrain` and what it returns."""

import dataclasses
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import optax
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr._compat import enable_x64
from jaxlqr._display import Described, Rows
from jaxlqr.model.basis import Basis, unvec, vec
from jaxlqr.pretraining.data import Systems, check_identifiable, reduce_logs
from jaxlqr.pretraining.descent import descend, starting_point
from jaxlqr.pretraining.units import Units, warn_if_off_centre, warn_if_uneven

_FURTHER = 3  # dimensions beyond `dim` whose held-out error is reported
_LARGEST = 4000  # dim * (dx + du): the side of the matrix that is decomposed in each round


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Described):
    """A pre-trained basis.

    Attributes:
        basis: orthonormal, with the most important column first.
        weights: (systems, dim); `basis.model(weights[i])` is system i's [A B].
        loss: the summed squared prediction error, at the start and after each iteration.
        converged: whether the tolerance was met.
        spectrum: the singular values of the systems' separate estimates. A drop suggests `dim`.
        held_out_error: entry d - 1 is the squared error per step, on the last steps of each system's
            logs, of a basis of dimension d fitted to the earlier steps. Choose where it stops falling.
        intercepts: with `centre`, for each system a row for each of its logs: the c of x[t+1] = A x + B u + c.
        operating_points: with `centre`, likewise: the mean of [x u].

    With weighting="noise" the loss, the spectrum and the held-out error are in units of the noise, in which a
    perfect model's error is dx.
    """

    basis: Basis
    weights: np.ndarray
    loss: np.ndarray
    converged: bool
    spectrum: np.ndarray
    held_out_error: np.ndarray
    intercepts: list[np.ndarray] | None = None
    operating_points: list[np.ndarray] | None = None

    def _describe(self) -> tuple[str, Rows]:
        outcome = "converged" if self.converged else "NOT converged"
        table = [f"{'dim':>3}  {'spectrum':>10}  {'held-out error':>14}"]
        for d, value in enumerate(self.spectrum[: self.basis.dim + _FURTHER]):
            error = f"{self.held_out_error[d]:.6g}" if d < len(self.held_out_error) else ""
            table.append(f"{d + 1:3}  {value:10.4g}  {error:>14}{'  <- fitted' * (d + 1 == self.basis.dim)}")
        rows = [("loss", f"{self.loss[-1]:.10g}, {outcome} after {len(self.loss) - 1} iterations")]
        rows.append(("by dimension", "\n".join(table)))
        if self.basis.weighting is not None:
            rows.append(
                ("weighted by", f"noise of deviations {_row(np.diag(np.linalg.inv(self.basis.weighting)) ** 0.5)}")
            )
        if self.intercepts and self.operating_points:
            more = f", and {count - 1} more" if (count := sum(map(len, self.intercepts))) > 1 else ""
            rows.append(("first log's mean [x u]", _row(self.operating_points[0][0])))
            rows.append(("its intercept", _row(self.intercepts[0][0]) + more))
        return f"Fit: dimension {self.basis.dim}, from {len(self.weights)} systems", rows


def _row(values: np.ndarray) -> str:
    return np.array2string(values, formatter={"float_kind": "{:.3g}".format}, threshold=20)


def pretrain(
    logs: Iterable[Any],
    dim: int,
    *,
    offset: ArrayLike | None = None,
    init: str = "svd",
    seed: int = 0,
    optimizer: optax.GradientTransformation | None = None,
    max_iterations: int = 5000,
    tolerance: float = 1e-12,
    held_out: float = 0.2,
    centre: bool = False,
    weighting: str | None = None,
) -> Fit:
    """Minimise sum_i sum_t |x[t+1] - (offset + unvec(Phi theta_i)) z[t]|^2 over Phi and all theta_i.

    Args:
        logs: for each system, a pair of states (T + 1, dx) and inputs (T, du), or a list of such pairs.
            A last input that has no next state is ignored.
        init, seed: "svd" starts from the separate estimates, and "random" from `seed`.
        optimizer: any Optax optimiser; L-BFGS by default. It sees preconditioned coordinates, in which
            the optimum lies about one unit away.
        tolerance: stop once a Newton step in Phi or the weights would gain less than this share of the loss.
        held_out: the share of steps behind `held_out_error`, or 0 to skip that. The basis uses all steps.
        centre: give each log an intercept, for logs that were taken around an operating point.
        weighting: "noise" weights the errors by the inverse of the noise's covariance, which makes the fit the
            same in any units. The basis carries that weighting into every later fit.
    """
    dim, seed = _checks.integer("dim", dim), _checks.integer("seed", seed, 0)
    random = _checks.choice("init", init, ("svd", "random")) == "random"
    limits = _checks.integer("max_iterations", max_iterations, 0), _checks.number("tolerance", tolerance)
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError("optimizer must be an Optax optimiser, such as optax.adam(0.01).")
    centre = _checks.flag("centre", centre)
    weighted = weighting is not None and _checks.choice("weighting", weighting, ("noise", "none")) == "noise"
    reduced = reduce_logs(logs, _checks.number("held_out", held_out, high=0.5))
    parts = reduced.centred if centre else reduced.raw
    count, dx, dz = parts.early.Y.shape
    offset = _checks.matrix("offset", np.zeros((dx, dz)) if offset is None else offset, dx, dz)
    if not centre:
        warn_if_off_centre(reduced.raw.whole(), reduced.centred.whole(), sum(map(len, reduced.means)))
    if not weighted:
        warn_if_uneven(reduced.centred.whole())
    units = Units.of_noise(parts.whole()) if weighted else Units.as_given(dx, dz)
    (early, late), known = map(units.statistics, parts), units.model(offset)
    systems = Systems.of(early.merge(late), known)
    check_identifiable(systems, dim)
    if dim * dz > _LARGEST:
        raise ValueError(f"dim * (dx + du) is {dim * dz}, and the limit is {_LARGEST}. Lower dim.")

    width, errors = min(dim + _FURTHER, count, dx * dz), []
    with enable_x64():
        start = starting_point(systems, dim, width, np.random.default_rng(seed) if random else None)
        point, loss, converged = descend(systems, start, optimizer, *limits)
        if late.steps.sum():
            training, testing = Systems.of(early, known), Systems.of(late, known)
            for d in range(1, width + 1):
                trial = descend(training, starting_point(training, d, width, None), None, 200, 1e-7)[0]
                errors.append((testing.floor + testing.excess(trial.models())) / late.steps.sum())
    if not converged:
        warnings.warn(
            f"Pre-training did not converge in {len(loss) - 1} iterations. Raise max_iterations, or lower dim"
            f"{' or the learning rate' if optimizer else ''}.",
            stacklevel=2,
        )

    directions = np.linalg.svd(vec(point.models()), full_matrices=False)[2][:dim]
    directions *= np.sign(np.take_along_axis(directions, abs(directions).argmax(1)[:, None], 1))
    basis = Basis.from_matrices(units.given_model(unvec(directions, dx)), offset)
    changes = units.given_model(point.models())
    intercepts = [m[:, dz:] - m[:, :dz] @ (offset + change).T for m, change in zip(reduced.means, changes, strict=True)]
    return Fit(
        basis=basis.weighted(units.rows.T @ units.rows if weighted else None),
        weights=vec(changes) @ basis.matrix,
        loss=loss,
        converged=converged,
        spectrum=np.linalg.svd(vec(systems.estimate), compute_uv=False),
        held_out_error=np.array(errors),
        intercepts=intercepts if centre else None,
        operating_points=[m[:, :dz] for m in reduced.means] if centre else None,
    )
