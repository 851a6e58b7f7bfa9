"""Runs the manual's snippets, and writes what they print and draw into the pages.

python -m scripts.tools.run_manual [PAGE ...]

A page's blocks run in order, in one namespace and an empty folder:

python     What it prints, warnings included, goes into a `text` block after it. If it draws, an image must follow.
toml       It is saved as experiment.toml.
console    Each line that begins with `$ jaxlqr` is run, and its output goes below it.
sh         It is not run. This is for commands that install, need a cluster, or take minutes.
"""

import contextlib
import io
import re
import shlex
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from PIL import Image

from jaxlqr.cli import main as command_line

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]

_BLOCK = re.compile(
    r"^```(?P<language>python|toml|console)\n(?P<code>(?s:.*?))^```\n"
    r"(?:\n```text\n(?s:.*?)^```\n)?(?P<image>\n!\[.*\]\((?P<picture>.*)\)\n)?",
    re.MULTILINE,
)
_NUMBER = re.compile(r"(-?(?<!\w)\d+\.?\d*(?:e[+-]?\d+)?(?!\w))")  # but not within a word, such as a hash
_CLOSE = 1e-3  # another processor or version of JAX rounds the noise otherwise, and a run magnifies that


def _printed_by(job: Callable[[], object]) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as out, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        warnings.simplefilter("error", RuntimeWarning)
        warnings.showwarning = lambda message, kind, *_, **__: print(f"{kind.__name__}: {message}")
        job()
    return "".join(f"{line.rstrip()}\n" for line in out.getvalue().rstrip().splitlines())


def _run_command(line: str) -> str:
    def run() -> None:
        if command_line(shlex.split(line)[2:]):
            raise RuntimeError(f"{line} failed.")

    return f"{line}\n{_printed_by(run)}"


def _save_picture(path: Path) -> None:
    plt.gcf().savefig(buffer := io.BytesIO(), dpi=110)
    Image.open(buffer).convert("RGB").quantize(256).save(path, optimize=True)


def rerun(page: Path, save_pictures: bool = False) -> str:
    """The page's text, with what its snippets print today."""
    namespace: dict[str, Any] = {"__name__": page.stem}

    def with_output(block: re.Match[str]) -> str:
        language, code, output = block["language"], block["code"], ""
        if language == "toml":
            Path("experiment.toml").write_text(code, "utf-8")
        elif language == "console":
            code = "".join(_run_command(line) for line in code.splitlines() if line.startswith("$ jaxlqr "))
        elif printed := _printed_by(lambda: exec(compile(code, page.name, "exec"), namespace)):
            output = f"\n```text\n{printed}```\n"
        if len(plt.get_fignums()) != bool(block["image"]):
            raise RuntimeError(f"In {page.name}, a snippet must draw one figure if an image follows it, or else none.")
        if block["image"] and save_pictures:
            _save_picture(page.parent / block["picture"])
        plt.close("all")
        return f"```{language}\n{code}```\n{output}{block['image'] or ''}"

    plt.close("all")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return _BLOCK.sub(with_output, page.read_text("utf-8"))


def first_difference(shown: str, printed: str) -> str | None:
    """The first line that differs by more than spacing, round-off, or one unit in the last decimal that is shown."""

    def are_close(a: str, b: str) -> bool:
        if a == b:  # also a number that no float holds, such as 1e999
            return True
        digits, _, exponent = a.partition("e")
        decimals = len(digits.partition(".")[2])
        unit = 10.0 ** (int(exponent or 0) - decimals) if decimals or exponent else 0
        return abs(float(a) - float(b)) <= _CLOSE * abs(float(a)) + 1.01 * unit

    for old, new in zip([*shown.splitlines(), "the end"], [*printed.splitlines(), "the end"], strict=False):
        a, b = _NUMBER.split(old), _NUMBER.split(new)
        words = [[part.split() for part in parts[::2]] for parts in (a, b)]
        if words[0] != words[1] or not all(map(are_close, a[1::2], b[1::2])):
            return f"The page has {old!r}, where the snippet gives {new!r}."
    return None


if __name__ == "__main__":
    plt.switch_backend("Agg")
    for path in [Path(given).resolve() for given in sys.argv[1:]] or PAGES:
        path.write_text(rerun(path, save_pictures=True), "utf-8")
        print(path.relative_to(ROOT), flush=True)
