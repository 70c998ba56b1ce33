"""A layout's figures, as a Plan."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from stringer_engine.bounds.peak import PeakBound
from stringer_engine.model.arguments import names_wrong_arguments
from stringer_engine.model.farthest import Farthest
from stringer_engine.model.figures import Figures
from stringer_engine.model.plan import OPTIMALITY_GAP, ChainPlan, Layout, Plan, Rejection, Routing
from stringer_engine.model.problem import Problem
from stringer_engine.model.rules import can_run, follows, instances_of, is_valid, violations
from stringer_engine.model.tree import Tree
from stringer_engine.task import collector_paused

_NOISE = 2e-6
"""Shares may fall short of 1 by a millionth, and a solver's proof is good to about as much."""


Rejections = tuple[Mapping[str, Rejection], bool]
"""The reasons by chain, and whether they are proven necessary."""


class FalseBoundWarning(RuntimeWarning):
    """A lower bound was above a valid plan. That is a bug in the engine, but the plan itself holds."""


@names_wrong_arguments
def evaluate(problem: Problem, layout: Layout) -> Plan:
    """The figures of a layout as it is, overloaded or not. A chain without paths counts as rejected.

    Raises ValueError if an instance cannot exist or a path does not visit its chain's VNFs.
    """
    tree = Tree(problem)
    for field, fault in layout_faults(tree, problem, layout):
        raise ValueError(f"{field}: {fault}")
    figures = Figures(tree, problem.chains, layout.paths)
    placement = {server: vnfs for server, vnfs in layout.placement.items() if vnfs}
    bound = PeakBound(tree, figures.chains).at(len(placement))
    absent = Rejection("the layout has no paths for it", "name")
    rejected = {chain.name: absent for chain in problem.chains if chain.name not in layout.paths}
    plan = make_plan(figures, layout.paths, (rejected, not rejected), bound, "evaluate", placement)
    return plan if is_valid(figures, layout.paths) else replace(plan, status="feasible")


def broken_rules(problem: Problem, layout: Layout) -> list[str]:
    """Each capacity and constraint that a layout breaks, in words."""
    return list(violations(Figures(Tree(problem), problem.chains, layout.paths), layout.paths))


def layout_faults(tree: Tree, problem: Problem, layout: Layout) -> Iterator[tuple[str, str]]:
    """The field and the cause of everything that keeps a layout from having figures at all."""
    for server, vnfs in layout.placement.items():
        host = tree.host(server)
        if host < 0:
            yield f"placement.{server}", "there is no such server"
        elif len(vnfs) > tree.slots[host]:
            yield f"placement.{server}", f"has {len(vnfs)} VNFs, but slots for {tree.slots[host]}"
        elif unfit := [vnf for vnf in vnfs if not can_run(tree, server, vnf)]:
            yield f"placement.{server}", f"this server cannot run {unfit[0]!r}"
    instances = instances_of(layout)
    for chain in problem.chains:
        if chain.name in layout.paths and not follows(chain, layout.paths[chain.name], instances):
            order = " > ".join(chain.vnfs)
            yield (
                f"chains.{chain.name}.paths",
                f"must visit instances of {order}, with shares that add up to 1",
            )


@collector_paused()
def make_plan(
    figures: Figures,
    routing: Routing,
    rejections: Rejections,
    bound: float,
    method: str,
    placement: Mapping[str, tuple[str, ...]] | None = None,
) -> Plan:
    """The plan for a routing. Unless `placement` says otherwise, only the instances in use run."""
    tree, names = figures.tree, figures.tree.names
    bound, (rejected, proven) = _checked(bound, figures, routing), rejections
    if placement is None:
        placement = placement_of(figures)
    utilization = tree.reserved.added_to(figures.utilization)
    link_utilization = tree.link_reserved.added_to(figures.link_utilization)
    peak = tree.peak_with_reserved(figures.utilization, figures.link_utilization)
    # No plan can get below what is reserved.
    bound = max(bound, tree.peak_with_reserved(np.zeros(tree.size), np.zeros(tree.size)))
    nodes = [*range(tree.switch_count), *(tree.index[server] for server in placement)]
    predictions = zip(
        figures.latency.tolist(), figures.loss.tolist(), figures.bottleneck.tolist(), strict=True
    )
    paths = {chain.name: routing[chain.name] for chain in figures.chains}
    links = np.flatnonzero(np.isfinite(tree.link_rate)).tolist()
    chains = {
        name: ChainPlan(own, latency, loss, names[node])
        for (name, own), (latency, loss, node) in zip(paths.items(), predictions, strict=True)
    }
    mean_latency = figures.mean_latency
    if tree.spreads:
        farthest = Farthest(tree, figures.queues, utilization)
        chains = {chain.name: farthest.added_to(chains[chain.name], chain) for chain in figures.chains}
        if figures.rate.any():
            mean_latency = float(
                np.average([chain.latency for chain in chains.values()], weights=figures.rate)
            )
    return Plan(
        layout=Layout(placement, paths),
        chains=chains,
        rejected=rejected,
        utilization={names[node]: float(utilization[node]) for node in nodes},
        link_utilization={names[node]: float(link_utilization[node]) for node in links},
        max_utilization=peak,
        lower_bound=bound,
        servers_used=len(placement),
        latency=mean_latency,
        method=method,
        status="optimal" if proven and peak <= bound * (1 + OPTIMALITY_GAP) else "feasible",
        rejections_proven=proven,
    )


def _checked(bound: float, figures: Figures, routing: Routing) -> float:
    """The bound; or 0 if the routing is below it, as only one that breaks a rule may be."""
    peak = figures.peak
    if bound <= peak * (1 + _NOISE):
        return peak if bound > peak else bound
    if is_valid(figures, routing):
        message = (
            f"the lower bound of {bound:.7g} is above this plan's peak of {peak:.7g}, which is a bug in "
            "Stringer; the plan is valid, but may not be the best"
        )
        warnings.warn(message, FalseBoundWarning, stacklevel=2)
    return 0.0


def placement_of(figures: Figures) -> dict[str, tuple[str, ...]]:
    """The VNFs that carry traffic on each server."""
    tree = figures.tree
    placement: dict[str, tuple[str, ...]] = {}
    for host, vnf in np.argwhere(figures.running.T).tolist():
        server = tree.servers[host].name
        placement[server] = (*placement.get(server, ()), tree.vnf_names[vnf])
    return placement
