"""What came of the CUDA kernels' trials in this process. kernels/proving.py holds those."""

from typing import Any

of_kernels: dict[tuple[Any, Any], str | None] = {}  # for a source and a device, why it is not used there


def faults() -> list[str]:
    return [fault for fault in list(of_kernels.values()) if fault]
