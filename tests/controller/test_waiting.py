"""Nobody waits for a driver, a store or a switch that they do not need.

The model's clock stands still, and what hangs does so until the test frees it. So whatever is done
meanwhile has waited neither for that nor for a timer.
"""

import json

import eventlet
import pytest
from eventlet.event import Event
from eventlet.patcher import original

from ryu_apps.api.fabric_views import servers
from ryu_apps.flows import edges
from ryu_apps.flows.tables import Table
from ryu_apps.model.service import Instance
from ryu_apps.reconcile.planning.equipment import layout_of
from ryu_apps.reconcile.snapshot import Phase
from ryu_apps.runtime.errors import ChangeFailed, Conflict, NotReady, Unknown
from stringer_engine import Path, evaluate
from tests.controller.model.network import datagram
from tests.controller.model.rig import Rig, is_storing, putting, site_document, until, without_border
from tests.controller.test_pipeline import udp
from tests.controller.test_recovery import delivered, first_server


@pytest.fixture
def rig():
    """Eight servers, of which a firewall chain and an IDS chain use one each."""
    rig = Rig("leaf-spine", k=4)
    rig.put(udp("a", "firewall", 300, 1), udp("b", "ids", 100, 2))
    return rig


def running(rig):
    return {(server, vnf) for server, vnfs in rig.network.running.items() for vnf in vnfs.values()}


def idle(rig):
    return sorted(rig.site.server.keys() - {server for server, _ in running(rig)})


def notes(rig):
    """The entries that name an instance. Their table also has the one that names the switch's owner."""
    tables = (switch.tables[Table.LAUNCHED] for switch in rig.network.switches.values())
    return [rule for table in tables for rule in table.values() if "in_port" in rule.match]


def starts(rig, since):
    return [instance for action, instance in rig.driven[since:] if action == "start"]


@pytest.mark.parametrize("hung", range(8))
def test_with_the_driver_hung_on_any_one_server_a_failure_is_repaired_and_a_request_answered(rig, hung):
    rig.hang_driver(server := list(rig.site.server)[hung])
    rig.set_down(first_server(rig, "a"))
    assert (rig.reported["a"], delivered(rig, 1)) == ("active", 100)
    rig.put(udp("c", "ids firewall", 100, 3))
    assert delivered(rig, 3) == 100
    rig.free_driver(server)
    assert running(rig) == rig.state.active_instances


@pytest.mark.parametrize("vnf", ["nat", "firewall"])
def test_a_repair_passes_by_the_server_on_which_a_request_hangs(rig, vnf):
    chain = udp("slow", vnf, 600, 3)
    (server,) = {i.server for i in rig.put(chain, dry_run=True).after.state.instances - rig.state.instances}
    rig.hang_driver(server)
    slow = rig.begin(putting(chain))
    rig.settle()
    calls = len(rig.driven)
    rig.set_down(first_server(rig, "a"))
    rig.put(udp("c", "monitor", 100, 4))
    assert (delivered(rig, 1), delivered(rig, 4), slow.dead) == (100, 100, False)
    assert server not in {instance.server for instance in starts(rig, calls)}
    rig.free_driver(server)
    assert slow.wait().after.state.services["slow"].active
    assert delivered(rig, 3) == 100


def test_a_request_whose_driver_is_overdue_goes_elsewhere_and_so_do_later_ones(rig):
    chain = udp("c", "nat", 100, 3)
    (server,) = rig.put(chain, dry_run=True).after.state.services["c"].active[0].servers
    rig.hang_driver(server)
    request = rig.begin(putting(chain))
    rig.wait(1)
    assert not request.dead
    rig.wait(3)
    assert request.wait().after.state.services["c"].active[0].servers != (server,)
    rig.free_driver(server, succeeds=False)
    rig.put(udp("d", "monitor", 2000, 4))
    assert server not in {instance.server for instance in rig.state.instances}


