"""The examples of the README, the manual and the docstrings."""

import doctest
import re

import pytest
from manual import EXAMPLE, PAGES, ROOT, run_examples

import mkvjax as mk

QUICK_PAGES = ["README.md"] + [
    f"docs/{name}.md"
    for name in ("adaptive", "devices", "domains", "methods", "models", "paper", "sweeps")
]
NUMBER = re.compile(r"(-?\d+\.?\d*(?:e[+-]\d+)?)")


def name_of(page):
    return str(page.relative_to(ROOT))


def with_marks(page):
    return pytest.param(page, marks=[pytest.mark.long] * (name_of(page) not in QUICK_PAGES))


def agrees(shown, printed):
    """Another processor rounds otherwise. That moves values a little, errors and costs more."""

    def is_near(ours, real):
        is_rough = "e" in ours or 0 < abs(float(ours)) < 0.01
        if is_rough:
            return 1 / 3 < float(real) / float(ours) < 3
        return float(real) == pytest.approx(float(ours), rel=0.01)

    ours, real = (NUMBER.split(" ".join(text.split())) for text in (shown, printed))
    return ours[::2] == real[::2] and all(map(is_near, ours[1::2], real[1::2]))


def test_output_that_has_changed_does_not_agree():
    shown = "f 0.57367 0.00030\nConverged, at a cost of 3.9e+08."
    assert agrees(shown, "f  0.5741  0.00041\nConverged, at a cost of 2.5e+08.")
    for old, new in [("0.57", "0.58"), ("0.0003", "0.003"), ("Conv", "NOT conv"), ("+08", "+09")]:
        assert not agrees(shown, shown.replace(old, new))


@pytest.mark.filterwarnings("ignore::FutureWarning:arviz")
@pytest.mark.parametrize(
    "page", [with_marks(p) for p in PAGES if EXAMPLE.search(p.read_text())], ids=name_of
)
def test_a_pages_examples_run_in_order_and_print_what_it_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, outputs = run_examples(page)
    assert [pair for pair in outputs if pair[0] and not agrees(*pair)] == []
    kinds = mk.Result, mk.SensitivityResult, mk.StationaryStates, mk.Diagram
    results = [value for value in names.values() if isinstance(value, kinds)]
    assert all(getattr(result, "converged", None) is not False for result in results)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_the_files_that_a_page_names_exist(page):
    named = re.findall(r"[` ]((?:scripts|tests|docs)/[\w/.]*\w)", page.read_text())
    assert [name for name in named if not (ROOT / name).exists()] == []


OWNERS = mk, mk.models, mk.events, mk.domains, mk.plots
EXPORTS = {
    f"{owner.__name__}.{name}": getattr(owner, name)
    for owner in OWNERS
    for name in owner.__all__
    if getattr(owner, name) not in OWNERS
}


def test_the_reference_has_every_export_and_each_has_a_docstring():
    listed = [name for p in PAGES for name in re.findall(r"^::: (.*)", p.read_text(), re.MULTILINE)]
    assert sorted(listed) == sorted(EXPORTS)
    assert [name for name, each in EXPORTS.items() if not each.__doc__] == []


def test_the_site_lists_every_page():
    listed = re.findall(r'"([\w/-]+\.md)"', (ROOT / "zensical.toml").read_text())
    assert sorted(ROOT / "docs" / name for name in listed) == PAGES[1:]


@pytest.mark.parametrize(
    "export", [e for e in EXPORTS.values() if ">>>" in e.__doc__], ids=lambda e: e.__name__
)
def test_a_docstrings_example_gives_what_it_shows(export):
    example = doctest.DocTestParser().get_doctest(export.__doc__, {}, export.__name__, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0
