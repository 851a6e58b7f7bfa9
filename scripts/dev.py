"""Sets up .venv on first use, then runs a job in it. It needs only Python 3.11 or later.

python scripts/dev.py figure              the paper's Figure 1, into figures/
python scripts/dev.py test [ARGS]         ruff, mypy, the layers, the C++ checks and pytest; with ARGS, pytest alone
python scripts/dev.py conformance [ARGS]  the conformance test for every pair of its members; `test` runs a sample
python scripts/dev.py kernels CHECK ...   check the C++ with sanitizers, other compilers and processors
python scripts/dev.py benchmark [ARGS]    the benchmark, or the sections of it that are named
python scripts/dev.py cuda [WORD ...]     compile for a GPU and count, in .venv-cuda (4 GB). It needs Linux, and no GPU
python scripts/dev.py docs [FOLDER]       build the manual as a site, into build/site
python scripts/dev.py manual [PAGE ...]   run the manual's snippets, and write their output into the pages
python scripts/dev.py notebooks [ARGS]    execute the notebooks in place
python scripts/dev.py oldest [ARGS]       pytest beside the floor of every dependency, in .venv-oldest
python scripts/dev.py newest [ARGS]       pytest beside the newest that this Python can have, in .venv-newest
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
JOB = sys.argv[1] if __name__ == "__main__" and len(sys.argv) > 1 else ""
ENVIRONMENT = ROOT / (f".venv-{JOB}" if JOB in ("oldest", "newest", "cuda") else ".venv")
TOOLS = ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin")
EXTRAS = {"figure": "", "benchmark": "[benchmark]", "cuda": "[cuda12]", "docs": "[docs]"}
EXTRAS |= dict.fromkeys(("test", "conformance", "kernels", "manual", "notebooks", "oldest", "newest"), "[test]")
SCRIPTS = {"benchmark": "benchmark", "kernels": "tools.check_kernels", "cuda": "tools.compile_for_cuda"}
SCRIPTS |= {"docs": "tools.build_site", "manual": "tools.run_manual", "notebooks": "tools.run_notebooks"}
# In the files' own order, the longest do not come last and leave a worker idle.
ALL_TESTS = ("-q", "-n", "2", "--dist", "loadfile", "--no-loadscope-reorder", "--durations", "8")


def run(tool: str, *arguments: str) -> None:
    if code := subprocess.call([str(TOOLS / tool), *arguments], cwd=ROOT):
        sys.exit(code)


def install_with_uv(*target: str) -> bool:
    """It is a minute quicker than pip, but does not read pip's settings: so not if those name an index."""
    python = str(TOOLS / "python")
    settings = subprocess.run([python, "-m", "pip", "config", "list"], capture_output=True, text=True).stdout
    if ".index-url=" in settings or ".no-index=" in settings:
        return False
    install = "uv", "pip", "install", "--system-certs", "--python", python, *target
    steps = ("pip", "install", "--quiet", "uv>=0.14"), install
    return all(subprocess.run([python, "-m", *step], cwd=ROOT, capture_output=True).returncode == 0 for step in steps)


def floors() -> list[str]:
    import tomllib  # here, so that an older Python gets as far as the message about its version

    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = [each for name in ("dask", "files", "notebooks") for each in project["optional-dependencies"][name]]
    return [each.replace(">=", "==") for each in (*project["dependencies"], *extras)]


def set_up(job: str) -> None:
    stamp = ENVIRONMENT / f"installed-{job}"
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    if stamp.exists() and stamp.read_text() == wanted and job != "newest":
        return
    print(f"Installing into {ENVIRONMENT.name} ...", flush=True)
    if any(ENVIRONMENT.glob("*")) and not (ENVIRONMENT / "pyvenv.cfg").exists():
        sys.exit(f"{ENVIRONMENT} is not a virtual environment, so it is left alone. Move it.")
    if job == "newest" or not any(TOOLS.glob("pip*")):
        venv.create(ENVIRONMENT, clear=job == "newest", with_pip=True)
    more = floors() if job == "oldest" else ["nvidia-cuda-nvdisasm"] if job == "cuda" else []
    target = ("--quiet", "--editable", f".{EXTRAS[job]}", *more)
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
    elif job == "conformance":
        run("pytest", "tests/test_conformance.py", "--every-pair", "-q", "-n", "2", *arguments)
    elif job in SCRIPTS:
        run("python", "-m", f"scripts.{SCRIPTS[job]}", *arguments)
    elif arguments or job != "test":
        run("pytest", *arguments or ALL_TESTS)
    else:
        run("ruff", "check", ".")
        run("ruff", "format", "--check", ".")
        run("lint-imports")
        run("python", "-m", "scripts.tools.check_kernels", "strict")
        with subprocess.Popen([TOOLS / "mypy"], cwd=ROOT, stdout=subprocess.PIPE, text=True) as mypy:
            run("pytest", *ALL_TESTS)
            print(mypy.communicate()[0], end="")
        sys.exit(mypy.returncode)


if __name__ == "__main__":
    main(*sys.argv[1:])
