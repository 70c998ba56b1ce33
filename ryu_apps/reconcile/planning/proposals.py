"""From a change to a proposal. These are pure functions, and may be slow."""

import contextlib
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial

from ryu_apps.model.service import DIRECT, Instance
from ryu_apps.model.state import State
from ryu_apps.reconcile.planning import equipment as views
from ryu_apps.reconcile.planning import incremental, planners, reserving
from ryu_apps.reconcile.planning.changes import Change, PlanInputs, Proposal, WouldEvict
from ryu_apps.reconcile.planning.equipment import Routing
from ryu_apps.reconcile.planning.worker import SolveFailed
from ryu_apps.runtime.errors import Conflict
from ryu_apps.runtime.journal import listed
from stringer_engine import Incumbent, Layout, Objective, Path, Plan, Problem, Rejection, evaluate

NOISE = 1e-6
FAILOVER_ROUNDS = 3


def propose(
    change: Change, inputs: PlanInputs, earlier: Proposal | None, must_settle: bool, avoid: frozenset[str]
) -> Proposal:
    """Plan a change by the cheapest method that works. Raises Conflict if there is no room.

    `earlier` is a proposal for the same edit whose instances have been started. If it `must_settle`, any plan
    on the running instances is taken in its place. New instances go to the servers in `avoid` last.
    """
    if change.is_failover:
        return _failed_over(change, inputs)
    if earlier and earlier.basis == inputs.basis:
        return replace(earlier, change=change)
    if not _is_for_own_method(change, inputs):
        return _cheapest(change, inputs, earlier, must_settle, avoid)
    own = replace(change, planner=partial(planners.own_method, change.wanted.policy), local=False)
    try:
        proposal = _cheapest(own, inputs, earlier, must_settle, avoid)
        # A failure must not cost the chains that it has not touched their paths.
        if change.is_repair and (lost := proposal.waiting - inputs.state.index.waiting - inputs.broken):
            raise SolveFailed(f"the method {change.wanted.policy.method} left out {listed(sorted(lost))}")
    except SolveFailed as failure:
        if not change.is_repair:
            raise
        return _cheapest(replace(change, fallback=str(failure)), inputs, earlier, must_settle, avoid)
    return proposal


def _is_for_own_method(change: Change, inputs: PlanInputs) -> bool:
    """A registered method plans whatever needs room. A restart that finds all in order moves nothing."""
    wanted = change.wanted
    if not (wanted.policy.has_own_method and wanted.services) or change.keeps_reservations or change.fallback:
        return False
    if change.is_repair:
        return bool(inputs.deployment or inputs.broken)
    return bool(change.admit or change.retry_waiting or change.wanted.drained - inputs.state.drained)


def _cheapest(
    change: Change, inputs: PlanInputs, earlier: Proposal | None, must_settle: bool, avoid: frozenset[str]
) -> Proposal:
    if proposal := incremental.amended(change, inputs) or _without_planning(change, inputs):
        return proposal
    edited, removed = incremental.differences(change, inputs)
    fixed = frozenset() if change.is_repair else inputs.broken.difference(edited, removed)

    def planned(only_running: bool = False, closed: frozenset[str] = frozenset()) -> Proposal:
        quick = None if fixed else incremental.adjusted(change, inputs, only_running, closed)
        return quick or _planned(change, inputs, fixed, only_running, closed)

    if earlier:
        with contextlib.suppress(Conflict):
            proposal = planned(only_running=True)
            bearable = max(earlier.incumbent.max_utilization, load_target(change.wanted)) + NOISE
            if proposal.waiting <= earlier.waiting and (
                must_settle or proposal.incumbent.max_utilization <= bearable
            ):
                return proposal
    plain = planned()
    for closed in dict.fromkeys((inputs.suspect | inputs.claimed | avoid, inputs.claimed | avoid)):
        if plain.new_hosts.isdisjoint(closed):
            return plain
        with contextlib.suppress(Conflict):
            proposal = planned(closed=closed)
            if len(proposal.waiting) <= len(plain.waiting):
                return proposal
    return replace(plain, contested=plain.contested or not plain.new_hosts.isdisjoint(inputs.claimed))


def _failed_over(change: Change, inputs: PlanInputs) -> Proposal:
    """New paths for those broken chains that fit on the running instances, even above the target."""
    state, broken = inputs.state, inputs.broken
    vnfs = {instance.vnf for instance in views.allowed(inputs.equipment, inputs.running)}
    left = frozenset(name for name in broken if not vnfs.issuperset(state.services[name].chain.vnfs))
    if not left and (quick := incremental.adjusted(change, inputs, only_running=True, ceiling=1.0)):
        return quick
    for _ in range(FAILOVER_ROUNDS):
        if left == broken:
            break
        proposal = _planned(change, inputs, left, only_running=True)
        if not (unplaced := proposal.waiting - state.index.waiting - left):
            return proposal
        if not unplaced <= broken:
            break
        left |= unplaced
    raise Conflict("no broken chain fits on the instances that are running")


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


