"""What `jaxlqr pretrain` and `jaxlqr identify` share: reading the logs, and saving the evidence."""

import argparse
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from jaxlqr.io.logs.read import read_log
from jaxlqr.io.reports import MAKER, check_picture
from jaxlqr.pretraining.logs import Log

_AS_GIVEN = "states outputs inputs time encoding decimal sheet delay align period resample"


def _number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _timing(log: Log) -> str:
    if log.clock is None:
        return "no clock"
    return f"clock {log.clock!r}" + (f" with period {log.period:.4g}" if log.period else "")


def read_logs(paths: Sequence[Path], arguments: argparse.Namespace, measured: str) -> dict[Path, list[Log]]:
    """Read each file, and print what it holds. What is `measured` is "states" or "outputs"."""
    options: dict[str, Any] = {name: getattr(arguments, name, None) for name in _AS_GIVEN.split()}
    options["select"] = dict(arguments.select or ())
    options["unwrap"] = {column: _number_or_word(turn) for column, turn in arguments.unwrap or ()}
    read = {path: read_log(path, **options) for path in paths}
    sizes = {path: (logs[0][0].shape[1], logs[0][1].shape[1]) for path, logs in read.items()}
    for path, logs in read.items():
        if sizes[path] != sizes[paths[0]]:
            raise ValueError(f"{path} has ({measured}, inputs) = {sizes[path]}, but {paths[0]} has {sizes[paths[0]]}.")
        steps, parts = sum(len(inputs) for _, inputs in logs), f" in {len(logs)} stretches" * (len(logs) > 1)
        size = f"{'dx' if measured == 'states' else 'dy'} = {sizes[path][0]}, du = {sizes[path][1]}"
        print(f"{path}: {steps} steps{parts}, {size}, {_timing(logs[0])}")
    return read


def picture_path(arguments: argparse.Namespace) -> Path | None:
    """Where the evidence is saved. A file in the way of the usual name must not stop the fit."""
    path = arguments.plot or (arguments.out and arguments.out.with_name(f"{arguments.out.stem}-validation.png"))
    if not path:
        return None
    if arguments.out and path.resolve() == arguments.out.resolve():
        raise ValueError("--plot and --out name the same file.")
    try:
        check_picture(path)
    except ValueError as error:
        if arguments.plot:
            raise
        warnings.warn(f"{error} --plot names the picture.", stacklevel=2)
        return None
    return path


def save_picture(plot: Callable[..., Figure], size: tuple[float, float], path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure = plot(figure=Figure(figsize=size, layout="constrained"))
    figure.savefig(path, format="png", dpi=120, metadata={"Software": MAKER})
    print(f"Wrote {path}")
