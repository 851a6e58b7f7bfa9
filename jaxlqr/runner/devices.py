"""Spreads tasks over the cores and devices, with progress and a prompt stop."""

import contextlib
import functools
import itertools
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait
from typing import Any

import jax
import threadpoolctl

from jaxlqr import _machine
from jaxlqr._compat import enable_x64
from jaxlqr.compiling.libraries import free_cores

# Called with the number of runs' worth of work just done. A task's raises once the user asks to stop.
Tick = Callable[[float], None]
Task = Callable[[jax.Device, Tick], None]
CHUNKS_ON_A_GPU = 2  # at once
# A `with` block sets these for its own thread only, so they are passed on to ours.
_SETTINGS = ("disable_jit", "debug_nans", "numpy_dtype_promotion", "numpy_rank_promotion")


def workers(devices: Sequence[jax.Device] | None) -> list[jax.Device]:
    """The device of each host thread.

    One XLA call hardly uses a second core, so a CPU gets a thread for each. An accelerator gets two, so that it is
    busy while the host fetches the other chunk's results.
    """
    devices = devices or jax.local_devices()
    count = max(_machine.cores(), len(devices)) if devices[0].platform == "cpu" else CHUNKS_ON_A_GPU * len(devices)
    return list(itertools.islice(itertools.cycle(devices), count))


def side_by_side(threads: Sequence[jax.Device]) -> int:
    """The chunks that compute at once. A GPU's take turns, and half a chunk takes it as long as a whole one."""
    return len(threads) if threads[0].platform == "cpu" else len(threads) // CHUNKS_ON_A_GPU


@functools.cache
def _libraries(with_scipys: bool) -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


class _SharedCores:
    """While chunks are under way, holds BLAS to one thread, and the C++ kernels to the cores that are left.

    Each core already has a chunk, so further threads only contend: BLAS's double a large plant's time.
    """

    def __init__(self) -> None:
        self._lock, self._threads = threading.Lock(), 0
        self._limits = contextlib.ExitStack()
        self._held: threadpoolctl.ThreadpoolController | None = None

    def hold_blas(self) -> None:
        """Hold BLAS to one thread.

        SciPy's is loaded only once a program needs it, so this is called again as the work goes on.
        """
        with self._lock:
            if self._held is not (found := _libraries("scipy.linalg.cython_lapack" in sys.modules)):
                self._held = found
                self._limits.enter_context(found.limit(limits=1, user_api="blas"))

    def _add(self, threads: int) -> None:
        with self._lock:
            self._threads += threads
            free_cores.value = max(1, _machine.cores() // max(self._threads, 1))
            if not self._threads:
                self._held = None
                self._limits.close()

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        """Enclose one thread's work."""
        self._add(1)
        try:
            self.hold_blas()
            yield
        finally:
            self._add(-1)


_on_one_core = _SharedCores()


def spread(tasks: Iterable[Task], threads: Sequence[jax.Device], report: Tick) -> None:
    """Do the tasks in float64. `report` is called in this thread, and only with whole numbers."""
    remaining, lock, stop = iter(tasks), threading.Lock(), threading.Event()
    done, settings = [0.0] * len(threads), {name: getattr(jax.config, f"jax_{name}") for name in _SETTINGS}

    alone, reported = len(threads) == 1, 0

    def show() -> None:
        nonlocal reported
        report(new := round(sum(done)) - reported)
        reported += new

    def work(thread: int) -> None:
        def tick(worth: float) -> None:
            if stop.is_set():
                raise CancelledError
            _on_one_core.hold_blas()
            done[thread] += worth
            if alone:
                show()

        with _on_one_core(), enable_x64(), jax.default_device(threads[thread]), contextlib.ExitStack() as entered:
            for name, value in settings.items():
                entered.enter_context(getattr(jax, name)(value))
            while not stop.is_set():
                with lock:
                    task = next(remaining, None)
                if task is None:
                    return
                task(threads[thread], tick)

    if alone:  # handing over to a thread would take as long as a small job does
        with jax.core.eval_context():
            return work(0)
    pool = ThreadPoolExecutor(len(threads), thread_name_prefix="jaxlqr")
    try:
        pending = {pool.submit(work, thread) for thread in range(len(threads))}
        while pending:
            finished, pending = wait(pending, timeout=0.1, return_when=FIRST_EXCEPTION)
            for future in finished:
                future.result()
            show()
    finally:
        stop.set()
        pool.shutdown(wait=False)


def progress_bar(runs: int, progress: bool | None, unit: str = "runs") -> Any:
    """A tqdm bar. By default it shows only in a terminal or a notebook, and only once a second has passed."""
    shown = progress
    if progress is None:
        shown = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if shown:
        from tqdm.auto import tqdm
    else:  # tqdm.auto warns in a notebook without widgets, even about a bar that is never shown
        from tqdm import tqdm
    return tqdm(
        total=runs,
        unit=unit,
        disable=not shown,
        delay=0 if progress else 1,
        leave=bool(progress),
        miniters=0,  # redraw the clock even while nothing advances
        smoothing=0,
        bar_format="{percentage:3.0f}% of {total:,} {unit} |{bar}| {elapsed} so far, {remaining} left",
    )
