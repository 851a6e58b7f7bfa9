"""Classes whose instances are pytrees of their attributes."""

import dataclasses
from typing import Any, Self, TypeVar, dataclass_transform

import jax

STAMP = "_jaxlqr_stamp"  # see compiling/stamps.py
T = TypeVar("T")


@dataclass_transform(frozen_default=True)
def record(kind: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a pytree. Unlike a named tuple, it can have subclasses with more fields."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(kind))


class Node:
    """Numbers, arrays and other pytrees among the attributes are traced: changing them compiles nothing.

    Strings, booleans, functions and the attributes named in `_static()` are part of the structure.
    """

    # A rebuilt node remembers which attributes were traced. JAX and Optax put booleans and labels in their
    # place, which would otherwise change its structure. As a slot, this is not among its `vars`.
    __slots__ = ("__dict__", "__weakref__", "_was_traced")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def _static(self) -> tuple[str, ...]:
        return ()

    def _stored_settings(self) -> dict[str, Any]:
        """What tells this from another of its class, in a store and in its repr.

        Those are its attributes. But one that a class lists in `_optional_settings` counts only if it is set, so a
        class can gain such a setting and still resume the stores of earlier releases.
        """
        optional = {name for kind in type(self).__mro__ for name in vars(kind).get("_optional_settings", ())}
        unset = {name for name, value in vars(self).items() if name in optional and (value is None or value is False)}
        return {name.lstrip("_"): value for name, value in vars(self).items() if name not in unset}

    def _traced_and_fixed(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The traced attributes, and the others."""
        traced: dict[str, Any] = {}
        fixed: dict[str, Any] = {}
        for name, value in sorted(vars(self).items()):
            is_function = callable(value) and not isinstance(value, Node)
            is_fixed = name in (STAMP, *self._static()) or isinstance(value, str | bool) or is_function
            (fixed if is_fixed and name not in getattr(self, "_was_traced", ()) else traced)[name] = value
        return traced, fixed

    def _flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        traced, fixed = self._traced_and_fixed()
        return list(traced.values()), (tuple(traced), tuple(fixed.items()))

    @classmethod
    def _unflatten(cls, structure: tuple[Any, ...], children: Any) -> Self:
        node = object.__new__(cls)  # __init__ checks its arguments, and JAX may put any object in their place
        vars(node).update(zip(structure[0], children, strict=True), **dict(structure[1]))
        object.__setattr__(node, "_was_traced", structure[0])
        return node


def attributes_of(node: Node) -> tuple[dict[str, Any], dict[str, Any]]:
    """The traced ones, and the others."""
    return node._traced_and_fixed()
