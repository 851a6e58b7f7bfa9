"""Tries one order after another, and suggests the least that does nearly as well as any."""

from jaxlqr.identification.search import Search

HIGHEST = 12  # that is tried unasked
_NEARLY = 0.03  # of the log of an output's squared errors
_FAR = 0.1  # likewise: an order that is so far behind a long ARX model may only lack the states for a delay


def tried_orders(search: Search) -> list[int]:
    """They end two after the best so far, unless that is far behind a long ARX model."""
    orders = [1]
    while (order := orders[-1] + 1) <= HIGHEST and search.can_fit(order):
        best = min(orders, key=search.score)
        if order > best + 2 and search.misfit(best) < search.arx_misfit + _FAR * search.steps.dx:
            break
        orders.append(order)
    return orders


def suggested_order(search: Search, orders: list[int]) -> int:
    best = min(orders, key=search.score)
    near = (each for each in orders if search.misfit(each) <= search.misfit(best) + _NEARLY * search.steps.dx)
    sound = (each for each in near if not search.falls_short(search.rough(each)))
    return min(best, next(sound, best))
