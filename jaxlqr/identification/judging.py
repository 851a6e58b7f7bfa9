"""The likeliest reason not to believe a state-space model. A remedy that is an option is tried first."""

import numpy as np

from jaxlqr.identification.errors import Errors
from jaxlqr.identification.logs import MANY_LOGS
from jaxlqr.identification.models import gap_between, share_apart
from jaxlqr.identification.orders import tried_orders
from jaxlqr.identification.refining import CURVATURE_STEPS, refined
from jaxlqr.identification.search import SIGNIFICANCE, SLOWEST_FILTER, ModelSearch
from jaxlqr.identification.uncertainty import UNSURE, Uncertainty
from jaxlqr.pretraining.arx import Arx, most_lags
from jaxlqr.pretraining.regression import HORIZON, MATTERS
from jaxlqr.pretraining.steps import Steps
from jaxlqr.pretraining.validation import causes
from jaxlqr.pretraining.validation.timing import delay_by, find_delays, lateness, same_row
from jaxlqr.pretraining.validation.verdict import Doubt

_BIASES_D = 0.01  # the `least` of `same_row`, if D is fitted
_LONG_DELAY = 3  # rows, from which a delay is not worth its states
_SUSPECTS = 3  # the logs with the largest errors, each of which is set beside the others


def doubt_of(
    model: np.ndarray, search: ModelSearch, raw: Steps, orders: list[int], uncertainty: Uncertainty
) -> Doubt | None:
    """The first doubt that applies, with causes before symptoms. `raw` are the steps as they were logged."""
    order = len(model) - raw.dx
    symptom = (
        _falling_short(model, search, orders)
        or _too_little_excitation(uncertainty, search)
        or _rival_orders(model, search, orders)
    )
    return (
        causes.repeated_rows(raw.thinned())
        or causes.clipped_sensors(raw)
        or causes.wrapped_angles(raw)
        or _glitches(model, search, raw)
        or (_controllers_feedthrough if search.feedthrough else _missing_feedthrough)(search, order)
        or _long_delay(search, order, orders, is_doubted=bool(symptom))
        or _disagreement(model, search)
        or _short_logs(model, search)
        or _not_from_rest(search, order)
        or symptom
    )


def _glitches(model: np.ndarray, search: ModelSearch, raw: Steps) -> Doubt | None:
    """Doubt a fit that a few outliers decide.

    A model with one lag would take a brief transient for a glitch, so the fitted one must miss some steps too.
    """
    misses = abs(Errors(model, search.signals).errors)
    is_wild = (misses.max(0) > 7 * np.quantile(misses, 0.98, axis=0) + 1e-3).any()
    return causes.wild_steps(causes.OwnFit.of(raw.less(raw.means()))) if is_wild else None


def _controllers_feedthrough(search: ModelSearch, order: int) -> Doubt | None:
    steps = search.steps.thinned()
    if not (found := same_row(steps, SIGNIFICANCE, _BIASES_D)) or found.loop != "closed":
        return None
    name, without = steps.names[steps.dx + found.delays.index(-1)], search.changed(feedthrough=False)
    if (size := gap_between(search.rough(order), without.rough(order), steps.dx)) < MATTERS:
        return None
    cause = f"{name!r} seems to answer to the outputs, so D may be the controller's. It changes the response by"
    remedy = "Leave out feedthrough, unless the loop was open or the controller acts a row late."
    return Doubt("feedback", f"{cause} {size:.0%}", remedy)


def _missing_feedthrough(search: ModelSearch, order: int) -> Doubt | None:
    steps = search.steps.thinned()
    if not (found := same_row(steps, SIGNIFICANCE)) or found.loop == "closed":
        return None
    name, other = steps.names[steps.dx + found.delays.index(-1)], search.changed(feedthrough=True)
    if not other.can_fit(order) or (ratio := _error_ratio(other, search, order)) > 0.95:
        return None
    remedy = "Pass feedthrough=True, or --feedthrough."
    if found.loop == "either":
        cause = f"the log cannot tell whether {name!r} acts on the outputs of its own row, or only answers to them"
        return Doubt("unclear", cause, f"Under feedback, add noise to it. In open loop: {remedy}")
    cause = f"{name!r} acts on the outputs of its own row, and allowing for that lowers the errors by {1 - ratio:.0%}"
    return Doubt("feedthrough", cause, remedy)


