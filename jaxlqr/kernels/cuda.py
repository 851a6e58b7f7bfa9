"""Runs a generated kernel on an NVIDIA GPU, with a thread for each run. The frames are the .cu files in cpp/.

The kernel's PTX goes into the program, as a custom call that XLA itself knows. So XLA loads it on each device, and
launches it on its own stream. XLA's xla/service/gpu/kernel_call.cc defines that call.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr import _compat
from jaxlqr._tracing import Tree
from jaxlqr.compiling import libraries, nvrtc
from jaxlqr.compiling.waiting import waiting
from jaxlqr.kernels.generated.words import Generated, Words

THREADS = 64  # in a block. Four such fit on a multiprocessor, however many registers they take
CALL = "__gpu$xla.gpu.ptx"


def gpus_for(platform: str | None, context: Any) -> tuple[jax.Device, ...]:
    """This process's devices on which the program that is being lowered may run CUDA kernels."""
    if platform != "cuda" or libraries.jax_is_chosen():
        return ()
    devices = _compat.devices_of(context.module_context.axis_context)
    return tuple(each for each in devices if _compat.is_cuda(each) and each.process_index == jax.process_index())


def source_of(kernel: Generated) -> nvrtc.CudaSource:
    """The runs and the steps are arguments, so one build serves any number of them."""
    noise = f"constexpr int kKind = {kernel.course.kind};\n" if kernel.course else ""
    return nvrtc.CudaSource(kernel.frame, f"constexpr int kThreads = {THREADS};\n{noise}{kernel.text}")


def run(kernel: Generated, gpus: Sequence[jax.Device], longest: int = 0) -> Tree:
    """cpp/thread.h says how the three arrays are laid out. Any `longest` overrules the course's."""
    longest, words = longest or (kernel.course and kernel.course.longest) or 1, Words(has_singles=True)
    span = math.isqrt(longest)
    spans = -(-longest // span)
    common = jnp.concatenate([np.array([kernel.runs, span, spans], np.int64), words.shared(kernel)[0]])
    own = words.own([*(kernel.course[:3] if kernel.course else ()), *kernel.own], kernel.runs).T
    results = jax.ShapeDtypeStruct((kernel.width + (spans + span) * kernel.kept, kernel.runs), np.int64)
    with jax.named_scope(f"CUDA {kernel.frame}"):
        found = launch(source_of(kernel), gpus, -(-kernel.runs // THREADS), results, common, own)
    return words.results(kernel, found[: kernel.width].T)


def ptx_for(source: nvrtc.CudaSource, gpus: Sequence[Any]) -> str:
    with waiting("building a CUDA kernel"):
        return nvrtc.ptx_of(source, min((each.compute_capability for each in gpus), key=float))


def launch(source: nvrtc.CudaSource, gpus: Sequence[Any], blocks: int, results: Any, *arrays: Array) -> Array:
    text = ptx_for(source, gpus).replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")
    sizes = {"grid_x": blocks, "grid_y": 1, "grid_z": 1, "block_x": THREADS, "block_y": 1, "block_z": 1}
    fields = {
        "name": '"jaxlqr_run"',
        "kernel_type": '"ptx"',
        **sizes,
        "shared_mem_bytes": 0,
        "kernel_data": f'"{text}"',
    }
    config = (
        f"{{{', '.join(f'{name} = {value}' for name, value in fields.items())}}}"  # an attribute, as MLIR writes it
    )
    return jax.ffi.ffi_call(CALL, results, custom_call_api_version=1, legacy_backend_config=config)(*arrays)
