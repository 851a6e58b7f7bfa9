"""Tries one order after another, and suggests the least that does nearly as well as any."""

import numpy as np

from jaxlqr.identification.errors import Errors
from jaxlqr.identification.models import as_free_run, gap_between
from jaxlqr.identification.search import ModelSearch
from jaxlqr.pretraining.regression import MATTERS

_HIGHEST = 12  # order that is tried unasked
_NEARLY = 0.03  # of the log of an output's squared errors
_FAR = 0.1  # of that log: an order that is so far behind a long ARX model may only lack the states for a delay
_CHEAP = 0.005  # of an output's spread: what a better free run may add to the errors one step ahead


def tried_orders(search: ModelSearch) -> list[int]:
    """The orders to try: up to two beyond the best so far, or further if that is far behind a long ARX model."""
    orders = [1]
    while (order := orders[-1] + 1) <= _HIGHEST and search.can_fit(order):
        best = min(orders, key=search.score)
        if order > best + 2 and search.misfit(best) < search.arx_misfit + _FAR * search.steps.dx:
            break
        orders.append(order)
    return orders


def suggested_order(search: ModelSearch, orders: list[int]) -> int:
    """The least order that predicts nearly as well as the best, and that responds to the inputs as it does.

    Under feedback the first does not imply the second.
    """
    best = min(orders, key=search.score)

    def will_do(order: int) -> bool:
        if search.misfit(order) > search.misfit(best) + _NEARLY * search.steps.dx:
            return False
        model = search.rough(order)
        is_alike = order >= best or gap_between(model, search.rough(best), search.steps.dx) < MATTERS
        return is_alike and not search.falls_short(model)

    return next(filter(will_do, orders), best)


def repays_simulation(search: ModelSearch, order: int, suggested: int) -> bool:
    """Whether a model that is too small should give up a little of its predictions for a far better free run.

    The suggested order must show that such a run exists, or it would be the noise that is fitted.
    """

    def errors_of(model: np.ndarray) -> np.ndarray:
        return Errors(model, search.signals).errors.std(0)

    def run_of(model: np.ndarray) -> np.ndarray:
        return errors_of(as_free_run(model, search.steps.dx))

    if order >= suggested or not search.has_free_run(plain := search.best(order)[0]):
        return False
    larger = (search.rough(each) for each in range(order + 1, suggested + 1))
    if not any(search.has_free_run(each) and (run_of(each) < run_of(plain) / 2).all() for each in larger):
        return False
    other = search.best(order, for_simulation=True)[0]
    return bool((run_of(other) < run_of(plain) / 2).all() and (errors_of(other) < errors_of(plain) + _CHEAP).all())