def _long_delay(search: ModelSearch, order: int, orders: list[int], is_doubted: bool) -> Doubt | None:
    """Doubt a model that spends its states on a delay of the inputs.

    A lag makes a delay look longer, so somewhat shorter ones are tried too. Under an input that is held, further states
    may stand in for a delay. That matters only if they are in doubt.
    """
    steps = search.steps
    if max(found := find_delays(steps.less(steps.means()).thinned(), SIGNIFICANCE)) < _LONG_DELAY:
        return None
    tried = []
    for delays in ([max(each - less, 0) for each in found] for less in range(3)):
        if (other := search.changed(steps=steps.with_delays(delays), from_rest=False)).can_fit(1):
            best = min(tried_orders(other), key=other.score)
            tried.append((other.score(best) / len(other.signals.part(CURVATURE_STEPS).age), best, other, delays))
    if not tried:
        return None
    _, best, other, delays = min(tried, key=lambda each: each[0])
    if best > max(order, *orders):
        return None
    if (ratio := _error_ratio(other, search, best, max(order, best))) < 0.95:
        evidence = f"order {best} has {1 - ratio:.0%} lower errors"
    elif is_doubted and ratio < 1.01 and best < order - 1:
        evidence = f"order {best} does as well as order {order}"
    else:
        return None
    cause = f"{lateness(steps, delays)}. With that, {evidence}"
    return Doubt("delay", cause, delay_by(steps, delays))