def test_a_driver_that_is_slow_everywhere_is_tried_on_three_servers_and_the_first_to_finish_wins(rig):
    rig.hang_driver(*rig.site.server)
    calls, request = len(rig.driven), rig.begin(putting(udp("c", "nat", 100, 3)))
    for _ in range(6):
        rig.wait(4)
    first, second, third = starts(rig, calls)
    rig.free_driver(second.server)
    assert request.wait().after.state.services["c"].active[0].steps == (second,)
    for instance in (first, third):
        rig.free_driver(instance.server)
    assert running(rig) == rig.state.active_instances


def test_a_server_whose_driver_has_failed_is_used_when_no_other_has_room(rig):
    rig.failing = set(idle(rig))
    with pytest.raises(ChangeFailed):
        rig.put(udp("c", "nat", 100, 3))
    rig.failing = set()
    rig.put(udp("d", "monitor", 5500, 4))
    assert not idle(rig)


def test_a_repair_uses_the_instances_that_run_and_relieves_them_when_it_can(rig):
    rig.put(udp("c", "firewall", 600, 3, fixed_paths=[{"servers": [idle(rig)[0]]}]))
    rig.hang_driver(*rig.site.server)
    rig.set_down(first_server(rig, "a"))
    assert (rig.reported["a"], delivered(rig, 1)) == ("active", 100)
    assert rig.deployment.plan.max_utilization == pytest.approx(0.9)
    for server in list(rig.hung):
        rig.free_driver(server)
    assert rig.deployment.plan.max_utilization <= 0.7 + 1e-6
    assert rig.controller.snapshot().phase is Phase.STEADY


@pytest.mark.parametrize(("rate", "state", "arriving"), [(300, "down", 0), (1300, "degraded", 100)])
def test_while_a_repair_waits_the_state_says_so_and_other_requests_go_ahead(rig, rate, state, arriving):
    rig.put(udp("a", "firewall", rate, 1))
    rig.hang_driver(*rig.site.server)
    rig.set_down(first_server(rig, "a"))
    assert (rig.reported, delivered(rig, 1)) == ({"a": state, "b": "active"}, arriving)
    assert (rig.controller.snapshot().phase, rig.controller.snapshot().obstacles) == (Phase.REPAIRING, [])
    rig.put(udp("c", "ids", 100, 3))
    rig.delete("b")
    assert rig.reported == {"a": state, "c": "active"}
    for server in list(rig.hung):
        rig.free_driver(server)
    assert rig.reported == {"a": "active", "c": "active"}


def test_a_request_does_not_take_the_room_that_a_repair_or_an_earlier_request_counts_on(rig):
    *spare, last, but_one = idle(rig)
    for server in spare:
        rig.set_drained(server)
    rig.hang_driver(last, but_one)
    first = rig.begin(putting(udp("first", "nat", 100, 3)))
    rig.settle()
    rig.set_down(first_server(rig, "a"))
    late = rig.begin(putting(udp("late", "monitor", 100, 4)))
    rig.settle()
    with pytest.raises(Conflict, match="no room"):
        rig.put(udp("hopeless", "ids", 9000, 5))
    for server in (last, but_one):
        rig.free_driver(server)
    assert first.wait().after and isinstance(late.wait(), Conflict)
    assert rig.reported == {"a": "active", "b": "active", "first": "active"}


@pytest.mark.parametrize("freed", ["a server", "an instance"])
def test_a_repair_that_hangs_takes_room_that_appears(rig, freed):
    hung, other, *spare = idle(rig)
    for server in spare:
        rig.set_drained(server)
    rig.put(udp("full", "firewall", 990, 3, fixed_paths=[{"servers": [other]}]))
    rig.put(udp("small", "firewall", 5, 4, fixed_paths=[{"servers": [other]}]))
    rig.hang_driver(hung)
    rig.set_down(first_server(rig, "a"))
    for _ in range(4):
        rig.wait(4)
    assert rig.reported["a"] == "down"
    rig.set_drained(spare[0], False) if freed == "a server" else rig.delete("full")
    assert (rig.reported["a"], delivered(rig, 1)) == ("active", 100)


