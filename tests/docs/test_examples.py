"""The manual's examples and the notebooks. `make examples` runs them."""

import json
import os
import re
import runpy
import shlex
import subprocess
import sys
import tomllib
from importlib import import_module

import pytest

import jtpmbm
from jtpmbm import kernels
from jtpmbm._cli.main import run
from tests.conftest import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(python|sh|toml)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def name_of(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.examples
@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=name_of)
def test_a_pages_examples_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(code, names)
        elif language == "toml" and (name := re.match(r"# Save this as (\S+)", code)):
            (tmp_path / name[1]).write_text(code)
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


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            assert anchor in [
                re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-")
                for title in re.findall(r"(?m)^#+ (.*)", path.read_text("utf-8"))
            ]


def test_the_api_page_has_every_public_name_as_its_docstring_says():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [name for name in (*jtpmbm.__all__, *kernels.__all__) if not re.search(rf"- `{name}\b", page)] == []
    assert page == runpy.run_path(ROOT / "docs" / "reference.py")["page"](), "run make docs"


def test_each_equation_of_the_paper_leads_to_a_function():
    rows = re.findall(
        r"(?m)^\| (.*?) \|.*\| `(.*)\.py` \| `(\w+)` \|$", (ROOT / "docs" / "paper.md").read_text("utf-8")
    )
    assert all(hasattr(import_module(f"jtpmbm.{path.replace('/', '.')}"), name) for _, path, name in rows)
    spans = [span for cited, _, _ in rows for span in re.findall(r"\((\d+)\)(?: to \((\d+)\))?", cited)]
    assert {number for low, high in spans for number in range(int(low), int(high or low) + 1)} == set(range(1, 38))


def test_the_page_of_combinations_says_what_the_table_does():
    page = (ROOT / "docs" / "combinations.md").read_text("utf-8")
    assert page == runpy.run_path(ROOT / "docs" / "combining.py")["page"](), "run make docs"


@pytest.mark.examples
@pytest.mark.skipif(sys.platform != "linux", reason="it sets the cores of its threads")
def test_the_script_for_a_gpu_runs_in_its_forms_and_without_the_packages_of_the_command(tmp_path):
    script = ROOT / "experiments" / "gpu.py"
    lacking = "sys.modules.update(dict.fromkeys(['arviz_stats', 'cyclopts', 'rich', 'openpyxl']))"
    code = f"import sys; {lacking}; sys.path.insert(0, {str(script.parent)!r}); import gpu; gpu.main()"
    line = [sys.executable, "-c", code, "--tiny", "-o", tmp_path / "gpu.jsonl"]
    done = subprocess.run(line, env=os.environ | {"JTPMBM_PLAIN_XLA": "1"}, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    results = [json.loads(line) for line in (tmp_path / "gpu.jsonl").read_text().splitlines()]
    assert sum(result.get("passed", False) for result in results) == 6
    assert sum(result.get("device") == "gpu" and "seconds" in result for result in results) == 5
