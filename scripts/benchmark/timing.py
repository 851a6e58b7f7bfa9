"""How the benchmark times a job: in turn with its rivals, and in a fresh process where it must."""

import importlib
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any, Self

import numpy as np

SECTIONS: dict[str, Callable[[], None]] = {}


def section(function: Callable[[], None]) -> Callable[[], None]:
    SECTIONS[function.__name__] = function
    return function


def report(job: str, ratio: float, beside: str, detail: str = "") -> None:
    print(f"{job:44}{ratio:7.3g} x {beside:28}{detail}", flush=True)


def clocked(job: Callable[[], object], share: float = 1) -> Callable[[], float]:
    """For `take_turns`. The job is this share of the one that is meant.

    It does not call `jaxlqr.cli.benchmark.seconds`, whose imports would count in a fresh process's peak of memory.
    """

    def timer() -> float:
        began = time.perf_counter()
        job()
        return (time.perf_counter() - began) / share

    return timer


def take_turns(*timers: Callable[[], float], rounds: int = 5) -> np.ndarray:
    """The medians of what they return, after a round in which they compile."""
    return np.median([[timer() for timer in timers] for _ in range(rounds + 1)][1:], axis=0)


class Process:
    """A fresh interpreter, started at its first job. Jobs and their results travel as JSON."""

    def __init__(self, **environment: str) -> None:
        self._environment, self._child = os.environ | environment, None
        self._environment.pop("JAX_COMPILATION_CACHE_DIR", None)

    def __call__(self, job: Callable[..., Any], *arguments: Any) -> Any:
        if self._child is None:
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            self._child = subprocess.Popen([sys.executable, "-m", __name__], text=True, env=self._environment, **pipes)
        print(json.dumps([job.__module__, job.__name__, *arguments]), file=self._child.stdin, flush=True)
        return json.loads(self._child.stdout.readline())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._child is not None:
            self._child.communicate()


def in_fresh_process(job: Callable[..., Any], *arguments: Any) -> Any:
    """For what one process cannot measure twice, such as a first call or peak memory."""
    with Process() as process:
        return process(job, *arguments)


if __name__ == "__main__":
    for request in sys.stdin:
        module, name, *arguments = json.loads(request)
        print(json.dumps(getattr(importlib.import_module(module), name)(*arguments)), flush=True)
