"""Tells jaxlqr's own code from a user's, and names a program that is all jaxlqr's without tracing it.

Whatever it does not know to be jaxlqr's, or plain data, is the user's. compiling/traces.py says how that is known.
"""

import dataclasses
import functools
import hashlib
import importlib
import os
import pkgutil
import sys
import types
from pathlib import Path

import jax
import numpy as np

from jaxlqr._pytree import Node
from jaxlqr._version import IMPORTED_AT

HOME = Path(__file__).parent.parent
PLAIN = (type(None), bool, int, float, str, bytes, np.dtype, np.generic, type(...))
_CONTAINERS = (tuple, list, dict, type(None))
_TRACED = ("kernels", "linalg", "model", "learners", "loop", "core")


class _Foreign(Exception):
    """Something is not jaxlqr's."""


def is_own(tree: object) -> bool:
    """Whether a pytree's classes, and whatever in it is not traced, are all jaxlqr's or plain data."""
    return _text_of(jax.tree.structure(tree)) is not None


def name_of(*settings: object) -> str | None:
    """Text that differs whenever these functions, pytree structures and static values, or jaxlqr's source, do."""
    text = _text_of(settings)
    return text and source_digest() and f"{text} {source_digest()} {_patches()}"


def _text_of(thing: object) -> str | None:
    try:
        return repr(_describe(thing))
    except _Foreign:
        return None


def _describe(thing: object) -> object:
    if type(thing) in PLAIN or isinstance(thing, np.dtype):
        return repr(thing)
    if isinstance(thing, jax.tree_util.PyTreeDef):
        kind, static = thing.node_data() or (None, None)
        return _describe((repr(kind) if kind in _CONTAINERS else kind, static, *thing.children()))
    if isinstance(thing, type | types.FunctionType):
        module = sys.modules.get(thing.__module__) if str(thing.__module__).startswith("jaxlqr.") else None
        found = functools.reduce(lambda at, name: getattr(at, name, None), thing.__qualname__.split("."), module)
        if found is not thing or _has_foreign_method(thing):  # the first is so for a closure, too
            raise _Foreign
        return thing.__module__, thing.__qualname__
    if isinstance(thing, tuple | list):
        return None if type(thing) in _CONTAINERS else _describe(type(thing)), [_describe(part) for part in thing]
    if dataclasses.is_dataclass(thing):
        return _describe((type(thing), *vars(thing).values()))
    raise _Foreign


def _has_foreign_method(kind: object) -> bool:
    """As after `jl.Hedged.update = mine`."""
    bases = kind.__mro__ if isinstance(kind, type) and issubclass(kind, Node) else ()
    methods = (each for base in bases for each in vars(base).values() if isinstance(each, types.FunctionType))
    return not all(method.__code__.co_filename.startswith(f"{HOME}{os.sep}") for method in methods)


@functools.cache
def source_digest() -> str | None:
    """None if the source is not at hand, or has been edited since this process imported it."""
    digest, paths = (
        hashlib.sha256(),
        sorted(path for end in ("py", "h", "cpp", "cu") for path in HOME.rglob(f"*.{end}")),
    )
    try:
        for path in paths:
            digest.update(f"{path.relative_to(HOME).as_posix()} {len(text := path.read_bytes())} ".encode() + text)
            if path.stat().st_ctime >= IMPORTED_AT:
                return None
    except OSError:
        return None
    return digest.hexdigest() if Path(__file__) in paths else None


@functools.cache
def _traced_modules() -> list[types.ModuleType]:
    found = (pkgutil.walk_packages([str(HOME / name)], f"jaxlqr.{name}.") for name in _TRACED)
    return [importlib.import_module(each.name) for modules in found for each in modules if not each.ispkg]


def _patches() -> str:
    """A digest of the modules' constants, and of where their functions come from.

    A process need not see a patch of its own. But it must not keep a patched program under a name that others ask for.
    """

    def outline(value: object) -> object:
        if isinstance(value, types.FunctionType):
            return value.__globals__.get("__name__")
        if isinstance(value, tuple | np.ndarray):
            return list(map(outline, value.ravel().tolist() if isinstance(value, np.ndarray) else value))
        return value if isinstance(value, PLAIN) else None

    members = (item for module in _traced_modules() for item in list(vars(module).items()))
    outlines = [outline(value) for name, value in members if not name.startswith("__")]
    return hashlib.sha256(repr(outlines).encode()).hexdigest()
