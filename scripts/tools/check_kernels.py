"""Checks of the C++ kernels.

python -m scripts.tools.check_kernels CHECK ...

strict       the format, and every variant compiled with warnings as errors; `dev.py test` runs this
sanitizers   the kernels' tests under GCC's address and undefined-behaviour sanitizers
clang, zig   those tests with the kernels built by clang++, or by the ziglang package
widths       those tests with vectors of 16 and of 64 bytes, which any x86 processor can imitate
cross        every variant compiled by ziglang for ARM on Linux and macOS and for Windows, and by g++ for AVX-512
"""

import itertools
import os
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr import enable_x64
from jaxlqr.compiling import compiler
from jaxlqr.compiling.compiler import Variant
from jaxlqr.kernels.generated import loops
from jaxlqr.kernels.generated.listing import Draw

ROOT = Path(__file__).resolve().parents[2]
ZIG = [sys.executable, "-m", "ziglang", "cc"]
TESTS = "tests/test_kernels.py", "tests/test_generator.py", "tests/test_cuda_kernels.py"
HAND_WRITTEN = sorted(path.stem for path in compiler.SOURCES.glob("*.cpp") if not path.stem.startswith("walking"))


def variants() -> list[Variant]:
    """Of each source. The frames of the walk get a small step."""

    def step(fixed: Array, x: Array, e: Array) -> tuple[Array, Array]:
        return fixed * jnp.sin(x) + jnp.tanh(e[0]), x < 2

    one, course = np.ones(1), loops.Course(*[np.zeros(1)] * 3, (Draw(0),), 0)
    with enable_x64():
        frames = loops.forward(step, one, one, course), loops.backward(step, one, one, course, {0: one}, (0, 1))
    every = itertools.starmap(Variant, itertools.product(HAND_WRITTEN, ("float64", "float32"), (False, True)))
    used = [each for each in every if (each.source, each.dtype) != ("reversing", "float32")]
    used = [each for each in used if not (each.source == "history" and each.wide)]
    return used + [frame.variant for frame in frames]


def compile_all(command: Sequence[str]) -> None:
    def one(variant: Variant) -> None:
        with tempfile.TemporaryDirectory() as folder:
            strict = [*command, "-Wall", "-Wextra", "-Werror", *variant.arguments(Path(folder))]
            subprocess.run([*strict, "-o", str(Path(folder, variant.name))], check=True)

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(one, variants()))


def test_with(command: Sequence[str], **environment: str) -> None:
    """If this compiler fails, so do the tests."""
    environment |= {"CXX": shlex.join(command), "JAXLQR_KERNELS": ""}
    tests = [sys.executable, "-m", "pytest", "-q", "-n", "2", *TESTS]
    subprocess.run(tests, cwd=ROOT, env=os.environ | environment, check=True)


def strict() -> None:
    formatter = Path(sys.executable).with_name("clang-format")
    sources = *compiler.SOURCES.iterdir(), *(ROOT / "scripts/benchmark/cpp").iterdir(), ROOT / "tests/host_grid.cpp"
    subprocess.run([formatter, "--dry-run", "--Werror", *sources], check=True)
    compile_all([*compiler.compilers()[0], *compiler.NATIVE])


def sanitizers() -> None:
    runtimes = [subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip() for name in _RUNTIMES]
    command = ["g++", "-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    test_with(command, LD_PRELOAD=" ".join(runtimes), ASAN_OPTIONS="detect_leaks=0")  # Python frees nothing at exit


def widths() -> None:
    for flag in ("-mno-avx", "-D__AVX512F__=1"):
        test_with(["g++", flag])


def cross() -> None:
    for target in ("aarch64-linux-gnu", "aarch64-macos", "x86_64-windows-gnu"):
        compile_all([*ZIG, "-target", target])
    compile_all(["g++", "-march=x86-64-v4", "-mprefer-vector-width=512"])


_RUNTIMES = ("libasan.so", "libstdc++.so")  # the first must find the second's exceptions when it starts
CHECKS = {check.__name__: check for check in (strict, sanitizers, widths, cross)}
CHECKS |= {"clang": lambda: test_with(["clang++"]), "zig": lambda: test_with(ZIG)}

if __name__ == "__main__":
    if not sys.argv[1:] or set(sys.argv[1:]) - set(CHECKS):
        sys.exit(__doc__)
    for name in sys.argv[1:]:
        CHECKS[name]()
        print(f"{name}: passed", flush=True)
