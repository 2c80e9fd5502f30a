"""The README, the docs, the first notebook and the demo run, and the API page is the API."""

import inspect
import re
import subprocess
import sys
import warnings
from contextlib import nullcontext
from pathlib import Path

import matplotlib.pyplot as plt
import nbclient
import nbformat
import numpy as np
import pytest

import pmprofile as pmp

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NUMBER = r"-?\d+\.?\d*(?:e[-+]?\d+)?"


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```" in page.read_text()], ids=lambda page: page.name
)
def test_code_blocks_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    scope, printed = {}, ""
    for language, block in re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE):
        if language == "python":
            with pytest.warns(pmp.ProfilingWarning) if "# warns" in block else nullcontext():
                exec(compile(block, page.name, "exec"), scope)
            printed = capsys.readouterr().out
        else:
            assert language == "text", "a block is Python, or the output of the one before"
            shown, found = (
                np.array(re.findall(NUMBER, text.split("\n", 1)[1]), float) for text in (block, printed)
            )
            np.testing.assert_allclose(found, shown, rtol=0.01)
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_api_page_lists_every_name_and_argument():
    page = (ROOT / "docs" / "api.md").read_text()
    for name in pmp.__all__:
        if f"| `{name}` |" not in page:
            own = inspect.signature(getattr(pmp, name))
            bare = [p.replace(default=p.empty, annotation=p.empty) for p in own.parameters.values()]
            assert f"`{name}{inspect.Signature(bare)}`" in page


def test_the_demo(tmp_path):
    command = [sys.executable, "-m", "pmprofile", "--draws", "150"]
    printed = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    row = np.array(re.search(r"^alpha (.*)", printed, re.MULTILINE)[1].split(), float)
    np.testing.assert_allclose(row[[0, 4]], [0.54, 0.547], atol=0.015)
    assert "stable from λ" in printed
    assert printed.index("misfits") < printed.index("with noise in the dynamics")
    before, after = map(float, re.findall(NUMBER, printed.splitlines()[-1]))
    assert after < before - 4, "it ends on the remedy, and its AIC"
    assert [plt.imread(file).ndim for file in tmp_path.glob("*.png")] == [3, 3]


def test_the_first_notebook(tmp_path):
    notebook = nbformat.read(min((ROOT / "notebooks").glob("*.ipynb")), as_version=4)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Jupyter's own
        nbclient.execute(notebook, cwd=tmp_path, timeout=900)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert "ProfilingWarning" not in str(outputs)
