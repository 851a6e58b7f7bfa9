"""jaxlqr pretrain"""

import argparse
import warnings
from pathlib import Path

from matplotlib.figure import Figure

from jaxlqr.io.basis_file import check_destination, save_basis
from jaxlqr.io.logs.read import read_log
from jaxlqr.io.matrices import read_matrix
from jaxlqr.io.reports import MAKER, check_picture
from jaxlqr.pretraining.drawing import SIZE
from jaxlqr.pretraining.logs import Log
from jaxlqr.pretraining.pretrain import pretrain

_AS_GIVEN = ("states", "inputs", "time", "encoding", "decimal", "sheet", "delay", "align", "period")


def _number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _picture(arguments: argparse.Namespace) -> Path | None:
    """Where the evidence is saved. A file in the way of the usual name must not stop the fit."""
    path = arguments.plot or arguments.out.with_name(f"{arguments.out.stem}-validation.png")
    if path.resolve() == arguments.out.resolve():
        raise ValueError("--plot and --out name the same file.")
    try:
        check_picture(path)
    except ValueError as error:
        if arguments.plot:
            raise
        warnings.warn(f"{error} --plot names the picture.", stacklevel=2)
        return None
    return path


def _timing(log: Log) -> str:
    if log.clock is None:
        return "no clock"
    return f"clock {log.clock!r}" + (f" with period {log.period:.4g}" if log.period else "")


def main(arguments: argparse.Namespace) -> None:
    systems = [[path] for path in arguments.logs] + arguments.system
    if not systems:
        raise ValueError("Name at least one log.")
    check_destination(arguments.out)
    if arguments.lags and arguments.plot:
        raise ValueError("A fit with --lags is not validated, so there is no evidence to plot. Leave out --plot.")
    picture = None if arguments.lags else _picture(arguments)

    options = {name: getattr(arguments, name) for name in _AS_GIVEN}
    options["select"] = dict(arguments.select or ())
    options["unwrap"] = {column: _number_or_word(turn) for column, turn in arguments.unwrap or ()}
    read = {path: read_log(path, **options) for paths in systems for path in paths}
    sizes = {path: (logs[0][0].shape[1], logs[0][1].shape[1]) for path, logs in read.items()}
    for path, logs in read.items():
        if sizes[path] != sizes[first := systems[0][0]]:
            raise ValueError(f"{path} has (states, inputs) = {sizes[path]}, but {first} has {sizes[first]}.")
        steps, parts = sum(len(inputs) for _, inputs in logs), f" in {len(logs)} stretches" * (len(logs) > 1)
        print(f"{path}: {steps} steps{parts}, dx = {sizes[path][0]}, du = {sizes[path][1]}, {_timing(logs[0])}")

    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    fit = pretrain(
        [[log for path in paths for log in read[path]] for paths in systems],
        arguments.dim,
        offset=read_matrix(arguments.offset, "offset") if arguments.offset else None,
        init=arguments.init,
        seed=arguments.seed,
        max_iterations=arguments.max_iterations,
        centre=arguments.centre,
        weighting=arguments.weighting,
        method=arguments.method,
        lags=arguments.lags,
    )
    save_basis(fit.basis, arguments.out)
    print(f"{fit}\nWrote {arguments.out}")
    if picture:
        picture.parent.mkdir(parents=True, exist_ok=True)
        figure = fit.plot(figure=Figure(figsize=SIZE, layout="constrained"))
        figure.savefig(picture, format="png", dpi=120, metadata={"Software": MAKER})
        print(f"Wrote {picture}")
