"""The `jaxlqr` command. JAX loads only once a command runs, so help and mistakes answer at once."""

import importlib
import os
import sys
import warnings
from collections.abc import Sequence

from jaxlqr.cli.arguments import parser


def _keep_compilations() -> None:
    """Point JAX's persistent cache at the user's cache folder, unless they have chosen another."""
    import jax
    import platformdirs

    if jax.config.values["jax_compilation_cache_dir"] is None:
        folder = platformdirs.user_cache_path("jaxlqr") / "jax"
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError:  # a read-only home, as on some clusters, costs only compile time
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"jaxlqr: warning: {message}", file=sys.stderr)
            _keep_compilations()
            importlib.import_module(f"jaxlqr.cli.{arguments.command}").main(arguments)
    except KeyboardInterrupt:
        print("jaxlqr: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:  # the reader has gone, as with `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, OSError) as error:
        named = isinstance(error, OSError) and error.filename
        message = f"{error.filename}: {error.strerror}." if isinstance(error, OSError) and named else str(error)
        print(f"jaxlqr: error: {' '.join([message, *getattr(error, '__notes__', [])])}", file=sys.stderr)
        return 1
    return 0
