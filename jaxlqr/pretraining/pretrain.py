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
from jaxlqr.pretraining import judging, validation
from jaxlqr.pretraining.data import Systems, check_identifiable, read_systems, reduced, residuals_of
from jaxlqr.pretraining.descent import descend, starting_point
from jaxlqr.pretraining.fit import FURTHER, Fit
from jaxlqr.pretraining.instruments import Instrumented, projected
from jaxlqr.pretraining.steps import Steps
from jaxlqr.pretraining.units import Units, is_off_centre, warn_if_uneven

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
    means, centre = rests or [steps.means() for steps in given], centre or bool(rests)
    raw, centred = reduced(given, held_out), reduced(map(Steps.less, given, means), held_out)
    parts = centred if centre else raw
    instrumented: list[Instrumented | None] = [None] * len(given)
    if by_instruments:
        check_identifiable(Systems.of(parts.whole(), np.zeros(raw.early.Y.shape[1:])), 1, given)
        measured = list(map(Steps.less, given, means)) if centre else given
        instrumented = [_instrumented(steps, len(given)) for steps in measured]
        parts = reduced((projected(a, b.gap) for a, b in zip(measured, instrumented, strict=True) if b), held_out)
    count, dx, dz = parts.early.Y.shape
    offset = _checks.matrix("offset", np.zeros((dx, dz)) if offset is None else offset, dx, dz)
    if off_centre := not centre and is_off_centre(raw.whole(), centred.whole(), sum(map(len, means))):
        warnings.warn(
            "The logs seem to be taken around an operating point other than 0, which the fit would take for dynamics. "
            "Pass centre=True, or --centre.",
            validation.FitWarning,
            stacklevel=2,
        )
    if not weighted:
        warn_if_uneven(centred.whole())
    units = Units.of_noise(parts.whole()) if weighted else Units.as_given(dx, dz)
    (early, late), known = map(units.statistics, parts), units.model(offset)
    systems = Systems.of(early.merge(late), known)
    check_identifiable(systems, dim, given)
    if dim * dz > _LARGEST:
        raise ValueError(f"dim * (dx + du) is {dim * dz}, and the limit is {_LARGEST}. Lower dim.")

    width, errors = min(dim + FURTHER, count, dx * dz), []
    with enable_x64():
        start = starting_point(systems, dim, np.random.default_rng(seed) if random else None)
        point, loss, converged = descend(systems, start, optimizer, *limits)
        early_point = point
        if late.steps.sum():
            training, testing = Systems.of(early, known), Systems.of(late, known)
            for d in range(1, width + 1):
                trial = descend(training, starting_point(training, d, None), None, 200, 1e-7)[0]
                errors.append((testing.floor + testing.excess(trial.models())) / late.steps.sum())
                early_point = trial if d == dim else early_point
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
    intercepts = [m[:, dz:] - m[:, :dz] @ (offset + change).T for m, change in zip(means, changes, strict=True)]
    validations: tuple[validation.Validation, ...] = ()
    if validate:
        models, early_models = offset + changes, offset + units.given_model(early_point.models())
        fitted = map(judging.Fitted, given, means if centre else [None] * count, models, early_models, instrumented)
        validation.warn_of(validations := judging.validate(list(fitted), held_out, off_centre, bool(rests)))
    return Fit(
        basis=with_lags(basis.weighted(units.rows.T @ units.rows if weighted else None), lags),
        weights=vec(changes) @ basis.matrix,
        loss=loss,
        converged=converged,
        spectrum=np.linalg.svd(vec(systems.estimate), compute_uv=False),
        held_out_error=np.array(errors),
        intercepts=intercepts if centre else None,
        operating_points=[m[:, :dz] for m in means] if centre else None,
        noise_covs=residuals_of(whole := (centred if centre else raw).whole(), offset + changes)
        / whole.steps[:, None, None],
        validation=validations,
    )


def _instrumented(steps: Steps, systems: int) -> Instrumented:
    if (found := Instrumented.of(steps.thinned(systems), judging.significance_for(systems))) is None:
        raise ValueError(f"{steps.source} has too few consecutive steps for a fit by instruments.")
    return found
