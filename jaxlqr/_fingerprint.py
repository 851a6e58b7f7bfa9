"""A digest of the users' own code in a learner, which tells an edited learner from the one that ran before.

It covers the bytecode of methods and of functions held as attributes, and what they refer to: other functions
and classes of the user's, globals, closures and defaults. Comments, docstrings and line numbers do not count.
Libraries, jaxlqr among them, count by name only. Bytecode differs between minor versions of Python.
"""

import dis
import enum
import functools
import hashlib
import os
import sys
import sysconfig
import types
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxlqr._pytree import Node, attributes_of
from jaxlqr._tracing import is_traced

_LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) + os.sep for name in ("stdlib", "purelib", "platlib"))
_JUMPS = {*dis.hasjrel, *dis.hasjabs}
_IDLE = {"NOP", "EXTENDED_ARG", "PUSH_NULL"}
_MADE_AT_RUN_TIME = 1 << 9  # among the flags of a type
_DERIVED = ("_solved", "_linearised", "_fingerprint")  # attributes that only remember what follows from the others
_GROWING = {"append", "extend", "add"}  # code that calls these keeps a log, whose contents are no setting


def fingerprint(node: Node) -> str | None:
    """A digest of the user's own code in a learner or a plant; None if it holds none.

    Its traced numbers do not count.
    """
    reader = _Reader(type(node).__module__)
    parts = reader.structure(node)
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32] if reader.found_code else None


def stamped(node: Any) -> Any:
    """A copy whose structure changes with its code, so that JAX's caches do not answer with an old program."""
    return with_stamp(node, fingerprint(node))


def with_stamp(node: Any, digest: str | None) -> Any:
    if digest is None:
        return node
    copy = object.__new__(type(node))
    vars(copy).update(vars(node), _fingerprint=digest)
    return copy


@functools.lru_cache(maxsize=1024)
def _read(code: types.CodeType) -> tuple[str, frozenset[str], frozenset[str]]:
    """A function's instructions as text, the names that it uses, and those that it assigns outside itself."""
    steps = list(dis.get_instructions(code))
    offsets = [step.offset for step in steps if step.opname not in _IDLE]
    lines, names, assigned = [], set(code.co_names), set[str]()
    for step in steps:
        argument = np.searchsorted(offsets, step.argval).item() if step.opcode in _JUMPS else step.argval
        if isinstance(argument, types.CodeType):
            argument, inner_names, inner_assigned = _read(argument)
            names, assigned = names | inner_names, assigned | inner_assigned
        elif isinstance(argument, frozenset):
            argument = sorted(map(repr, argument))
        if step.opname == "STORE_GLOBAL" or (step.opname == "STORE_DEREF" and argument in code.co_freevars):
            assigned.add(argument)
        if step.opname not in _IDLE:  # how a method is loaded depends on whether the same cell imported its module
            lines.append((step.opname.replace("LOAD_METHOD", "LOAD_ATTR"), argument))
    return repr((code.co_varnames[: code.co_argcount], lines)), frozenset(names), frozenset(assigned)