def test_one_slow_server_is_avoided_and_sets_no_pace_for_the_others(rig):
    slow = idle(rig)[0]
    rig.hang_driver(slow)
    rig.begin(putting(udp("c", "nat", 100, 3, fixed_paths=[{"servers": [slow]}])))
    rig.settle()
    rig.wait(25)
    rig.free_driver(slow)
    rig.delete("c")
    chain = udp("d", "nat", 100, 4)
    (server,) = rig.put(chain, dry_run=True).after.state.services["d"].active[0].servers
    assert server != slow
    rig.hang_driver(server)
    request = rig.begin(putting(chain))
    rig.settle()
    rig.wait(4)
    assert request.dead and delivered(rig, 4) == 100


def test_a_vnf_that_starts_and_dies_again_and_again_is_left_out_for_longer_each_time(rig):
    quarantine, instance, waits = rig.controller.instances.quarantine, Instance("s0-0", "nat"), []
    for calm in (0, 40, 70, 130, 2000):
        rig.now += calm
        quarantine.started(instance)
        quarantine.went_silent(instance)
        waits.append(rig.controller.journal.events[-1].message.split()[-2])
    assert waits == ["30", "60", "120", "240", "30"]


def test_a_dry_run_that_is_overtaken_reports_only_its_own_change(rig):
    overtaken, edit = original("threading").Event(), putting(udp("c", "ids", 100, 3))

    def slow_edit(state, site):
        overtaken.wait(60)
        return edit(state, site)

    dry_run = eventlet.spawn(rig.controller.submit, slow_edit, dry_run=True)
    eventlet.sleep()
    rig.controller.reconciler.submit(putting(udp("d", "ids", 100, 4)))
    overtaken.set()
    outcome = dry_run.wait()
    assert (set(outcome.before.state.services), set(outcome.after.state.services)) == ({*"abd"}, {*"abcd"})


def test_a_repair_comes_before_the_rules_of_a_large_request_are_made(rig, monkeypatch):
    monkeypatch.setattr("ryu_apps.runtime.loops.SLICE_SECONDS", 0)
    lost, made, make = first_server(rig, "a"), [], edges.chain_rules

    def chain_rules(service, *others):
        if not made:
            rig.set_down(lost, settle=False)
        made.append((service.request.name, bool(service.active) and service.active[0].servers != (lost,)))
        return make(service, *others)

    monkeypatch.setattr(edges, "chain_rules", chain_rules)
    rig.put(*(udp(f"c{port}", "ids", 1, port) for port in range(10, 110)))
    assert made.index(("a", True)) < 50
    assert set(rig.reported.values()) == {"active"}


def test_a_better_plan_that_needs_a_suspect_server_is_dropped(rig, monkeypatch):
    monkeypatch.setattr("ryu_apps.reconcile.optimizer.QUIET_SECONDS", 0)
    monkeypatch.setattr("ryu_apps.reconcile.optimizer.is_worth_moving", lambda *_: True)
    server, plan = idle(rig)[0], rig.deployment.plan
    routing = {**plan.layout.paths, "b": (Path((server,), 1.0),)}
    better = evaluate(rig.deployment.problem, layout_of(rig.state, routing))
    monkeypatch.setattr("ryu_apps.reconcile.optimizer.in_worker", lambda *_: better)
    rig.controller.instances.quarantine.suspect(server)
    calls = len(rig.driven)
    rig.controller.optimizer.improve()
    assert (rig.controller.journal.counts["solves"], starts(rig, calls)) == (1, [])


def test_with_a_full_disk_requests_are_refused_and_traffic_is_repaired(rig):
    rig.disk_is_full = True
    before = rig.network.contents()
    for chain in (udp("c", "ids", 100, 3), udp("d", "nat", 100, 4)):
        with pytest.raises(ChangeFailed, match="disk is full"):
            rig.put(chain)
    assert rig.network.contents() == before
    assert rig.controller.snapshot().obstacles == ["the disk is full"]
    rig.set_down(first_server(rig, "a"))
    assert (rig.reported, delivered(rig, 1)) == ({"a": "active", "b": "active"}, 100)
    rig.disk_is_full = False
    rig.wait(0)
    assert rig.controller.snapshot().obstacles == []
    rig.restart()
    assert rig.controller.dataplane.rules_written == 0


