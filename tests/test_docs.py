"""The examples of the README, the manual and the docstrings."""

import doctest
import pathlib
import re
import sys
import types

import pytest

import mkvjax as mk

ROOT = pathlib.Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
LONG_PAGES = (
    "branches.md",
    "checks.md",
    "density.md",
    "gradients.md",
    "large.md",
    "problems.md",
    "sampling.md",
    "stepping.md",
    "time.md",
)
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


def name_of(page):
    return page.name


def with_marks(page):
    return pytest.param(page, marks=[pytest.mark.long] * (page.name in LONG_PAGES))


@pytest.mark.filterwarnings("ignore::FutureWarning:arviz")
@pytest.mark.parametrize(
    "page", [with_marks(p) for p in PAGES if EXAMPLE.search(p.read_text())], ids=name_of
)
def test_a_pages_examples_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = types.ModuleType("example")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    for source in EXAMPLE.findall(page.read_text()):
        exec(compile(source, str(page), "exec"), vars(module))
    kinds = mk.Result, mk.SensitivityResult, mk.StationaryStates, mk.Diagram
    results = [value for value in vars(module).values() if isinstance(value, kinds)]
    assert all(getattr(result, "converged", None) is not False for result in results)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_export_is_in_the_manual():
    manual = (ROOT / "docs" / "interface.md").read_text() + (
        ROOT / "docs" / "models.md"
    ).read_text()
    assert [name for name in [*mk.__all__, *mk.models.__all__] if name not in manual] == []


EXPORTS = [getattr(owner, name) for owner in (mk, mk.models, mk.events) for name in owner.__all__]


@pytest.mark.parametrize(
    "export", [e for e in EXPORTS if ">>>" in (e.__doc__ or "")], ids=lambda e: e.__name__
)
def test_a_docstrings_example_gives_what_it_shows(export):
    example = doctest.DocTestParser().get_doctest(export.__doc__, {}, export.__name__, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0
