"""How `stringerctl` and the dashboard show each state, against a mock of the API."""

import json
import mimetypes
import os
import shlex
import shutil
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from click.testing import CliRunner
from playwright.sync_api import expect

import ryu_apps
from ryu_apps.ctl.commands import main
from tests.controller.dashboard_replies import controllers
from tests.lab.browser import open_page

PACKAGE = Path(ryu_apps.__file__).parent
READY = {"ready": True, "phase": "steady", "reasons": []}
BLOCKED = {"ready": False, "phase": "blocked", "reasons": ["the disk is full", "<b>r1</b> refuses writes"]}
HEALTH = {"status": "ok", "ready": True, "solving": False}
FIGURES = {"servers_used": 2, "max_utilization": 0.5, "latency": 0.002}
REASONS = {"shaky": "s1 is silent", "cut": "r2 is cut off", "queued": "no room"}


def chain(name, state, *servers):
    known = state == "active"
    paths = [{"id": 1, "phase": "active", "share": 1 / len(servers), "servers": [s]} for s in servers]
    return {
        "name": name,
        "ingress": "inside",
        "egress": "outside",
        "vnfs": ["nat"],
        "priority": 0,
        "match": {},
        "symmetric": True,
        "rules": 1234,
        "state": state,
        "reason": REASONS.get(name),
        "paths": paths,
        "draining": [],
        "latency": 0.002 if known else None,
        "loss": 0.0 if known else None,
        "bottleneck": None,
        "planned_rate": 100,
        "measured_rate": None,
        "over_rate": name == "shaky",
    }


def end(switch):
    return {"switch": switch, "dpid": switch, "port": 1}


def topology():
    def switch(name, layer, depth):
        return {
            "dpid": name,
            "name": name,
            "layer": layer,
            "depth": depth,
            "node": name,
            "state": "up",
            "rules": 9,
        }

    def server(name, rack, state, vnfs, starting):
        instances = {"vnfs": vnfs, "starting_vnfs": starting, "draining_vnfs": []}
        return {**end(rack), "name": name, "state": state, "reason": None, **instances}

    links = (("b", "c", "up"), ("c", "r1", "up"), ("c", "r2", "down"))
    return {
        "ready": True,
        "switches": [
            switch("b", "border", 0),
            switch("c", "core", 1),
            *(switch(r, "rack", 2) for r in ("r1", "r2")),
        ],
        "links": [{"a": end(a), "b": end(b), "state": state} for a, b, state in links],
        "servers": [server("s1", "r1", "up", ["nat"], ["ids"]), server("s2", "r2", "down", ["nat"], [])],
        "gateways": [{**end("b"), "side": side, "state": "up"} for side in ("inside", "outside")],
        "faults": [],
        "vnfs": ["nat", "ids"],
    }


def add_endpoints(api):
    def endpoint(name, switch, state, mac, zone, *prefixes):
        return {**end(switch), "name": name, "state": state, "mac": mac, "zone": zone, "prefixes": prefixes}

    fabric = api.replies["/v1/topology"]
    fabric["free_ports"] = [{**end("r1"), "port": 7, "mac": None, "addresses": []}]
    fabric["servers"][1]["appliance"] = True
    fabric["endpoints"] = [
        endpoint("inside", "b", "up", None, 21264),
        endpoint("outside", "b", "up", None, 21265),
        endpoint("web", "r1", "up", "0a:00:00:00:00:07", 21270, "10.0.0.7/32", "10.7.0.0/16"),
        endpoint("db", "r2", "down", None, 21271, "10.0.0.8/32"),
    ]
    api.replies["/v1/chains/fine"]["ingress"] = "web"


def difference(before, after, **changes):
    nothing = {
        part: [] for part in ("created", "updated", "deleted", "moved", "evicted", "started", "stopped")
    }
    rules = {"before": before, "after": after, "limit": 100_000}
    return {**nothing, **changes, "before": FIGURES, "after": FIGURES, "rules": rules}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked = self.path, self.rfile.read(int(self.headers.get("Content-Length", 0)))
        route = self.path.partition("?")[0]
        if route == "/" or route.startswith("/dashboard/"):
            file = PACKAGE / "dashboard" / (Path(route).name or "index.html")
            status, kind, body = 200, mimetypes.guess_type(file)[0], file.read_bytes()
        else:
            reply = self.server.replies.get(route, (404, {"detail": "no such route"}))
            status, content = reply if isinstance(reply, tuple) else (200, reply)
            kind, body = "application/json", json.dumps(content).encode()
        self.send_response(status)
        self.send_header("Content-Type", kind)
        self.end_headers()
        self.wfile.write(body)

    def do_PUT(self):
        self.do_GET()

    def log_message(self, *_):
        pass


