"""The likeliest reason not to believe a state-space model. A remedy is tried before it is named."""

import numpy as np

from jaxlqr.identification.errors import Errors
from jaxlqr.identification.orders import gap_between, tried_orders
from jaxlqr.identification.refining import CURVED_ON
from jaxlqr.identification.search import SIGNIFICANCE, Search
from jaxlqr.identification.sureness import UNSURE, Sureness
from jaxlqr.pretraining import causes
from jaxlqr.pretraining.arx import Arx, most_lags
from jaxlqr.pretraining.causes import Doubt
from jaxlqr.pretraining.delays import find_delays, with_delays
from jaxlqr.pretraining.regression import HORIZON, MATTERS
from jaxlqr.pretraining.remedies import delay_by, lateness
from jaxlqr.pretraining.same_row import same_row
from jaxlqr.pretraining.steps import Steps

_BIASES_D = 0.01  # the `least` of same_row.py, if D is fitted
_LONG_DELAY = 3  # rows, from which a delay is not worth its states
_MOST_PARTS = 8


def _glitches(model: np.ndarray, search: Search, raw: Steps) -> Doubt | None:
    """A model with one lag would take a brief transient for a glitch, so the fitted one must miss some steps too."""
    misses = abs(Errors(model, search.signals).errors)
    is_wild = (misses.max(0) > 7 * np.quantile(misses, 0.98, axis=0) + 1e-3).any()
    return causes.wild_steps(causes.OwnFit.of(raw.less(raw.means()))) if is_wild else None


def doubt_of(model: np.ndarray, search: Search, raw: Steps, orders: list[int], sureness: Sureness) -> Doubt | None:
    """`raw` are the steps as they were logged."""
    return (
        causes.repeated_rows(raw.thinned())
        or causes.clipped_sensors(raw)
        or causes.wrapped_angles(raw)
        or _glitches(model, search, raw)
        or _feedthrough(search, len(model) - raw.dx)
        or _long_delay(search, len(model) - raw.dx)
        or _disagreement(search)
        or _not_from_rest(search, len(model) - raw.dx)
        or _falling_short(model, search, orders)
        or _too_little_excitation(sureness, raw.names[raw.dx :])
        or _rival_orders(model, search, orders)
    )


def _feedthrough(search: Search, order: int) -> Doubt | None:
    """One that is missing; or one that is fitted, and may be the controller's."""
    steps = search.steps.thinned()
    found = same_row(steps, SIGNIFICANCE, _BIASES_D) if search.feedthrough else same_row(steps, SIGNIFICANCE)
    if not found or search.feedthrough != (found.loop == "closed"):
        return None
    name = steps.names[steps.dx + found.delays.index(-1)]
    if not (other := Search(search.steps, not search.feedthrough, search.centre, search.from_rest)).can_fit(order):
        return None
    if search.feedthrough:
        if (size := gap_between(search.rough(order), other.rough(order), steps.dx)) < MATTERS:
            return None
        cause = f"{name!r} seems to answer to the outputs, so D may be the controller's. It changes the response by"
        remedy = "Leave out feedthrough, unless the loop was open or the controller acts a row late."
        return Doubt("feedback", f"{cause} {size:.0%}", remedy)
    if (ratio := _error_ratio(other, order, search, order)) > 0.95:
        return None
    remedy = "Pass feedthrough=True, or --feedthrough."
    if found.loop == "either":
        cause = f"the log cannot tell whether {name!r} acts on the outputs of its own row, or only answers to them"
        return Doubt("unclear", cause, f"Under feedback, add noise to it. In open loop: {remedy}")
    cause = f"{name!r} acts on the outputs of its own row, and allowing for that lowers the errors by {1 - ratio:.0%}"
    return Doubt("feedthrough", cause, remedy)


def _long_delay(search: Search, order: int) -> Doubt | None:
    """A lag makes a delay look longer, so somewhat shorter ones are tried too."""
    steps = search.steps
    if max(found := find_delays(steps.less(steps.means()).thinned(), SIGNIFICANCE)) < _LONG_DELAY:
        return None
    tried = []
    for delays in ([max(each - less, 0) for each in found] for less in range(3)):
        if (other := Search(with_delays(steps, delays), search.feedthrough, search.centre, False)).can_fit(1):
            best = min(tried_orders(other), key=other.score)
            tried.append((other.score(best) / len(other.signals.part(CURVED_ON).age), best, other, delays))
    if not tried:
        return None
    _, best, other, delays = min(tried, key=lambda each: each[0])
    if best > order or (ratio := _error_ratio(other, best, search, order)) > 0.95:
        return None
    cause = f"{lateness(steps, delays)}. With that, order {best} has {1 - ratio:.0%} lower errors"
    return Doubt("delay", cause, delay_by(steps, delays))