class _Reader:
    def __init__(self, home: str) -> None:
        self.found_code = False
        self._home = home.partition(".")[0]  # the learner's own package is the user's, even if it is installed
        self._seen: dict[int, Any] = {}

    def _is_users(self, module: str | None) -> bool:
        package = (module or "__main__").partition(".")[0]
        file = getattr(sys.modules.get(module or ""), "__file__", None)
        if package == "jaxlqr" or (file is None and package in sys.stdlib_module_names):
            return False
        return package in (self._home, "__main__") or not (file or "").startswith(_LIBRARY_FOLDERS)

    def structure(self, tree: Any) -> Any:
        """The classes of a pytree, and whatever in it is not traced."""
        if isinstance(tree, Node):
            traced, fixed = attributes_of(tree)
            fixed.pop("_fingerprint", None)
            return self.value(type(tree)), self.value(fixed), [self.structure(part) for part in traced.values()]
        if jax.tree_util.all_leaves([tree]):
            return None
        parts = jax.tree.leaves(tree, is_leaf=lambda part: part is not tree)
        return self.value(getattr(tree, "func", type(tree))), [self.structure(part) for part in parts]

    def value(self, thing: Any, names: frozenset[str] = frozenset()) -> Any:
        """Describe an object as nested lists and text. `names` are those that the referring code uses."""
        if thing is None or isinstance(thing, str | bytes | int | enum.Enum | range):
            return repr(thing)
        if isinstance(thing, float | complex | np.ndarray | np.generic | jax.Array):
            return _numbers(thing)
        if isinstance(thing, types.ModuleType):
            used = sorted(names & vars(thing).keys()) if self._is_users(thing.__name__) else []
            return thing.__name__, [self.value(vars(thing)[name], names - {name}) for name in used]
        if isinstance(thing, tuple | frozenset):
            parts = sorted(thing, key=repr) if isinstance(thing, frozenset) else thing
            return self.value(type(thing)), [self.value(part) for part in parts]
        if id(thing) in self._seen:
            return getattr(thing, "__name__", "again") if isinstance(thing, type | types.FunctionType) else "again"
        self._seen[id(thing)] = thing
        if isinstance(thing, list | set):
            return None if names & _GROWING else self.value(frozenset(thing) if isinstance(thing, set) else (*thing,))
        if isinstance(thing, Mapping):
            return [(self.value(key), self.value(part)) for key, part in thing.items()]
        return self._class(thing) if isinstance(thing, type) else self._object(thing)

    def _class(self, kind: type) -> Any:
        parts = []
        for base in kind.__mro__:
            made_by_exec = base.__module__ == "builtins" and bool(base.__flags__ & _MADE_AT_RUN_TIME)
            users = made_by_exec or self._is_users(base.__module__)
            self.found_code |= users
            for name, member in sorted(vars(base).items()):
                # A library's class may have had a method replaced, as in `jl.Hedged.update = mine`.
                mine = isinstance(member, types.FunctionType) and self._is_users(member.__module__)
                special = name.startswith(("__", "_abc_"))
                if (mine and name not in ("__repr__", "__str__", "__annotate_func__")) or (users and not special):
                    parts.append((name, self.value(member)))
        return kind.__name__, parts

    def _object(self, thing: Any) -> Any:
        if isinstance(thing, types.FunctionType) and self._is_users(thing.__module__):
            return self._function(thing)
        holders = {
            functools.partial: ("func", "args", "keywords"),
            types.MethodType: ("__func__", "__self__"),
            property: ("fget",),
            functools.cached_property: ("func",),
        }
        for kind, held in holders.items():
            if isinstance(thing, kind):
                return [self.value(getattr(thing, name)) for name in held]
        attributes = getattr(thing, "__dict__", {})
        if "__wrapped__" in attributes or isinstance(thing, staticmethod | classmethod):
            return self.value(thing.__wrapped__)
        if isinstance(thing, Node | types.SimpleNamespace) or self._is_users(type(thing).__module__):
            own = {name: part for name, part in attributes.items() if name not in _DERIVED}
            return self.value(type(thing)), self.value(own)
        return getattr(thing, "__name__", type(thing).__name__)

    def _function(self, function: types.FunctionType) -> Any:
        self.found_code = True
        text, names, assigned = _read(function.__code__)
        referred = {name: function.__globals__[name] for name in sorted(names & function.__globals__.keys())}
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            if cell != types.CellType():  # it is empty until its variable is assigned
                referred[name] = cell.cell_contents
        outside = [(name, self.value(part, names)) for name, part in referred.items() if name not in assigned]
        return text, outside, self.value(function.__defaults__), self.value(function.__kwdefaults__)


def _numbers(given: Any) -> Any:
    """A digest of an array to nine digits, since another machine's round-off makes no other learner."""
    if is_traced(given) or not isinstance(getattr(given, "dtype", np.dtype(float)), np.dtype):
        return "traced" if is_traced(given) else _numbers(jax.random.key_data(given))
    array = np.asarray(given)
    if array.dtype.kind == "f":
        fraction, exponent = np.frexp(array.astype(float))
        with np.errstate(over="ignore"):
            array = np.ldexp(np.round(fraction * 2**30), exponent - 30) + 0.0
    return array.shape, "objects" if array.dtype.hasobject else hashlib.sha256(array.tobytes()).hexdigest()
