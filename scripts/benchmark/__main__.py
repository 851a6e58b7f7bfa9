"""Measures every speed and memory target, as ratios within one run.

python -m scripts.benchmark [SECTION ...]

Rivals are timed in turn, several times over, and each one's median is reported, so that a machine whose speed drifts
treats them alike. Compilation is timed apart.
"""

import argparse
import importlib
import os
import platform
import tempfile

import jax

from scripts.benchmark.timing import SECTIONS

for part in ("linear", "walk", "host"):
    importlib.import_module(f"scripts.benchmark.{part}_sections")

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"{', '.join(SECTIONS)}; all by default")
chosen = parser.parse_args().sections
if unknown := set(chosen) - set(SECTIONS):
    parser.error(f"unknown section {unknown.pop()!r}")
with tempfile.TemporaryDirectory() as cache:  # so that a first call is a first call
    os.environ["JAXLQR_CACHE"] = cache
    print(f"JAX {jax.__version__}, Python {platform.python_version()}, {os.cpu_count()} cores, {jax.devices()}")
    for name in chosen or SECTIONS:
        print(f"\n## {name}: {SECTIONS[name].__doc__}", flush=True)
        SECTIONS[name]()
