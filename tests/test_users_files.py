"""jaxlqr deletes or overwrites only files that it made and can recognise."""

import os
import shutil
import zlib
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxlqr as jl
from jaxlqr.cli import main

DATA = Path(__file__).parent / "data"
WORK = b"three years of work"


def test_the_cache_removes_only_its_own_damaged_entries(python, tmp_path):
    entry, cut = f"jit_resume-{'0' * 63}", zlib.compress(WORK)[:9]
    files = {"thesis-cache": WORK, "jit_resume-notes-cache": cut, "empty-cache": b"", f"{entry}1-cache": WORK}
    for name, content in (files | {f"{entry}2-cache": cut}).items():
        (tmp_path / name).write_bytes(content)
    (tmp_path / "a-folder-cache").mkdir()
    python(f"import jaxlqr as jl; jl.cache_compilations({str(tmp_path)!r})")
    assert {path.name: path.read_bytes() for path in tmp_path.glob("*-cache") if path.is_file()} == files


def test_saving_replaces_only_a_file_of_its_own_kind(tmp_path):
    result, basis = jl.load_result(DATA / "result-format-1.npz"), jl.Basis.full(2, 1)
    savers = {"result": result.save, "basis": lambda path: jl.save_basis(basis, path)}
    (tmp_path / "notes").write_bytes(WORK)
    np.savez(tmp_path / "data.npz", format=np.arange(3))
    for name, save in savers.items():
        (tmp_path / name).touch()  # as a temporary file is handed over
        save(tmp_path / name)
        save(tmp_path / name)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for name, save in savers.items():
        for path in before.keys() - {tmp_path / name}:
            with pytest.raises(ValueError, match="not overwritten"):
                save(path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("name", ["figure1.csv", "figure1.png", "regimes.pdf"])
def test_reproduce_refuses_at_once_to_overwrite_a_users_file(name, tmp_path, capsys):
    (tmp_path / name).write_bytes(WORK)
    assert main(["reproduce", "--out", str(tmp_path)]) == 1
    assert name in capsys.readouterr().err
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {name: WORK}


def test_plot_replaces_its_own_report_and_a_releases_but_not_a_users(tmp_path, capsys):
    store = shutil.copytree(DATA / "store-format-3", tmp_path / "store")
    picture, command = store / "plots" / "regret.png", ["plot", str(store)]
    assert main(command) == 0
    os.utime(picture, (0, 0))
    assert main(command) == 0
    Figure().savefig(picture)  # unsigned and as old as the table, as an earlier release left it
    assert main(command) == 0

    Figure().savefig(picture)
    os.utime(picture, (0, 0))
    own = picture.read_bytes()
    assert main(command) == 1 and picture.read_bytes() == own
    (store / "summary.csv").write_bytes(WORK)
    assert main(command) == 1 and (store / "summary.csv").read_bytes() == WORK
    assert capsys.readouterr().err.count("not overwritten") == 2
