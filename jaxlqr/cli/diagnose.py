"""jaxlqr diagnose"""

import argparse
import itertools

from jaxlqr.diagnostics.diagnose import diagnose
from jaxlqr.io.experiment import Experiment

_IN_FULL = 6  # points; a larger grid gets a line for each


def main(arguments: argparse.Namespace) -> None:
    job = Experiment(arguments.experiment).job()
    axes, points = job.grid.axes, job.grid.points
    for labels, point in zip(itertools.product(*axes.values()), points, strict=True):
        where = ", ".join(f"{name} = {label}" for name, label in zip(axes, labels, strict=True))
        found = diagnose(*point, horizon=job.plan.timeline.horizon)
        if arguments.full or len(points) <= _IN_FULL:
            print(f"{where}\n{found}\n", flush=True)
        else:
            needs = ", needs exploration" if found.needs_exploration else ""
            print(f"{where}: {found.regime}, {found.outcome}, excess cost {found.excess_cost:.4g}{needs}", flush=True)
