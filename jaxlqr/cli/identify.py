"""jaxlqr identify"""

import argparse

import numpy as np

from jaxlqr._archives import has_format, pack_arrays
from jaxlqr._files import check_replaceable, write_atomically
from jaxlqr.cli.logs import picture_path, read_logs, save_picture
from jaxlqr.identification.drawing import size_for
from jaxlqr.identification.fit import StateSpaceFit
from jaxlqr.identification.identify import identify

FORMAT, VERSION = "jaxlqr model", 1


def _arrays(fit: StateSpaceFit) -> dict[str, np.ndarray]:
    y0, u0 = fit.operating_points[0]
    others = {"format": FORMAT, "version": VERSION, "y0": y0, "u0": u0, "period": fit.period or np.nan}
    matrices = {name: getattr(fit, name) for name in ("A", "B", "C", "D", "L", "innovation_cov")}
    return {name: np.array(value) for name, value in (others | matrices).items()}


def main(arguments: argparse.Namespace) -> None:
    if out := arguments.out:
        check_replaceable(out, "a model that jaxlqr identify saved", lambda there: has_format(there, FORMAT))
    picture = picture_path(arguments)
    logs = list(read_logs(arguments.logs, arguments, "outputs").values())
    options = {name: getattr(arguments, name) for name in ("order", "feedthrough", "focus", "centre", "input_before")}
    print(fit := identify(logs, **options))
    if out:
        out.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(out, pack_arrays(_arrays(fit)))
        print(f"Wrote {out}")
    if picture:
        save_picture(fit.plot, size_for(fit), picture)