@pytest.mark.parametrize("still_full", [True, False])
@pytest.mark.parametrize("returned", [True, False])
def test_a_crash_with_a_full_disk_converges_and_leaves_no_instance_behind(rig, still_full, returned):
    rig.disk_is_full = True
    rig.set_down(lost := first_server(rig, "a"), link_only=True)
    calls = len(rig.driven)
    rig.stop()
    rig.disk_is_full = still_full
    if returned:
        rig.network.down.remove(lost)
    rig.restart()
    assert (rig.reported["a"], delivered(rig, 1), starts(rig, calls)) == ("active", 100, [])
    rig.disk_is_full = False
    rig.set_down(lost, down=False)
    rig.put(prune=True)
    assert not running(rig)


def test_a_restart_on_a_full_disk_sends_no_traffic_back_to_an_instance_that_was_stopped(rig):
    rig.disk_is_full = True
    rig.set_down(lost := first_server(rig, "a"), link_only=True)
    rig.wait(11)
    rig.wait(2)
    rig.set_down(lost, down=False)
    assert not rig.network.running[lost]
    rig.restart()
    assert (rig.reported["a"], delivered(rig, 1)) == ("active", 100)


@pytest.mark.parametrize("full", [False, True])
@pytest.mark.parametrize("failure", ["silence", "a rack that returns while the controller is down"])
def test_a_restart_keeps_detoured_flows_off_an_instance_that_had_failed(rig, failure, full):
    assert delivered(rig, 1) == 100
    rig.disk_is_full = full
    rack = rig.network.cabling.hosts[server := first_server(rig, "a")]
    del rig.network.running[server]
    if failure == "silence":
        for _ in range(8):
            rig.probe()
        rig.settle()
    else:
        rig.set_down(rack)
    assert delivered(rig, 1) == 100
    rig.stop()
    rig.network.down.clear()
    arrivals = []
    rig.after_write = lambda: arrivals.append(delivered(rig, 1))
    rig.restart()
    assert delivered(rig, 1) == 100
    # With a full disk the repair is made again, and flows wait for that.
    assert full or set(arrivals) <= {100}


def test_an_instance_that_recovers_while_the_controller_is_down_gets_its_flows_back(rig):
    before = rig.network.send(datagram(1, 1)).visits
    rig.set_down(server := first_server(rig, "a"), link_only=True)
    assert rig.network.send(datagram(1, 1)).visits not in (before, [])
    rig.stop()
    rig.network.down.remove(server)
    rig.restart()
    assert rig.network.send(datagram(1, 1)).visits == before
    assert not notes(rig)


@pytest.mark.parametrize("racks_lost", [1, 3])
def test_an_instance_that_the_store_never_knew_is_stopped_though_its_rack_lost_its_rules(rig, racks_lost):
    rig.disk_is_full = True
    rig.set_down(first_server(rig, "a"))
    own = rig.network.cabling.hosts[unknown := first_server(rig, "a")]
    others = sorted({rig.network.cabling.hosts[server] for server in rig.site.server} - {own})
    for rack in [own, *others][:racks_lost]:
        rig.set_down(rack)
    rig.restart()
    assert rig.network.running[unknown]
    rig.disk_is_full = False
    for part in sorted(rig.network.down):
        rig.set_down(part, down=False)
    rig.put(prune=True)
    assert not running(rig)
    assert not notes(rig)


def test_a_server_is_not_drained_until_its_instance_has_stopped(rig):
    def shown():
        return next(
            (view.state, view.reason) for view in servers(rig.controller.snapshot()) if view.name == server
        )

    rig.failing = {server := first_server(rig, "a")}
    rig.set_drained(server)
    for _ in range(3):
        rig.wait(5)
    assert shown() == ("draining", f"firewall did not stop on {server}: no such program")
    rig.failing = set()
    rig.wait(30)
    assert shown() == ("drained", None)


