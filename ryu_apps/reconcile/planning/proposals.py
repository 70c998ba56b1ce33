"""From a change to a proposal. These are pure functions, and may be slow."""

import contextlib
import math
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import replace

from ryu_apps.model.service import DIRECT, Instance
from ryu_apps.model.state import State
from ryu_apps.reconcile.planning import equipment as views
from ryu_apps.reconcile.planning import reserving
from ryu_apps.reconcile.planning.changes import Change, Proposal, Situation, WouldEvict
from ryu_apps.reconcile.planning.equipment import Routing
from ryu_apps.runtime.errors import Conflict
from stringer_engine import Incumbent, Layout, Objective, Path, Plan, Problem, Rejection, evaluate

NOISE = 1e-6
FIRST_AID_ROUNDS = 3


def propose(
    change: Change,
    situation: Situation,
    *,
    repairing: bool = False,
    earlier: Proposal | None = None,
    make_do: bool = False,
    avoid: frozenset[str] = frozenset(),
) -> Proposal:
    """Raises Conflict if there is no room. Unless `repairing`, broken chains stay as they are.

    `earlier` is a proposal for the same edit whose instances have been started. With `make_do`, any plan on
    the running instances is taken in its place. New instances go to the servers in `avoid` last.
    """
    if earlier and earlier.basis == situation.basis:
        return replace(earlier, change=change)
    if change.local and (proposal := _amended(change, situation)):
        return proposal
    fixed = frozenset() if repairing else situation.broken - _edited(change, situation)
    if earlier:
        with contextlib.suppress(Conflict):
            proposal = _planned(change, situation, fixed, situation.running)
            bearable = max(earlier.incumbent.max_utilization, load_target(change.wanted)) + NOISE
            if proposal.waiting <= earlier.waiting and (
                make_do or proposal.incumbent.max_utilization <= bearable
            ):
                return proposal
    plain = _planned(change, situation, fixed)
    for closed in dict.fromkeys((situation.suspect | situation.claimed | avoid, situation.claimed | avoid)):
        if plain.new_hosts.isdisjoint(closed):
            return plain
        with contextlib.suppress(Conflict):
            proposal = _planned(change, situation, fixed, closed=closed)
            if len(proposal.waiting) <= len(plain.waiting):
                return proposal
    return replace(plain, contested=plain.contested or not plain.new_hosts.isdisjoint(situation.claimed))


def first_aid(situation: Situation) -> Proposal | None:
    """New paths for those broken chains that fit on the running instances, even above the target."""
    state, broken = situation.state, situation.broken
    vnfs = {instance.vnf for instance in views.allowed(situation.equipment, situation.running)}
    left = frozenset(name for name in broken if not vnfs.issuperset(state.services[name].chain.vnfs))
    change = Change("Re-planned", state, evict_below=math.inf)
    for _ in range(FIRST_AID_ROUNDS):
        if left == broken:
            break
        try:
            proposal = _planned(change, situation, left, situation.running)
        except Conflict:
            break
        if not (unplaced := proposal.waiting - state.index.waiting):
            return proposal
        if not unplaced <= broken:
            break
        left |= unplaced
    return None


def assess(state: State, equipment: Problem, running: Collection[Instance]) -> Incumbent:
    """The figures of the paths that work now, with no planning."""
    serving = views.allowed(equipment, state.active_instances.intersection(running))
    slots, used = {s.name: s.slots for s in equipment.servers}, Counter(i.server for i in serving)
    serving = frozenset(instance for instance in serving if used[instance.server] <= slots[instance.server])
    working = {
        name: views.working_part(service, serving)[1]
        for name, service in state.services.items()
        if service.is_planned
    }
    routing = {name: paths for name, paths in working.items() if paths}
    waiting = [name for name, service in state.services.items() if not service.active]
    problem, _ = views.problem_of(
        state, equipment, set(views.reserving(state, waiting, equipment)), force=True
    )
    return Incumbent(problem, _evaluated(state, problem, routing, {}))


def load_target(state: State) -> float:
    """The load above which the engine's `replan` looks for other servers."""
    return state.policy.objective.target or Objective().target or 1.0


