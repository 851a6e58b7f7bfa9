"""Runs the CUDA kernels' own sources on the CPU, with loops in place of the grid. All around them is as on a GPU."""

import contextlib
import ctypes
import functools
import subprocess
import tempfile
from pathlib import Path
from unittest import mock

import jax
import numpy as np

from jaxlqr import _compat
from jaxlqr.compiling import cache, compiler, nvrtc, programs
from jaxlqr.kernels import cuda, proving

_FLAGS = "-std=c++17", "-O1", "-ffp-contract=fast", "-shared", "-fPIC", "-Wno-unknown-pragmas"


@functools.cache
def _target(source):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "step.h").write_text(source.step)
        library, name = Path(folder, "grid.so"), f"host_grid_{cache.digest(repr(source).encode())}"
        places = "-I", folder, "-I", compiler.SOURCES, "-isystem", compiler.xla_headers()
        files = f'-DKERNEL_FILE="{source.frame}.cu"', Path(__file__).with_suffix(".cpp"), "-o", library
        subprocess.run([*compiler.compilers()[0], *_FLAGS, *places, *files, "-lstdc++"], check=True)
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(ctypes.CDLL(str(library)).grid), platform="cpu")
    return name


def launch(source, gpus, blocks, results, *arrays):
    return jax.ffi.ffi_call(_target(source), results)(*arrays, blocks=np.int64(blocks))


def _text(source, _):
    return repr(source)


def _as_for_cuda(_, context, gpus_for=cuda.gpus_for):
    return gpus_for("cuda", context)


@contextlib.contextmanager
def cuda_kernels(cache="off"):
    """Within this the default device runs the CUDA kernels: through `launch`, unless it is an NVIDIA GPU.

    It yields the verdicts of the trials that follow. A `cache` may spare them.
    """
    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.dict("os.environ", JAXLQR_KERNELS="", JAXLQR_CACHE=str(cache)))
        if not _compat.is_cuda(jax.devices()[0]):
            stack.enter_context(mock.patch.object(_compat, "is_cuda", lambda _: True))
            stack.enter_context(mock.patch.multiple(cuda, launch=launch, ptx_for=_text, gpus_for=_as_for_cuda))
        programs.release_programs()  # a process keeps to the bodies that it has lowered
        stack.callback(programs.release_programs)
        stack.enter_context(mock.patch.object(nvrtc, "verdicts", {}))
        stack.enter_context(mock.patch.object(proving, "_warned", set()))
        yield nvrtc.verdicts
