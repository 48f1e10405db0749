"""The samples in the README and the docs, and the notebooks, all run."""

import doctest
import importlib
import json
import re
from pathlib import Path

import pytest

import jaxvol as jv
from docs.tools import outputs, reference

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
SAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=[pytest.mark.optimised] * ("![" in text))
        for page in PAGES
        if SAMPLE.search(text := page.read_text(encoding="utf-8"))
    ],
)
def test_samples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    found = outputs.refreshed(page, pictures=tmp_path)
    assert "```text\n\n```" not in found, "a sample printed nothing"


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run(path, tmp_path):
    import nbclient
    import nbformat

    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=900)
    assert any(cell.get("outputs") for cell in notebook.cells)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_are_stored_with_their_results(path):
    cells = [x for x in json.loads(path.read_bytes())["cells"] if x["cell_type"] == "code"]
    assert all(cell["execution_count"] for cell in cells), "run make outputs"


@pytest.mark.slow
def test_docstring_examples():
    sources = [path for path in (ROOT / "jaxvol").rglob("*.py") if ">>>" in path.read_text()]
    for path in sources:
        module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
        assert doctest.testmod(module).failed == 0


def test_links_lead_somewhere():
    for page in PAGES:
        text = re.sub(r"```.*?```|`.*?`", "", page.read_text(), flags=re.DOTALL)
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", text):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_reference_is_that_of_the_docstrings():
    stored = {page.name: page.read_text(encoding="utf-8") for page in reference.FOLDER.glob("*.md")}
    stale = [name for name, text in reference.pages().items() if stored.get(name) != text]
    assert not stale, "run make docs"
    text = "".join(stored.values())
    assert [name for name in jv.__all__ if f"# `jv.{name}`" not in text] == []