def _disagreement(search: Search) -> Doubt | None:
    """Chow's test on ARX models: of each log against all others, or of the halves of one."""
    steps = search.regression
    log, rows = steps.experiments()[steps.pair], np.arange(len(steps.z))
    parts = {"the two halves of the log": rows < len(rows) // 2}
    if 1 < len(logs := np.unique(log)) <= _MOST_PARTS:
        parts = {
            f"log {i}, counted from 0, and the other{'s' * (len(logs) > 2)}": log == i for i in logs[len(logs) == 2 :]
        }
    found = [
        (size, name) for name, part in parts.items() if (size := _gap_between_parts(steps, part, search.long_arx.lags))
    ]
    if not found:
        return None
    cause = f"{max(found)[1]} give models whose responses differ by {max(found)[0]:.0%}"
    return Doubt("change", cause, "Check their units and signs. If the system changed or is nonlinear, fit each alone.")


def _gap_between_parts(steps: Steps, part: np.ndarray, lags: int) -> float:
    """Between the step responses of this part and of the rest, if that is beyond chance and matters; or else 0."""
    parts = steps.take(part), steps.take(~part)
    if not all(np.ptp(each.z[:, steps.dx :], axis=0).all() for each in parts):
        return 0
    lags = min(lags, *map(most_lags, parts))
    whole, *models = (Arx.of(each, lags, lags) for each in (steps, *parts))
    within = part.mean() * models[0].noise_cov + (1 - part.mean()) * models[1].noise_cov
    gained = np.linalg.slogdet(whole.noise_cov)[1] - np.linalg.slogdet(within)[1]
    if gained < 0.1 or not SIGNIFICANCE.exceeds_chance(
        (len(part) - 2 * whole.taps[0].size) * gained / 2, whole.taps.size
    ):
        return 0
    first, second = (each.step_response(HORIZON) for each in models)
    size = np.linalg.norm(first - second) / max(np.linalg.norm(first), np.linalg.norm(second))
    return float(size) if size > 2 * MATTERS else 0


def _not_from_rest(search: Search, order: int) -> Doubt | None:
    if not search.from_rest:
        return None
    if (ratio := _error_ratio(Search(search.steps, search.feedthrough, True, False), order, search, order)) > 0.9:
        return None
    cause = f"the log does not seem to start at rest under that input: another start has {1 - ratio:.0%} lower errors"
    return Doubt("rest", cause, "Mend input_before, or leave it out.")


def _error_ratio(other: Search, its_order: int, search: Search, order: int) -> float:
    """The errors one step ahead that a remedy leaves, over those without it."""
    return float(np.exp((other.misfit(its_order) - search.misfit(order)) / search.steps.dx / 2))


def _falling_short(model: np.ndarray, search: Search, orders: list[int]) -> Doubt | None:
    if not ((run := search.free_run(model)) and run.falls_short):
        return None
    evidence, higher = run.words(search.steps.names), [each for each in orders if each > len(model) - search.steps.dx]
    if cure := next((each for each in higher if not search.falls_short(search.rough(each))), None):
        return Doubt("order", f"the order is too low: {evidence}", f"Order {cure} does as well as that.")
    tried = f" No order up to {higher[-1]} mends that." if higher else ""
    candidates = "The plant may be nonlinear or changing, or have an input that was not logged."
    return Doubt("pattern", f"something is missing: {evidence}", f"{candidates}{tried}")


def _too_little_excitation(sureness: Sureness, names: tuple[str, ...]) -> Doubt | None:
    if sureness.sure_rows:
        return None
    share, name = sureness.response_errors[-1].max(), names[sureness.response_errors[-1].argmax()]
    size, rows = f"by {share:.0%}" if share < 10 else "altogether", len(sureness.response_errors)
    cause = f"the log leaves the response to a step of {name!r} open {size}, over {rows} rows"
    return Doubt("weak", cause, "Log for longer, or with more noise added to that input; or lower the order.")


def _rival_orders(model: np.ndarray, search: Search, orders: list[int]) -> Doubt | None:
    """Standard errors take the order for granted. Under feedback a small model may only mirror the controller."""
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
