"""The README's and the manual's examples, the notebooks and the example script all run."""

import re
import runpy
import subprocess
import sys
import warnings
from pathlib import Path

import pytest

import jaxglmm as jg

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def script_of(code, folder):
    script = folder / "example.py"
    script.write_text(code)
    return script


def run(code, folder):
    result = subprocess.run(
        [sys.executable, script_of(code, folder)], cwd=folder, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    assert "ConvergenceWarning" not in result.stderr, result.stderr
    return result.stdout


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples_of_a_page(page, tmp_path, monkeypatch):
    """Pages share this process and its kernels, unless they configure JAX or start processes."""
    code = "\n".join(examples(page))
    if re.search(r"jax\.config|__main__", code):
        run(code, tmp_path)
        return
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings(action="error", category=jg.ConvergenceWarning):
        runpy.run_path(str(script_of(code, tmp_path)), run_name="__main__")


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_notebook(path, tmp_path):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    notebook = nbclient.execute(nbformat.read(path, as_version=4), cwd=tmp_path, timeout=600)
    assert any(cell.get("outputs") for cell in notebook.cells)


@pytest.mark.slow
def test_bundesliga_example(tmp_path):
    printed = run((ROOT / "examples" / "bundesliga.py").read_text(), tmp_path)
    assert "Fixed effects" in printed and "Bayern" in printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert not [target for target in targets if not (page.parent / target).exists()]


def test_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text()
    names = [*jg.__all__, *(name for name in dir(jg.Fit) if not name.startswith("_"))]
    for module in (jg.covariance, jg.special, jg.sports, jg.value_added, jg.functional, jg.plot):
        names += module.__all__
    assert not [name for name in names if not re.search(rf"\b{name}\b", reference)]
