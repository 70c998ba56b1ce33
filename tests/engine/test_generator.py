"""Generated problems, and the plans that the planted kinds are built round."""

import hashlib
import json
import shlex
from collections import Counter
from dataclasses import replace

import pytest
from click.testing import CliRunner

from stringer_engine import Layout, Path, evaluate
from stringer_engine.cli import main
from stringer_engine.generator import PLANTED_KINDS, generate, plant
from stringer_engine.outputs.documents import problem_to_text
from tests.engine import oracle

EVERY_KIND = "+".join(PLANTED_KINDS)
JOINED = ["hops+unsplittable", "skewed+slots", "apart+tiers", "links+priority", "endpoints+links", EVERY_KIND]


def stringer(line, status=0):
    result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


@pytest.mark.parametrize(
    ("kind", "digest"), [("servers", "6677a50f6454"), ("mixed", "806b31f8fd2d"), ("switches", "6a18c835564f")]
)
def test_the_released_kinds_give_the_problems_that_they_always_gave(kind, digest):
    assert hashlib.sha256(problem_to_text(generate(40, kind, 1)).encode()).hexdigest().startswith(digest)


@pytest.mark.parametrize("kind", [*PLANTED_KINDS, *JOINED])
@pytest.mark.parametrize("servers", [4, 7, 16, 70])
def test_the_planted_plan_keeps_every_rule(kind, servers):
    problem, layout = plant(servers, kind, seed=servers)
    plan = evaluate(problem, layout)
    assert len(problem.servers) == servers
    assert not evaluate(problem, layout).violations
    assert bool(plan.rejected) == ("priority" in kind)
    if not problem.endpoints:
        oracle.check(problem, plan)


@pytest.mark.parametrize("kind", ["free", "unsplittable", "slots"])
def test_no_plan_has_a_much_lower_peak_than_the_planted_one(kind):
    problem, layout = plant(128, kind)
    rates = {vnf.name: vnf.rate for vnf in problem.vnfs}
    mean = sum(chain.rate / rates[vnf] for chain in problem.chains for vnf in chain.vnfs) / 128
    assert evaluate(problem, layout).max_utilization < 1.02 * mean


@pytest.mark.parametrize(
    ("kind", "fault"),
    [
        ("latency", "max_latency"),
        ("sla", "max_latency"),
        ("tiers", "max_latency"),
        ("links", "the link above"),
    ],
)
def test_a_fifth_more_traffic_breaks_the_limits(kind, fault):
    problem, layout = plant(64, kind)
    busier = replace(problem, chains=tuple(replace(c, rate=c.rate * 1.2) for c in problem.chains))
    broken = evaluate(busier, layout).violations
    assert broken
    assert all(fault in rule for rule in broken)


@pytest.mark.parametrize(
    ("kind", "faults"),
    [
        ("free", []),
        ("hops", ["max_hops"]),
        ("unsplittable", ["not splittable"]),
        ("apart", ["share a rack", "share a pod"]),
        ("mix", ["max_hops", "not splittable", "share a", "max_latency"]),
    ],
)
def test_spreading_each_chain_over_the_network_breaks_the_constraints(kind, faults):
    problem, layout = plant(64, kind)
    hosts = {v.name: [s for s, own in layout.placement.items() if v.name in own] for v in problem.vnfs}
    spread = {
        chain.name: tuple(
            Path(tuple(hosts[v][(n + 5 * step) % len(hosts[v])] for step, v in enumerate(chain.vnfs)), 1 / 60)
            for n in range(60)
        )
        for chain in problem.chains
    }
    broken = [
        rule
        for rule in evaluate(problem, Layout(layout.placement, spread)).violations
        if "capacity" not in rule
    ]
    assert bool(broken) == bool(faults)
    assert all(any(fault in rule for rule in broken) for fault in faults)


def test_skewed_problems_use_many_vnfs_unevenly():
    problem, _ = plant(256, "skewed")
    traffic = Counter()
    for chain in problem.chains:
        traffic.update(dict.fromkeys(chain.vnfs, chain.rate))
    rates = [chain.rate for chain in problem.chains]
    assert len(traffic) > 20
    assert max(traffic.values()) > 1000 * min(traffic.values())
    assert max(rates) > 1000 * min(rates)
    assert len({server.type for server in problem.servers}) > 2


def test_tiers_keeps_a_quarter_of_the_servers_lightly_loaded():
    problem, layout = plant(64, "tiers")
    utilization = evaluate(problem, layout).utilization
    assert sum(utilization[server.name] < 0.21 for server in problem.servers) in (16, 17)


def test_slots_are_shared():
    _, layout = plant(64, "slots")
    assert sum(len(vnfs) > 1 for vnfs in layout.placement.values()) > 32


def test_only_the_lowest_priority_overloads_the_servers():
    problem, layout = plant(64, "priority")
    rates = {vnf.name: vnf.rate for vnf in problem.vnfs}
    assert sum(chain.rate / rates[vnf] for chain in problem.chains for vnf in chain.vnfs) > 64
    assert all((chain.priority > 0) == (chain.name in layout.paths) for chain in problem.chains)


def test_the_switches_cannot_carry_traffic_that_ignores_its_endpoints():
    problem, layout = plant(256, "endpoints")
    by_the_root = tuple(replace(chain, ingress=None, egress=None) for chain in problem.chains)
    assert "core is over capacity" in evaluate(replace(problem, chains=by_the_root), layout).violations[0]


def test_the_seed_decides_the_problem_and_the_order_of_kinds_does_not():
    assert plant(32, "mix+links", 1) == plant(32, "links+mix", 1) != plant(32, "mix+links", 2)


@pytest.mark.parametrize("kind", ["free", "skewed+mix+slots+links"])
def test_evaluate_accepts_the_files_that_generate_writes(kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "problem.json").write_text(stringer(f"generate --kind {kind} --plan plan.json").stdout)
    plan = json.loads(stringer("evaluate problem.json plan.json --json").stdout)
    assert plan["max_utilization"] == pytest.approx(0.6, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--kind swiches", "did you mean 'switches'?"),
        ("--kind hops+latncy", "did you mean 'latency'?"),
        ("--kind switches+hops", "unknown planted kind 'switches'"),
        ("--kind hops+", "unknown planted kind ''"),
        ("--kind hops --chains 5", "--chains"),
        ("--kind hops --servers 3", "at least 4 servers"),
        ("--plan plan.json", "only a planted kind"),
        ("--kind hops --plan missing/plan.json", "cannot be written"),
    ],
)
def test_bad_options_give_status_2_and_no_problem(options, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = stringer(f"generate {options}", 2)
    assert message in result.stderr
    assert not result.stdout
