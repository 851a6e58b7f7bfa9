"""Names the attribute that a user's code needed as a plain number, where JAX would only speak of tracers."""

import copy
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxlqr._pytree import Node, attributes_of
from jaxlqr._tracing import is_traced

N = TypeVar("N", bound=Node)
T = TypeVar("T")


def hinting_at_static(node: N, call: Callable[[N], T]) -> T:
    """call(node), for a learner or a trigger. If that fails, it is tried with plain numbers in the attributes."""
    try:
        return call(node)
    except (TypeError, IndexError) as error:
        traced = attributes_of(node)[0]
        numbers = {name for name, value in traced.items() if is_traced(value) and _is_numbers(value)}
        with_all = _outcome(node, call, numbers)
        if not (names := [name for name in sorted(numbers) if _outcome(node, call, numbers - {name}) != with_all]):
            raise
        raise ValueError(
            f"{type(node).__name__} uses {' and '.join(f'self.{name}' for name in names)} where JAX needs a "
            "plain number, as in a shape, a range or an `if`. But numbers among the attributes are traced. Add "
            f"`static = {(*getattr(node, 'static', ()), *names)!r}` to the class."
        ) from error


def _is_numbers(value: Any) -> bool:
    """One, or a tuple or list of them."""
    return not isinstance(value, Node) and all(leaf.ndim == 0 for leaf in jax.tree.leaves(value))


def _outcome(node: N, call: Callable[[N], Any], plain: set[str]) -> str:
    """How the call ends if these attributes hold some plain number."""
    trial = copy.copy(node)
    for name in plain:
        object.__setattr__(trial, name, jax.tree.map(lambda a: 0.5 if a.dtype.kind == "f" else 2, vars(node)[name]))
    try:
        call(trial)
    except Exception as error:
        return str(error).partition("\n")[0] if "trace" in str(error).lower() else ""
    return ""
