"""Finds a C++ compiler, and compiles one of the sources in cpp/ for this processor."""

import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import jax

SOURCES = Path(__file__).with_name("cpp")
FLAGS = (
    *("-std=c++17", "-O2", "-ftree-vectorize", "-ffp-contract=fast", "-fno-math-errno", "-fno-strict-aliasing"),
    *("-fno-exceptions", "-fno-rtti", "-fvisibility=hidden", "-Wno-psabi", "-shared", "-fPIC"),
)
# Every ARM processor has NEON, so only x86 needs to be asked what it has.
NATIVE = ("-march=native", "-mprefer-vector-width=512") if platform.machine().lower() in ("x86_64", "amd64") else ()
_PATIENCE = 600  # seconds


class BuildError(Exception):
    """Its text says why there is no library."""


class Variant(NamedTuple):
    """One library. cpp/numbers.h says what the last two choose."""

    source: str
    dtype: str
    wide: bool

    @property
    def name(self) -> str:
        return f"{self.source}_{self.dtype}_{'wide' if self.wide else 'lanes'}"

    def arguments(self) -> list[str]:
        macros = f"-DREAL={'double' if self.dtype == 'float64' else 'float'}", f"-DWIDE={int(self.wide)}"
        return [*FLAGS, *macros, "-isystem", jax.ffi.include_dir(), str(SOURCES / f"{self.source}.cpp")]


def compilers() -> list[list[str]]:
    """The commands to try in turn: the one that CXX names, or else the system's and then the ziglang package's."""
    if chosen := os.environ.get("CXX", "").strip():
        return [[chosen] if shutil.which(chosen) else shlex.split(chosen, posix=os.name != "nt")]
    found = [[path] for path in map(shutil.which, ("c++", "g++", "clang++")) if path]
    return found + [[sys.executable, "-m", "ziglang", "cc"]] * bool(importlib.util.find_spec("ziglang"))


def build(variant: Variant, output: Path, zig_cache: Path) -> None:
    complaints = []
    environment = dict.fromkeys(("ZIG_GLOBAL_CACHE_DIR", "ZIG_LOCAL_CACHE_DIR"), str(zig_cache)) | dict(os.environ)
    for compiler in compilers():
        try:
            done = subprocess.run(
                [*compiler, *NATIVE, *variant.arguments(), "-o", str(output)],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                env=environment,
                timeout=_PATIENCE,
                start_new_session=True,  # or Ctrl-C would end the compiler, which would pass for its failure
            )
        except (OSError, subprocess.TimeoutExpired) as error:
            complaints.append(f"{shlex.join(compiler)} did not run ({error})")
            continue
        if done.returncode == 0 and output.is_file():
            return
        lines = done.stderr.decode(errors="replace").splitlines()
        first = next((line for line in lines if "error" in line), lines[0] if lines else "no message")
        complaints.append(f"{shlex.join(compiler)} failed ({first.strip()[:200]})")
    raise BuildError(complaints[0] if complaints else "no C++ compiler was found")
