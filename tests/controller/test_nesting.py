"""Deep nests of classifiers: the limit on them, the work that they take, and stored ones beyond it."""

import json
from pathlib import Path

import pytest

from ryu_apps.model import edits, handover, nesting
from ryu_apps.model.edits import rescoped, with_chains
from ryu_apps.model.request import ChainRequest
from ryu_apps.model.service import Instance
from ryu_apps.model.site_file import parse_site
from ryu_apps.model.state import State
from ryu_apps.runtime.errors import Conflict
from ryu_apps.store import records
from tests.controller.model.network import datagram
from tests.controller.model.rig import Rig, site_document
from tests.controller.test_match_lists import to_ports
from topologies.blueprints import cable, tree

SITE = parse_site(site_document(cable(tree(2))))
TOO_DEEP = "at most 32 classifiers of other chains"


def chain(name, *ranges):
    matches = [to_ports("udp", low, high) | {"ethertype": "IPv4"} for low, high in ranges]
    return ChainRequest(name=name, vnfs=[], match=matches)


def nest(depth, first_port=0):
    """The innermost comes first."""
    return [chain(f"c{first_port + n}", (first_port, first_port + n)) for n in range(depth)]


def heights(state):
    return {name: service.height(0) for name, service in state.services.items()}


@pytest.fixture
def comparisons(monkeypatch):
    """It grows by one whenever two classifiers are compared."""
    made = []

    def counted(compare):
        return lambda *pair: made.append(None) or compare(*pair)

    for module, name in ((nesting, "is_inside"), (handover, "is_inside"), (handover, "overlap_in_reverse")):
        monkeypatch.setattr(module, name, counted(getattr(module, name)))
    return made


def test_a_classifier_may_lie_inside_32_others_however_they_arrive():
    at_once, one_by_one = with_chains(State(), nest(33), (), SITE), State()
    for request in nest(33):
        one_by_one = with_chains(one_by_one, [request], (), SITE)
    assert heights(at_once) == heights(one_by_one) == {f"c{n}": n for n in range(33)}
    with pytest.raises(Conflict, match=TOO_DEEP):
        with_chains(State(), nest(34), (), SITE)
    with pytest.raises(Conflict, match=TOO_DEEP):
        with_chains(one_by_one, nest(34)[-1:], (), SITE)


@pytest.mark.parametrize(
    "requests",
    [
        nest(3000),
        nest(3000)[::-1],
        [chain(f"c{n}", *((0, 100 * n + p) for p in range(100))) for n in range(30)],
    ],
    ids=["innermost first", "outermost first", "in lists"],
)
def test_3000_nested_port_ranges_are_refused_after_a_few_comparisons(requests, comparisons):
    with pytest.raises(Conflict, match=TOO_DEEP):
        with_chains(State(), requests, (), SITE)
    assert len(comparisons) < 100


def test_the_work_grows_in_line_with_the_number_of_nests(comparisons):
    def work(nests):
        comparisons.clear()
        requests = [request for n in range(nests) for request in nest(33, 100 * n)]
        state = with_chains(State(), requests, (), SITE)
        with_chains(state, [], [request.name for request in requests[::2]], SITE)
        return len(comparisons)

    assert work(16) < 4.4 * work(4)


def test_one_more_chain_inside_a_broad_one_is_not_compared_with_its_siblings(comparisons):
    siblings = [chain(f"c{port}", (port, port)) for port in range(1, 1000)]
    state = with_chains(State(), [chain("broad", (0, 5000)), *siblings], (), SITE)
    comparisons.clear()
    state = with_chains(with_chains(state, [chain("new", (2000, 2000))], (), SITE), [], ["c1"], SITE)
    assert state.services["broad"].heights == (1,)
    assert len(comparisons) < 30


def test_chains_that_all_match_each_other_in_reverse_are_not_all_compared(comparisons, monkeypatch):
    def inward(n):
        match = {"source_ip_prefix": f"172.16.{n // 256}.{n % 256}"}
        return ChainRequest(name=f"in{n}", vnfs=[], ingress="outside", egress="inside", match=match)

    monkeypatch.setattr(handover, "MOST_DONATIONS", 1000)
    state = with_chains(State(), [inward(n) for n in range(200)], (), SITE)
    comparisons.clear()
    with_chains(state, [chain(f"out{port}", (port, port)) for port in range(200)], (), SITE)
    assert 1000 < len(comparisons) < 200 * 200 / 10


def test_a_stored_nest_beyond_the_limit_opens_whole_and_can_be_taken_apart(monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr(edits, "MAX_ENCLOSING", 1000)
        state = with_chains(State(), nest(50), (), SITE)
    blank = records.recall({}, SITE)
    stored = records.changes(blank, records.Stored(state, blank.addressing, blank.survey, blank.launched))
    as_version_1 = {
        key: json.dumps(
            {part: json.loads(record)[part] for part in ("request", "number", "paths", "waiting", "demand")}
        )
        for key, record in stored.items()
        if key.startswith("chain/")
    }
    for version in (stored, as_version_1):
        opened = rescoped(records.recall(version, SITE).state, SITE)
        assert heights(opened) == {f"c{n}": n for n in range(50)}
    edited = with_chains(opened, [chain("other", (100, 100))], ["c0"], SITE)
    assert heights(edited) == {"other": 0} | {f"c{n}": n - 1 for n in range(1, 50)}


def test_the_chains_of_version_4_keep_their_precedence():
    """The file holds the records that version 4 wrote: port 53 inside ports 0 to 1023, inside 0 to 32767."""
    rig = Rig("tree", k=2)
    rig.records |= json.loads(Path(__file__).with_name("state-version-4.json").read_text())
    for service in records.recall(rig.records, rig.site).state.services.values():
        for instance in service.instances:
            rig.controller.drive("start", Instance(*instance))
    rig.restart()
    assert heights(rig.state) == {"dns": 0, "low": 1, "udp": 2}
    journeys = [rig.network.send(datagram(1, port)) for port in (53, 54, 2000)]
    assert all(journey.arrived for journey in journeys)
    assert [journey.vnfs for journey in journeys] == [["ids"], ["nat"], []]