@pytest.fixture
def api():
    chains = [chain("fine", "active", "s1"), chain("shaky", "degraded", "s1", "s2")]
    chains += [chain("cut", "down", "s2"), chain("queued", "waiting")]
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.url = f"http://127.0.0.1:{server.server_port}"
        server.replies = {
            "/healthz": HEALTH,
            "/readyz": READY,
            "/v1/controllers": controllers("only", "only"),
            "/v1/topology": topology(),
            "/v1/chains": chains,
            "/v1/nodes": [],
            "/v1/events": [],
            "/v1/plan": {**FIGURES, "lower_bound": 0.4},
            **{f"/v1/chains/{chain['name']}": chain for chain in chains},
        }
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


@pytest.fixture
def ctl(api):
    def run(command, status=0):
        done = CliRunner().invoke(main, ["--url", api.url, *shlex.split(command)], catch_exceptions=False)
        assert done.exit_code == status, done.output
        return "\n".join(" ".join(line.split()) for line in done.output.splitlines())

    return run


def test_chains_are_listed_with_state_reason_and_rules(ctl):
    lines = ctl("chains").splitlines()
    assert "fine inside outside nat active 0 100 - 1 2.00 ms 0.00% - 1,234" in lines
    assert "cut inside outside nat down 0 100 - 1 - - - 1,234" in lines
    assert lines[-3:] == [
        "shaky is degraded: s1 is silent",
        "cut is down: r2 is cut off",
        "queued is waiting: no room",
    ]
    assert {"cut is down: r2 is cut off", "1 active 100.0% inside > s2 > outside"} <= set(
        ctl("show cut").splitlines()
    )


@pytest.mark.parametrize(
    ("name", "verdict", "expected"),
    [
        ("cut", "dropped", "matches but is down; the packet is dropped.\ncut is down: r2 is cut off"),
        ("queued", "passed", "matches but is waiting for room; the packet is passed."),
        ("shaky", "steered", "100.0% s1\nshaky is degraded: s1 is silent"),
        ("deleted", "dropped", "matches but has no working path; the packet is dropped."),
    ],
)
def test_a_trace_says_what_ails_its_chain(api, ctl, name, verdict, expected):
    paths = [{"servers": ["s1"], "share": 1}]
    reply = {"verdict": verdict, "chain": name, "direction": "forward", "vnfs": ["nat"], "paths": paths}
    api.replies["/v1/trace"] = reply
    assert expected in ctl("trace icmp 10.1.0.1 10.2.0.1")
    assert json.loads(ctl("trace icmp 10.1.0.1 10.2.0.1 --json")) == reply


def test_the_topology_shows_instances_that_are_starting(ctl):
    assert "s1 r1:1 up nat, ids (starting)" in ctl("topology")


def test_endpoints_and_appliances_are_shown(api, ctl):
    add_endpoints(api)
    assert "fine web outside nat active 0 100 - 1 2.00 ms 0.00% - 1,234" in ctl("chains").splitlines()
    assert "1 active 100.0% web > s1 > outside" in ctl("show fine").splitlines()
    assert {
        "inside b:1 up - 21264 all others",
        "web r1:1 up 0a:00:00:00:00:07 21270 10.0.0.7/32, 10.7.0.0/16",
        "s2 (appliance) r2:1 down nat",
        "r1:7 - -",
    } <= set(ctl("topology").splitlines())


def test_a_trace_gives_its_ends_and_tells_an_exemption_from_a_failure(api, ctl):
    reply = {"verdict": "passed", "chain": "fine", "direction": "reverse", "vnfs": []}
    api.replies["/v1/trace"] = reply = {**reply, "paths": [{"servers": [], "share": 1}]}
    command = "trace icmp 10.1.0.1 10.0.0.7 --ingress outside"
    reply |= {"ingress": "outside", "egress": "web"}
    assert ctl(command).splitlines() == [
        "The packet enters from outside and is bound for web.",
        "Chain fine, reverse, has no VNF; the packet is passed.",
    ]


