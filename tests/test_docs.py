"""The demo that the manual is tried on, and the manual's links."""

import re
from pathlib import Path

import pytest

from lastlook.config.file import load_config
from tests.servers import LASTLOOK, Server

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])


@pytest.fixture(scope="module")
def demo():
    with Server([*LASTLOOK, "demo", "--port", "0"]) as server:
        yield server


def test_the_demo_serves_every_example(demo):
    served = [model["name"] for model in demo.client.get("/v1/models").json()["models"]]
    pairs = [path for path in ROOT.glob("examples/**/*.toml") if path.stem != "Tasman"]
    assert sorted(served) == sorted(load_config(path).name for path in pairs)


def test_the_demo_has_books_to_show_and_leaves_the_manuals_empty(demo):
    books = demo.client.get("/v1/books").json()["books"]
    assert [book["model"] for book in books if not book["sequence"]] == ["EURUSD"]
    assert any(demo.client.get("/v1/portfolios/Tasman").json()["exposure"].values())
    assert len(demo.client.get("/v1/controls").json()["controls"]) == 1


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
