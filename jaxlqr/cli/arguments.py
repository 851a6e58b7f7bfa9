"""The command line's grammar."""

import argparse
import re
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

from jaxlqr._files import user_path
from jaxlqr._version import __version__
from jaxlqr.paper import FIGURES, STUDIES


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxlqr: error: {message}. See '{self.prog} --help'.\n")


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)


def _names(text: str) -> list[str]:
    """A comma within brackets, as in y(:,1:2), divides nothing."""
    return [name.strip() for name in re.split(r",(?![^(\[]*[)\]])(?![^()]*\))", text)]


def _setting(text: str) -> tuple[str, str]:
    column, _, value = text.rpartition("=")
    if not column:
        raise argparse.ArgumentTypeError(f"{text!r} is not a column and a value, as in unit=2")
    return column, value


def _rows(text: str) -> list[int]:
    if not re.fullmatch(r"-?\d+(, ?-?\d+)*", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of rows, or one for each input")
    return [int(rows) for rows in text.split(",")]


def _numbers(text: str) -> float | list[float]:
    try:
        return [float(each) for each in text.split(",")] if "," in text else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number, or one for each input") from None


def _shard(text: str) -> tuple[int, int]:
    index, _, count = text.partition("/")
    if not (index.isdecimal() and count.isdecimal() and int(index) < int(count)):
        raise argparse.ArgumentTypeError(f"{text!r} is not I/N with I from 0 to N-1")
    return int(index), int(count)


def _figure(text: str) -> str:
    return text.lower().removeprefix("figure").removeprefix("fig")


def _add_options_for_logs(add: Callable[..., argparse.Action]) -> None:
    add(
        "--outputs",
        type=_names,
        metavar="A,B,...",
        help="the output columns in order: names, numbers from 1, or y(:,1:2) (default: y1, y2, ...)",
    )
    add("--inputs", type=_names, metavar="A,B,...", help="the input columns, likewise (default: u1, u2, ...)")
    add("--time", metavar="NAME", help="the column that reveals lost rows, or none (default: what looks like a clock)")
    add("--encoding", metavar="NAME", help="the code page, if not UTF-8, UTF-16 or Windows-1252")
    add("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ',', if the file leaves that ambiguous")
    add("--sheet", metavar="NAME", help="of a workbook, if several have the columns")
    add("--select", type=_setting, action="append", metavar="COLUMN=VALUE", help="keep only these rows")
    add(
        "--unwrap",
        type=_setting,
        action="append",
        metavar="COLUMN=TURN",
        help="an angle that wraps: rad, deg or counts",
    )
    add("--delay", type=_rows, default=0, metavar="N,...", help="the rows by which the inputs act late (default: 0)")
    add("--align", action=argparse.BooleanOptionalAction, help="put inputs on the states' clock (default: if needed)")
    add("--period", type=float, metavar="T", help="keep only the steps of this sample period")
    add("--plot", type=user_path, metavar="FILE", help="a PNG of the evidence on the fit (default: beside --out)")
    add(
        "--resample",
        nargs="?",
        const=True,
        default=False,
        type=float,
        metavar="T",
        help="put a clock that drifts on one period (default: that of most rows)",
    )
    add("--input-before", type=_numbers, metavar="U,...", help="for logs that start at rest: the inputs until then")


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="jaxlqr", description="Monte Carlo experiments in adaptive LQR.", allow_abbrev=False)
    top.add_argument("--version", action="version", version=f"jaxlqr {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, example: str) -> Callable[..., argparse.Action]:
        description = f"{summary[0].upper()}{summary[1:]}."
        epilog = f"example: jaxlqr {name} {example}"
        own = commands.add_parser(name, help=summary, description=description, epilog=epilog, allow_abbrev=False)
        return own.add_argument

    add = command("reproduce", "redraw the paper's figures, and compare the numbers", "1 --out figures")
    names = [*FIGURES, "all", *STUDIES]
    listed = f"{', '.join(FIGURES)}, or all of those (default); or {' or '.join(STUDIES)}"
    add("figure", nargs="?", default="all", type=_figure, choices=names, metavar="FIGURE", help=listed)
    add("--out", type=user_path, default=Path("figures"), metavar="DIR", help="for PNG, PDF and CSV (default: figures)")
    add("--seeds", type=_count, default=1000, metavar="N", help="runs for each curve (default: 1000)")

    add = command("pretrain", "fit a basis to logs of related systems", "logs/*.csv --dim 5 --out basis.npz")
    add(
        "logs",
        nargs="*",
        type=user_path,
        metavar="LOG",
        help="a CSV, TSV, Excel, Parquet, Feather, NPZ or MAT file for each system",
    )
    add("--dim", type=_count, required=True, metavar="K", help="the dimension of the basis")
    add("--out", type=user_path, required=True, metavar="FILE", help="where to save the basis")
    add(
        "--system",
        nargs="+",
        action="append",
        default=[],
        type=user_path,
        metavar="LOG",
        help="several logs of one system",
    )
    add(
        "--states",
        type=_names,
        metavar="A,B,...",
        help="the state columns in order: names, numbers from 1, or y(:,1:2) (default: x1, x2, ...)",
    )
    _add_options_for_logs(add)
    add("--offset", type=user_path, metavar="FILE", help="a matrix: the known part of [A B]")
    add("--init", choices=["svd", "random"], default="svd", help="where to start (default: svd)")
    add("--seed", type=int, default=0, metavar="N", help="for a random start (default: 0)")
    add("--max-iterations", type=_count, default=5000, metavar="N", help="of the optimiser (default: 5000)")
    add("--centre", action="store_true", help="give each log an intercept, for logs around an operating point")
    add(
        "--weighting",
        choices=["noise", "none"],
        default="none",
        help="noise: the same fit in any units (default: none)",
    )
    add(
        "--method",
        choices=["least-squares", "instruments"],
        default="least-squares",
        help="instruments: for noisy sensors (default: least-squares)",
    )
    add("--lags", type=int, metavar="P", help="for logs of outputs: fit ARX models with so many lags")

    add = command("identify", "fit a state-space model to one system's outputs and inputs", "rig.csv --out model.npz")
    add("logs", nargs="+", type=user_path, metavar="LOG", help="a CSV, TSV, Excel, Parquet, Feather, NPZ or MAT file")
    add("--order", type=_count, metavar="N", help="the number of states (default: the one that it suggests)")
    add("--feedthrough", action="store_true", help="let a row's input act on that row's output")
    add(
        "--focus",
        choices=["prediction", "simulation"],
        help="the errors to minimise (default: nearly always prediction)",
    )
    add("--centre", action=argparse.BooleanOptionalAction, default=True, help="give each log a level (default: yes)")
    add("--out", type=user_path, metavar="FILE", help="an NPZ file for the matrices")
    _add_options_for_logs(add)

    add = command("run", "run an experiment file, or resume or extend it", "examples/misspecified.toml --out results")
    add("experiment", type=user_path, metavar="EXPERIMENT.toml", help="the plant, the learners and the grid")
    add("--out", type=user_path, metavar="DIR", help="for the store, summary.csv and plots")
    add("--dry-run", action="store_true", help="check the file, and give its size and memory")
    add("--seeds", type=_count, metavar="N", help="in place of the file's")
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler whose workers do the runs")
    add("--shard", type=_shard, default=(0, 1), metavar="I/N", help="do share I, from 0 to N-1, of N jobs with one DIR")

    add = command("diagnose", "predict an experiment's outcome without running it", "examples/misspecified.toml")
    add("experiment", type=user_path, metavar="EXPERIMENT.toml", help="the plant, the learners and the grid")
    add("--full", action="store_true", help="a whole report for each point, even on a large grid")

    add = command("plot", "write the summary and plots of a store, finished or not", "results")
    add("folder", type=user_path, metavar="DIR", help="the --out of jaxlqr run")
    add("--realised", action="store_true", help="plot realised regret, not denoised")
    add("--statistic", choices=["mean", "median"], default="mean", help="what the curves show (default: mean)")
    add("--pool", nargs="*", metavar="AXIS", help="axes to summarise over, or none (default: the independent ones)")

    add = command("trim", "remove a store's unstarted seeds, as after a mistyped count", "results")
    add("folder", type=user_path, metavar="DIR", help="the --out of jaxlqr run")

    add = command("benchmark", "measure this machine, and check each GPU's results against the CPU's", "--seeds 4096")
    add("--seeds", type=_count, metavar="N", help="runs (default: 1024 on a CPU, and 32768 for each GPU)")
    add("--epochs", type=_count, default=8, metavar="N", help="doubling from 1024 steps (default: 8)")

    return top