@pytest.mark.parametrize(
    ("options", "sent"),
    [
        ("--vnfs nat --rate 5", {"vnfs": "nat", "rate": "5"}),
        ("--vnfs '' --ingress web --egress db", {"vnfs": [], "ingress": "web", "egress": "db"}),
        ("--vnfs none", {"vnfs": []}),
    ],
)
def test_add_sends_only_what_was_given(api, ctl, options, sent):
    ctl(f"add fine --replace {options}")
    plain = {"name": "fine", "fail_open": False, "symmetric": True, "match": {}}
    assert json.loads(api.asked[1]) == plain | sent


def test_a_vnf_called_none_is_never_taken_for_an_exemption(api, ctl):
    api.replies["/v1/topology"]["vnfs"].append("none")
    assert ctl("add fine --vnfs none", status=2) == "stringerctl: a chain with VNFs needs a --rate"


def test_a_change_says_how_many_rules_it_takes(api, ctl):
    apply = f"apply -f {PACKAGE / 'examples/chains.yaml'}"
    api.replies["/v1/chains"] = api.replies["/v1/servers/s1"] = difference(900, 1500, moved=["fine"])
    api.replies["/v1/policy"] = {"police": True, "change": difference(900, 1500)}
    for command in (apply, "drain s1", "policy police=true"):
        assert "900 before, 1,500 after, of at most 100,000." in ctl(f"{command} --dry-run")
    api.replies["/v1/chains"] = difference(900, 900)
    assert ctl(apply) == "No chain or instance changes."


def test_ready_fails_with_the_reasons_and_health_only_gives_them(api, ctl):
    assert ctl("ready") == ctl("health") == "Ready."
    api.replies["/readyz"] = (503, BLOCKED)
    expected = "Not ready for changes.\nPhase: blocked\n- the disk is full\n- <b>r1</b> refuses writes"
    assert ctl("ready", status=1) == ctl("health") == expected
    assert json.loads(ctl("ready --json", status=1)) == BLOCKED
    assert json.loads(ctl("health --json")) == {**HEALTH, "readiness": BLOCKED}


@pytest.mark.parametrize("reply", [(404, {"detail": "no such route"}), (503, "try later"), (200, {})])
def test_without_an_answer_from_readyz_ready_and_health_fail(api, ctl, reply):
    api.replies["/readyz"] = reply
    assert ctl("ready", status=1).startswith("stringerctl: ")
    assert ctl("health", status=1).startswith("stringerctl: ")


def test_the_dashboard_shows_states_broken_paths_and_why_it_is_not_ready(api):
    if not any(map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not installed")
    api.replies["/readyz"], errors = (503, BLOCKED), []
    add_endpoints(api)
    with open_page() as page:
        page.on("pageerror", errors.append)
        page.goto(f"{api.url}/#token=any")
        expect(page.get_by_role("alert").locator("li")).to_have_text(BLOCKED["reasons"], timeout=30_000)
        expect(page.locator("#status")).to_have_text("● Live")
        expect(page.locator("#summary")).to_contain_text("● 1 active, ◐ 1 degraded, ✕ 1 down, ○ 1 waiting")
        expect(page.locator("#chains td:nth-child(4)")).to_have_text(
            [
                "● active",
                "◐ degraded: s1 is silent ▲ over its rate",
                "✕ down: r2 is cut off",
                "○ waiting: no room",
            ]
        )
        expect(page.locator("[data-key='row cut'] .number")).to_have_text(
            ["100", "\N{EN DASH}", "\N{EN DASH}", "\N{EN DASH}", "1,234"]
        )
        expect(page.get_by_role("img", name="Server s1: up, runs nat, starting ids.")).to_be_visible()
        for name, nodes in (("shaky", 8), ("cut", 6), ("fine", 6)):
            page.get_by_role("button", name=name, exact=True).click()
            expect(page.locator(".node.on-path")).to_have_count(nodes)
        expect(page.get_by_role("img", name="Endpoint web: up")).to_contain_text("in")
        expect(page.locator(".endpoint.node.broken")).to_have_text("db")
        expect(page.get_by_role("img", name="Appliance s2: down")).to_be_visible()
        api.replies["/readyz"] = READY
        expect(page.locator("#not-ready")).to_be_hidden(timeout=30_000)
    assert errors == []
