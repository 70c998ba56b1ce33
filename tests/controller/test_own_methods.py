"""A registered method admits, repairs and optimizes, and its failures harm nothing."""

import pytest

from ryu_apps.model.site_file import parse_site
from ryu_apps.reconcile import optimizer
from ryu_apps.runtime.errors import ChangeFailed, Conflict
from stringer_engine import InputError
from tests.controller.model.rig import Rig, site_document
from tests.controller.test_pipeline import udp
from tests.engine.test_own_methods import register

METHOD = """
import pathlib, time
from stringer_engine import Layout, Path

def place(problem, objective, current, time_limit):
    "Every chain goes to the last server that is up, unless the file beside this one says otherwise."
    order = pathlib.Path(__file__).with_name("order").read_text()
    with pathlib.Path(__file__).with_name("calls").open("a") as calls:
        calls.write("x")
    if order == "raise":
        raise RuntimeError("no idea")
    time.sleep(3600 * (order == "hang"))
    server = "nowhere" if order == "stray" else max(s.name for s in problem.servers)
    chains = problem.chains[: 1 if order == "one" else None]
    return Layout({server: ("firewall",)}, {c.name: (Path((server,), 1.0),) for c in chains})
"""


@pytest.fixture
def order(tmp_path, monkeypatch):
    (tmp_path / "own.py").write_text(METHOD)
    register(tmp_path, last="own:place")
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "order").write_text("")
    return (tmp_path / "order").write_text


@pytest.fixture
def rig(order):
    rig = Rig(policy={"method": "last", "time_limit": 1})
    rig.put(firewalled("a", 1))
    return rig


def firewalled(name, port):
    return udp(name, "firewall", 10, port)


def servers(rig):
    return {server for service in rig.services.values() for path in service.active for server in path.servers}


def failures(rig):
    return [event.message for event in rig.controller.journal.events if event.kind == "failure"]


def test_it_admits_and_repairs(rig):
    *_, second_last, last = sorted(rig.site.server)
    rig.put(firewalled("b", 2))
    assert (servers(rig), rig.deployment.plan.method) == ({last}, "last")
    rig.set_down(last)
    assert (servers(rig), set(rig.reported.values())) == ({second_last}, {"active"})


@pytest.mark.parametrize(
    ("fault", "refusal", "message"),
    [
        ("raise", ChangeFailed, "the method last raised RuntimeError: no idea"),
        ("hang", ChangeFailed, "the method last overran"),
        ("stray", ChangeFailed, "invalid layout: placement.nowhere: there is no such server"),
        ("one", Conflict, "there is no room for b: the method last left it out"),
    ],
)
def test_a_request_that_it_fails_is_refused_and_changes_nothing(rig, order, fault, refusal, message):
    before, driven = rig.state, list(rig.driven)
    order(fault)
    with pytest.raises(refusal, match=message):
        rig.put(firewalled("b", 2))
    assert (rig.state, rig.driven) == (before, driven)
    rig.delete("a")
    assert not rig.services


def test_a_repair_that_it_fails_asks_it_once_falls_back_and_says_so(rig, order, tmp_path):
    order("raise")
    (tmp_path / "calls").write_text("")
    rig.set_down(lost := max(rig.site.server))
    assert (rig.reported, lost in servers(rig)) == ({"a": "active"}, False)
    assert any("built-in method, since the method last raised RuntimeError" in text for text in failures(rig))
    assert (tmp_path / "calls").read_text() == "x"


def test_a_repair_does_not_let_it_drop_a_chain_that_works(rig, order):
    rig.put(firewalled("b", 2))
    order("one")
    rig.set_down(min(rig.site.server))
    assert rig.reported == {"a": "active", "b": "active"}
    assert any("since the method last left out b" in text for text in failures(rig))


def test_it_optimizes_and_a_failed_search_is_an_event(order, monkeypatch):
    monkeypatch.setattr(optimizer, "QUIET_SECONDS", 0)
    rig = Rig()
    first, second, *_, last = sorted(rig.site.server)
    for port, server in enumerate((first, second), 1):
        rig.put(firewalled(server, port) | {"fixed_paths": [{"servers": [server], "share": 1}]})
    rig.put(firewalled(first, 1), firewalled(second, 2))
    order("raise")
    rig.set_policy(method="last")
    rig.ask(rig.controller.optimizer.improve)
    assert servers(rig) == {first, second}
    assert "The search for a better plan failed: the method last raised" in failures(rig)[-1]
    order("")
    rig.set_policy(time_limit=5)
    rig.ask(rig.controller.optimizer.improve)
    assert servers(rig) == {last}


@pytest.mark.parametrize("method", ["own:place", "os:system", "lats"])
def test_a_policy_names_only_what_is_registered(order, method):
    rig = Rig(k=2)
    with pytest.raises(InputError, match=f"method: unknown method '{method}'"):
        rig.set_policy(method=method)
    with pytest.raises(InputError, match=r"policy\.method: unknown method"):
        parse_site(site_document(rig.network.cabling) | {"policy": {"method": method}})


def test_a_stored_policy_opens_after_its_method_is_uninstalled(order, tmp_path):
    rig = Rig()
    rig.set_policy(method="last")
    rig.put(firewalled("a", 1))
    (tmp_path / "own-1.dist-info/entry_points.txt").unlink()
    rig.restart()
    assert rig.reported == {"a": "active"}
    with pytest.raises(ChangeFailed, match="unknown method 'last'"):
        rig.put(firewalled("b", 2))
    rig.set_policy(method="auto")
    rig.put(firewalled("b", 2))
    assert set(rig.services) == {"a", "b"}
