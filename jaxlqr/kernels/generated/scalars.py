"""The numbers of one step, each as an operation on earlier ones. Nothing is computed twice, or if it is known."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

MOST_OPERATIONS = 6000  # in one step. So many take two or three seconds to build
_MOST_TRIED = 8 * MOST_OPERATIONS  # many are never used, and so do not count
_TYPES = {np.dtype(name) for name in "bool float64 float32 int64 int32 int16 int8 uint32 uint16 uint8".split()}  # noqa: SIM905
TRUTH, WHOLE, REAL = np.dtype(bool), np.dtype(np.int64), np.dtype(np.float64)


class NotGenerated(Exception):
    """A loop takes its JAX body. The message says why, in words that can follow "since"."""


def check_size(operations: int, most: int = _MOST_TRIED) -> None:
    if operations > most:
        raise NotGenerated(f"a step takes over {MOST_OPERATIONS} operations")


def check_type(dtype: Any) -> None:
    if not isinstance(dtype, np.dtype) or dtype not in _TYPES:
        raise NotGenerated(f"a step has numbers of the type {dtype}, which the generator lacks")


class Scalar:
    """One number of a run. Its slot has 64 bits, whatever its `dtype`."""

    __slots__ = ("dtype", "form", "operands", "order", "value")

    def __init__(self, order: int, dtype: np.dtype, form: str, operands: tuple["Scalar", ...], value: Any) -> None:
        self.order, self.dtype = order, dtype
        self.form, self.operands = form, operands  # C++ with a {} for each operand; empty for an input or a constant
        self.value = value  # if it is known


class Operation(NamedTuple):
    """The C++ for real, whole and truth-valued operands, where there is any."""

    real: str | None = None
    whole: str | None = None
    truth: str | None = None
    fold: Callable[..., Any] | None = None  # the same in NumPy
    neutral: int | None = None  # a last operand that changes nothing
    commutes: bool = False
    compares: bool = False


_WRAPPING = "Whole(Unsigned({{}}) {} Unsigned({{}}))".format  # whole numbers wrap around, as in XLA
ADD = Operation("{} + {}", _WRAPPING("+"), "{} | {}", np.add, neutral=0, commutes=True)
SUBTRACT = Operation("{} - {}", _WRAPPING("-"), None, np.subtract, neutral=0)
MULTIPLY = Operation("{} * {}", _WRAPPING("*"), "{} & {}", np.multiply, neutral=1, commutes=True)
DIVIDE = Operation("{} / {}", "quotient({}, {})", neutral=1)
LARGER = Operation("larger({}, {})", "larger({}, {})", "{} | {}", np.maximum)
SMALLER = Operation("smaller({}, {})", "smaller({}, {})", "{} & {}", np.minimum)
ABSOLUTE = Operation("absolute({})", "larger({0}, Whole(-Unsigned({0})))")
NOT = Operation(None, "~{}", "!{}", np.invert)
AND = Operation(None, "{} & {}", "{} & {}", np.bitwise_and)
OR = Operation(None, "{} | {}", "{} | {}", np.bitwise_or, neutral=0, commutes=True)
_OF_TRUTHS = {"==": "!({} ^ {})", "!=": "{} ^ {}"}  # comparisons, with False below True
_OF_TRUTHS |= {"<": "{1} & !{0}", "<=": "{1} | !{0}", ">": "{0} & !{1}", ">=": "{0} | !{1}"}


def comparison(sign: str, fold: Callable[..., Any] | None = None) -> Operation:
    return Operation(f"{{}} {sign} {{}}", f"{{}} {sign} {{}}", _OF_TRUTHS[sign], fold, compares=True)


EQUAL, LESS, GREATER = comparison("==", np.equal), comparison("<", np.less), comparison(">", np.greater)


class Code:
    """Makes the scalars of one kernel."""

    def __init__(self) -> None:
        self._made: dict[object, Scalar] = {}

    def _scalar(self, key: object, dtype: np.dtype, form: str = "", operands: tuple = (), value: Any = None) -> Scalar:
        if key not in self._made:
            check_size(len(self._made))
            self._made[key] = Scalar(len(self._made), dtype, form, operands, value)
        return self._made[key]

    def unknowns(self, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        check_type(dtype)
        if math.prod(shape) > _MOST_TRIED:
            raise NotGenerated(f"a step reads an array of over {_MOST_TRIED} numbers, such as a recording")
        return np.array([self._scalar(object(), dtype) for _ in np.ndindex(shape)], object).reshape(shape)

    def constant(self, value: Any, dtype: np.dtype) -> Scalar:
        value = dtype.type(value)
        return self._scalar((dtype, value.tobytes()), dtype, value=value)

    def constants(self, values: Any, dtype: np.dtype) -> np.ndarray:
        check_type(dtype)
        check_size((values := np.asarray(values)).size)
        return np.array([self.constant(value, dtype) for value in values.flat], object).reshape(values.shape)

    def call(self, form: str, dtype: np.dtype, *operands: Scalar) -> Scalar:
        return self._scalar((form, dtype, operands), dtype, form, operands)

    def apply(self, operation: Operation, *operands: Scalar) -> Scalar:
        """A product with 0 is kept, since the other factor may be NaN."""
        given = operands[0].dtype
        dtype = TRUTH if operation.compares else given
        form = {"f": operation.real, "b": operation.truth}.get(given.kind, operation.whole)
        if form is None:
            raise NotGenerated(f"a step has an operation on {given} that the generator lacks")
        if operation.fold and all(each.value is not None for each in operands):
            with np.errstate(all="ignore"):
                return self.constant(operation.fold(*(each.value for each in operands)), dtype)
        if operation.commutes:
            operands = tuple(sorted(operands, key=lambda each: (each.value == operation.neutral, each.order)))
        if operation.neutral is not None and operands[-1].value == operation.neutral:
            return operands[0]
        return self.call(_narrowed(form, dtype), dtype, *operands)

    def where(self, condition: Scalar, chosen: Scalar, other: Scalar) -> Scalar:
        if condition.value is not None or chosen is other:
            return chosen if condition.value else other
        return self.call("where({}, {}, {})", chosen.dtype, condition, chosen, other)

    def convert(self, a: Scalar, dtype: np.dtype) -> Scalar:
        """As in XLA, a real number that is too large becomes the largest whole one, and NaN becomes 0."""
        kinds = a.dtype.kind + dtype.kind
        if a.dtype == dtype:
            return a
        if a.value is not None and kinds not in ("fi", "fu"):
            with np.errstate(all="ignore"):
                return self.constant(a.value.astype(dtype), dtype)
        if a.dtype == TRUTH:
            return self.where(a, self.constant(1, dtype), self.constant(0, dtype))
        if dtype == TRUTH:
            return self.call("{} != 0", dtype, a)
        if kinds in ("fi", "fu"):
            return self.call(f"to_whole<{dtype}_t>({{}})", dtype, a)
        return self.call(_narrowed("to_number({})" if dtype.kind == "f" else "{}", dtype), dtype, a)


def _narrowed(form: str, dtype: np.dtype) -> str:
    if dtype in (TRUTH, WHOLE, REAL):
        return form
    return f"single({form})" if dtype.kind == "f" else f"wrapped<{dtype}_t>({form})"


def each(function: Callable[..., Scalar], *arrays: Any) -> np.ndarray:
    """Apply a function of scalars to arrays of them, with broadcasting."""
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)
