"""Compiles one of the CUDA sources in cpp/ to PTX, with the NVRTC that comes with JAX. It needs no GPU."""

import ctypes
import re
from pathlib import Path
from typing import Any, NamedTuple

from jaxlqr.compiling import cache
from jaxlqr.compiling.compiler import SOURCES, BuildError

# For a source and a device, why it is not used there; None if it has passed its trial. kernels/proving.py fills this.
verdicts: dict[tuple[Any, Any], str | None] = {}
_SUFFIX = ".ptx"
_OPTIONS = ("--std=c++17", "--device-as-default-execution-space")
# A driver refuses PTX of a later version than its own, and pip's NVRTC is often the newer. The kernels need nothing
# past this version, which every driver that JAX supports can read. A driver also compiles it for any later device.
_VERSION, _ARCHITECTURES = "7.8", (50, 70, 75, 80, 86, 89, 90)


class CudaSource(NamedTuple):
    """One kernel."""

    frame: str  # the name of its .cu file
    step: str  # generated text, which that includes as step.h


def faults() -> list[str]:
    """Why some CUDA kernels are not used in this process."""
    return [fault for fault in list(verdicts.values()) if fault]


def _loaded() -> tuple[Any, tuple[int, int]]:
    """NVRTC, and its version."""
    try:
        from cuda.bindings import nvrtc
        from cuda.pathfinder import load_nvidia_dynamic_lib

        major, minor = _checked(nvrtc.nvrtcVersion())
        # NVRTC 13.0 does not look in its own folder for this part of itself.
        folder = Path(load_nvidia_dynamic_lib("nvrtc").abs_path).parent
        for builtins in folder.glob(f"libnvrtc-builtins.so.{major}.{minor}"):
            ctypes.CDLL(str(builtins))
    except (ImportError, RuntimeError, OSError) as error:
        raise BuildError(f"NVRTC did not load ({error}). It comes with jaxlqr's extras cuda and cuda12") from error
    return nvrtc, (major, minor)


def ptx_of(source: CudaSource, compute_capability: str) -> str:
    """From the cache, or newly compiled into it. The capability is a device's, such as "8.6"."""
    nvrtc, version = _loaded()
    architecture = max(each for each in _ARCHITECTURES if each <= int(compute_capability.replace(".", "")))
    options = [*_OPTIONS, f"--gpu-architecture=compute_{architecture}"]
    files = {path.name: path.read_bytes() for path in sorted(SOURCES.iterdir())} | {"step.h": source.step.encode()}
    stem = f"{source.frame}-{cache.digest(repr((version, _VERSION, options, files)).encode())}"
    for _, content in cache.entries("kernels", stem, _SUFFIX):
        return content.decode()
    ptx = re.sub(r"(?m)^\.version .*$", f".version {_VERSION}", _compile(nvrtc, f"{source.frame}.cu", files, options))
    ptx = re.sub(r'\.pragma "used_bytes_mask.*', "", ptx)  # a mere hint, of a later version
    cache.keep("kernels", stem, _SUFFIX, ptx.encode())
    return ptx


def _compile(nvrtc: Any, name: str, files: dict[str, bytes], options: list[str]) -> str:
    headers = len(files), list(files.values()), [each.encode() for each in files]
    (program,) = _checked(nvrtc.nvrtcCreateProgram(files[name], b"kernel.cu", *headers))

    def fetched(size_of: Any, copy: Any) -> str:
        text = bytearray(*_checked(size_of(program)))
        _checked(copy(program, text))
        return text.rstrip(b"\0").decode(errors="replace")

    try:
        (status,) = nvrtc.nvrtcCompileProgram(program, len(options), [each.encode() for each in options])
        if status.value:
            lines = fetched(nvrtc.nvrtcGetProgramLogSize, nvrtc.nvrtcGetProgramLog).splitlines()
            raise BuildError(f"NVRTC failed ({next((line for line in lines if 'error' in line), status.name)[:200]})")
        return fetched(nvrtc.nvrtcGetPTXSize, nvrtc.nvrtcGetPTX)
    finally:
        nvrtc.nvrtcDestroyProgram(program)


def _checked(returned: tuple) -> tuple:
    """Each of NVRTC's functions gives its status first."""
    if returned[0].value:
        raise BuildError(f"NVRTC failed ({returned[0].name})")
    return returned[1:]
