"""The manual hangs together, and the code on its general pages runs."""

import re

import pytest

from support import examples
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


def test_the_manual_stays_short():
    assert sum(len(page.read_text("utf-8").split()) for page in PAGES) <= 20_000


def test_the_readmes_example(capsys):
    names = {}
    exec(*blocks("README.md", "python"), names)
    assert 0.9 < names["x"].max() <= 1
    assert capsys.readouterr().out.split()[-1] == "blended"


def test_the_example_of_a_filter(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples.lookahead("chain3").save("chain3.json")
    names = {}
    exec(*blocks("filters.md", "python"), names)
    assert names["decision"].reason == "blended"
