"""A user's code is known by what it traces to, and is traced anew in each call of jaxlqr.

JAX's caches and ours know a function by its identity, which an edit to a value that it reads leaves as it is. So
whatever holds a user's code gets its `Trace` as a stamp, which is part of its pytree structure and so of every key.
"""

import contextlib
import contextvars
import functools
import uuid
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from jaxlqr._compat import enable_x64
from jaxlqr._pytree import STAMP, Node, attributes_of
from jaxlqr.compiling.source import is_own
from jaxlqr.compiling.traces import Trace

T = TypeVar("T")
N = TypeVar("N", bound=Node)

_known: contextvars.ContextVar[dict[Any, Any] | None] = contextvars.ContextVar("known", default=None)


def stamped(node: N, stamp: Hashable) -> N:
    """A copy of a `Node` with this stamp, or the same one if that is None.

    Nodes within it that hold a user's code get it too, since their methods may be under a `jit` of their own.
    """

    def is_node(part: Any) -> bool:
        return isinstance(part, Node)

    def within(part: Any) -> Any:
        return stamped(part, stamp) if is_node(part) and not is_own(part) else part

    if stamp is None:
        return node
    copy = object.__new__(type(node))
    vars(copy).update(vars(node) | jax.tree.map(within, attributes_of(node)[0], is_leaf=is_node) | {STAMP: stamp})
    return copy


def stamp_of(node: object) -> Any:
    return getattr(node, STAMP, None)


def unseen(node: N) -> N:
    """A copy with a stamp that no cache holds. Without it, a user's `jit` around a method would give an old trace."""
    return stamped(node, uuid.uuid4().hex)


@contextlib.contextmanager
def _remembering(known: dict[Any, Any] | None) -> Iterator[None]:
    token = _known.set(known)
    try:
        yield
    finally:
        _known.reset(token)


@contextlib.contextmanager
def one_call() -> Iterator[None]:
    """Enclose a call of jaxlqr. The user's code cannot change meanwhile, so each piece is traced only once."""
    with _remembering({} if (known := _known.get()) is None else known):
        yield


def users_turn() -> contextlib.AbstractContextManager[None]:
    """Enclose a part of such a call in which the user's own program runs, and may change anything."""
    return _remembering(None)


def once_in_a_call(function: Callable[..., T]) -> Callable[..., T]:
    """Decorate a function that traces a `Node`. It gets shapes in place of the node's numbers, and works in float64."""

    @functools.wraps(function)
    def wrapped(node: Any, *settings: Hashable, **named: Hashable) -> T:
        leaves, structure = jax.tree.flatten(node)
        arrays = (leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves)
        key = function, structure, tuple((a.shape, a.dtype) for a in arrays), settings, tuple(named.items())
        if (known := _known.get()) is None:
            return _evaluated(*key)
        if key not in known:
            known[key] = _evaluated(*key)
        return known[key]

    return wrapped


def _evaluated(function: Callable[..., T], structure: Any, shapes: tuple, settings: tuple, named: tuple) -> T:
    with enable_x64():
        node = structure.unflatten([jax.ShapeDtypeStruct(*shape) for shape in shapes])
        return function(node, *settings, **dict(named))


def is_unchanged() -> bool:
    """Whether all that this call has traced so far still traces to the same.

    Code that gives another trace every time, as by drawing from NumPy, says nothing either way.
    """
    traces = [(key, then) for key, then in (_known.get() or {}).items() if isinstance(then, Trace)]
    with _remembering({}):
        changed = [(key, now) for key, then in traces if (now := _evaluated(*key).exact) != then.exact]
    with _remembering({}):
        return all(_evaluated(*key).exact != now for key, now in changed)
