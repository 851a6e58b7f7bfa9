"""What `pretrain` returns."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr._display import Described, Rows
from jaxlqr.linalg.host import psd_root
from jaxlqr.model.basis import Basis, weight_matrix
from jaxlqr.model.basis_rows import of_outputs
from jaxlqr.model.output_plant import OutputPlant
from jaxlqr.model.plant import Plant
from jaxlqr.pretraining.validation.verdict import UNKNOWN, Validation, complaints, wrapped

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FURTHER = 3  # dimensions beyond `dim` whose held-out error is reported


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
        noise_covs: (systems, dx, dx), the covariance of the errors of each system's model.
        validation: for each system, the evidence on whether to believe its model. Print one to read it.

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
    noise_covs: np.ndarray | None = None
    validation: tuple[Validation, ...] = ()

    def plant(self, system: int = 0, Q: ArrayLike | None = None, R: ArrayLike | None = None) -> Plant | OutputPlant:
        """One system's model as a plant, whose noise is that of the model's errors.

        With `centre`, its states and inputs are measured from the operating point. Its noise includes that of noisy
        sensors, which `jaxlqr.identify` tells apart.

        Args:
            system: its place in `logs`.
            Q, R: the costs, as for `Plant`.

        Returns:
            A `Plant`; or an `OutputPlant`, if the fit has lags.

        Example:
            >>> plant = jl.pretrain(jl.simulate_logs([jl.Plant(0.9, 2)], K0=0, steps=5000), dim=1).plant()
            >>> [round(each.item(), 1) for each in (plant.A, plant.B, plant.noise_cov)]
            [0.9, 2.0, 1.0]
        """
        system = _checks.integer("system", system, 0, len(self.weights) - 1)
        A, B = np.split(np.asarray(self.basis.model(self.weights[system])), [self.basis.dx], axis=1)
        noise = None if self.noise_covs is None else (root := psd_root(self.noise_covs[system])) @ root.T
        if self.basis.lags is None:
            return Plant(A, B, Q, R, noise)
        C = np.eye(len(of_outputs(self.basis).offset), len(A))
        return OutputPlant(A, B, C, Q, R, None if noise is None else C.T @ noise @ C, sensor_cov=0)

    def plot(self, system: int | None = None, *, figure: Figure | None = None) -> Figure:
        """Draw the evidence on one system's model: its predictions, its residuals and its uncertainty.

        Args:
            system: its place in `logs`. By default the first that is in doubt, or else the one predicted worst.
            figure: an empty one to draw in.

        Returns:
            The Matplotlib figure.

        Example:
            >>> plants = [jl.Plant(0.3 * size, 0.4 * size) for size in (1, 2, 3)]
            >>> figure = jl.pretrain(jl.simulate_logs(plants, K0=0, steps=5000), dim=1).plot(system=0)
            >>> figure.get_suptitle()
            'logs[0]: no fault found'
        """
        from jaxlqr.pretraining.validation import drawing

        if not self.validation:
            raise ValueError("This fit has no evidence to draw, since it was made with validate=False, or with lags.")
        last = len(self.validation) - 1
        chosen = self._worst() if system is None else self.validation[_checks.integer("system", system, 0, last)]
        if figure is None:
            import matplotlib.pyplot as plt

            figure = plt.figure(figsize=drawing.SIZE, layout="constrained")
        return drawing.draw(chosen, figure)

    def _worst(self) -> Validation:
        doubted = (each for each in self.validation if each.doubt)
        return next(doubted, None) or max(self.validation, key=lambda each: each.evidence.shortfall.max())

    def _verdict(self) -> Rows:
        if not self.validation:
            return [("verdict", "not validated")]
        worst, faults = self._worst(), complaints(self.validation)
        verdict = "\n".join(map(wrapped, ["DO NOT BELIEVE THIS FIT.", *faults])) if faults else "no fault found"
        name, share = min((each.least_known_input() for each in self.validation), key=lambda known: known[1])
        if not faults and share >= UNKNOWN:
            verdict += f", but the logs say too little of what {name!r} does"
        kind = "held-out" if worst.held_out else "fitted"
        steps = f"{worst.evidence.steps} {kind} steps of logs[{self.validation.index(worst)}]"
        return [
            ("verdict", verdict),
            ("evidence", steps + ", the worst" * (len(self.validation) > 1)),
            *worst.findings(),
        ]

    def _describe(self) -> tuple[str, Rows]:
        outcome = "converged" if self.converged else "NOT converged"
        table = [f"{'dim':>3}  {'spectrum':>10}  {'held-out error':>14}"]
        for d, value in enumerate(self.spectrum[: self.basis.dim + FURTHER]):
            error = f"{self.held_out_error[d]:.6g}" if d < len(self.held_out_error) else ""
            table.append(f"{d + 1:3}  {value:10.4g}  {error:>14}{'  <- fitted' * (d + 1 == self.basis.dim)}")
        rows = [*self._verdict(), ("loss", f"{self.loss[-1]:.10g}, {outcome} after {len(self.loss) - 1} iterations")]
        rows.append(("by dimension", "\n".join(table)))
        if self.basis.weighting is not None:
            deviations = np.diag(np.linalg.inv(weight_matrix(of_outputs(self.basis)))) ** 0.5
            rows.append(("weighted by", f"noise of deviations {_row(deviations)}"))
        if self.intercepts and self.operating_points:
            more = f", and {count - 1} more" if (count := sum(map(len, self.intercepts))) > 1 else ""
            rows.append(("first log's mean [x u]", _row(self.operating_points[0][0])))
            rows.append(("its intercept", _row(self.intercepts[0][0]) + more))
        return f"Fit: dimension {self.basis.dim}, from {len(self.weights)} system{'s' * (len(self.weights) > 1)}", rows


def _row(values: np.ndarray) -> str:
    return np.array2string(values, formatter={"float_kind": "{:.3g}".format}, threshold=20)
