"""The manual hangs together, and the code on its general pages runs."""

import re

import pytest

from support.examples import ROOT
from support.manual import PAGES, blocks, text_of


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    for name, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", prose):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_the_readme_lists_every_page():
    assert not [page for page in PAGES[1:] if f"(docs/{page.name})" not in text_of("README.md")]


def test_the_readmes_training_example_is_the_one_that_is_tested():
    assert blocks("README.md", "python") == blocks("training.md", "python")[:1]


def test_the_example_of_a_filter(monkeypatch):
    monkeypatch.chdir(ROOT)
    (code,), names = blocks("filters.md", "python"), {}
    exec(code, names)
    assert names["batch"].applied.shape == (1024, 3)
