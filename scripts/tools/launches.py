"""Counts, in the text of a program that XLA has compiled for a GPU, what the host must launch and wait for.

A loop of known length counts as often as it runs. Any other counts once, with one wait; and so does a `cond`, by its
longest branch. Within a loop over steps a `cond` is a rare fallback, and counts by its shortest. A copy or a library's
call counts as a kernel, though a library may launch several.
"""

import functools
import re
from collections.abc import Callable
from typing import NamedTuple

_KERNELS = {"fusion", "custom-call", "copy", "sort", "dynamic-update-slice", "scatter", "triangular-solve", "cholesky"}
_CALLS = {"call", "async-start", "fusion-start"}
# jaxlib's gpu/solver_kernels_ffi.cc goes through a batch one matrix at a time in these, beyond so many rows.
_FOR_EACH_RUN = {"orgqr": 0, "syevd": 32, "gesvd": 32, "sytrd": 0, "geev": 0, "geqp3": 0}
_INSTRUCTION = re.compile(r"^\s*(?:ROOT )?%[\w.\-]+ = (.*?) ([a-z][a-z\-]*)\((.*)$", re.M)


class Count(NamedTuple):
    kernels: float = 0
    waits: float = 0

    def times(self, factor: float) -> "Count":
        return Count(self.kernels * factor, self.waits * factor)


class Program:
    def __init__(self, text: str) -> None:
        found = re.findall(r"^(ENTRY )?%([\w.\-]+) \([^\n]*\{\n(.*?)^\}", text, re.S | re.M)
        self._bodies = {name: _INSTRUCTION.findall(body) for _, name, body in found}
        self._entry = next(name for is_entry, name, _ in found if is_entry)
        self._instructions = [each for body in self._bodies.values() for each in body]
        self._of_body = functools.cache(self._of_body)

    def whole(self) -> Count:
        return self._of_body(self._entry, max)

    def for_a_step(self, kind: str = "steps") -> Count | None:
        """In the longest of the loops that jaxlqr has named so, as in "32 watched steps"; None if there is none."""
        loops = [
            (int(named[1]), self._of_instruction(operation, rest, min))
            for _, operation, rest in self._instructions
            if operation == "while" and (named := re.search(rf'op_name="[^"]*?(\d+) {kind}\)*/while"', rest))
        ]
        return max(loops)[1].times(1 / max(loops)[0]) if loops else None

    def cuda_kernels(self, frame: str) -> int:
        """The places at which it launches one of jaxlqr's own kernels in this frame."""
        return sum(f"CUDA {frame}/" in rest for _, operation, rest in self._instructions if operation == "custom-call")

    def calls_for_each_run(self) -> set[str]:
        """The library's routines that are called on one matrix of a batch at a time."""
        found = set()
        for result, _, rest in self._instructions:
            if (target := re.search(r'custom_call_target="cusolver_(\w+?)_ffi', rest)) and target[1] in _FOR_EACH_RUN:
                *batch, rows, _ = map(int, re.search(r"\[([\d,]+)\]", result)[1].split(","))
                if rows > _FOR_EACH_RUN[target[1]] and any(size > 1 for size in batch):
                    found.add(target[1])
        return found

    def _of_body(self, name: str, branch: Callable) -> Count:
        counts = [self._of_instruction(operation, rest, branch) for _, operation, rest in self._bodies[name]]
        return Count(*map(sum, zip(*counts, strict=True)))

    def _of_instruction(self, operation: str, rest: str, branch: Callable) -> Count:
        def called(*keys: str) -> list[Count]:
            lists = re.findall(rf"(?:{'|'.join(keys)})=(\{{[^}}]*|%[\w.\-]+)", rest)
            return [self._of_body(name, branch) for each in lists for name in re.findall(r"%([\w.\-]+)", each)]

        if operation == "while":
            (body,), (condition,) = called("body"), called("condition")
            if trips := re.search(r'"known_trip_count":\{"n":"(\d+)"', rest):
                return body.times(int(trips[1]))
            return Count(body.kernels + condition.kernels, body.waits + 1)
        if operation == "conditional":
            taken = branch(called("branch_computations", "true_computation", "false_computation"))
            return Count(taken.kernels, taken.waits + 1)
        if operation in _CALLS:
            return max(called("to_apply", "calls"))
        return Count(kernels=int(operation in _KERNELS))


def inexact_products(lowered: str) -> int:
    """Of float32 matrices, in a lowered program. Unless asked for the highest precision, a GPU rounds them to TF32."""
    return sum("f32>" in line and "HIGHEST" not in line for line in lowered.splitlines() if "stablehlo.dot" in line)
