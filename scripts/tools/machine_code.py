"""Assembles a CUDA kernel as a driver would, and counts what is in its loop over steps. It needs no GPU."""

import re
import subprocess
import sysconfig
import tempfile
from pathlib import Path
from typing import NamedTuple

from jaxlqr.compiling import nvrtc

CAPABILITIES = "7.5", "8.0", "9.0"
_TRAFFIC = re.compile(r"\b(LD|ST|LDG|STG|LDL|STL|ATOMG?|RED)\b")  # all but the block's shared memory


class Assembled(NamedTuple):
    registers: int
    spilled: int  # bytes that a thread stores for want of registers
    stack: int  # bytes, for which the driver sets memory aside in every thread that the device can hold
    instructions: float  # for a step of a forward walk; or else 0
    traffic: float  # those of them that load or store


def _tool(name: str, *arguments: object) -> subprocess.CompletedProcess[str]:
    program = next(Path(sysconfig.get_path("purelib"), "nvidia").glob(f"*/bin/{name}"))
    done = subprocess.run([program, *map(str, arguments)], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return done


def assembled(source: nvrtc.CudaSource, capability: str) -> Assembled:
    with tempfile.TemporaryDirectory() as folder:
        ptx, cubin = Path(folder, "kernel.ptx"), Path(folder, "kernel.cubin")
        ptx.write_text(nvrtc.ptx_of(source, capability))
        said = _tool("ptxas", "-v", "-Werror", f"-arch=sm_{capability.replace('.', '')}", ptx, "-o", cubin).stderr
        loop = loop_over_steps(_tool("nvdisasm", "-c", cubin).stdout) if source.frame == "walking" else []
    words = "registers", "bytes spill stores", "bytes stack frame"
    registers, spilled, stack = (max(map(int, re.findall(rf"(\d+) {each}", said))) for each in words)
    return Assembled(registers, spilled, stack, len(loop) / 2, sum(bool(_TRAFFIC.search(each)) for each in loop) / 2)


def loop_over_steps(listing: str) -> list[str]:
    """Its instructions, which take two steps. The loop around it ends blocks of steps, and is the longest of all.

    What the loop only calls is left out: the slow paths of a division, a root, or the sine of a huge angle.
    """
    instructions, labels, loops = [], {}, []
    for label, instruction in re.findall(r"(?m)^(\.L_\w+):|^\s+/\*\w+\*/\s+(.*?);", listing):
        if label:
            labels[label] = len(instructions)
            continue
        instructions.append(instruction)
        if (jump := re.search(r"BRA.*`\((\.L_\w+)\)", instruction)) and jump[1] in labels:
            loops.append(instructions[labels[jump[1]] :])
    longest = max(map(len, loops))
    return min((loop for loop in loops if len(loop) > longest / 2), key=len)
