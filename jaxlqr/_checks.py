"""Checks of users' arguments. Each names the argument and the cause in a ValueError.

A traced argument has only its shape checked. If its value is wrong it becomes NaN, which gives its run a status.
"""

import difflib
import math
import numbers
import operator
from collections.abc import Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxlqr import _machine
from jaxlqr._tracing import is_traced

_BYTES_EACH = 128  # of a listed time or seed, with what is derived from it
T = TypeVar("T")
_NEGLIGIBLE = 2**20  # bytes
_MATRICES = 24  # of a plant's size, that solving its Riccati equation holds at once


def array(name: str, value: Any) -> Any:
    """A finite, read-only float64 copy; or a JAX array of floats, if any entry is traced."""
    fits_in_memory(name, 24 * (value.size if isinstance(value, np.ndarray) else length(value)), "Pass less.")
    try:
        traced = not isinstance(value, np.ndarray | dict) and is_traced(value)
        if np.ma.is_masked(value):
            raise ValueError("some entries are masked")
        given = jnp.asarray(value) if traced else np.asarray(value)
        if (kind := getattr(given.dtype, "kind", "key")) not in "biuf":
            kinds = {"c": "complex numbers", "U": "text"}
            raise ValueError(f"it holds {kinds.get(kind, type(value).__name__)}")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers: {error}.") from None
    if traced:
        return given.astype(float)
    result = np.array(given, dtype=np.float64, order="C")
    if not np.isfinite(result).all():
        where = tuple(int(i) for i in np.argwhere(~np.isfinite(result))[0])
        raise ValueError(f"{name} must be finite, but holds NaN or infinity{f' at {where}' if where else ''}.")
    return frozen(result)


def nan_unless(valid: Any, value: Any) -> Any:
    return jnp.where(valid, value, jnp.nan)


def concrete(name: str, value: Any) -> None:
    if is_traced(value):
        raise ValueError(f"{name} cannot be traced. Pass plain numbers, or mark the argument as static in jax.jit.")


def frozen(a: Any) -> Any:
    if isinstance(a, np.ndarray):
        a.setflags(write=False)
    return a


def matrix(name: str, value: Any, rows: int | None = None, columns: int | None = None) -> np.ndarray:
    """A matrix; a vector is read as a column if that has the right number of rows, else as a row."""
    a = array(name, value)
    shape = a.shape
    if a.ndim < 2:
        a = a.reshape(-1, 1) if a.size == rows else a.reshape(1, -1)
    if a.ndim != 2 or not a.size or rows not in (None, len(a)) or columns not in (None, a.shape[1]):
        wanted = ", ".join("any" if n is None else str(n) for n in (rows, columns))
        raise ValueError(f"{name} must be a matrix of shape ({wanted}), but has shape {shape}.")
    return a


def vector(name: str, value: Any, size: int) -> np.ndarray:
    """A flat vector, from a row or a column too."""
    a = array(name, value)
    if a.size != size or a.squeeze().ndim > 1:
        raise ValueError(f"{name} must be a vector of {size} entries, but has shape {a.shape}.")
    return a.ravel()


def square(name: str, value: Any) -> np.ndarray:
    a = matrix(name, value)
    if len(a) != a.shape[1]:
        raise ValueError(f"{name} must be a square matrix, but has shape {np.shape(value)}.")
    return a


def semidefinite(name: str, value: Any, size: int) -> np.ndarray:
    """A symmetric positive semidefinite matrix. None is the identity, and a scalar a multiple of it."""
    a = array(name, 1.0 if value is None else value)
    if a.shape == (size,) and size > 1:
        raise ValueError(f"{name} must be a matrix or a scalar, but is a vector. For a diagonal, pass np.diag({name}).")
    a = a * np.eye(size, dtype=a.dtype) if a.ndim == 0 else matrix(name, a, size, size)
    slack = max(1e-10, 100 * float(np.finfo(a.dtype).eps)) * abs(a).max()
    if is_traced(a):
        # As in a cost, only the symmetric part counts: a derivative may move each entry on its own.
        a = (a + a.T) / 2
        return nan_unless(jnp.linalg.eigvalsh(jax.lax.stop_gradient(a))[0] >= -slack, a)
    if abs(a - a.T).max() > slack:
        raise ValueError(f"{name} must be symmetric. If it is meant to be, pass ({name} + {name}.T) / 2.")
    if (lowest := np.linalg.eigvalsh(a)[0]) < -slack:
        raise ValueError(f"{name} must be positive semidefinite, but has the eigenvalue {lowest:.3g}.")
    return frozen((a + a.T) / 2)


