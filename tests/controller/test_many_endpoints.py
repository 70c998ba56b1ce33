"""Planning for chains from or to many endpoints, on the model network."""

import itertools
from collections import Counter

import pytest

from ryu_apps.runtime.errors import Conflict
from stringer_engine import Layout, Path, evaluate
from stringer_engine.inputs.problems import parse_problem
from tests.controller.test_api import client_of
from tests.controller.test_endpoints import with_hosts
from topologies.lab.held import request

ROOMY = {"rack": 10_000, "aggregation": 10_000, "core": 10_000}
TIGHT_RACKS = ROOMY | {"rack": 1000}


def chain(name, rate, ingress, egress="outside", port=53, **fields):
    return request(name, "ids", rate, "udp", port, ingress=ingress, egress=egress, **fields)


def rig_with(rates=ROOMY, shape="leaf-spine", **site):
    return with_hosts(shape=shape, switch_rates=rates, **site)[0]


def planned(rig):
    """By node of the tree."""
    loads = Counter()
    for node in client_of(rig).get("/v1/nodes").json:
        if node["kind"] == "switch" and node["node"]:
            loads[node["node"]] += node["planned_rate"]
    return loads


def route(rig, *stops):
    """The switches that a packet enters between these endpoints and servers."""
    tree = rig.deployment.equipment
    parent = {node.name: node.parent for node in (*tree.switches, *tree.servers, *tree.endpoints)}

    def above(name):
        return [parent[name], *above(parent[name])] if parent.get(name) else []

    entered = []
    for here, there in itertools.pairwise(stops):
        up, down = (above(stop) or ["core"] for stop in (here, there))
        turn = next(switch for switch in up if switch in down)
        entered += up[: up.index(turn) + 1] + down[: down.index(turn)][::-1]
    return entered


def server_of(rig, name):
    ((server,),) = (path.servers for path in rig.services[name].active)
    return server


def hosts_of(rig):
    return [endpoint.name for endpoint in rig.deployment.equipment.endpoints]


@pytest.mark.parametrize("shape", ["leaf-spine", "fat-tree"])
@pytest.mark.parametrize(
    "sides",
    [
        lambda hosts: (hosts[:4], ["outside"]),
        lambda hosts: (["inside", *hosts[1:]], hosts[:1]),
        lambda hosts: (hosts[::2], hosts[1::2]),
    ],
    ids=["subnet to internet", "everything to database", "many to many"],
)
def test_no_division_of_the_rate_exceeds_the_planned_load_or_latency(shape, sides):
    rig = rig_with(shape=shape)
    ingress, egress = sides(hosts_of(rig))
    rig.put(chain("c", 100, ingress, egress))
    loads, server = planned(rig), server_of(rig, "c")
    switches = {switch.name: switch for switch in rig.deployment.equipment.switches}
    api = client_of(rig)
    predicted = api.get("/v1/chains/c").json["latency"]
    assert predicted == pytest.approx(api.get("/v1/plan").json["chains"]["c"]["latency"])
    # Load is linear in the division, so it is worst when one pair has all of it.
    for source, destination in itertools.product(ingress, egress):
        entered = route(rig, source, server, destination)
        real = {name: 100 * count for name, count in Counter(entered).items()}
        assert all(load <= loads[name] + 1e-6 for name, load in real.items())
        delays = [switches[name].members / (switches[name].rate - real[name]) for name in entered]
        assert sum(delays) + 1 / (1000 - 100) <= predicted + 1e-12


def test_each_rack_of_a_side_reserves_the_whole_rate_until_the_chain_goes():
    rig = rig_with()
    rig.put(chain("c", 100, ["h0-0", "h0-1", "h1-0"]))
    expected = Counter(["leaf0", "leaf1", *route(rig, "outside", server_of(rig, "c"), "outside")])
    assert +planned(rig) == pytest.approx({name: 100 * count for name, count in expected.items()})
    leaf1 = next(node for node in client_of(rig).get("/v1/nodes").json if node["name"] == "leaf1")
    assert leaf1["planned_utilization"] == pytest.approx(expected["leaf1"] * 100 / 10_000)

    rig.put(chain("single", 10, "h3-0", "h3-1", port=54))
    rig.delete("c")
    expected = Counter(route(rig, "h3-0", server_of(rig, "single"), "h3-1"))
    assert +planned(rig) == pytest.approx({name: 10 * count for name, count in expected.items()})


def test_endpoints_of_one_rack_reserve_nothing():
    rig = rig_with()
    rig.put(chain("c", 100, ["h2-0", "h2-1"], ["h2-0", "h2-1"], max_hops=2))
    assert +planned(rig) == {"leaf2": 200}


def test_a_chain_of_single_endpoints_is_still_an_amendment(monkeypatch):
    rig = rig_with()
    rig.put(chain("wide", 100, ["h0-0", "h1-0"]))
    monkeypatch.delattr("ryu_apps.reconcile.planning.proposals._planned")
    rig.put(chain("single", 10, "h3-0", port=54))
    assert rig.reported == {"wide": "active", "single": "active"}
    assert planned(rig)["leaf1"] >= 100


