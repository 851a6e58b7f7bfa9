"""Says what a long wait is for."""

import contextlib
import math
import sys
import threading
import time
from collections.abc import Iterator

from jaxlqr.compiling import cache

PATIENCE = 2.0  # seconds
_PAUSE = 0.5  # seconds. Waits that overlap, or that follow each other sooner, count as one


class _Waits:
    def __init__(self) -> None:
        self._lock, self._reasons = threading.Lock(), list[str]()  # of all threads
        self._began, self._ended, self._said = -math.inf, -math.inf, False

    @contextlib.contextmanager
    def __call__(self, reason: str, kept: bool = True) -> Iterator[None]:
        """Enclose a wait. If it is long, say once that "jaxlqr is" doing this, and if the cache has `kept` it."""
        with self._lock:
            if not self._reasons and time.monotonic() > self._ended + _PAUSE:
                self._began, self._said = time.monotonic(), False
            self._reasons.append(reason)
        timer = threading.Timer(self._began + PATIENCE - time.monotonic(), self._say, [kept])
        timer.daemon = True
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
            with self._lock:
                self._reasons.remove(reason)
                self._ended = time.monotonic()

    def _say(self, kept: bool) -> None:
        with self._lock:
            if self._said or not self._reasons or sys.stderr is None:
                return
            reasons, self._said = " and ".join(dict.fromkeys(self._reasons)), True
        later = "Later processes will reuse that." if cache.folder("kernels") else "It has no cache: see JAXLQR_CACHE."
        print(f"jaxlqr is {reasons}." + f" {later}" * kept, file=sys.stderr, flush=True)


waiting = _Waits()
