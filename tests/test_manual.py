"""The manual's links lead somewhere, and the messages that it quotes exist."""

import ast
import re
from pathlib import Path

import pytest

from ryu_apps.flows.tables import Table

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def prose(page):
    return re.sub(r"(?ms)^```.*?^```", "", page.read_text())


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def links(page):
    return [link for link in re.findall(r"\]\(([^)\s]+)\)", prose(page)) if "://" not in link]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_to_a_file_and_a_heading_that_exist(page):
    def resolves(link):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        return target.exists() and (not anchor or anchor in anchors(target))

    assert [link for link in links(page) if not resolves(link)] == []


def test_the_changelogs_links_lead_somewhere():
    test_every_link_leads_to_a_file_and_a_heading_that_exist(ROOT / "CHANGELOG.md")


def test_the_manual_lists_every_flow_table_with_its_owner():
    page = (ROOT / "docs/flow-tables.md").read_text()
    rows = re.findall(r"(?m)^\| (\d+) (\w+) \| \w+ \| `(\w+)` \|", page)
    assert [row[:2] for row in rows] == [(str(+table), table.name) for table in Table]
    diagram = re.search(r"(?s)```text(.*?)```", page)[1]
    assert set(re.findall(r"[A-Z_]+", diagram)) >= {table.name for table in Table} - {"LAUNCHED"}
    for _, name, owner in rows:
        assert f"Table.{name}" in (ROOT / f"ryu_apps/flows/{owner}.py").read_text()
    assert len(Table) <= 30


def test_the_readme_leads_to_every_page():
    readme, *pages = PAGES
    assert set(pages) <= {ROOT / link.partition("#")[0] for link in links(readme)}


def test_the_messages_that_troubleshooting_quotes_are_in_the_source():
    strings = "\n".join(
        node.value
        for package in ("ryu_apps", "stringer_engine", "topologies")
        for file in (ROOT / package).rglob("*.py")
        for node in ast.walk(ast.parse(file.read_text()))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    )
    first_cells = re.findall(r"(?m)^\|([^|]*)\|", prose(ROOT / "docs/troubleshooting.md"))
    quotes = re.findall(r"`(.*?)`", "".join(first_cells))
    assert quotes
    assert [part for quote in quotes for part in quote.split("…") if part.strip() not in strings] == []
