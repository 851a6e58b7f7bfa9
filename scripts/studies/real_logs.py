"""`identify` beside SIPPY's subspace methods, on four logs of DaISy (De Moor, KU Leuven), which are not in the project.

python -m scripts.studies.real_logs FOLDER        needs `pip install sippy-unipi`

The folder holds the files of `LOGS` as DaISy serves them, from https://ftp.esat.kuleuven.be/pub/SISTA/data/: the
exchanger's from process_industry/, and the others from mechanical/.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
from sippy_unipi import system_identification

import jaxlqr as jl

# The inputs, which are as many as the outputs; the rows to fit; the order; and whether there is a feedthrough.
LOGS = {
    "dryer": (1, 500, 3, False),
    "robot_arm": (1, 512, 4, True),
    "exchanger": (1, 3000, 4, True),
    "CD_player_arm": (2, 1024, 4, False),
}


def fit_of(model: list[np.ndarray], y: np.ndarray, u: np.ndarray) -> str:
    """In percent, for each output. Only the first state is fitted, and no level."""
    A, B, C, D, L = model
    x, power, misses, free = np.zeros(len(A)), np.eye(len(A)), [], []
    for output, push in zip(y, u, strict=True):
        misses.append(output - C @ x - D @ push)
        free.append(C @ power)
        x, power = A @ x + B @ push + L @ misses[-1], (A - L @ C) @ power
    left = misses - np.array(free) @ np.linalg.lstsq(np.vstack(free), np.ravel(misses))[0]
    return " and ".join(f"{each:.2f}" for each in 100 * (1 - np.sqrt(np.mean(left**2, axis=0)) / y.std(0)))


def main(folder: Path) -> None:
    warnings.simplefilter("ignore")
    for name, (du, rows, order, feedthrough) in LOGS.items():
        table = np.loadtxt(folder / f"{name}.dat.gz")[:, -2 * du :]  # the exchanger's first column counts the rows
        u, y = np.split(table - table.mean(0) * (name != "robot_arm"), [du], axis=1)
        models = {}
        for focus in (None, "prediction", "simulation"):
            fit = jl.identify((y[:rows], u[:rows]), order, feedthrough, focus=focus)
            models[f"identify, focus={focus}"] = [getattr(fit, each) for each in "ABCDL"]
        for method in ("PARSIM-K", "N4SID"):
            options = {"SS_fixed_order": order, "SS_f": 10, "SS_p": 10, "SS_D_required": feedthrough}
            found = system_identification(y[:rows].T.copy(), u[:rows].T.copy(), method, **options)
            models[method] = [np.array(getattr(found, each)) for each in "ABCDK"]
        for method, model in models.items():
            one_step, free_run = (
                fit_of([*model[:4], L], y[rows - 1 :], u[rows - 1 :]) for L in (model[4], 0 * model[4])
            )
            print(f"{name:13} {method:27} one step {one_step:16} free run {free_run}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
