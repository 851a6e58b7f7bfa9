"""`pretrain`: fits a basis to the logs of related systems."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import optax
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr._compat import enable_x64
from jaxlqr.model.basis import Basis, unvec, vec
from jaxlqr.model.basis_rows import with_lags
from jaxlqr.model.statistics import Statistics
from jaxlqr.pretraining.bases.descent import Factors, descend, starting_point
from jaxlqr.pretraining.bases.fit import FURTHER, Fit
from jaxlqr.pretraining.bases.objective import Objective, check_identifiable, residuals_of, split_statistics
from jaxlqr.pretraining.bases.units import Units, is_off_centre, warn_if_uneven
from jaxlqr.pretraining.instruments import Instrumented, projected
from jaxlqr.pretraining.steps import Steps, read_systems
from jaxlqr.pretraining.validation import judging
from jaxlqr.pretraining.validation.verdict import FitWarning, Validation, warn_of

_LARGEST = 4000  # dim * (dx + du): the side of the matrix that is decomposed in each round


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
    method: str = "least-squares",
    validate: bool = True,
    lags: int | None = None,
    input_before: ArrayLike | None = None,
) -> Fit:
    """Fit one basis, and weights for each system, to the logs of related systems.

    It minimises the squared one-step prediction errors over Phi and all theta_i:

        sum_i sum_t |x[t+1] - (offset + unvec(Phi theta_i)) z[t]|^2,    z = [x; u]

    Args:
        logs: for each system, a pair of states (T + 1, dx) and inputs (T, du), or a list of such pairs, as `read_log`
            gives. A last input that has no next state is ignored.
        dim: the dimension of the basis. It cannot exceed the number of systems.
        offset: the known part of [A B]; zero by default.
        init, seed: "svd" starts from the systems' separate estimates, and "random" from `seed`.
        optimizer: any Optax optimiser; L-BFGS by default. It sees preconditioned coordinates, in which the optimum lies
            about one unit away.
        max_iterations: after which it gives up, with a warning.
        tolerance: stop once a Newton step in Phi or the weights would gain less than this share of the loss.
        held_out: the share of steps behind `held_out_error`, or 0 to skip that. The basis uses all steps.
        centre: give each log an intercept, for logs that were taken around an operating point.
        weighting: "noise" weights the errors by the inverse of the noise's covariance, which makes the fit the same in
            any units. The basis carries that weighting into every later fit.
        method: "instruments" fits by instrumental variables, which noise on the measured states does not bias.
        validate: check each system's model on its held-out steps, and warn with a `FitWarning` if it should not be
            believed.
        lags: for logs of outputs in place of states. The basis is then one of ARX models with so many lags, for an
            `OutputPlant`, and `offset` has a row for each output. Such a fit is not validated.
        input_before: for logs that start at rest, as a step test does: the input until then. That input and each log's
            first state are then its operating point, in place of `centre`.

    Returns:
        A `Fit`. Print it to read the verdict, and give its `basis` to a learner.

    Example:
        >>> plants = [jl.Plant(0.3 * size, 0.4 * size) for size in (1, 2, 3)]
        >>> fit = jl.pretrain(jl.simulate_logs(plants, K0=0, steps=5000), dim=1)
        >>> fit.basis.matrices.round(1).tolist()
        [[[0.6, 0.8]]]
    """
    dim, seed = _checks.integer("dim", dim), _checks.integer("seed", seed, 0)
    random = _checks.choice("init", init, ("svd", "random")) == "random"
    limits = _checks.integer("max_iterations", max_iterations, 0), _checks.number("tolerance", tolerance)
    _checks.optimizer(optimizer)
    centre = _checks.flag("centre", centre)
    weighted = weighting is not None and _checks.choice("weighting", weighting, ("noise", "none")) == "noise"
    by_instruments = _checks.choice("method", method, ("least-squares", "instruments")) == "instruments"
    validate, held_out = _checks.flag("validate", validate), _checks.number("held_out", held_out, high=0.5)

    given = read_systems(logs)
    rests = None if input_before is None else [steps.rest(input_before) for steps in given]
    if lags is not None:
        if rests:
            given, rests, centre = list(map(Steps.less, given, rests)), None, False
        if by_instruments:
            raise ValueError('With lags, least squares allows for the sensors\' noise. Leave out method="instruments".')
        given, validate = [steps.with_lags(_checks.integer("lags", lags)) for steps in given], False
    means = rests or [steps.means() for steps in given]
    centre = centre or bool(rests)
    raw, centred = split_statistics(given, held_out), split_statistics(map(Steps.less, given, means), held_out)
    parts = centred if centre else raw
    instrumented: list[Instrumented | None] = [None] * len(given)
    if by_instruments:
        check_identifiable(Objective.of(parts.whole(), np.zeros(raw.early.Y.shape[1:])), 1, given)
        measured = list(map(Steps.less, given, means)) if centre else given
        instrumented = [_instrumented(steps, len(given)) for steps in measured]
        parts = split_statistics(
            (projected(a, b.gap) for a, b in zip(measured, instrumented, strict=True) if b), held_out
        )

    count, dx, dz = parts.early.Y.shape
    offset = _checks.matrix("offset", np.zeros((dx, dz)) if offset is None else offset, dx, dz)
    if off_centre := not centre and is_off_centre(raw.whole(), centred.whole(), sum(map(len, means))):
        warnings.warn(
            "The logs seem to be taken around an operating point other than 0, which the fit would take for dynamics. "
            "Pass centre=True, or --centre.",
            FitWarning,
            stacklevel=2,
        )
    if not weighted:
        warn_if_uneven(centred.whole())
    units = Units.of_noise(parts.whole()) if weighted else Units.as_given(dx, dz)
    (early, late), known = map(units.statistics, parts), units.model(offset)
    objective = Objective.of(early.merge(late), known)
    check_identifiable(objective, dim, given)
    if dim * dz > _LARGEST:
        raise ValueError(f"dim * (dx + du) is {dim * dz}, and the limit is {_LARGEST}. Lower dim.")

    with enable_x64():
        start = starting_point(objective, dim, np.random.default_rng(seed) if random else None)
        point, loss, converged = descend(objective, start, optimizer, *limits)
        early_points, errors = _held_out_fits(early, late, known, min(dim + FURTHER, count, dx * dz))
    if not converged:
        warnings.warn(
            f"Pre-training did not converge in {len(loss) - 1} iterations. Raise max_iterations, or lower dim"
            f"{' or the learning rate' if optimizer else ''}.",
            stacklevel=2,
        )

    basis = Basis.from_matrices(units.given_model(_principal_directions(point.models(), dim)), offset)
    changes = units.given_model(point.models())
    intercepts = [m[:, dz:] - m[:, :dz] @ (offset + change).T for m, change in zip(means, changes, strict=True)]
    validations: tuple[Validation, ...] = ()
    if validate:
        early_point = early_points[dim - 1] if early_points else point
        models, early_models = offset + changes, offset + units.given_model(early_point.models())
        fitted = map(judging.Fitted, given, means if centre else [None] * count, models, early_models, instrumented)
        validations = judging.validate(list(fitted), held_out, off_centre, bool(rests))
        warn_of(validations)
    whole = (centred if centre else raw).whole()
    return Fit(
        basis=with_lags(basis.weighted(units.rows.T @ units.rows if weighted else None), lags),
        weights=vec(changes) @ basis.matrix,
        loss=loss,
        converged=converged,
        spectrum=np.linalg.svd(vec(objective.estimate), compute_uv=False),
        held_out_error=np.array(errors),
        intercepts=intercepts if centre else None,
        operating_points=[m[:, :dz] for m in means] if centre else None,
        noise_covs=residuals_of(whole, offset + changes) / whole.steps[:, None, None],
        validation=validations,
    )


def _instrumented(steps: Steps, systems: int) -> Instrumented:
    if (found := Instrumented.of(steps.thinned(systems), judging.significance_for(systems))) is None:
        raise ValueError(f"{steps.source} has too few consecutive steps for a fit by instruments.")
    return found


def _held_out_fits(
    early: Statistics, late: Statistics, offset: np.ndarray, largest: int
) -> tuple[list[Factors], list[float]]:
    """For each dimension up to the `largest`, a quick fit to the early steps, and its error per late step.

    There are none if no steps are held out.
    """
    if not (count := late.steps.sum()):
        return [], []
    training, testing = Objective.of(early, offset), Objective.of(late, offset)
    starts = (starting_point(training, dim, None) for dim in range(1, largest + 1))
    points = [descend(training, start, None, iterations=200, tolerance=1e-7)[0] for start in starts]
    return points, [(testing.floor + testing.excess(point.models())) / count for point in points]


def _principal_directions(models: np.ndarray, dim: int) -> np.ndarray:
    """Orthonormal matrices that span the models, the most important first. Each one's largest entry is positive."""
    directions = np.linalg.svd(vec(models), full_matrices=False)[2][:dim]
    directions *= np.sign(np.take_along_axis(directions, abs(directions).argmax(1)[:, None], 1))
    return unvec(directions, models.shape[1])
