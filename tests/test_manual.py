"""The samples in the README and the docs, and the notebooks, all run."""

import doctest
import importlib
import re
from pathlib import Path

import pytest

import jaxvol as jv

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if SAMPLE.search(page.read_text())], ids=lambda page: page.stem
)
def test_samples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    namespace = {"__name__": "sample"}
    for sample in SAMPLE.findall(page.read_text()):
        exec(compile(sample, page.name, "exec"), namespace)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run(path, tmp_path):
    import nbclient
    import nbformat

    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=900)
    assert any(cell.get("outputs") for cell in notebook.cells)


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


def test_the_api_page_names_every_export():
    text = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in jv.__all__ if not re.search(rf"`(jv\.)?{name}\b", text)] == []
