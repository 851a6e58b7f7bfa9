"""Time and memory of `read_log` and `pretrain` on an honest log of one and of ten million rows, in each format.

python -m scripts.benchmark.long_logs        needs Linux, and 1 GB of disk
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.io
import scipy.signal

import jaxlqr as jl

WRITERS = {
    "csv": lambda table, path: table.to_csv(path, index=False, float_format="%.10g"),
    "parquet": pd.DataFrame.to_parquet,
    "feather": pd.DataFrame.to_feather,
    "npz": lambda table, path: np.savez(path, **table),
    "mat": lambda table, path: scipy.io.savemat(path, {k: v.values for k, v in table.items()}, do_compression=True),
}


def measure(path: str) -> None:
    read, start, before = jl.read_log, time.perf_counter(), time.process_time()
    log = read(path)
    work = time.process_time() - before
    middle, memory = time.perf_counter(), int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    jl.pretrain([log], 1, centre=True, weighting="noise")
    reading = f"read in {middle - start:.1f} s ({work:.1f} s of CPU) and {memory / 1e6:.2f} GB"
    print(f"{reading}; fitted in {time.perf_counter() - middle:.1f} s")


def main() -> None:
    for rows in (10**6, 10**7):
        u, *noises = np.random.default_rng(0).standard_normal((3, rows))
        speed = scipy.signal.lfilter([0, 1], [1, -0.95], 0.4 * u + 0.01 * noises[0])
        angle = scipy.signal.lfilter([0, 1], [1, -1], 0.01 * speed + 1e-3 * noises[1])
        table = pd.DataFrame({"time": np.arange(rows) / 100, "x1": angle, "x2": speed, "u1": u})
        for suffix, write in WRITERS.items():
            with tempfile.TemporaryDirectory() as folder:
                write(table, path := Path(folder) / f"log.{suffix}")
                print(f"{rows:>10,} rows, {suffix:8}{path.stat().st_size / 1e6:4.0f} MB: ", end="", flush=True)
                subprocess.run([sys.executable, __file__, str(path)], check=True)


if __name__ == "__main__":
    measure(sys.argv[1]) if sys.argv[1:] else main()
