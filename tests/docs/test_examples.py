"""The manual's examples and the notebooks. `make examples` runs them."""

import re
import shlex
import tomllib

import pytest

import jtpmbm
from jtpmbm._cli.main import run
from tests.conftest import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|sh|toml)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.examples
@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda page: page.name
)
def test_a_pages_examples_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(code, names)
        elif language == "toml":
            assert jtpmbm.read_model(tomllib.loads(code)).birth
        else:
            for words in (shlex.split(line, comments=True) for line in code.splitlines() if line.startswith("jtpmbm")):
                assert run(words[1:]) == 0


@pytest.mark.examples
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.name)
def test_a_notebook_runs_and_draws(path, tmp_path):
    import nbformat
    from nbclient import NotebookClient

    book = NotebookClient(nbformat.read(path, 4), timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert any("image/png" in output.get("data", {}) for cell in book.cells for output in cell.get("outputs", []))


@pytest.mark.examples
def test_the_smoke_sweep(tmp_path):
    assert jtpmbm.sweep(ROOT / "experiments" / "smoke.toml", tmp_path).runs["total"].between(300, 600).all()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            assert anchor in [
                re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-")
                for title in re.findall(r"(?m)^#+ (.*)", path.read_text("utf-8"))
            ]


def test_every_public_name_is_in_the_api_page():
    from jtpmbm import kernels

    page = (ROOT / "docs" / "api.md").read_text("utf-8") + (ROOT / "docs" / "model.md").read_text("utf-8")
    assert [name for name in (*jtpmbm.__all__, *kernels.__all__) if not re.search(rf"`{name}\b", page)] == []
