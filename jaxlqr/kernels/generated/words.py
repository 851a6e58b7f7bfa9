"""Packs a generated kernel's arrays into words of 64 bits, and calls it on a CPU. kernels/cuda.py does so on a GPU.

Every array here has a first axis over the runs, or of length 1 if they share it.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlqr._tracing import Tree
from jaxlqr.compiling.compiler import Variant
from jaxlqr.kernels.generated.listing import Draw


class Course(NamedTuple):
    """The steps to take, and their noise."""

    key: Array
    time: Array
    stop: Array
    draws: tuple[Draw, ...]  # for each entry of e
    kind: int  # of the process noise
    longest: int = 0  # the most steps, which only a backward pass in CUDA needs to know


class Generated(NamedTuple):
    """A kernel, with the arrays that it is for."""

    frame: str  # the name of its source in cpp/, which includes the text
    text: str
    runs: int
    own: Sequence[Array]
    results: Sequence[Any]  # something shaped like each
    finish: Callable[[list[Array]], Tree]  # makes the call's result of those
    course: Course | None = None
    shared: Sequence[Array] = ()
    constants: Sequence[np.generic] = ()
    kept: int = 0  # the words of a step that a backward pass keeps

    @property
    def variant(self) -> Variant:
        return Variant(self.frame, "float64", wide=False, step=self.text)

    @property
    def width(self) -> int:
        """The words of a run's results."""
        return sum(map(_entries, self.results))

    def then(self, function: Callable[[Tree], Tree]) -> Self:
        return self._replace(finish=lambda found: function(self.finish(found)))

    def run(self, target: str) -> Tree:
        """On a CPU, where XLA knows its library under this name."""
        assert self.course
        key, time, stop, _, kind, _ = self.course
        words, call = Words(), jax.ffi.ffi_call(target, jax.ShapeDtypeStruct((self.runs, self.width), np.int64))
        given = key, time, stop, words.shared(self), words.own(self.own, self.runs)
        return words.results(self, call(*given, settings=np.array([kind], np.int64)))


class Words(NamedTuple):
    """Truth has all its bits set. A float32 is widened, unless the kernel `has_singles`."""

    has_singles: bool = False

    def shared(self, kernel: Generated) -> Array:
        """One row. It ends with a 0, since C++ has no empty array."""
        constants = np.array([[*map(self._of_constant, kernel.constants), 0]], np.int64)
        return jnp.hstack([*map(self._of, kernel.shared), constants])

    def own(self, arrays: Sequence[Array], runs: int) -> Array:
        """A row for each run."""
        return jnp.hstack([jnp.broadcast_to(self._of(a), (runs, _entries(a))) for a in arrays])

    def results(self, kernel: Generated, rows: Array) -> Tree:
        found = []
        for bits, like in zip(lax.split(rows, list(map(_entries, kernel.results)), 1), kernel.results, strict=True):
            if like.dtype.kind == "f":
                real, whole = self._types(like.dtype)
                bits = lax.bitcast_convert_type(bits.astype(whole), real)
            found.append(bits.astype(like.dtype).reshape(len(rows), *like.shape[1:]))
        return kernel.finish(found)

    def _types(self, dtype: np.dtype) -> tuple[type, type]:
        return (np.float32, np.int32) if self.has_singles and dtype == np.float32 else (np.float64, np.int64)

    def _of(self, a: Array) -> Array:
        a = a.reshape(len(a), _entries(a))
        if a.dtype.kind == "f":
            real, whole = self._types(a.dtype)
            a = lax.bitcast_convert_type(a.astype(real), whole)
        return -a.astype(np.int64) if a.dtype == bool else a.astype(np.int64)

    def _of_constant(self, value: np.generic) -> np.generic:
        real, whole = self._types(value.dtype)
        return value.astype(real).view(whole) if value.dtype.kind == "f" else value


def _entries(a: Any) -> int:
    return math.prod(a.shape[1:])
