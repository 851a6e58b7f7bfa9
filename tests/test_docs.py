"""The manual's code, the notebooks and the example script all run."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
import run_notebooks

import jaxlqr as jl
from jaxlqr.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {"__name__": page.stem})
    plt.close("all")
    for block in blocks(page, "toml"):
        Path("experiment.toml").write_text(block)
        assert main(["run", "experiment.toml", "--dry-run"]) == 0
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


def test_the_api_page_names_every_export():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    modules = jl, jl.plants, jl.plotting, jl.exploration, jl.triggers, jl.protocols, jl.field
    names = [name for module in modules for name in module.__all__]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []


SLIDER_CHECK = """
import jax
compiled = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compiled.append(event))
show(0.05, 2)
assert not [event for event in compiled if "backend_compile" in event]
"""
TUNING_CHECK = """
before, after = (result.denoised_regret[:, -1] for result in results.values())
gap = before / 3 - after
assert gap.mean() > 4 * gap.std() / np.sqrt(len(gap))
"""


@pytest.mark.parametrize(
    "path",
    [pytest.param(path, id=path.stem) for path in sorted((ROOT / "notebooks").glob("*.ipynb"))],
)
def test_notebook(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    if "misspecification" in path.stem:
        notebook.cells.append(nbformat.v4.new_code_cell(SLIDER_CHECK))
    if "tuning" in path.stem:
        notebook.cells.append(nbformat.v4.new_code_cell(TUNING_CHECK))
    if "own_system" in path.stem:
        notebook.cells.append(nbformat.v4.new_code_cell("jl.simulate(plant, blind, 1000, 100, 1, progress=True);"))
    run_notebooks.execute(notebook, str(tmp_path))
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []
    if "own_system" in path.stem:
        assert "application/vnd.jupyter.widget-view+json" in outputs[-1].data


def test_the_notebooks_are_kept_executed_small_and_free_of_paths():
    for path in (ROOT / "notebooks").glob("*.ipynb"):
        text, cells = path.read_text("utf-8"), nbformat.read(path, as_version=4).cells
        assert all(cell.execution_count for cell in cells if cell.cell_type == "code"), path.name
        assert "image/png" in text and len(text) < 300_000 and not run_notebooks.PATH.search(text), path.name


def test_controller_balances_the_nonlinear_cartpole():
    example = runpy.run_path(str(ROOT / "examples" / "nonlinear_cartpole.py"))
    (_, fixed_cost, _), (controller, cost, angle) = map(example["balance"], example["LEARNERS"].values())
    assert controller.status == jl.Status.OK
    assert angle < 0.3
    assert cost < 0.9 * fixed_cost
