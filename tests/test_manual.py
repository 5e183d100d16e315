"""The notebooks, and the Python in the README and the docs, run clean."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import acijax as aj

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def python_in(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S))


@pytest.mark.parametrize("page", list(filter(python_in, PAGES)), ids=lambda page: page.name)
@pytest.mark.slow
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile(python_in(page), page.name, "exec"), {"__name__": __name__})


def test_the_interface_page_has_every_public_name():
    page = (ROOT / "docs/interface.md").read_text("utf-8")
    assert [name for name in aj.__all__ if not re.search(rf"`{name}\b", page)] == []


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_the_notebooks_run_clean(path, tmp_path, monkeypatch):
    def outputs():
        return [output for cell in notebook.cells for output in cell.get("outputs", [])]

    def figures():
        return sum("image/png" in output.get("data", {}) for output in outputs())

    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, 4)
    saved = figures()
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert figures() == saved > 0
    lines = [line for output in outputs() for line in output.get("text", "").splitlines()]
    warned = [line for line in lines if "Warning" in line]
    # The paper's linearised T_C is the one model that is wrong on purpose.
    assert bool(warned) == (path.stem == "3_enso"), warned
    assert all("T_C → T_E" in line and "diagnose" in line for line in warned)
