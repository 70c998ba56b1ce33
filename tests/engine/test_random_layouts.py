"""Chains written out in random layouts are read as the same chains, or refused, and never as others."""

import os
import re

import pytest

from stringer_engine import InputError
from tests.engine.layouts import Layout
from tests.engine.sheets import requested, traffic

FIRST, LAST = map(int, os.environ.get("STRINGER_LAYOUTS", "0:600").split(":"))
BATCHES = [range(start, min(start + 100, LAST)) for start in range(FIRST, LAST, 100)]


def check(layout, folder, data):
    try:
        chains, notices = requested(folder, data)
    except InputError as refusal:
        assert layout.is_doubtful, refusal
        assert re.search(r"(line|row) \d|has no header row", str(refusal))
        return
    found = [
        (c.name, c.vnfs, c.to_chain(1000).rate * 8, c.priority, c.max_latency, c.description, traffic(c))
        for c in chains
    ]
    assert found == [
        (
            c.name,
            c.vnfs,
            pytest.approx(c.rate),
            c.priority,
            c.latency and c.latency / 1000,
            c.description,
            c.traffic,
        )
        for c in layout.chains
    ]
    said = "\n".join(notices)
    assert said.count("skipped as") >= bool(layout.aside_rows)
    for row in layout.aside_rows:
        assert str(next(filter(None, layout.rows[row]))) in said
    for title in layout.note_titles:
        assert repr(title) in said


@pytest.mark.parametrize("seeds", BATCHES, ids=lambda seeds: str(seeds.start))
def test_any_layout_gives_the_same_chains_and_only_a_doubtful_one_a_refusal(tmp_path, seeds):
    layouts = [Layout(seed) for seed in seeds]
    assert sum(not layout.is_doubtful for layout in layouts) > len(layouts) / 2
    for layout in layouts:
        try:
            check(layout, tmp_path, layout.file())
        except AssertionError as failure:
            raise AssertionError(f"seed {layout.seed}, as {layout.kind}: {layout.rows}") from failure
