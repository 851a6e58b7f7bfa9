"""The manual's snippets print what it shows, the site builds, and the notebooks and the example script run."""

import re
import runpy
import shutil

import nbformat
import pytest

import jaxlqr as jl
from scripts.tools import build_site, run_manual, run_notebooks
from scripts.tools.run_manual import PAGES, ROOT


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_page(page):
    shown = page.read_text("utf-8")
    assert run_manual.first_difference(shown, run_manual.rerun(page)) is None
    assert not run_notebooks.PATH.search(shown)


@pytest.mark.parametrize(
    ("printed", "is_same"),
    [
        ("mean  4314.2 of 8", True),
        ("mean 4317 of 8", True),
        ("mean 4340.1 of 8", False),
        ("mean 4314.1 of 9", False),
        ("median 4314.1 of 8", False),
        ("mean 4314.1 of 8\nmore", False),
    ],
)
def test_output_may_differ_by_round_off_only(printed, is_same):
    assert (run_manual.first_difference("mean 4314.1 of 8", printed) is None) == is_same


def test_digits_within_a_word_are_no_number():
    assert run_manual.first_difference("at e8e696d, x1000 = 2.5.", "at e8e696d, x1000 = 2.5001.") is None
    assert run_manual.first_difference("x1000 = 2.5", "x1001 = 2.5")


def test_the_site_builds_and_complains_of_broken_links_only(tmp_path):
    """One build shows both, since it reports every fault that it finds."""
    root, site = tmp_path / "project", tmp_path / "site"
    for name in ("docs", "notebooks", "examples"):
        shutil.copytree(ROOT / name, root / name)
    shutil.copy(ROOT / "CITATION.cff", root)
    broken = "\n[a](docs/no-page.md) [b](docs/performance.md#no-heading) ![c](no-picture.png)\n"
    (root / "README.md").write_text((ROOT / "README.md").read_text("utf-8") + broken, "utf-8")

    done = build_site.build(root, site)
    complaints = done.stderr.strip().splitlines()
    assert done.returncode and len(complaints) == 3, done.stderr
    assert {re.search(r"no-\w+", line)[0] for line in complaints} == {"no-page", "no-heading", "no-picture"}
    assert "<msqrt>" in (site / "docs" / "mathematics" / "regret.html").read_text("utf-8")
    assert "<img" in (site / "notebooks" / "6_a_fleet.html").read_text("utf-8")
    assert "paired_difference" in (site / "searchindex.js").read_text("utf-8")


def test_the_source_refers_only_to_pages_that_exist():
    for path in [*(ROOT / "jaxlqr").rglob("*.py"), *(ROOT / "scripts").glob("*.py")]:
        for page in re.findall(r"docs/[\w/-]+\.md", path.read_text("utf-8")):
            assert (ROOT / page).exists(), f"{path.name}: {page}"


def test_the_citation_has_this_version():
    assert f"\nversion: {jl.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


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
