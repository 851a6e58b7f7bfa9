"""Finds a C++ compiler, and compiles one of the sources in cpp/ for this processor."""

import atexit
import contextlib
import importlib.util
import os
import platform
import shlex
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path
from typing import NamedTuple

from jaxlqr.compiling import cache

SOURCES = Path(__file__).parent.parent / "kernels" / "cpp"
FLAGS = (
    *("-std=c++17", "-O2", "-ftree-vectorize", "-ffp-contract=fast", "-fno-math-errno", "-fno-strict-aliasing"),
    *("-fno-exceptions", "-fno-rtti", "-fvisibility=hidden", "-Wno-psabi", "-shared", "-fPIC"),
)
# Every ARM processor has NEON, so only x86 needs to be asked what it has.
NATIVE = ("-march=native", "-mprefer-vector-width=512") if platform.machine().lower() in ("x86_64", "amd64") else ()
_PATIENCE = 600  # seconds

_running: set[subprocess.Popen[bytes]] = set()
_starting = threading.Lock()  # a fork meanwhile would hold the compiler's pipes open, and the build would wait for it


def _forget_the_parents() -> None:
    _running.clear()
    _starting.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_starting.acquire, after_in_parent=_starting.release, after_in_child=_forget_the_parents)


class BuildError(Exception):
    """A library could not be built. The message says why."""


class Variant(NamedTuple):
    """One library. cpp/numbers.h says what `dtype` and `wide` choose."""

    source: str
    dtype: str
    wide: bool
    step: str = ""  # generated text, for the source to include as step.h

    @property
    def name(self) -> str:
        layout = cache.digest(self.step.encode()) if self.step else "wide" if self.wide else "lanes"
        return f"{self.source}_{self.dtype}_{layout}"

    def arguments(self, scratch: Path) -> list[str]:
        """The compiler's. Any step is written to this folder."""
        own = [f"-DREAL={'double' if self.dtype == 'float64' else 'float'}", f"-DWIDE={int(self.wide)}"]
        if self.step:
            (scratch / "step.h").write_text(self.step, "ascii")
            own += ["-fwrapv", "-I", str(scratch)]  # elementary.h adds the bits of NaN too, and drops the result
        return [*FLAGS, *own, "-isystem", str(xla_headers()), str(SOURCES / f"{self.source}.cpp")]


def xla_headers() -> Path:
    """What `jax.ffi.include_dir` gives, without the wait for JAX to load."""
    jaxlib = importlib.util.find_spec("jaxlib")
    return Path(jaxlib.origin if jaxlib and jaxlib.origin else "").with_name("include")


def compilers() -> list[list[str]]:
    """The commands to try in turn: the one that CXX names, or else the system's and the ziglang package's."""
    is_windows = sys.platform == "win32"
    if chosen := os.environ.get("CXX", "").strip():
        try:
            return [[chosen] if shutil.which(chosen) else shlex.split(chosen, posix=not is_windows)]
        except ValueError as error:
            raise BuildError(f"CXX is {chosen!r}, which is no command ({error})") from None
    system = [[path] for path in map(shutil.which, ("c++", "g++", "clang++")) if path]
    zig = [[sys.executable, "-m", "ziglang", "cc"]] * bool(importlib.util.find_spec("ziglang"))
    return zig + system if is_windows else system + zig  # MinGW's g++ misaligns vectors on the stack: GCC bug 54412


def build(variant: Variant, output: Path, zig_cache: Path) -> None:
    complaints: list[str] = []
    environment = dict.fromkeys(("ZIG_GLOBAL_CACHE_DIR", "ZIG_LOCAL_CACHE_DIR"), str(zig_cache)) | dict(os.environ)
    for compiler in compilers():
        if not threading.main_thread().is_alive() and complaints:  # the last was ended, as the process is ending
            break
        try:
            code, said = _run([*compiler, *NATIVE, *variant.arguments(output.parent), "-o", str(output)], environment)
        except (OSError, subprocess.TimeoutExpired) as error:
            complaints.append(f"{shlex.join(compiler)} did not run ({error})")
            continue
        if code == 0 and output.is_file():
            return
        lines = said.decode(errors="replace").splitlines()
        first = next((line for line in lines if "error" in line), lines[0] if lines else "no message")
        complaints.append(f"{shlex.join(compiler)} failed ({first.strip()[:200]})")
    raise BuildError(complaints[0] if complaints else "no C++ compiler was found")


def _run(command: list[str], environment: dict[str, str]) -> tuple[int, bytes]:
    """Run a compiler in a process group of its own, or Ctrl-C would end it, which would pass for its failure."""
    quiet = subprocess.DEVNULL
    with _starting:
        process = subprocess.Popen(
            command, stdin=quiet, stdout=quiet, stderr=subprocess.PIPE, env=environment, process_group=0
        )
    with process:
        _running.add(process)
        with contextlib.suppress(OSError, AttributeError):  # Python goes first, since it has more left to do
            os.setpriority(os.PRIO_PGRP, process.pid, os.getpriority(os.PRIO_PROCESS, 0) + 5)
        try:
            said = process.communicate(timeout=_PATIENCE)[1]
        finally:
            _running.discard(process)
            _end(process)
    return process.returncode, said


def _end(process: subprocess.Popen[bytes]) -> None:
    """End a compiler, and the programs that it started."""
    if process.poll() is None:
        with contextlib.suppress(OSError):
            process.kill() if os.name == "nt" else os.killpg(process.pid, signal.SIGTERM)


@atexit.register
def _end_all() -> None:
    """A build that was started ahead of need may still be running."""
    for process in list(_running):
        _end(process)