@pytest.mark.parametrize(
    ("site", "part"), [({"rates": TIGHT_RACKS}, "so leaf0"), ({"link_rate": 500}, "the link above leaf0")]
)
def test_a_reservation_that_does_not_fit_is_refused(site, part):
    rig = rig_with(**site)
    api, hosts = client_of(rig), ["h0-0", "h1-0"]
    leaf0 = next(switch for switch in rig.deployment.equipment.switches if switch.name == "leaf0")
    rig.put(chain("first", 100, hosts, "h3-0"))
    before, room = planned(rig), leaf0.link_rate or leaf0.rate
    reply = api.post("/v1/chains", json=chain("second", room - 99, hosts, "h3-0", port=54))
    assert reply.status_code == 409
    assert f"{part} would have to reserve {room + 1:,.0f} packets a second" in reply.text
    assert planned(rig) == before


def test_a_later_chain_cannot_take_what_is_reserved():
    rig = rig_with(TIGHT_RACKS)
    rig.put(chain("wide", 400, ["h0-0", "h1-0"]))
    with pytest.raises(Conflict, match="no room for local"):
        rig.put(chain("local", 310, "h0-0", "h0-1", port=54))
    rig.put(chain("local", 290, "h0-0", "h0-1", port=54))
    assert max(load for name, load in planned(rig).items() if name != "core") <= 1000 + 1e-6


def test_max_hops_holds_for_the_farthest_endpoint():
    rig, hosts = rig_with(), ["h0-0", "h1-0"]
    with pytest.raises(Conflict, match="max_hops"):
        rig.put(chain("c", 10, hosts, "h0-1", max_hops=3))
    rig.put(chain("c", 10, hosts, "h0-1", max_hops=4))
    assert max(len(route(rig, host, server_of(rig, "c"), "h0-1")) for host in hosts) == 4


def test_max_latency_allows_for_the_racks_and_keeps_them_from_filling():
    rig, hosts = rig_with(TIGHT_RACKS), ["h0-0", "h1-0"]
    with pytest.raises(Conflict, match="may take 10 ms, and max_latency is 9 ms"):
        rig.put(chain("c", 10, hosts, "h3-0", max_latency=0.009))
    rig.put(chain("c", 10, hosts, "h3-0", max_latency=0.02))
    with pytest.raises(Conflict):
        rig.put(chain("local", 460, "h1-0", "h1-1", port=54))
    rig.put(chain("local", 440, "h1-0", "h1-1", port=54))
    assert client_of(rig).get("/v1/chains/c").json["latency"] <= 0.02


def test_the_problem_file_reads_back_as_the_same_problem():
    rig = rig_with(link_rate=5000)
    rig.put(chain("c", 100, ["inside", "h0-0", "h1-0"], ["h2-0", "h3-0"], max_hops=9, max_latency=0.05))
    document = client_of(rig).get("/v1/problem").json
    (written,) = document["chains"]
    assert (written["egress"], written["max_hops"], written["max_latency"]) == (["h2-0", "h3-0"], 9, 0.05)
    assert parse_problem(document) == rig.deployment.problem


def test_when_links_fail_the_lower_priority_waits_and_then_returns():
    rig, hosts = rig_with(link_rate=400), ["h0-0", "h1-0"]
    room = next(switch.link_rate for switch in rig.deployment.equipment.switches if switch.name == "leaf0")
    left = room - 400
    rig.put(
        chain("low", 0.55 * left, hosts, ["h0-1", "h1-1"]),
        chain("high", 0.55 * left, "h0-0", "h3-0", port=54, priority=5),
    )
    rig.set_down("spine0")
    assert rig.reported == {"low": "waiting", "high": "active"}
    assert not any(switch.reserved for switch in rig.deployment.problem.switches)
    rig.put(chain("other", 1, "h3-0", "h3-1", port=55))
    rig.set_down("spine0", down=False)
    assert set(rig.reported.values()) == {"active"}


def test_the_optimizer_and_the_frontier_keep_the_reservation(monkeypatch):
    monkeypatch.setattr("ryu_apps.reconcile.optimizer.QUIET_SECONDS", 0)
    monkeypatch.setattr("ryu_apps.reconcile.optimizer.is_worth_moving", lambda *_: True)
    rig = rig_with(link_rate=400)
    rig.put(
        chain("c", 30, ["h0-0", "h1-0"], ["h0-1", "h1-1"]),
        chain("waits", 300, ["h2-0", "h3-0"], "h2-1", port=54),
    )
    rig.set_down("spine0")
    assert rig.reported == {"c": "active", "waits": "waiting"}
    other = "s1-1" if server_of(rig, "c") != "s1-1" else "s1-0"
    better = evaluate(rig.deployment.problem, Layout({other: ("ids",)}, {"c": (Path((other,), 1.0),)}))
    monkeypatch.setattr("ryu_apps.reconcile.optimizer.in_worker", lambda *_: better)
    rig.controller.optimizer.improve()
    assert (server_of(rig, "c"), planned(rig)["leaf0"]) == (other, pytest.approx(2 * 30))

    monkeypatch.setattr("ryu_apps.reconcile.optimizer.in_worker", lambda job, *_: job(time_limit=0.5))
    menu = rig.controller.optimizer.frontier()
    assert min(plan.utilization[leaf] for plan in menu for leaf in ("leaf0", "leaf1")) >= 60 / 10_000 - 1e-9