def _without_planning(change: Change, inputs: PlanInputs) -> Proposal | None:
    """A deletion needs no room, and may be what frees the room that a repair lacks."""
    wanted, (edited, removed) = change.wanted, incremental.differences(change, inputs)
    if change.is_repair or edited or not change.local or wanted.drained != inputs.state.drained:
        return None
    incumbent = assess(wanted, inputs.equipment, inputs.running)
    provisional = bool(inputs.broken.difference(removed))
    return Proposal(change, inputs.basis, {}, incumbent, inputs.equipment, provisional=provisional)


def _planned(
    change: Change,
    inputs: PlanInputs,
    fixed: frozenset[str],
    only_running: bool = False,
    closed: frozenset[str] = frozenset(),
) -> Proposal:
    """Plan the whole problem.

    The `fixed` chains keep the paths that work, and no instance starts on a `closed` server.
    """
    wanted, running, equipment = change.wanted, inputs.running, inputs.equipment_for(change.wanted)
    in_force = {name for name, service in wanted.services.items() if service.active and service.is_planned}
    # A request should not fail on account of a chain that was already waiting.
    in_play = wanted.services.keys() if change.retry_waiting else in_force.union(change.admit)
    holders = views.reserving(wanted, wanted.services, equipment)
    bystanders = set(holders) - (in_force if change.keeps_reservations else in_play)

    def solve(left_out: reserving.LeftOut) -> tuple[Problem, Plan]:
        problem, refused = views.problem_of(wanted, equipment, bystanders.union(left_out))
        posed, routing = _posed(problem, wanted, in_play, fixed, running)
        if only_running:
            posed = views.only(posed, running)
        elif closed:
            posed = views.narrowed(posed, lambda i: i.server not in closed or i in running)
        plan = change.planner(posed, views.layout_of(wanted, routing), wanted.policy.objective)
        if refused or left_out:
            rejected = {**left_out, **refused, **plan.rejected}
            plan = _with_rejections(plan, rejected)
        return problem, plan

    problem, plan = reserving.settled(solve, wanted, [] if change.keeps_reservations else holders)
    rejected = {name: _explained(why, name, change, inputs, equipment) for name, why in plan.rejected.items()}
    for name, why in rejected.items():
        if name in change.admit:
            raise Conflict(f"there is no room for {name}: {why.reason}", why.field)
    for name, why in rejected.items():
        if name in fixed or (name in in_force and wanted.services[name].chain.priority >= change.evict_below):
            raise WouldEvict(f"that would evict the chain {name}: {why.reason}")
    if fixed or only_running or closed:
        # Its bound holds only for the narrower problem.
        plan = replace(
            _evaluated(wanted, problem, plan.layout.paths, rejected), method=plan.method, seconds=plan.seconds
        )
    elif len(everyone := _rejections(wanted, plan.layout.paths, rejected)) > len(rejected):
        plan = _with_rejections(plan, everyone)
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
    reserved = {name: paths for name, paths in inputs.reserved.items() if name in fixed}
    return Proposal(
        change,
        inputs.basis,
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
    return _with_rejections(plan, rejected) if rejected else plan


def _with_rejections(plan: Plan, rejected: Mapping[str, Rejection]) -> Plan:
    """The planner has not seen them all, so it has proven nothing of them."""
    plan = replace(plan, rejected=rejected, rejections_proven=False)
    return plan if plan.violations else replace(plan, status="feasible")


def _rejections(state: State, routing: Routing, reasons: Mapping[str, Rejection]) -> dict[str, Rejection]:
    """A reason for every chain that has no path."""
    return {
        name: reasons.get(name) or Rejection(service.waiting or "none of its paths works", "vnfs")
        for name, service in state.services.items()
        if name not in routing and (service.is_planned or not service.scope)
    }


def _explained(
    why: Rejection, name: str, change: Change, inputs: PlanInputs, equipment: Problem
) -> Rejection:
    """Add to a rejection what the engine cannot know, such as that servers are down or a VNF has failed."""
    vnfs = change.wanted.services[name].request.vnfs
    if failure := next(filter(None, map(inputs.failed_starts.get, vnfs)), None):
        return replace(why, reason=f"{why.reason} ({failure})")
    if why.field in ("max_hops", "max_latency") and views.reserving(change.wanted, [name], equipment):
        note = "that is what the way to the farthest of its endpoints leaves of the limit"
        why = replace(why, reason=f"{why.reason} ({note})")
    missing = len(inputs.site.server) - len(equipment.servers)
    return (
        replace(why, reason=f"{why.reason} (servers down, failed or drained: {missing})") if missing else why
    )