@pytest.mark.parametrize("wish", ["undrain", "reload"])
def test_a_failed_stop_is_tried_again_at_once_when_the_operator_acts(rig, monkeypatch, wish):
    rig.failing = {server := first_server(rig, "a")}
    rig.set_drained(server)
    for _ in range(3):
        rig.wait(5)
    rig.failing = set()
    rig.wait(0)
    assert rig.network.running[server]
    if wish == "undrain":
        rig.set_drained(server, False)
    else:
        monkeypatch.setattr("ryu_apps.reconcile.controller.read_site", lambda _: rig.site)
        rig.ask(rig.controller.reload)
    assert not rig.network.running[server]


def test_a_store_that_hangs_holds_up_only_the_request_that_it_is_storing(rig):
    rig.store_stall = stall = Event()
    request = rig.begin(putting(udp("c", "ids", 100, 3)))
    until(lambda: is_storing(rig.controller.store_writer), "the request to reach the store")
    rig.set_down(first_server(rig, "a"), settle=False)
    until(lambda: rig.reported["a"] == "active", "the repair")
    assert (delivered(rig, 1), request.dead) == (100, False)
    rig.store_stall = stall.send()
    assert request.wait().after
    rig.restart()
    assert rig.reported == {"a": "active", "b": "active", "c": "active"}


def test_a_store_that_stays_silent_leaves_the_outcome_unknown_and_the_request_is_taken_back(rig, monkeypatch):
    monkeypatch.setattr("ryu_apps.store.writer.SILENCE_SECONDS", 0.2)
    rig.store_stall = stall = Event()
    with pytest.raises(Unknown, match=r"not known whether .* has not answered"):
        rig.put(udp("c", "ids", 100, 3))
    assert delivered(rig, 3) == 0
    rig.store_stall = stall.send()
    rig.wait(0)
    assert "chain/c" not in rig.records


def test_a_switch_that_takes_no_write_holds_up_only_the_changes_that_need_it():
    rig = Rig()
    a, b = ([{"servers": [server]}] for server in ("s0-0-0", "s3-1-1"))
    rig.put(udp("a", "ids", 100, 1, fixed_paths=a), udp("b", "ids", 100, 2, fixed_paths=b))
    rig.stalled[rig.site.server["s0-0-0"].switch] = stall = Event()
    needs_it = rig.begin(putting(udp("c", "ids", 100, 3, fixed_paths=a)))
    rig.put(udp("d", "ids", 100, 4, fixed_paths=b))
    rig.set_down(("agg3-0", "tor3-1"))
    assert (delivered(rig, 2), delivered(rig, 4), needs_it.dead) == (100, 100, False)
    rig.stalled.clear(), stall.send()
    assert needs_it.wait().after
    assert [delivered(rig, port) for port in (1, 2, 3, 4)] == [100] * 4
    assert set(rig.reported.values()) == {"active"}


def test_a_repair_that_needs_a_silent_switch_holds_up_no_other():
    rig = Rig()
    chains = {"s3-0-0": udp("a", "ids", 100, 1), "s0-0-0": udp("b", "ids", 100, 2)}
    chains["s1-0-0"] = udp("c", "nat", 100, 3)
    rig.put(*(chain | {"fixed_paths": [{"servers": [server]}]} for server, chain in chains.items()))
    rig.put(*chains.values())
    rig.stalled[rig.site.server["s3-0-0"].switch] = stall = Event()
    rig.set_down("s0-0-0", settle=False)
    until(lambda: rig.controller.dataplane.lagging, "the repair of b to meet the silent switch")
    rig.set_down("s1-0-0", settle=False)
    until(lambda: first_server(rig, "c") != "s1-0-0" and rig.reported["c"] == "active", "the repair of c")
    assert (delivered(rig, 1), delivered(rig, 3), rig.reported["b"]) == (100, 100, "down")
    rig.stalled.clear(), stall.send()
    until(lambda: set(rig.reported.values()) == {"active"}, "the repair of b")
    assert delivered(rig, 2) == 100


