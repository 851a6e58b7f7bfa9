"""The command line's grammar."""

import argparse
from pathlib import Path
from typing import NoReturn

from jaxlqr._version import __version__
from jaxlqr.paper import FIGURES


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxlqr: error: {message}. See '{self.prog} --help'.\n")


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)


def _figure(text: str) -> str:
    return text.lower().removeprefix("figure").removeprefix("fig")


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="jaxlqr", description="Monte Carlo experiments in adaptive LQR.", allow_abbrev=False)
    top.add_argument("--version", action="version", version=f"jaxlqr {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, example: str) -> argparse.ArgumentParser:
        description = f"{summary[0].upper()}{summary[1:]}."
        epilog = f"example: jaxlqr {name} {example}"
        return commands.add_parser(
            name, help=summary, description=description, epilog=epilog, allow_abbrev=False
        )

    add = command(
        "reproduce", "redraw the paper's figures, and print our numbers beside its", "1 --out figures"
    ).add_argument
    names = [*FIGURES, "all"]
    add(
        "figure",
        nargs="?",
        default="all",
        type=_figure,
        choices=names,
        metavar="FIGURE",
        help=f"{', '.join(names)} (default)",
    )
    add(
        "--out",
        type=Path,
        default=Path("figures"),
        metavar="DIR",
        help="for PNG, PDF and CSV (default: figures)",
    )
    add("--seeds", type=_count, default=1000, metavar="N", help="runs for each curve (default: 1000)")

    return top
