"""Plans that look only at the chains that change. Each gives None if the whole problem must be planned."""

from collections.abc import Mapping

from ryu_apps.model.service import DIRECT, Instance
from ryu_apps.reconcile.planning import equipment as views
from ryu_apps.reconcile.planning.changes import Change, PlanInputs, Proposal
from stringer_engine import Chain, Incumbent, Path


def differences(change: Change, inputs: PlanInputs) -> tuple[list[str], list[str]]:
    """The chains that are new or that the planner must see afresh, and those that have gone."""
    old, new = inputs.state.services, change.wanted.services
    names = change.wanted.changed_since(inputs.state)
    edited = [
        n
        for n in names
        if n in new and (n not in old or (new[n].chain, new[n].scope) != (old[n].chain, old[n].scope))
    ]
    return edited, [name for name in names if name not in new]


def amended(change: Change, inputs: PlanInputs) -> Proposal | None:
    """Fit a request into the plan in force, without moving another chain or starting an instance."""
    deployment, equipment = inputs.deployment, inputs.equipment_for(change.wanted)
    if change.is_repair or inputs.broken or not deployment or deployment.equipment != equipment:
        return None
    if not (edits := _edits(change, inputs)):
        return None
    (put, gone), old = edits, deployment.incumbent
    if not (incumbent := old.amend(put, gone, change.wanted.policy.objective) if put or gone else old):
        return None
    return _proposal(change, inputs, incumbent, {c.name: incumbent.paths(c.name) or () for c in put})


def adjusted(
    change: Change,
    inputs: PlanInputs,
    only_running: bool,
    closed: frozenset[str] = frozenset(),
    ceiling: float | None = None,
) -> Proposal | None:
    """Like `amended`, but start instances and move chains off servers that are gone or above `ceiling`."""
    deployment, wanted, equipment = inputs.deployment, change.wanted, inputs.equipment_for(change.wanted)
    if not deployment or not (edits := _edits(change, inputs)):
        return None
    network = None if equipment == deployment.equipment else equipment
    if network and views.reserving(wanted, wanted.services, equipment):
        return None
    if only_running:
        spare = inputs.running - inputs.state.active_instances
        closed = frozenset(server.name for server in equipment.servers) - {i.server for i in spare}
    found = deployment.incumbent.adjust(
        *edits, wanted.policy.objective, network=network, closed=closed, ceiling=ceiling
    )
    # An instance may have failed on a server that still works, and the engine knows only of servers.
    if not found or not inputs.broken.issubset((*found[1], *edits[1])):
        return None
    proposal = _proposal(change, inputs, *found)
    return None if only_running and proposal.starts else proposal


def _edits(change: Change, inputs: PlanInputs) -> tuple[tuple[Chain, ...], list[str]] | None:
    """The chains to put into the plan in force, and those to take out."""
    if not (change.local and inputs.deployment) or inputs.deployment.provisional:
        return None
    state, (edited, removed) = inputs.state, differences(change, inputs)
    # A reservation changes the rates of switches, which the plan in force takes as given.
    reserves = any(views.reserving(s, [*edited, *removed], inputs.equipment) for s in (state, change.wanted))
    if reserves or not state.index.waiting.isdisjoint(edited):
        return None
    services = [change.wanted.services[name] for name in edited]
    exempted = [service.request.name for service in services if not service.is_planned]
    return views.chains_of((s for s in services if s.is_planned), inputs.equipment), [*removed, *exempted]


def _proposal(
    change: Change, inputs: PlanInputs, incumbent: Incumbent, moved: Mapping[str, tuple[Path, ...]]
) -> Proposal:
    wanted, routes = change.wanted, dict(moved)
    # An edit that the planner does not see, such as that of a description, keeps its paths.
    for name in wanted.changed_since(inputs.state):
        service = wanted.services.get(name)
        if service and service.scope and (paths := incumbent.paths(name) if service.is_planned else DIRECT):
            routes[name] = paths
    instances = frozenset(
        Instance(*step)
        for name, paths in routes.items()
        for path in paths
        for step in zip(path.servers, wanted.services[name].chain.vnfs, strict=True)
    )
    equipment = inputs.equipment_for(wanted)
    return Proposal(change, inputs.basis, routes, incumbent, equipment, instances, instances - inputs.running)