def test_a_chain_is_not_active_while_a_silent_edge_switch_still_has_its_detour():
    rig = Rig(**without_border("fat-tree", 4, ("tor0-0", "tor3-1")))
    rig.put(udp("a", "ids", 100, 1))
    rig.hang_driver(*rig.site.server)
    rig.set_down(server := first_server(rig, "a"), link_only=True)
    rig.stalled[rig.site.endpoint["inside"].switch] = stall = Event()
    rig.set_down(server, down=False)
    assert (delivered(rig, 1), rig.reported["a"]) == (0, "degraded")
    rig.stalled.clear(), stall.send()
    rig.wait(2)
    assert (delivered(rig, 1), rig.reported["a"]) == (100, "active")


def test_an_instance_whose_server_left_the_site_file_while_it_started_is_stopped_at_its_return(rig):
    rig.hang_driver(*idle(rig))
    servers = site_document(rig.network.cabling)["servers"]
    request = rig.begin(putting(udp("c", "nat", 100, 3)))
    rig.settle()
    (started,) = starts(rig, -1)
    rig.reload(servers=[server for server in servers if server["name"] != started.server])
    events = [event.message for event in rig.controller.journal.events]
    assert f"nat on {started.server} has left the site file, and may still run" in events
    rig.reload()
    for server in list(rig.hung):
        rig.free_driver(server)
    assert request.wait().after
    rig.wait(1)
    assert running(rig) == rig.state.instances


@pytest.mark.parametrize("cure", ["mended", "gone"])
def test_a_switch_that_refuses_its_rules_stops_no_repair_elsewhere(rig, cure):
    used = {rig.network.cabling.hosts[first_server(rig, name)] for name in "ab"}
    rack = min({*rig.network.cabling.hosts.values()} - used - {"border"})
    rig.refusing.add(rig.network.cabling.dpids[rack])
    rig.set_down(("spine0", min(used)))
    rig.set_down(first_server(rig, "a"))
    rig.put(udp("c", "nat", 100, 3))
    assert [delivered(rig, port) for port in (1, 2, 3)] == [100] * 3
    assert "refused a write" in rig.controller.snapshot().obstacles[0]
    rig.refusing.clear() if cure == "mended" else rig.set_down(rack)
    rig.wait(2)
    assert (rig.controller.snapshot().obstacles, set(rig.reported.values())) == ([], {"active"})


def test_a_stopped_controller_answers_those_who_wait_and_does_nothing_until_it_is_started(rig):
    controller = rig.controller
    rig.hang_driver(*idle(rig))
    request = rig.begin(putting(udp("c", "nat", 100, 3)))
    rig.settle()
    assert {"routes", "repair", "store"} <= set(controller.loops._threads)
    controller.stop()
    assert isinstance(request.wait(), NotReady)
    assert (list(controller.loops._threads), controller.snapshot().obstacles) == (
        [],
        ["the controller has been stopped"],
    )
    for server in list(rig.hung):
        rig.hung.pop(server).send(True)
    before = rig.network.contents(), dict(rig.records)
    rig.set_down(first_server(rig, "a"), settle=False)
    for _ in range(100):
        eventlet.sleep()
    assert (rig.network.contents(), rig.records) == before
    controller.start()
    rig.settle()
    assert (delivered(rig, 1), running(rig)) == (100, rig.state.active_instances)


def test_a_reload_whose_policy_is_refused_says_so_and_tries_it_again_next_time(rig, tmp_path):
    rig.controller.site_file = tmp_path / "site.json"
    document = site_document(rig.network.cabling) | {"policy": {"max_servers": 1}}
    rig.controller.site_file.write_text(json.dumps(document))
    for _ in range(2):
        with pytest.raises(Conflict, match="all but the policy was taken in"):
            rig.ask(rig.controller.reload)
    rig.delete("b")
    rig.ask(rig.controller.reload)
    assert rig.state.policy.max_servers == 1
