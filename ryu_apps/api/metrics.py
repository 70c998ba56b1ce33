"""Prometheus metrics, read from the controller at each scrape."""

from collections.abc import Iterator, Mapping
from types import SimpleNamespace
from typing import Any, get_args

from eventlet import tpool
from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from ryu_apps.api import fabric_views
from ryu_apps.api.chain_views import chain_views, plan_of
from ryu_apps.api.controller_views import controllers
from ryu_apps.api.schemas import Role
from ryu_apps.cluster.node import Node
from ryu_apps.cluster.roster import Roster
from ryu_apps.reconcile.health import ChainState
from ryu_apps.reconcile.snapshot import Phase, Snapshot
from ryu_apps.runtime.loops import paced

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
COUNTERS = {
    "driver_failures": "Starts and stops that failed.",
    "foreign_rules": "Rules of others that were removed.",
    "rule_restorations": "Times that a switch's own rules were found changed.",
    "vlan_frames_dropped": "Frames with a VLAN tag that endpoints sent.",
    "openflow_errors": "Errors that switches have sent.",
    "rule_writes": "Rules added or deleted.",
    "solves": "Background solves completed.",
}


def exposition(node: Node) -> bytes:
    """A standby observes nothing, so it has only the metrics of its role."""
    roster = node.roster()
    families = list(_role(roster))
    if roster.leader is roster.own and (controller := node.controller):
        families.append(
            _single("accepting_changes", "Whether a change can be made and stored.", not node.obstacles)
        )
        now = controller.snapshot()
        families += [family for part in (_core, _fabric, _chains, _planner) for family in part(now)]
    return bytes(tpool.execute(generate_latest, SimpleNamespace(collect=lambda: families)))


def _single(name: str, text: str, value: float | None) -> Metric:
    return _gauge(name, text, {(): value})


def _gauge(name: str, text: str, samples: Mapping[Any, float | None], *labels: str) -> Metric:
    """A sample's key is the value of its label, or a tuple if it has several. None leaves a sample out."""
    family = GaugeMetricFamily(f"stringer_{name}", text, labels=labels)
    for key, number in paced(samples.items()):
        if number is not None:
            family.add_metric([key] if len(labels) == 1 else key, float(number))
    return family


def _role(roster: Roster) -> Iterator[Metric]:
    view = controllers(roster)
    roles = {role: role == view.role for role in get_args(Role)}
    yield _gauge("role", "1 for the role that this controller has.", roles, "role")
    yield _single("leader_known", "Whether it knows of a controller that leads.", bool(view.leader))
    yield _single("generation", "It rises with each new leader.", view.generation)
    yield _single("controllers", "Controllers that are running, as far as it knows.", len(view.controllers))
    yield _single("switches_connected", "Switches that answer this controller.", roster.own.switches)
    yield _single("etcd_unreachable", "Whether it has an etcd that it cannot use.", bool(roster.outage))
    differing = sum(bool(other.site_differs) for other in view.controllers)
    yield _single("site_files_differing", "Controllers whose site files differ from this one's.", differing)


def _core(now: Snapshot) -> Iterator[Metric]:
    phases = {phase.value: phase is now.phase for phase in Phase if phase is not Phase.STANDBY}
    yield _gauge("phase", "1 for the phase that the reconciler is in.", phases, "phase")
    yield _single("store_writable", "Whether the last write to the store succeeded.", not now.store_fault)
    yield _single(
        "switch_rule_limit", "The most rules that a request may give a switch.", now.fabric.site.rule_limit
    )
    overdue = dict.fromkeys(sorted(now.instances.overdue_servers), 1)
    yield _gauge(
        "driver_overdue", "1 while the driver takes unusually long on the server.", overdue, "server"
    )
    for name, text in COUNTERS.items():
        yield CounterMetricFamily(f"stringer_{name}", text, now.counts.get(name, 0))


def _fabric(now: Snapshot) -> Iterator[Metric]:
    topology, nodes = fabric_views.topology(now), fabric_views.nodes(now)
    yield _single("ready", "Whether the fabric is discovered.", topology.ready)
    yield _single("cabling_faults", "Faults found in the cabling.", len(topology.faults))
    yield _single("pins", "Answered connections that are held to their paths.", now.pins.total)
    is_full = now.pins.table_full
    yield _single("pin_table_full", "Whether an edge switch has no room for a new connection.", is_full)
    connected = {(s.name, s.layer): s.state == "up" for s in topology.switches}
    yield _gauge("switch_up", "Whether the switch is connected.", connected, "switch", "layer")
    rules = {(s.name, s.layer): s.rules for s in topology.switches}
    yield _gauge(
        "switch_rules", "Rules that the switch holds, without those that it learns.", rules, "switch", "layer"
    )
    links = {
        (f"{link.a.switch}:{link.a.port}", f"{link.b.switch}:{link.b.port}"): link.state == "up"
        for link in paced(topology.links)
    }
    yield _gauge("link_up", "Whether the link works and is in use.", links, "a", "b")
    servers = {server.name: server.state == "up" for server in topology.servers}
    yield _gauge("server_up", "Whether plans may use the server.", servers, "server")
    endpoints = {endpoint.name: endpoint.state == "up" for endpoint in topology.endpoints}
    yield _gauge("endpoint_up", "Whether the endpoint is in reach.", endpoints, "endpoint")
    for source in ("planned", "measured"):
        name, text = f"node_{source}_utilization_ratio", f"The node's {source} load over its rate."
        loads = {(node.name, node.kind): getattr(node, f"{source}_utilization") for node in nodes}
        yield _gauge(name, text, loads, "node", "kind")


def _chains(now: Snapshot) -> Iterator[Metric]:
    chains = chain_views(now, now.state.services)
    states = {(c.name, state): c.state == state for c in paced(chains) for state in get_args(ChainState)}
    yield _gauge("chain_state", "1 for the state that the chain is in.", states, "chain", "state")
    for field, name, text in (
        ("latency", "predicted_latency_seconds", "Mean latency by the queueing model."),
        ("loss", "predicted_loss_ratio", "Loss by the queueing model."),
        ("planned_rate", "planned_packets_per_second", "The rate that the plan allows for."),
        ("measured_rate", "measured_packets_per_second", "The rate offered by its endpoints."),
        ("over_rate", "over_rate", "Whether it exceeds its declared rate."),
    ):
        yield _gauge(f"chain_{name}", text, {c.name: getattr(c, field) for c in chains}, "chain")
    pins = {name: now.pins.of_chain.get(name) for name in now.state.services}
    yield _gauge("chain_pins", "Its answered connections that are held to their paths.", pins, "chain")
    full = {name: service.full for name, service in now.state.services.items()}
    yield _gauge("chain_pins_full", "Whether its new connections are refused.", full, "chain")


def _planner(now: Snapshot) -> Iterator[Metric]:
    yield _single("solving", "Whether a background solve is running.", now.solving)
    yield _single(
        "last_solve_duration_seconds", "How long the last background solve took.", now.last_solve_seconds
    )
    if now.deployment:
        plan = plan_of(now.deployment)
        gap = 1 - plan.lower_bound / plan.max_utilization if plan.max_utilization else 0
        yield _single("plan_gap_ratio", "How far the peak may be above the best possible.", max(gap, 0))
        yield _single("plan_peak_utilization_ratio", "The highest planned utilization.", plan.max_utilization)
        yield _single("plan_servers", "Servers that the plan uses.", plan.servers_used)
        yield _single("plan_solve_duration_seconds", "How long the plan in force took to make.", plan.seconds)
