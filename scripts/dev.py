"""Sets up .venv on first use, then runs a job in it. It needs only Python 3.11 or later.

python scripts/dev.py figure              the paper's Figure 1, into figures/
python scripts/dev.py test [ARGS]         ruff, mypy, the import layers and pytest; with ARGS, pytest alone
python scripts/dev.py benchmark [ARGS]    scripts/benchmark.py
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
ENVIRONMENT = ROOT / ".venv"
TOOLS = ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin")
EXTRAS = {"figure": "", "test": "[test]", "benchmark": "[benchmark]"}


def run(tool: str, *arguments: str) -> None:
    if code := subprocess.call([str(TOOLS / tool), *arguments], cwd=ROOT):
        sys.exit(code)


def install_with_uv(*target: str) -> bool:
    """It is a minute quicker than pip, but does not read pip's settings: so not if those name an index."""
    python = str(TOOLS / "python")
    settings = subprocess.run([python, "-m", "pip", "config", "list"], capture_output=True, text=True).stdout
    if ".index-url=" in settings or ".no-index=" in settings:
        return False
    steps = (("pip", "install", "--quiet", "uv"), ("uv", "pip", "install", "--native-tls", "--python", python, *target))
    return all(subprocess.run([python, "-m", *step], cwd=ROOT, capture_output=True).returncode == 0 for step in steps)


def set_up(job: str) -> None:
    stamp = ENVIRONMENT / f"installed-{job}"
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    if stamp.exists() and stamp.read_text() == wanted:
        return
    print("Installing into .venv ...", flush=True)
    if not any(TOOLS.glob("pip*")):
        venv.create(ENVIRONMENT, with_pip=True)
    target = ("--quiet", "--editable", f".{EXTRAS[job]}")
    if not install_with_uv(*target):
        run("python", "-m", "pip", "install", "--no-compile", *target)
    stamp.write_text(wanted)


def main(job: str = "", *arguments: str) -> None:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("jaxlqr needs Python 3.11 or later.")
    if job not in EXTRAS:
        sys.exit(__doc__)
    # The install skips compiling to bytecode, which is quicker if first use may keep what it compiles.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    set_up(job)
    if job == "figure":
        run("jaxlqr", "reproduce", "1", "--out", "figures", *arguments)
    elif job == "benchmark":
        run("python", "scripts/benchmark.py", *arguments)
    elif arguments:
        run("pytest", *arguments)
    else:
        run("ruff", "check", ".")
        run("ruff", "format", "--check", ".")
        run("lint-imports")
        with subprocess.Popen([TOOLS / "mypy"], cwd=ROOT, stdout=subprocess.PIPE, text=True) as mypy:
            # In the files' own order, the longest do not come last and leave a worker idle.
            workers = ("-n", "2", "--dist", "loadfile", "--no-loadscope-reorder")
            run("pytest", "-q", *workers, "-m", "not slow", "--durations", "8")
            print(mypy.communicate()[0], end="")
        sys.exit(mypy.returncode)


if __name__ == "__main__":
    main(*sys.argv[1:])
