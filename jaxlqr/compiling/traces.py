"""A digest of what some functions trace to, constants included."""

import enum
import functools
import hashlib
import os
import uuid
import weakref
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxlqr._tracing import is_traced
from jaxlqr.compiling.source import HOME, PLAIN

_WITH_RULES = ("custom_jvp_call", "custom_vjp_call")
_WITH_PYTHON = ("pure_callback", "io_callback", "buffer_callback", "custom_vmap_call")
_IDLE = ("name", "computation")  # parameters; a reduction has its computation as a jaxpr too

_read: weakref.WeakKeyDictionary[Any, tuple[bytes, list[np.ndarray], list[object], bool]] = weakref.WeakKeyDictionary()


class Trace:
    """Some traced functions. Two are equal if they compute the same.

    Custom rules for derivatives count only if that is asked for, since they take further tracing.
    """

    def __init__(self, *things: object, derivatives: bool = False) -> None:
        reader = _Reader(derivatives)
        self._text = hashlib.sha256(repr(reader.describe(things)).encode()).digest()
        self._constants, self._opaque = reader.constants, reader.opaque
        self._token, self._equals = uuid.uuid4().int, set[int]()  # the tokens of those that were found equal
        self.exact = self._digest(self._constants)
        self.is_whole = reader.is_whole  # or else it calls Python functions, which the digests do not cover

    @functools.cached_property
    def rounded(self) -> str:
        """A digest for another machine, whose round-off makes no other experiment."""
        return self._digest(map(_rounded, self._constants))

    def _digest(self, constants: Iterable[np.ndarray]) -> str:
        return hashlib.sha256(b"".join([self._text, *(each.tobytes() for each in constants)])).hexdigest()[:32]

    def __hash__(self) -> int:
        return hash(self.exact)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Trace) or self.exact != other.exact:
            return False
        if self._token == other._token or other._token in self._equals or self._token in other._equals:
            return True
        # JAX's cached jaxprs hold the user's arrays and not copies, so an edit in place spoils them for later calls.
        if self._opaque != other._opaque or any(each._digest(each._constants) != each.exact for each in (self, other)):
            return False
        self._equals.add(other._token)
        return True

    def __getstate__(self) -> dict[str, Any]:
        """What is opaque cannot be compared in another process. Where it matters, only copies are then equal."""
        return vars(self) | {"_opaque": [] if self.is_whole else [self._token], "_equals": set()}


