"""Executes the notebooks in place, and keeps only small outputs that say nothing of this machine.

python -m scripts.tools.run_notebooks [NOTEBOOK ...]
"""

import base64
import io
import os
import re
import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat
from PIL import Image

FOLDER = Path(__file__).resolve().parents[2] / "notebooks"
PATH = re.compile(r"(?<![\w/<.])(?:/(?:home|Users|root|tmp|var|work|opt|usr)/|[A-Z]:\\\\)")
WAITS = re.compile(r"(jaxlqr is (compiling|building).*\n)+")  # which depend on the machine and its cache


def execute(notebook: nbformat.NotebookNode, folder: str) -> None:
    client = nbclient.NotebookClient(
        notebook, timeout=900, record_timing=False, store_widget_state=False, coalesce_streams=True
    )
    client.widget_registry = {}  # its stand-in for an Output widget can stall; plots then go to the cell
    client.execute(cwd=folder)
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        cell.outputs = [out for out in cell.outputs if not WAITS.fullmatch(out.get("text", ""))]


def smaller(png: str) -> str:
    buffer = io.BytesIO()
    Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB").quantize(256).save(buffer, "PNG", optimize=True)
    return base64.b64encode(buffer.getvalue()).decode()


def tidy(notebook: nbformat.NotebookNode) -> None:
    notebook.metadata.language_info = {"name": "python"}
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        cell.outputs = [out for out in cell.outputs if not any("widget" in kind for kind in out.get("data", {}))]
        for data in (out.data for out in cell.outputs if "data" in out):
            if "image/png" in data:
                data["image/png"] = smaller(data["image/png"])
            if "<style" in data.get("text/html", "") and "<table" not in data["text/html"][:600]:
                del data["text/html"]  # xarray's, which is large, and which GitHub shows without its style


def update(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        execute(notebook, folder)
    tidy(notebook)
    if found := PATH.search(text := nbformat.writes(notebook)):
        sys.exit(f"{path.name} was left as it was, since its output holds a path: {text[found.start() :][:80]}")
    path.write_text(text + "\n", "utf-8")
    print(f"{path.name}: {len(text) / 1000:.0f} kB", flush=True)


if __name__ == "__main__":
    os.environ.pop("MPLBACKEND", None)
    for given in sys.argv[1:] or sorted(FOLDER.glob("*.ipynb")):
        update(Path(given))
