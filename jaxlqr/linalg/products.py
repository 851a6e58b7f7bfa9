"""Products of small matrices, for code that is written for one run and mapped over many."""

import functools
from typing import Any

from jaxlqr.linalg.kernels import SMALL


def times(*matrices: Any) -> Any:
    """a @ b @ ... Under `vmap`, `@` calls a CPU's library once for each run, which takes ten times as long."""
    return functools.reduce(_times, matrices)


def _times(a: Any, b: Any) -> Any:
    return (a[:, :, None] * b[None]).sum(1) if max(*a.shape, *b.shape) <= SMALL else a @ b
