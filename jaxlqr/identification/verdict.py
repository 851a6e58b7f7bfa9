"""How sure a state-space model is, and the likeliest reason not to believe it."""

from typing import NamedTuple, Self

import numpy as np

from jaxlqr.identification.errors import Errors, as_free_run
from jaxlqr.identification.refining import CURVED_ON, noise_of, principal
from jaxlqr.identification.search import SIGNIFICANCE, Search
from jaxlqr.linalg import host
from jaxlqr.model.history import through
from jaxlqr.pretraining import causes
from jaxlqr.pretraining.causes import Doubt
from jaxlqr.pretraining.regression import HORIZON, horizon_of, whitener
from jaxlqr.pretraining.same_row import same_row
from jaxlqr.pretraining.steps import Steps

_UNSURE = 0.3  # the standard error of a step response, as a share of it, that makes a model useless
_BIASES_D = 0.01  # the `least` of same_row.py, if D is fitted
_UNSEEN = 1e-13  # a curvature that is round-off


class Sureness(NamedTuple):
    """Standard errors, from the curvature of the likelihood. They are in the units of the search."""

    static_gain: np.ndarray  # (dy, du), NaN unless the model settles within the log
    gain_error: np.ndarray
    response_error: np.ndarray  # for each input, as a share of its step response
    horizon: int  # of that response

    @classmethod
    def of(cls, model: np.ndarray, search: Search) -> Self:
        signals, dy, n = search.signals, search.steps.dx, len(model) - search.steps.dx
        curvature = Errors(model, signals.part(CURVED_ON), whitener(noise_of(model, signals))).curvature()
        values, directions = principal(curvature, search.free(n))
        deviations = directions / np.sqrt((values + _UNSEEN) * len(signals.age))
        A = as_free_run(model, dy)[:n, :n]
        settles = host.spectral_radius(A) < 1 - 1 / len(signals.age)
        horizon = horizon_of(
            A, HORIZON if host.spectral_radius(A) > 1 - 4 / len(signals.age) else len(signals.age) // 4
        )

        def responses(model: np.ndarray) -> np.ndarray:
            """To a step of each input, and last the static gain."""
            run = as_free_run(model, dy)
            A, B, C, D = run[:n, :n], run[:n, n + dy :], run[n:, :n], run[n:, n + dy :]
            static = C @ np.linalg.solve(np.eye(n) - A, B) if settles else np.nan * D
            return D + np.concatenate([np.cumsum(through(C, A, horizon) @ B, axis=0), static[None]])

        # A complex step gives each derivative without round-off, so a change of the states' basis shows as none.
        slopes = [responses(model + 1e-30j * each.reshape(model.shape)).imag * 1e30 for each in deviations.T]
        found, variances = responses(model), np.sum(np.square(slopes), axis=0)
        sizes = np.sum(found[:-1] ** 2, axis=(0, 1))
        shares = np.sqrt(variances[:-1].sum((0, 1)) / np.maximum(sizes, 0.1 * sizes.max() + 1e-300))
        return cls(found[-1], np.sqrt(variances[-1]) + 0 * found[-1], shares, horizon)


def doubt_of(model: np.ndarray, search: Search, raw: Steps, orders: list[int], sureness: Sureness) -> Doubt | None:
    """`raw` are the steps as they were logged."""
    return (
        causes.repeated_rows(raw.thinned())
        or causes.wrapped_angles(raw)
        or causes.wild_steps(causes.OwnFit.of(raw.less(raw.means())))
        or _feedthrough(search, len(model) - raw.dx)
        or _falling_short(model, search, orders)
        or _too_little_excitation(sureness, raw.names[raw.dx :])
    )


def _feedthrough(search: Search, order: int) -> Doubt | None:
    steps = search.steps.thinned()
    if not (
        found := (same_row(steps, SIGNIFICANCE, _BIASES_D) if search.feedthrough else same_row(steps, SIGNIFICANCE))
    ):
        return None
    name = steps.names[steps.dx + found.delays.index(-1)]
    if search.feedthrough and found.loop == "closed":
        cause = (
            f"{name!r} answers to the outputs, so D may be the controller's answer within a row, and not the plant's"
        )
        return Doubt("feedback", cause, "Leave out feedthrough, unless the controller acts a row late.")
    if search.feedthrough or found.loop == "closed":
        return None
    other = Search(search.steps, True, search.centre, search.from_rest)
    if not other.can_fit(order) or (ratio := np.exp((other.misfit(order) - search.misfit(order)) / 2)) > 0.95:
        return None
    remedy = "Pass feedthrough=True, or --feedthrough."
    if found.loop == "either":
        cause = f"the log cannot tell whether {name!r} acts on the outputs of its own row, or only answers to them"
        return Doubt("unclear", cause, f"Under feedback, add noise to it. In open loop: {remedy}")
    cause = f"{name!r} acts on the outputs of its own row, and allowing for that lowers the errors by {1 - ratio:.0%}"
    return Doubt("feedthrough", cause, remedy)


def _falling_short(model: np.ndarray, search: Search, orders: list[int]) -> Doubt | None:
    if not ((run := search.free_run(model)) and run.falls_short):
        return None
    evidence, higher = run.words(search.steps.names), [each for each in orders if each > len(model) - search.steps.dx]
    if cure := next((each for each in higher if not search.falls_short(search.rough(each))), None):
        return Doubt("order", f"the order is too low: {evidence}", f"Order {cure} does as well as that.")
    tried = f" No order up to {higher[-1]} mends that." if higher else ""
    candidates = "The plant may be nonlinear or changing, or have a long delay, for which read_log has delay=."
    return Doubt("pattern", f"something is missing: {evidence}", f"{candidates}{tried}")


def _too_little_excitation(sureness: Sureness, names: tuple[str, ...]) -> Doubt | None:
    if (share := sureness.response_error.max()) < _UNSURE:
        return None
    name, size = names[sureness.response_error.argmax()], f"by {share:.0%}" if share < 10 else "altogether"
    cause = f"the log leaves the response to a step of {name!r} open {size}, over {sureness.horizon} rows"
    return Doubt("weak", cause, "Log for longer, or with more noise added to that input; or lower the order.")
