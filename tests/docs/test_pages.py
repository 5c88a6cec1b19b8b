"""The docs point at things that exist, and leave out no flag."""

import re

import pytest
import typer

from manual import FENCED, PAGES, ROOT
from public_surface import commands
from smgrid.cli.app import app


def prose(path):
    return FENCED.sub("", path.read_text())


def anchors(path):
    headings = re.findall(r"^#+ (.*)", prose(path), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("path", PAGES.values(), ids=PAGES)
def test_links_and_paths_lead_somewhere_and_no_example_is_unmarked(path):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(path)):
        assert (linked := path.parent / target if target else path).exists(), target
        assert not anchor or anchor in anchors(linked), f"{target}#{anchor}"
    for name in re.findall(r"`((?:smgrid|tests|recipes|deploy|kernels)/[\w/.-]+)", prose(path)):
        assert (ROOT / name).exists(), name
    assert not re.search(r"^    ", prose(path), re.MULTILINE)
    assert all(language for language, _ in FENCED.findall(path.read_text()))


def test_the_readme_lists_every_page():
    listed = set(re.findall(r"\(docs/([\w-]+)\.md\)", PAGES["README"].read_text()))
    assert listed == set(PAGES) - {"README"}


def test_every_flag_is_in_the_docs():
    def flags(text):
        return set(re.findall(r"--[a-z-]+", text))

    written = flags(" ".join(path.read_text() for path in PAGES.values()))
    missing = flags(" ".join(commands(typer.main.get_command(app)))) - written
    assert not missing
