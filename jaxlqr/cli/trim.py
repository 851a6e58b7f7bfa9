"""jaxlqr trim"""

import argparse

from jaxlqr.sweeps.store import trim


def main(arguments: argparse.Namespace) -> None:
    print(f"Removed {trim(arguments.folder):,} seeds, of which no run had been stored.")
