"""Shares a large batch among a CPU's cores, of which one compiled call hardly uses a second."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from jaxlqr import _machine
from jaxlqr._compat import enable_x64
from jaxlqr._tracing import is_traced
from jaxlqr.linalg.kernels import MIDDLING

T = TypeVar("T")
_WORTH_A_THREAD = 2**17  # problems times the cube of their size: some milliseconds


def on_all_cores(solver: Callable[..., T], *matrices: Array) -> T:
    """For a solver of matrices with leading batch axes. Under `jit` or on another device it is simply called."""
    first, batches = matrices[0], {a.shape[:-2] for a in matrices} - {()}
    if len(batches) != 1 or is_traced(matrices):
        return solver(*matrices)
    count, (device, *others) = math.prod(batch := batches.pop()), first.devices()
    threads = min(_machine.cores(), count, count * first.shape[-1] ** 3 // _WORTH_A_THREAD)
    if threads < 2 or others or device.platform != "cpu" or first.shape[-1] > MIDDLING:  # whose libraries use threads
        return solver(*matrices)
    flat = [np.asarray(a) if a.ndim == 2 else np.asarray(a).reshape(count, *a.shape[-2:]) for a in matrices]

    def share(rows: np.ndarray) -> T:
        with enable_x64(first.dtype == np.float64), jax.default_device(device):
            return jax.device_get(solver(*(a if a.ndim == 2 else a[rows] for a in flat)))

    rows = np.minimum(np.arange(threads * -(-count // threads)), count - 1).reshape(threads, -1)  # all of one shape
    with ThreadPoolExecutor(threads) as pool:
        parts = list(pool.map(share, rows))
    whole = jax.tree.map(lambda *a: np.concatenate(a)[:count].reshape(batch + a[0].shape[1:]), *parts)
    return jax.device_put(whole, device if first.committed else None)
