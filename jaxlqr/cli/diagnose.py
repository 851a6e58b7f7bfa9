"""jaxlqr diagnose"""

import argparse
import itertools

import numpy as np

from jaxlqr.diagnostics.diagnose import diagnose_all
from jaxlqr.diagnostics.diagnosis import Diagnosis
from jaxlqr.io.experiments.experiment import Experiment
from jaxlqr.sweeps.job import Job

_AT_ONCE = 256  # points
_IN_FULL = 6  # points; a larger grid gets a line for each


def _diagnoses(job: Job) -> list[Diagnosis]:
    found: dict[int, Diagnosis] = {}
    for group in job.grid.groups:
        size = min(len(group), _AT_ONCE)
        for start in range(0, len(group), size):
            part = np.resize(group[start : start + size], size)  # the last is padded, to keep the compiled shape
            points = [job.grid.points[i] for i in part]
            found.update(zip(part, diagnose_all(points, job.plan.timeline.horizon), strict=True))
    return [found[i] for i in range(len(found))]


def main(arguments: argparse.Namespace) -> None:
    job = Experiment(arguments.experiment).job()
    if job.plan.plants:
        raise ValueError("There is no diagnosis of a fleet. Take the key fleet out of [plant] to diagnose one plant.")
    for labels, found in zip(itertools.product(*job.grid.axes.values()), _diagnoses(job), strict=True):
        where = ", ".join(f"{name} = {label}" for name, label in zip(job.grid.axes, labels, strict=True))
        if arguments.full or job.plan.points <= _IN_FULL:
            print(f"{where}\n{found}\n")
        else:
            needs = ", needs exploration" if found.needs_exploration else ""
            used = f" ({found.regime_of_plant_used} for {found.plant_used})" * bool(found.plant_used)
            print(f"{where}: {found.regime}, {found.outcome}, excess cost {found.excess_cost:.4g}{needs}{used}")