def _edited(change: Change, situation: Situation) -> set[str]:
    """The chains that have gone, or whose paths may no longer do."""
    old, new = situation.state.services, change.wanted.services
    return {
        name
        for name in change.wanted.changed_since(situation.state)
        if name not in old
        or name not in new
        or new[name].declared is not old[name].declared
        or new[name].has_unwanted_paths
    }


def _amended(change: Change, situation: Situation) -> Proposal | None:
    """The proposal for a change that moves no other chain and starts no instance, if there is one."""
    old, wanted, deployment = situation.state.services, change.wanted, situation.deployment
    names = wanted.changed_since(situation.state)
    removed = [name for name in names if name not in wanted.services]
    kept = {name: wanted.services[name] for name in names if name in wanted.services}
    edited = [
        s for n, s in kept.items() if n not in old or (s.chain, s.scope) != (old[n].chain, old[n].scope)
    ]
    if any(service.request.name in situation.state.index.waiting for service in edited):
        return None
    put = views.chains_of((service for service in edited if service.is_planned), situation.equipment)
    exempt = {name: DIRECT for name, service in kept.items() if service.scope and not service.is_planned}
    # A reservation changes the rates of switches, which an amendment takes as given.
    touched = [*removed, *(service.request.name for service in edited)]
    reserves = any(
        views.reserving(state, touched, situation.equipment) for state in (situation.state, wanted)
    )
    incumbent = None
    if (
        deployment
        and not reserves
        and deployment.equipment == situation.equipment
        and not (deployment.provisional or situation.broken)
    ):
        incumbent = deployment.incumbent
        gone = [*removed, *(name for name in exempt if name in old and old[name].is_planned)]
        incumbent = incumbent.amend(put, gone, wanted.policy.objective) if put or gone else incumbent
    if incumbent:
        plans = {name: incumbent.chain(name) for name, s in kept.items() if not s.waiting}
        routes = {name: plan.paths for name, plan in plans.items() if plan} | exempt
        steps = (
            zip(p.servers, kept[name].chain.vnfs, strict=True) for name, own in routes.items() for p in own
        )
        instances = frozenset(Instance(*step) for path in steps for step in path)
        return Proposal(change, situation.basis, routes, incumbent, situation.equipment, instances)
    if _edited(change, situation).difference(removed) or edited:
        return None
    # A deletion needs no room, and may be what frees the room that a repair lacks.
    incumbent = assess(wanted, situation.equipment, situation.running)
    provisional = bool(situation.broken.difference(removed))
    return Proposal(change, situation.basis, {}, incumbent, situation.equipment, provisional=provisional)


def _planned(
    change: Change,
    situation: Situation,
    fixed: frozenset[str],
    among: frozenset[Instance] | None = None,
    closed: frozenset[str] = frozenset(),
) -> Proposal:
    """The `fixed` chains keep the paths that work. Only instances `among` these are used, if any are given,
    and no new one on a `closed` server.
    """
    wanted, running = change.wanted, situation.running
    equipment = situation.equipment
    if wanted.drained != situation.state.drained:
        equipment = views.without_servers(situation.available, wanted.drained)
    in_force = {name for name, service in wanted.services.items() if service.active and service.is_planned}
    # A request should not fail on account of a chain that was already waiting.
    in_play = wanted.services.keys() if change.retry_waiting else in_force.union(change.admit)
    holders = views.reserving(wanted, wanted.services, equipment)
    bystanders = set(holders) - (in_force if change.keeps_reservations else in_play)

    def solve(left_out: reserving.LeftOut) -> tuple[Problem, Plan]:
        problem, refused = views.problem_of(wanted, equipment, bystanders.union(left_out))
        posed, routing = _posed(problem, wanted, in_play, fixed, running)
        if among is not None:
            posed = views.only(posed, among)
        elif closed:
            posed = views.narrowed(posed, lambda i: i.server not in closed or i in running)
        plan = change.planner(posed, views.layout_of(wanted, routing), wanted.policy.objective)
        if refused or left_out:
            rejected = {**left_out, **refused, **plan.rejected}
            plan = replace(plan, rejected=rejected, status="feasible", rejections_proven=False)
        return problem, plan

    problem, plan = reserving.settled(solve, wanted, [] if change.keeps_reservations else holders)
    rejected = {
        name: _explained(why, name, change, situation, equipment) for name, why in plan.rejected.items()
    }
    for name, why in rejected.items():
        if name in change.admit:
            raise Conflict(f"there is no room for {name}: {why.reason}", why.field)
    for name, why in rejected.items():
        if name in fixed or (name in in_force and wanted.services[name].chain.priority >= change.evict_below):
            raise WouldEvict(f"that would evict the chain {name}: {why.reason}")
    if fixed or among is not None or closed:
        # Its bound holds only for the narrower problem.
        plan = replace(
            _evaluated(wanted, problem, plan.layout.paths, rejected), method=plan.method, seconds=plan.seconds
        )
    elif len(everyone := _rejections(wanted, plan.layout.paths, rejected)) > len(rejected):
        plan = replace(plan, rejected=everyone, status="feasible", rejections_proven=False)
    else:
        plan = replace(plan, rejected=rejected)

    routes: dict[str, tuple[Path, ...] | str] = {
        name: plan.layout.paths.get(name) or (plan.rejected[name].reason if name in plan.rejected else DIRECT)
        for name in wanted.services
        if name not in fixed
    }
    instances = frozenset(
        Instance(server, vnf) for server, vnfs in plan.layout.placement.items() for vnf in vnfs
    )
    reserved = {name: paths for name, paths in situation.reserved.items() if name in fixed}
    return Proposal(
        change,
        situation.basis,
        routes,
        Incumbent(problem, plan),
        equipment,
        instances,
        instances - running,
        provisional=bool(fixed),
        contested=bool(reserved)
        and not _fits(problem, views.layout_of(wanted, {**plan.layout.paths, **reserved})),
    )


