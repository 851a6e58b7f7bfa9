"""Factorisations and sorting of small arrays of scalars, written out in full. A swap is a `where` on both sides."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxlqr.kernels.generated.scalars import (
    ABSOLUTE,
    AND,
    DIVIDE,
    EQUAL,
    GREATER,
    LESS,
    MULTIPLY,
    NOT,
    OR,
    SUBTRACT,
    TRUTH,
    Code,
    Operation,
    Scalar,
    each,
)

_INDEX = np.dtype(np.int32)
_PRECEDES = LESS._replace(real="({0} < {1}) | (({0} == {0}) & ({1} != {1}))")  # NaN comes last


def _apply(code: Code, operation: Operation, *arrays: Any) -> np.ndarray:
    return each(functools.partial(code.apply, operation), *arrays)


def _less_outer(code: Code, block: np.ndarray, column: np.ndarray, row: np.ndarray) -> np.ndarray:
    return _apply(code, SUBTRACT, block, _apply(code, MULTIPLY, column[:, None], row[None]))


def _swap(code: Code, condition: Scalar, table: np.ndarray, i: int, j: int) -> None:
    table[[i, j]] = each(code.where, condition, table[[j, i]], table[[i, j]])


def lu(code: Code, matrix: np.ndarray) -> list[np.ndarray]:
    """As LAPACK's: both factors in one matrix, the row that each pivot came from, and the order of the rows."""
    rows, columns = matrix.shape
    table, pivots = np.column_stack([matrix, code.constants(np.arange(rows), _INDEX)]), []
    for k in range(min(rows, columns)):
        largest, pivot = code.apply(ABSOLUTE, table[k, k]), code.constant(k, _INDEX)
        for i in range(k + 1, rows):
            exceeds = code.apply(GREATER, size := code.apply(ABSOLUTE, table[i, k]), largest)
            largest, pivot = code.where(exceeds, size, largest), code.where(exceeds, code.constant(i, _INDEX), pivot)
        for i in range(k + 1, rows):
            _swap(code, code.apply(EQUAL, pivot, code.constant(i, _INDEX)), table, k, i)
        pivots.append(pivot)
        divisor = code.where(code.convert(table[k, k], TRUTH), table[k, k], code.constant(1, largest.dtype))
        below, rest = slice(k + 1, rows), slice(k + 1, columns)
        table[below, k] = _apply(code, DIVIDE, table[below, k], divisor)
        table[below, rest] = _less_outer(code, table[below, rest], table[below, k], table[k, rest])
    return [table[:, :-1], np.array(pivots), table[:, -1]]


def cholesky(code: Code, matrix: np.ndarray) -> list[np.ndarray]:
    """The factor is in the lower triangle. All is NaN unless the matrix is positive definite."""
    table, dtype = matrix.copy(), matrix[0, 0].dtype
    for k in range(len(table)):
        table[k, k], below = code.apply(Operation("root({})"), table[k, k]), slice(k + 1, None)
        column = table[below, k] = _apply(code, DIVIDE, table[below, k], table[k, k])
        table[below, below] = _less_outer(code, table[below, below], column, column)
    sound = code.apply(GREATER, table[-1, -1], code.constant(0, dtype))  # an earlier pivot's NaN has spread to it
    return [each(code.where, sound, table, code.constant(np.nan, dtype))]


def triangular_solve(
    code: Code,
    a: np.ndarray,
    b: np.ndarray,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    conjugate_a: bool,
) -> list[np.ndarray]:
    """By substitution. Each form is turned into a x = b with a lower triangular, and back."""
    if transpose_a == left_side:
        a, lower = a.T, not lower
    order = slice(None, None, 1 if lower else -1)
    a, x = a[order, order], (b if left_side else b.T)[order].copy()
    for k in range(len(a)):
        x[k] = x[k] if unit_diagonal else _apply(code, DIVIDE, x[k], a[k, k])
        x[k + 1 :] = _less_outer(code, x[k + 1 :], a[k + 1 :, k], x[k])
    return [x[order] if left_side else x[order].T]


def sort(code: Code, vectors: Sequence[np.ndarray], keys: int) -> list[np.ndarray]:
    """All are put in the order of the first `keys`. Only neighbours are swapped, so ties keep their order."""
    table = np.column_stack(vectors)
    for end in range(1, len(table)):
        for i in range(end, 0, -1):
            goes_first = code.constant(False, TRUTH)
            for before, after in table[i - 1 : i + 1, :keys].T[::-1]:
                not_last = code.apply(NOT, code.apply(_PRECEDES, before, after))
                goes_first = code.apply(OR, code.apply(_PRECEDES, after, before), code.apply(AND, not_last, goes_first))
            _swap(code, goes_first, table, i - 1, i)
    return list(table.T)