def _disagreement(model: np.ndarray, search: ModelSearch) -> Doubt | None:
    """Chow's test on ARX models: of a log against all others, or of the halves of one."""
    steps, of_pair = search.arx_steps, search.steps._replace(share_a_level=False).experiments()
    log, squares = of_pair[search.steps.pair], np.sum(Errors(model, search.signals).errors ** 2, axis=1)
    suspects = np.argsort(-np.bincount(log, squares) / np.maximum(np.bincount(log), 1))[:_SUSPECTS]
    if len(suspects) == 1:
        parts = {"the two halves of the log": np.arange(len(steps.z)) < len(steps.z) // 2}
    elif len(suspects) == 2:
        parts = {"log 1, counted from 0, and the other": of_pair[steps.pair] == 1}
    else:
        parts = {f"log {i}, counted from 0, and the others": of_pair[steps.pair] == i for i in suspects}
    size, which = max((_gap_between_parts(steps, part, search.long_arx.lags), name) for name, part in parts.items())
    if not size:
        return None
    cause = f"{which} give models whose responses differ by {size:.0%}"
    return Doubt("change", cause, "Check their units and signs. If the system changed or is nonlinear, fit each alone.")


def _gap_between_parts(steps: Steps, part: np.ndarray, lags: int) -> float:
    """How far the step responses of this part and of the rest differ; 0 unless that is beyond chance and matters."""
    parts = steps.take(part), steps.take(~part)
    if not all(len(each.z) > 5 * each.z.shape[1] and np.ptp(each.z[:, steps.dx :], axis=0).all() for each in parts):
        return 0
    lags = min(lags, *map(most_lags, parts))
    whole, *models = (Arx.of(each, lags, lags) for each in (steps, *parts))
    within = part.mean() * models[0].noise_cov + (1 - part.mean()) * models[1].noise_cov
    gained = np.linalg.slogdet(whole.noise_cov)[1] - np.linalg.slogdet(within)[1]
    if not SIGNIFICANCE.parts_differ(gained, len(part) - 2 * whole.taps[0].size, whole.taps.size):
        return 0
    size = share_apart(*(each.step_response(HORIZON) for each in models))
    return size if size > 2 * MATTERS else 0


def _short_logs(model: np.ndarray, search: ModelSearch) -> Doubt | None:
    """Doubt logs so short that their levels bias the model. A level for each half of each log doubles that bias."""
    signals, dy = search.signals.part(CURVATURE_STEPS), search.steps.dx
    if (log := signals.log) is None or search.from_rest or len(np.unique(log)) < MANY_LOGS:
        return None
    is_late = np.arange(len(log)) - np.searchsorted(log, log) > np.bincount(log)[log] / 2
    whole, halved = (
        refined(model, search.free(len(model) - dy), signals._replace(log=each), SLOWEST_FILTER, 10, 1e-4)[0]
        for each in (log, 2 * log + is_late)
    )
    if (size := gap_between(whole, halved, dy)) < MATTERS:
        return None
    cause = f"the logs are so short that a level for each biases the model's response, by about {size:.0%}"
    return Doubt("short", cause, "Log for longer at each level; or subtract known levels, and pass centre=False.")


def _not_from_rest(search: ModelSearch, order: int) -> Doubt | None:
    if not search.from_rest:
        return None
    if (ratio := _error_ratio(search.changed(centre=True, from_rest=False), search, order)) > 0.9:
        return None
    evidence = f"another start has {1 - ratio:.0%} lower errors"
    if search.steps.experiments().any():
        cause = f"the logs do not all start at rest under that input, or are not of one linear system: {evidence}"
        return Doubt("rest", cause, "Fit each alone, which tells those apart.")
    cause = f"the log does not seem to start at rest under that input: {evidence}"
    return Doubt("rest", cause, "Mend input_before, or leave it out.")


def _error_ratio(remedied: ModelSearch, search: ModelSearch, order: int, order_without: int | None = None) -> float:
    """The errors one step ahead that a remedy leaves, over those without it. By default the order is the same."""
    return float(np.exp((remedied.misfit(order) - search.misfit(order_without or order)) / search.steps.dx / 2))


def _falling_short(model: np.ndarray, search: ModelSearch, orders: list[int]) -> Doubt | None:
    if not ((run := search.free_run(model)) and run.falls_short):
        return None
    evidence, higher = run.words(search.steps.names), [each for each in orders if each > len(model) - search.steps.dx]
    if cure := next((each for each in higher if not search.falls_short(search.rough(each))), None):
        return Doubt("order", f"the order is too low: {evidence}", f"Order {cure} does as well as that.")
    tried = f" No order up to {higher[-1]} mends that." if higher else ""
    candidates = "The plant may be nonlinear or changing, or have an input that was not logged."
    if not higher or min(orders, key=search.score) > higher[-1] - 2:
        candidates = f"The order may be too low, so pass a higher one. {candidates}"
    return Doubt("pattern", f"something is missing: {evidence}", f"{candidates}{tried}")


def _too_little_excitation(uncertainty: Uncertainty, search: ModelSearch) -> Doubt | None:
    if uncertainty.sure_rows:
        return None
    names = search.steps.names[search.steps.dx :]
    share, name = uncertainty.response_errors[-1].max(), names[uncertainty.response_errors[-1].argmax()]
    size, rows = f"by {share:.0%}" if share < 10 else "altogether", len(uncertainty.response_errors)
    cause = f"the log leaves the response to a step of {name!r} open {size}, over {rows} rows"
    remedy = "Log for longer, or with more noise added to that input; or lower the order."
    return Doubt("weak", cause, remedy + " Log some rows before a step, too." * search.from_rest)


def _rival_orders(model: np.ndarray, search: ModelSearch, orders: list[int]) -> Doubt | None:
    """Doubt a model whose response differs from that of a slightly higher order.

    Standard errors take the order for granted. Under feedback a small model may only mirror the controller.
    """
    order = len(model) - search.steps.dx
    for rival in (each for each in orders if order < each <= order + 2):
        if (size := gap_between(model, search.rough(rival), search.steps.dx)) <= UNSURE:
            continue
        if search.score(rival) < search.score(order):
            cause = f"the order is too low: order {rival} explains the log better, and responds {size:.0%} differently"
            return Doubt("order", cause, "Raise the order, or leave it out.")
        cause = f"order {rival} explains the log as well, with a step response that differs by {size:.0%}"
        return Doubt("weak", cause, "Log for longer, or with more noise added to the inputs.")
    return None