def _posed(
    problem: Problem,
    wanted: State,
    in_play: Collection[str],
    fixed: frozenset[str],
    running: frozenset[Instance],
) -> tuple[Problem, Routing]:
    """The problem with only the chains that the planner is to see, and the paths that they have now."""
    chains = {chain.name: chain for chain in problem.chains if chain.name in in_play}
    routing = {name: s.routing for name, s in wanted.services.items() if s.active and s.is_planned}
    serving = views.allowed(problem, running) if fixed else frozenset()
    for name in fixed:
        share, paths = views.working_part(wanted.services[name], serving)
        if paths and (chain := chains.get(name)):
            chains[name] = replace(chain, rate=chain.rate * share, fixed_paths=paths, max_latency=None)
            routing[name] = paths
        else:
            chains.pop(name, None)
            del routing[name]
    if fixed or len(chains) < len(problem.chains):
        problem = replace(problem, chains=tuple(chains.values()))
    return problem, routing


def _fits(problem: Problem, layout: Layout) -> bool:
    try:
        plan = evaluate(problem, layout)
    except ValueError:
        return False
    return max([plan.max_utilization, *plan.link_utilization.values()]) <= 1 + NOISE


def _evaluated(state: State, problem: Problem, routing: Routing, reasons: Mapping[str, Rejection]) -> Plan:
    plan, rejected = evaluate(problem, views.layout_of(state, routing)), _rejections(state, routing, reasons)
    return replace(plan, rejected=rejected, status="feasible", rejections_proven=False) if rejected else plan


def _rejections(state: State, routing: Routing, reasons: Mapping[str, Rejection]) -> dict[str, Rejection]:
    """A reason for every chain that has no path."""
    return {
        name: reasons.get(name) or Rejection(service.waiting or "none of its paths works", "vnfs")
        for name, service in state.services.items()
        if name not in routing and (service.is_planned or not service.scope)
    }


def _explained(
    why: Rejection, name: str, change: Change, situation: Situation, equipment: Problem
) -> Rejection:
    """The engine does not know what the problem lacks."""
    vnfs = change.wanted.services[name].request.vnfs
    if failure := next(filter(None, map(situation.failed_starts.get, vnfs)), None):
        return replace(why, reason=f"{why.reason} ({failure})")
    if why.field in ("max_hops", "max_latency") and views.reserving(change.wanted, [name], equipment):
        note = "that is what the way to the farthest of its endpoints leaves of the limit"
        why = replace(why, reason=f"{why.reason} ({note})")
    missing = len(situation.site.server) - len(equipment.servers)
    return (
        replace(why, reason=f"{why.reason} (servers down, failed or drained: {missing})") if missing else why
    )
