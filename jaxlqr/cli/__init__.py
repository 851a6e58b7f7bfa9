"""The `jaxlqr` command. JAX loads only once a command runs, so help and mistakes answer at once."""

import importlib
import os
import sys
import warnings
from collections.abc import Sequence

from jaxlqr.cli.arguments import parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # between libraries, and no matter for the user
            warnings.showwarning = lambda message, *_, **__: print(f"jaxlqr: warning: {message}", file=sys.stderr)
            importlib.import_module(f"jaxlqr.cli.{arguments.command}").main(arguments)
    except KeyboardInterrupt:
        print("jaxlqr: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:  # the reader has gone, as with `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, OSError, MemoryError) as error:
        named = isinstance(error, OSError) and error.filename
        message = f"{error.filename}: {error.strerror}." if isinstance(error, OSError) and named else str(error)
        print(f"jaxlqr: error: {' '.join([message, *getattr(error, '__notes__', [])])}", file=sys.stderr)
        return 1
    return 0
