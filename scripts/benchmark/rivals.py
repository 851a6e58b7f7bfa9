"""What the benchmark runs outside its own process: fresh interpreters, an earlier release, and the yardsticks."""

import functools
import inspect
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

from jaxlqr.compiling import compiler

SCRIPTS = Path(__file__).resolve().parent
YARDSTICKS = SCRIPTS.parents[2] / "shared" / "yardsticks"
EARLIER = "d1f66d3"  # version 0.3.0, which has no generated kernels
_SECTIONS = "scripts.benchmark.sections"


@functools.cache
def _scratch() -> tempfile.TemporaryDirectory:
    return tempfile.TemporaryDirectory()


class Process:
    """A fresh interpreter, started at its first job. It does those of jobs.py, or those of the benchmark itself."""

    def __init__(self, **environment: str) -> None:
        self._environment, self._child = os.environ | environment, None
        self._environment.pop("JAX_COMPILATION_CACHE_DIR", None)

    def __call__(self, job: Callable[..., Any], *arguments: Any) -> Any:
        if self._child is None:
            # By its path, or the working folder would come before a PYTHONPATH that holds an earlier release.
            script = [inspect.getfile(job)] if job.__module__ != "__main__" else ["-m", _SECTIONS, "--child"]
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            self._child = subprocess.Popen([sys.executable, *script], text=True, env=self._environment, **pipes)
        print(json.dumps([job.__name__, *arguments]), file=self._child.stdin, flush=True)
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


def sitting(command: list[object], cache: str, **more: str) -> float:
    """The seconds that a script prints last, in a fresh process with this cache folder and no other setting."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("JAX", "XLA"))}
    environment |= {"XDG_CACHE_HOME": cache, "JAXLQR_CACHE": cache, "MPLBACKEND": "Agg"} | more
    done = subprocess.run([sys.executable, *command], env=environment, capture_output=True, text=True, check=True)
    return float(done.stdout.split()[-1])


def yardstick(name: str) -> Callable[..., float] | None:
    """From its arguments to its seconds for a step; None if it is missing, or cannot be built here."""
    source, program = YARDSTICKS / f"{name}.cpp", Path(_scratch().name, name)
    try:
        command = ["g++", "-O3", *compiler.NATIVE, "-pthread", source, "-o", program]
        subprocess.run(command, check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        print(f"{source.name} is missing or does not build here, so the rows beside it are left out.")
        return None
    return lambda *arguments: 1e-9 * float(subprocess.check_output([program, *map(str, arguments)]).split()[0])


def sketch(name: str) -> Callable[[], float] | None:
    """The processor's seconds for a step of this case of fused.py; None if that is missing, or cannot be built here."""
    folder, write = Path(_scratch().name, name), f"import fused; print(fused.header(*fused.CASES[{name!r}]))"
    try:
        folder.mkdir()
        (folder / "step.h").write_bytes(subprocess.check_output([sys.executable, "-B", "-c", write], cwd=YARDSTICKS))
        command = [
            "g++",
            "-O2",
            "-march=native",
            "-I",
            folder,
            YARDSTICKS / "fused.cpp",
            "-o",
            folder / "run",
            "-lmvec",
        ]
        subprocess.run(command, check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        print("fused.py is missing or does not build here, so the rows beside it are left out.")
        return None
    return lambda: 1e-9 * float(subprocess.check_output([folder / "run", "256", "65536"]).split()[0])


@functools.cache
def earlier_release() -> str | None:
    """A folder with jaxlqr as it was at commit EARLIER; None without the repository's history."""
    folder = Path(_scratch().name, EARLIER)
    try:
        subprocess.run(["git", "archive", "-o", f"{folder}.zip", EARLIER, "jaxlqr"], cwd=SCRIPTS.parents[1], check=True)
    except (OSError, subprocess.CalledProcessError):
        print(f"Commit {EARLIER} is not at hand, so the rows beside it are left out.")
        return None
    shutil.unpack_archive(f"{folder}.zip", folder)
    return str(folder)
