"""jaxlqr reproduce"""

import argparse
import importlib

from jaxlqr.io.tables import write_csv
from jaxlqr.paper import FIGURES, STUDIES
from jaxlqr.plotting.style import save


def main(arguments: argparse.Namespace) -> None:
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in FIGURES if arguments.figure == "all" else [arguments.figure]:
        module, function = (FIGURES | STUDIES)[name]
        made = getattr(importlib.import_module(f"jaxlqr.paper.{module}"), function)(arguments.seeds)
        stem = arguments.out / (f"figure{name}" if name[0].isdigit() else name)
        save(made.figure, stem)
        write_csv(stem.with_suffix(".csv"), made.table)
        print(f"{made.report}\nWrote {stem}.png, .pdf and .csv\n", flush=True)