def integer(name: str, value: Any, low: int = 1, high: float = math.inf) -> int:
    concrete(name, value)
    if getattr(value, "shape", None) == () and hasattr(value.dtype, "kind"):  # a JAX key's dtype has none
        value = value.item()
    whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or not low <= value <= high:
        span = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
        raise ValueError(f"{name} must be a whole number {span}, but is {value!r}.")
    return int(value)


def whole_numbers(name: str, values: Any, low: int, high: int) -> np.ndarray:
    concrete(name, values)
    fits_in_memory(f"{(count := length(values)):,} {name}", _BYTES_EACH * count, "Use fewer.")
    a = np.asarray(values)
    if a.dtype.kind == "f" and (a == np.round(a)).all() and (abs(a) <= 2**53).all():
        a = a.astype(np.int64)
    if a.ndim != 1 or a.dtype.kind not in "iu" or (a.size and (a.min() < low or a.max() > high)):
        raise ValueError(f"{name} must be a list of whole numbers from {low} to {high}.")
    return a.astype(np.int64)


def number(name: str, value: Any, positive: bool = False, high: float | None = None) -> Any:
    """A real number that is not negative; finite, unless `high` is infinity."""
    traced = isinstance(value, jax.core.Tracer)
    if np.ndim(value) == 0 and (value if traced else np.asarray(value)).dtype.kind in "iuf":
        real = value.astype(float) if traced else float(value)
        valid = (real > 0 if positive else real >= 0) & (real < math.inf if high is None else real <= high)
        if traced:
            return nan_unless(valid, real)
        if valid:
            return real
    limit = "" if high in (None, math.inf) else f" and at most {high:g}"
    raise ValueError(f"{name} must be a number {'above' if positive else 'of at least'} 0{limit}, but is {value!r}.")


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be true or false, but is {value!r}.")
    return bool(value)


def unsaid(default: T) -> T:
    """A default that reads as this value, but which `is` tells from the same value when a user passes it."""
    return type("Unsaid", (type(default),), {})(default)


def suggestion(word: object, options: Iterable[str]) -> str:
    """The nearest valid name as a sentence, or all of them if none is near."""
    names = {option.lower(): option for option in options}
    near = difflib.get_close_matches(str(word).lower(), names, n=1, cutoff=0.5)
    return f"Did you mean {names[near[0]]!r}?" if near else f"Choose from {', '.join(names.values())}."


def choice(name: str, value: Any, options: Iterable[str]) -> str:
    options = list(options)
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} cannot be {value!r}. {suggestion(value, options)}")
    return value


def with_changes(arguments: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """A constructor's arguments, with those that a user's call of `replace` names."""
    for name in changes:
        choice("The argument to replace", name, arguments)
    return arguments | changes


def model(value: Any) -> np.ndarray:
    """A matrix [A B], which must have more columns than rows."""
    a = matrix("model", value)
    if a.shape[1] <= len(a):
        raise ValueError(f"model must be [A B], of shape (dx, dx + du), but has shape {a.shape}.")
    return a


def optimizer(value: Any) -> None:
    if value is not None and not (hasattr(value, "init") and hasattr(value, "update")):
        raise ValueError("optimizer must be an Optax optimiser, such as optax.adam(0.01).")


def instance(name: str, value: Any, kind: type) -> None:
    if not isinstance(value, kind):
        raise ValueError(f"{name} must be a jaxlqr.{kind.__name__}, but is of type {type(value).__name__}.")


def fits_in_memory(what: str, size: float, remedy: str) -> None:
    """Refuse anything that would take more than half of the memory that this process may use."""
    if size > _NEGLIGIBLE and size > (limit := _machine.memory() / 2):
        raise ValueError(
            f"{what} would take {min(size, 1e30) / 1e9:,.1f} GB, and the limit is half of the memory that this "
            f"process may use ({limit / 1e9:.1f} GB). {remedy}"
        )


def length(values: Any) -> int:
    """The number of values, found without listing them; 0 if that cannot be known."""
    if isinstance(values, range):  # whose len may overflow
        return (values[-1] - values[0]) // values.step + 1 if values else 0
    return operator.length_hint(values) if getattr(values, "ndim", 1) else 0


def model_fits(dx: int, du: int) -> None:
    fits_in_memory(f"Working with a model of {dx:,} states", _MATRICES * 8 * (dx + du) ** 2, "Reduce the model.")
