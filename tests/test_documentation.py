"""The examples and the code in the manual run, outside the checkout."""

import re
import runpy
from pathlib import Path

import pytest

from pyomo_procopt.plugins import reference

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
CODE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
OPTIONAL = re.compile(r"^(?:from|import) (idaes|cyipopt)\b", re.MULTILINE)


def text(page):
    return page.read_text(encoding="utf-8")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")


@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.stem)
def test_example_runs_and_reports(example, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", [str(example)])
    runpy.run_path(str(example), run_name="__main__")
    assert capsys.readouterr().out


@pytest.mark.parametrize("page", [p for p in PAGES if CODE.search(text(p))], ids=lambda p: p.stem)
def test_code_on_page_runs(page):
    namespace = {"__name__": "__main__"}
    for block in CODE.findall(text(page)):
        for extra in OPTIONAL.findall(block):
            pytest.importorskip(extra)
        exec(compile(block, str(page), "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.stem)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+)", CODE.sub("", text(page)))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_option_reference_is_current():
    assert text(ROOT / "docs" / "options.md") == reference.page()
