"""The demo, the docstrings' examples, the manual's examples and the notebooks all run."""

import doctest
import os
import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import plbl

ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text()
]


@pytest.fixture
def quick_compiles(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=0")
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)


def test_the_demo(tmp_path, quick_compiles):
    output = subprocess.check_output([sys.executable, "-m", "plbl"], cwd=tmp_path, text=True)
    assert "Solution: CONVERGED" in output
    assert "Solution: 1024 CONVERGED" in output


@pytest.mark.parametrize(
    "function", [plbl.minimize, plbl.minimize_batch, plbl.multistart, plbl.qp.project]
)
def test_a_docstring(function):
    (examples,) = doctest.DocTestFinder().find(function)
    failed, attempted = doctest.DocTestRunner().run(examples)[:2]
    assert attempted > failed == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page(page, tmp_path, quick_compiles):
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True, timeout=600)


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs/reference.md").read_text()
    for name in [*plbl.__all__, *plbl.sets.__all__, *plbl.plot.__all__, *plbl.Status.__members__]:
        assert re.search(rf"\b{name}\b", reference), name


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook(path, quick_compiles):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600, kernel_name="python3").execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
