"""Tells when a program would be traced from jaxlqr's own code alone, so that it can be named without tracing it.

It never guesses. Whatever it does not know to be jaxlqr's, or plain data, makes the answer None.
"""

import dataclasses
import functools
import hashlib
import importlib
import operator
import os
import pkgutil
import sys
import sysconfig
import types
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

from jaxlqr._version import IMPORTED_AT

_HOME = Path(__file__).parent
_TRACED = ("_checks", "_compat", "_pytree", "_tracing", "kernels", "linalg", "model", "learners", "core")
_LIBRARIES = ("<", *(sysconfig.get_path(name) + os.sep for name in ("stdlib", "purelib", "platlib")))
_PLAIN = (type(None), bool, int, float, str, bytes, np.dtype, np.generic, type(...))
_CONTAINERS = (tuple, list, dict, type(None))

_first_seen: dict[str, tuple[str | None, list[object]]] = {}


class _Foreign(Exception):
    """Something is not jaxlqr's."""


def name_of(*settings: object) -> str | None:
    """Text that differs whenever these functions, pytree structures and static values, or jaxlqr's code, do."""
    modules = set(_traced_modules())
    try:
        text = repr(_describe(settings, modules))
    except _Foreign:
        return None
    digests = [_files(), *map(_unchanged, sorted(modules))]
    return None if None in digests else f"{text} {digests}"


def _describe(thing: object, modules: set[str]) -> object:
    """Describe a static value for `name_of`, and add the modules of what it meets to `modules`."""
    if type(thing) in _PLAIN or isinstance(thing, np.dtype):
        return repr(thing)
    if isinstance(thing, jax.tree_util.PyTreeDef):
        kind, static = thing.node_data() or (None, None)
        return _describe((repr(kind) if kind in _CONTAINERS else kind, static, *thing.children()), modules)
    if isinstance(thing, type | types.FunctionType):
        found = functools.reduce(lambda at, name: getattr(at, name, None), thing.__qualname__.split("."), _home(thing))
        if found is not thing:  # a closure, or a stand-in
            raise _Foreign
        modules.add(thing.__module__)
        return thing.__module__, thing.__qualname__
    if isinstance(thing, tuple | list):
        kind = None if type(thing) in _CONTAINERS else _describe(type(thing), modules)
        return kind, [_describe(part, modules) for part in thing]
    if dataclasses.is_dataclass(thing):
        return _describe((type(thing), *vars(thing).values()), modules)
    raise _Foreign


def _home(thing: type | types.FunctionType) -> object:
    return sys.modules.get(thing.__module__) if str(thing.__module__).startswith("jaxlqr.") else None


@functools.cache
def _traced_modules() -> tuple[str, ...]:
    inside = (f"{name}.{each.name}" for name in _TRACED for each in pkgutil.iter_modules([str(_HOME / name)]))
    return tuple(importlib.import_module(f"jaxlqr.{name}").__name__ for name in (*_TRACED, *inside))


@functools.cache
def _files() -> str | None:
    """A digest of the source; None if that is not at hand, or has been edited since this process imported it."""
    digest, paths = hashlib.sha256(), sorted(path for end in ("py", "h", "cpp") for path in _HOME.rglob(f"*.{end}"))
    try:
        for path in paths:
            digest.update(f"{path.relative_to(_HOME).as_posix()} {len(text := path.read_bytes())} ".encode() + text)
            if path.stat().st_ctime >= IMPORTED_AT:
                return None
    except OSError:
        return None
    return digest.hexdigest() if Path(__file__) in paths else None


def _unchanged(module: str) -> str | None:
    """A digest of the module as it is in memory, where a user may have replaced a constant or a function.

    It is None for good once that has changed, since JAX may still hold a trace of the earlier code.
    """
    held = _held(sys.modules[module], module)
    if module not in _first_seen:
        try:
            parts = repr(list(_members(sys.modules[module], module)))
            _first_seen[module] = hashlib.sha256(parts.encode()).hexdigest(), held
        except _Foreign:
            _first_seen[module] = None, held
    digest, then = _first_seen[module]
    if len(held) != len(then) or not all(map(operator.is_, held, then)):
        digest, _ = _first_seen[module] = None, held
    return digest


def _held(owner: object, module: str) -> list[object]:
    """The very objects that `_members` describes."""
    found = []
    for name, value in list(vars(owner).items()):
        if isinstance(value, type) and value.__module__ == module and value is not owner:
            found += [value, *_held(value, module)]
        elif isinstance(value, types.FunctionType):
            found += [value, value.__code__, value.__defaults__]
        elif not (name.startswith("__") or isinstance(value, types.ModuleType)):
            found.append(value)
    return found


def _members(owner: object, module: str) -> Iterator[object]:
    for name, value in list(vars(owner).items()):
        if isinstance(value, type) and value.__module__ == module and value is not owner:
            yield name, list(_members(value, module))
        elif isinstance(value, property | functools.cached_property | staticmethod | classmethod):
            yield name, _function(getattr(value, "fget", None) or getattr(value, "func", None) or value)
        elif callable(value) and name != "__annotate_func__":
            yield name, _function(value)
        elif not name.startswith("__") and (constant := _constant(value)) is not None:
            yield name, constant


def _constant(value: object) -> object:
    if isinstance(value, tuple | frozenset):
        return [_constant(part) for part in (sorted(value, key=repr) if isinstance(value, frozenset) else value)]
    if isinstance(value, types.CodeType):
        return _instructions(value)
    if isinstance(value, np.ndarray | jax.Array):
        return np.asarray(value).tolist()
    return repr(value) if isinstance(value, _PLAIN) else None


@functools.cache
def _instructions(code: types.CodeType) -> str:
    return hashlib.sha256(repr((code.co_code, code.co_names, _constant(code.co_consts))).encode()).hexdigest()


def _function(value: object) -> object:
    """Describe a function, or anything else that can be called.

    A library's counts by name, and anyone else's is foreign.
    """
    inner = value.func if isinstance(value, functools.partial) else getattr(value, "__wrapped__", None)
    within = _function(inner) if callable(inner) else None
    if isinstance(value, types.FunctionType):
        if value.__code__.co_filename.startswith(f"{_HOME}{os.sep}"):
            return _instructions(value.__code__), _constant(value.__defaults__), within
        file = "" if value.__module__ == "__main__" else value.__code__.co_filename
    else:
        kind = value if isinstance(value, type) else type(value)
        file = "" if kind.__module__ == "__main__" else getattr(sys.modules.get(kind.__module__), "__file__", "<")
    if not (file or "").startswith((*_LIBRARIES, f"{_HOME}{os.sep}")):
        raise _Foreign
    return getattr(value, "__qualname__", type(value).__name__), within