class _Reader:
    """Describes jaxprs as nested lists and text, without the names and source lines that change no number."""

    def __init__(self, derivatives: bool) -> None:
        self.constants: list[np.ndarray] = []
        self.opaque: list[object] = []  # what no text describes, such as a Python callback
        self.is_whole, self._derivatives = True, derivatives

    def describe(self, thing: Any) -> object:
        if isinstance(thing, np.ndarray | np.generic | jax.Array | float | complex):
            return self._constant(thing)
        if isinstance(thing, (*PLAIN, enum.Enum)):
            return repr(thing)
        if isinstance(thing, tuple | list):
            return list(map(self.describe, thing))
        if isinstance(thing, jax.stages.Traced):
            return self.describe((thing.jaxpr, jax.tree.structure(thing.out_info)))
        if isinstance(thing, ClosedJaxpr):
            return self._inner(thing.jaxpr), list(map(self._constant, thing.consts))
        if isinstance(thing, Jaxpr):
            return self._inner(thing)
        if isinstance(thing, Trace):
            return self._joined(thing._text, thing._constants, thing._opaque, thing.is_whole)
        if isinstance(thing, Mapping):
            return self.describe(sorted(thing.items(), key=lambda item: str(item[0])))
        if isinstance(thing, jax.tree_util.PyTreeDef):  # of its static parts, only a dict's keys reach a result
            kind, static = thing.node_data() or (None, None)
            return repr(static) if kind is dict else kind is None, self.describe(thing.children())
        self.opaque.append(thing)
        return type(thing).__name__

    def _inner(self, jaxpr: Any) -> object:
        """One that JAX has cached comes again at each call, and is read only once. A derivative's rule may change."""
        if self._derivatives or (found := _read.get(jaxpr)) is None:
            reader = _Reader(self._derivatives)
            text = hashlib.sha256(repr(reader._jaxpr(jaxpr)).encode()).digest()
            found = text, reader.constants, reader.opaque, reader.is_whole
            if not self._derivatives:
                _read[jaxpr] = found
        return self._joined(*found)

    def _joined(self, text: bytes, constants: list[np.ndarray], opaque: list[object], is_whole: bool) -> object:
        self.constants += constants
        self.opaque += opaque
        self.is_whole &= is_whole
        return text

    def _constant(self, value: Any) -> object:
        if is_traced(value):  # by a transformation around this call, so that it means nothing to a later one
            return self.describe(object())
        is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        self.constants.append(array := np.asarray(jax.random.key_data(value) if is_key else value))
        return array.shape, _name(array.dtype)

    def _jaxpr(self, jaxpr: Any) -> object:
        numbers: dict[Any, int] = {}

        def kind_of(atom: Any) -> object:
            return getattr(atom.aval, "shape", None), _name(getattr(atom.aval, "dtype", None))

        def declared(variables: Any) -> object:
            for variable in variables:
                numbers[variable] = len(numbers)
            return list(map(kind_of, variables))

        def used(atoms: Any) -> object:
            return [(self._constant(a.val), kind_of(a)) if isinstance(a, Literal) else numbers[a] for a in atoms]

        lines = [declared(jaxpr.constvars), declared(jaxpr.invars)]
        lines += [(e.primitive.name, used(e.invars), self._parameters(e), declared(e.outvars)) for e in jaxpr.eqns]
        return lines, used(jaxpr.outvars)

    def _parameters(self, equation: JaxprEqn) -> object:
        self.is_whole &= equation.primitive.name not in _WITH_PYTHON
        if equation.primitive.name not in _WITH_RULES:
            return self.describe({name: value for name, value in equation.params.items() if name not in _IDLE})
        function = equation.params["call_jaxpr"]
        is_users = f"{HOME}{os.sep}" not in function.jaxpr.debug_info.func_src_info
        return self.describe(function), self._derivative(equation) if self._derivatives and is_users else None

    def _derivative(self, equation: JaxprEqn) -> object:
        """A custom rule is a Python function until a derivative is taken. So take one."""
        function, fixed = equation.params["call_jaxpr"].jaxpr, equation.params["num_consts"]
        alone = function.replace(eqns=[equation.replace(invars=function.invars)], outvars=equation.outvars)
        shapes = [variable.aval for variable in function.invars]

        def pulled_back(*arguments: Any) -> Any:
            function = functools.partial(jax.core.eval_jaxpr, alone, [], *arguments[:fixed])
            results, pull_back = jax.vjp(function, *arguments[fixed:])
            return pull_back(results)

        self._derivatives = False  # the rule may call the function itself
        try:
            return self.describe(jax.make_jaxpr(pulled_back)(*shapes))
        except Exception:  # it has no derivative, which matters only to one who asks for it
            return None
        finally:
            self._derivatives = True


_name = functools.cache(str)  # of a dtype, which NumPy takes some microseconds to spell


def _rounded(array: np.ndarray) -> np.ndarray:
    """The numbers to 30 bits, with 0 for tiny ones that are no more than the round-off of the largest."""
    if array.dtype != np.float64:
        return array
    size = abs(array)
    negligible = min(1e-14 * size.max(initial=0, where=size < np.inf), 1e-10)
    fraction, exponent = np.frexp(np.where(size < negligible, 0, array))
    with np.errstate(over="ignore"):
        return np.ldexp(np.round(fraction * 2**30), exponent - 30) + 0.0
