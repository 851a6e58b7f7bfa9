"""`identify`: fits a state-space model and its Kalman gain to logs of outputs and inputs."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import threadpoolctl
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr.identification.comparison import comparison_of
from jaxlqr.identification.errors import Errors, LoggedSignals, noise_of
from jaxlqr.identification.fit import StateSpaceFit
from jaxlqr.identification.judging import doubt_of
from jaxlqr.identification.logs import could_share_a_level, steps_of
from jaxlqr.identification.models import matrices_of, rescaled
from jaxlqr.identification.orders import repays_simulation, suggested_order, tried_orders
from jaxlqr.identification.search import LEEWAY, ModelSearch
from jaxlqr.identification.uncertainty import Uncertainty
from jaxlqr.pretraining.regression import whitener
from jaxlqr.pretraining.steps import Steps, motion_of
from jaxlqr.pretraining.validation.causes import idle_columns
from jaxlqr.pretraining.validation.verdict import FitWarning


def identify(
    logs: Any,
    order: int | None = None,
    feedthrough: bool = False,
    *,
    focus: str | None = None,
    centre: bool = True,
    input_before: ArrayLike | None = None,
    held_out: float = 0.2,
) -> StateSpaceFit:
    """Fit a state-space model and its Kalman gain to one system's logs of outputs and inputs.

    The logs may be in any units, and in open or closed loop. It warns with a `FitWarning` if the model should not be
    believed.

    Args:
        logs: a pair of outputs (T, dy) and inputs (T, du); or what `read_log` gives; or a list of those. The last
            output of each is not used, and needs no input.
        order: the number of states; by default the one that it suggests.
        feedthrough: whether a row's input may act on that row's output, through D.
        focus: "prediction" minimises the errors one step ahead. "simulation" minimises those of the free run, which
            suits a model that is smaller than the plant, but needs a stable plant in open loop. The default is
            the first, unless the order is too low and the second has a far better free run at hardly any cost.
        centre: give each log a level of its own, for logs that were taken around an operating point.
        input_before: for logs that start at rest, as a step test does: the input until then. That rest is then each
            log's operating point.
        held_out: the share of the steps behind the fit's `held_out`, or 0 to skip that. The model uses all steps.

    Returns:
        A `StateSpaceFit`. Print or plot it to see the evidence.

    Example:
        >>> rig = jl.OutputPlant([[0.9, 0.2], [-0.2, 0.9]], B=[0, 1], C=[1, 0], noise_cov=0.01, sensor_cov=0.01)
        >>> fit = jl.identify(jl.simulate_logs([rig], K0=0, steps=3000))
        >>> fit.order, np.sort(np.linalg.eigvals(fit.A)).round(2).tolist()
        (2, [(0.9-0.2j), (0.9+0.2j)])
    """
    if isinstance(order, np.ndarray) and order.ndim:
        raise ValueError("order must be a whole number, but is an array. A log is one pair, as in identify((y, u)).")
    order = None if order is None else _checks.integer("order", order)
    feedthrough, centre = _checks.flag("feedthrough", feedthrough), _checks.flag("centre", centre)
    focus = None if focus is None else _checks.choice("focus", focus, ("prediction", "simulation"))
    held_out, raw = _checks.number("held_out", held_out, high=0.5), steps_of(logs)
    if input_before is not None:
        means, centre = raw.rest(input_before), True
    else:
        means = np.tile(np.append(raw.z.mean(0), raw.z[:, : raw.dx].mean(0)) * centre, (len(raw.pairs), 1))
    is_step_from_zero = not centre and not np.ptp(raw.z[:, raw.dx :], axis=0).any() and raw.starts_at_zero()
    from_rest = input_before is not None or is_step_from_zero
    if idle := idle_columns([raw.less(means)], from_rest):
        raise ValueError(f"The logs cannot identify a model, since {idle[0]}. {idle[1]}")
    every, units = _of_unit_size(raw.less(means), centre)
    steps, dy, centres = every.distinct(), every.dx, means[:, : len(units)]  # centres has a row for each pair

    with threadpoolctl.threadpool_limits(1, "blas"):
        steps = steps._replace(share_a_level=centre and not from_rest and could_share_a_level(steps))
        search = ModelSearch(steps, feedthrough, centre, from_rest)
        if obstacle := search.obstacle(order or 1):
            raise ValueError(obstacle)
        orders = tried_orders(search)
        suggested = suggested_order(search, orders)
        order = order or suggested
        for_simulation = focus == "simulation" or (focus is None and repays_simulation(search, order, suggested))
        model, converged = search.best(order, for_simulation)
        uncertainty = Uncertainty.of(model, search, for_simulation)
        if doubt := doubt_of(model, search, raw, orders, uncertainty):
            message = f"The fit should not be believed. In {raw.source}, {doubt.cause}. {doubt.remedy}"
            warnings.warn(message, FitWarning, stacklevel=2)

        noise, on_late = noise_of(model, search.signals), None
        if found := _from_early_steps(search, held_out, order, for_simulation):
            from_early, late = found
            on_late = comparison_of(from_early, LoggedSignals.of(late, centre), raw.names, centres[late.pair], units)
        signals = LoggedSignals.of(every._replace(share_a_level=steps.share_a_level), centre, from_rest)
        points = Errors(model, signals, whitener(noise)).operating_points() * units + centres[every.pair]
        given = rescaled(model, units, dy)
        A, B, C, D = matrices_of(given, dy)
        gain_units = units[:dy, None] / units[dy:]
        return StateSpaceFit(
            A=A,
            B=B,
            C=C,
            D=D,
            L=given[:order, order : order + dy],
            innovation_cov=noise * np.outer(units[:dy], units[:dy]),
            operating_points=[(point[:dy], point[dy:]) for point in points[raw.first_steps()]],
            static_gain=uncertainty.static_gain * gain_units,
            static_gain_error=uncertainty.gain_error * gain_units,
            suggested_order=suggested,
            errors_by_order={each: float(np.exp(search.misfit(each) / dy / 2)) for each in sorted({*orders, order})},
            held_out=on_late,
            doubt=doubt,
            open_beyond=uncertainty.sure_rows if uncertainty.sure_rows < len(uncertainty.response_errors) else None,
            converged=converged,
            focus="simulation" if for_simulation else "prediction",
            names=raw.names,
            period=raw.log.period if raw.log else None,
            _fitted=comparison_of(model, search.signals, raw.names, centres[steps.pair], units),
            _centre=centre,
            _input_before=input_before,
        )


def _of_unit_size(steps: Steps, centre: bool) -> tuple[Steps, np.ndarray]:
    """The steps, and the units of [y; u]. An input that is one step has no spread, so its size serves."""
    units = np.where(np.ptp(steps.z, axis=0) > 0, steps.z.std(0), abs(steps.z[0]))
    units[: steps.dx] = np.maximum(LoggedSignals.of(steps, centre).spread(), 1e-8 * units[: steps.dx])
    return steps._replace(z=steps.z / units, following=steps.following / units[: steps.dx]), units


def _from_early_steps(
    search: ModelSearch, share: float, order: int, for_simulation: bool
) -> tuple[np.ndarray, Steps] | None:
    """A model fitted without the last share of the steps, and those steps. None if either part tells too little."""
    steps, cut = search.steps, search.steps.first_held_out(share)
    early, late = search.changed(steps=steps.take(np.s_[:cut])), steps.take(np.s_[cut:])
    if len(late.z) < 5 * (order + 1) or not early.can_fit(order) or not _can_be_cut(steps, cut):
        return None
    if for_simulation and not early.has_free_run(early.best(order)[0], leeway=LEEWAY):
        return None
    return early.best(order, for_simulation)[0], late


def _can_be_cut(steps: Steps, cut: int) -> bool:
    """Whether each input moves before the cut, and something does after it."""
    is_early = all(motion_of(u[:, None])[:cut].sum() > 0.1 for u in steps.z[:, steps.dx :].T)
    late = steps.z[cut:]
    return is_early and bool(np.ptp(late[:, steps.dx :], axis=0).any() or (late.std(0) > 0.2).any())
