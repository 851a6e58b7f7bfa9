"""jaxlqr reproduce"""

import argparse
import importlib

from jaxlqr.io.reports import MAKER, check_report, write_csv
from jaxlqr.paper import FIGURES, STUDIES
from jaxlqr.results.drawing.style import save


def main(arguments: argparse.Namespace) -> None:
    arguments.out.mkdir(parents=True, exist_ok=True)
    names = FIGURES if arguments.figure == "all" else [arguments.figure]
    stems = {name: arguments.out / (f"figure{name}" if name[0].isdigit() else name) for name in names}
    for stem in stems.values():
        check_report(stem.with_suffix(".csv"), [stem])
    for name, stem in stems.items():
        module, function = (FIGURES | STUDIES)[name]
        made = getattr(importlib.import_module(f"jaxlqr.paper.{module}"), function)(arguments.seeds)
        save(made.figure, stem, MAKER)
        write_csv(stem.with_suffix(".csv"), made.table)
        print(f"{made.report}\nWrote {stem}.png, .pdf and .csv\n", flush=True)
