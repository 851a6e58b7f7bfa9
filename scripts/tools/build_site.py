"""Builds the manual as a site, with Sphinx. Any warning fails the build, and a broken link is one.

python scripts/dev.py docs [FOLDER]    into build/site by default

The Markdown holds nothing that only Sphinx understands. So this copies it, and adds the rest: the menu, from the lists
in docs/README.md, and a page of docstrings for each table in docs/reference/README.md.
"""

import enum
import functools
import inspect
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jaxlqr as jl

ROOT = Path(__file__).resolve().parents[2]
REFERENCE = Path("docs", "reference", "README.md")


def sections(page: Path) -> dict[str, str]:
    """The text under each heading of the second level."""
    parts = re.split(r"^## (.*)\n", page.read_text("utf-8"), flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def public_names(root: Path = ROOT) -> dict[str, list[str]]:
    """The names in the first column of each of the reference's tables."""
    cells = {
        title: re.findall(r"^\| (`.*?) \|", text, re.MULTILINE) for title, text in sections(root / REFERENCE).items()
    }
    return {title: re.findall(r"`([\w.]+)`", " ".join(found)) for title, found in cells.items() if found}


def look_up(name: str) -> Any:
    return functools.reduce(getattr, name.split("."), jl)


def own_members(kind: type) -> list[str]:
    """A class's public methods and properties, without those that only override a base class's."""

    def is_own(name: str, value: Any) -> bool:
        inherited = any(hasattr(base, name) for base in kind.__bases__)
        documented = isinstance(value, property) and bool(value.__doc__)
        return not (name.startswith("_") or inherited) and (documented or inspect.isroutine(getattr(kind, name)))

    members = [name for name, value in vars(kind).items() if is_own(name, value)]
    hooks = ["record"] * issubclass(kind, jl.Learner | jl.FleetLearner) + ["gain"] * issubclass(kind, jl.StepLearner)
    return [name for name in members if name not in hooks]  # which are optional, and described by the base class


def _entry(name: str) -> str:
    if not inspect.isclass(thing := look_up(name)):
        return f".. autofunction:: jaxlqr.{name}\n"
    members = [*(thing.__members__ if isinstance(thing, enum.EnumType) else ()), *own_members(thing)]
    options = f"   :members: {', '.join(members)}\n   :undoc-members:\n" if members else ""
    has_constructor = "Args:" in thing.__doc__  # the others are only ever returned, or made by a class method
    return f".. autoclass:: jaxlqr.{name}{'' if has_constructor else '()'}\n{options}"


def _toctree(entries: Iterator[str] | list[str], caption: str = "") -> str:
    options = ":hidden:\n" + f":caption: {caption}\n" * bool(caption)
    return "\n```{toctree}\n" + options + "\n" + "\n".join(entries) + "\n```\n"


def stage(root: Path, source: Path) -> None:
    """Copy the manual into the folder that Sphinx reads, and add what only Sphinx needs."""
    for folder in ("docs", "notebooks", "examples"):
        shutil.copytree(root / folder, source / folder, ignore=shutil.ignore_patterns(".*", "__pycache__"))
    shutil.copy(root / "CITATION.cff", source)

    menu = _toctree(["docs/README.md"])
    for title, text in sections(root / "docs" / "README.md").items():
        menu += _toctree((f"docs/{link}" for link in re.findall(r"^\| \[.*?\]\((.*?)\)", text, re.MULTILINE)), title)
    (source / "index.md").write_text((root / "README.md").read_text("utf-8") + menu, "utf-8")
    for path in (source / "docs").rglob("*.md"):  # the README has become index.md, so links to it must follow
        up = "](" + "../" * len(path.parent.relative_to(source).parts)
        path.write_text(path.read_text("utf-8").replace(f"{up}README.md", f"{up}index.md"), "utf-8")

    pages = []
    for title, names in public_names(root).items():
        pages.append(re.sub(r"\W+", "-", title.lower()))
        text = "\n".join([title, "=" * len(title), "", *map(_entry, names)])
        (source / REFERENCE).with_name(f"{pages[-1]}.rst").write_text(text, "utf-8")
    with (source / REFERENCE).open("a", encoding="utf-8") as page:
        page.write(_toctree(pages))


def build(root: Path, out: Path) -> subprocess.CompletedProcess[str]:
    with tempfile.TemporaryDirectory() as scratch:
        stage(root, source := Path(scratch, "source"))
        options = "--quiet", "--fail-on-warning", "--conf-dir", root / "docs", "--doctree-dir", Path(scratch, "trees")
        return subprocess.run([sys.executable, "-m", "sphinx", *options, source, out], capture_output=True, text=True)


if __name__ == "__main__":
    site = Path(sys.argv[1]) if len(sys.argv) > 1 else ROOT / "build" / "site"
    if (done := build(ROOT, site)).returncode:
        sys.exit(done.stderr)
    print(f"Open {site / 'index.html'}")
