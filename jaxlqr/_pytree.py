"""A base class whose instances are pytrees of their attributes."""

from typing import Any, Self

import jax


class Node:
    """Numbers, arrays and other pytrees among the attributes are traced: changing them compiles nothing.

    Strings, booleans, functions and the attributes named in `_static()` are part of the structure.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def _static(self) -> tuple[str, ...]:
        return ()

    def _traced_and_fixed(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The traced attributes, and the others."""
        traced: dict[str, Any] = {}
        fixed: dict[str, Any] = {}
        for name, value in sorted(vars(self).items()):
            is_function = callable(value) and not isinstance(value, Node)
            (fixed if name in self._static() or isinstance(value, str | bool) or is_function else traced)[name] = value
        return traced, fixed

    def _flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        traced, fixed = self._traced_and_fixed()
        return list(traced.values()), (tuple(traced), tuple(fixed.items()))

    @classmethod
    def _unflatten(cls, structure: tuple[Any, ...], children: Any) -> Self:
        node = object.__new__(cls)  # __init__ checks its arguments on the host, which tracers would fail
        vars(node).update(zip(structure[0], children, strict=True), **dict(structure[1]))
        return node
