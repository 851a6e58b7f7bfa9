"""Loops of unknown length, for devices on which asking whether to go on is dear.

On a GPU the host launches each kernel, and to decide a `while` or a `cond` it must wait until the device is idle.
A loop of known length needs no such wait.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import TypeVar

from jax import Array, lax

from jaxlqr._compat import default_device
from jaxlqr._tracing import select

T = TypeVar("T")
_ROUNDS_TOGETHER = 8  # a doubling iteration seldom takes more than twice as many

_for_cpu: contextvars.ContextVar[bool] = contextvars.ContextVar("for_cpu")


def on_cpu() -> bool:
    """Whether this is being traced for a CPU. Outside a kernel's body it is a guess, so it may only affect speed."""
    known = _for_cpu.get(None)
    return default_device().platform == "cpu" if known is None else known


@contextlib.contextmanager
def tracing_for(cpu: bool) -> Iterator[None]:
    token = _for_cpu.set(cpu)
    try:
        yield
    finally:
        _for_cpu.reset(token)


def iterate(unfinished: Callable[[T], Array], improve: Callable[[T], T], start: T, at_once: bool = False) -> T:
    """`lax.while_loop`. A GPU does several rounds for each wait, and discards those that were not needed.

    It begins `at_once` without asking, which saves a wait and compiles the rounds twice.
    """
    if on_cpu():
        return lax.while_loop(unfinished, improve, start)

    def rounds(start: T) -> T:
        return lax.fori_loop(0, _ROUNDS_TOGETHER, lambda _, now: select(unfinished(now), improve(now), now), start)

    return lax.while_loop(unfinished, rounds, rounds(start) if at_once else start)
