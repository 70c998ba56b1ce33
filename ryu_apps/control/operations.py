"""What an operator can ask for, each as one turn of the pipeline."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from ryu_apps.chains.request import ChainRequest
from ryu_apps.control import planning
from ryu_apps.control.errors import ChangeFailed, Conflict, NotFound
from ryu_apps.control.journal import listed
from ryu_apps.control.pipeline import Change, Deployment, Pipeline
from ryu_apps.control.state import State, unknown_names, with_chains
from ryu_apps.policy import Policy
from stringer_engine import Layout, Objective, Plan, Problem
from stringer_engine.inputs.errors import Fault, InputError, unknown


@dataclass(frozen=True)
class Outcome:
    before: Deployment
    after: Deployment


def put_chains(
    pipeline: Pipeline,
    requests: Sequence[ChainRequest],
    *,
    replacing: bool,
    prune: bool = False,
    indexed: bool = False,
    dry_run: bool = False,
) -> Outcome:
    """Deploy all of the chains or none. `prune` deletes all others; `indexed` puts positions in faults."""
    with pipeline.turn() as before:
        services, site = pipeline.state.services, pipeline.fabric.site
        position = {request.name: index for index, request in reversed(list(enumerate(requests)))}
        known = position.keys() | (set() if prune else services.keys())
        changed, faults = [], []
        for index, request in enumerate(requests):
            prefix = f"[{index}]." if indexed else ""
            if position[request.name] != index:
                faults.append(Fault(f"{prefix}name", f"{request.name} is in the list twice"))
            elif request.name in services and not replacing:
                raise Conflict(f"there is already a chain called {request.name}", f"{prefix}name")
            elif request.name not in services or services[request.name].request != request:
                changed.append(request)
                faults += [Fault(prefix + f.field, f.message) for f in unknown_names(request, site, known)]
            if len(faults) >= 100:
                break
        if faults:
            raise InputError(faults)
        removed = services.keys() - known
        names = [request.name for request in changed]
        waiting = {name for name in names if name in services and not services[name].active}
        preempt = pipeline.state.policy.preempt
        change = Change(
            why=" and ".join(
                f"{verb} {listed(n)}" for verb, n in (("Deployed", names), ("Deleted", sorted(removed))) if n
            ),
            edit=lambda state: (
                with_chains(state, changed, removed, site.packet_size) if names or removed else state
            ),
            planner=planning.by_priority if preempt else planning.gently,
            admit=set(names) - waiting,
            retry_waiting=bool(waiting),
            evict_below=max((request.priority for request in changed), default=0) if preempt else 0,
        )
        return Outcome(before, pipeline.propose(change) if dry_run else pipeline.apply(change))


def delete_chain(pipeline: Pipeline, name: str) -> None:
    def without(state: State) -> State:
        require(name, "chain", state.services)
        return with_chains(state, [], [name], pipeline.fabric.site.packet_size)

    try:
        with pipeline.turn():
            pipeline.apply(Change(f"Deleted {name}", without))
    except (ChangeFailed, Conflict):
        if not pipeline.stuck:
            raise
        # It may free the very table entries or path ids that recovery lacks.
        pipeline.shed(without)
        pipeline.journal.note("plan", f"Deleted {name}")


def amend_policy(
    pipeline: Pipeline, amendment: Policy, menu: Sequence[tuple[Problem, Plan]], dry_run: bool
) -> Outcome:
    """A server budget that is a point of the `menu` gets exactly the plan that the operator saw."""

    def for_new_objective(problem: Problem, layout: Layout, objective: Objective) -> Plan:
        chosen = [
            plan for source, plan in menu if plan.servers_used == objective.max_servers and source == problem
        ]
        return chosen[0] if chosen else planning.afresh(problem, layout, objective)

    with pipeline.turn() as before:
        old = pipeline.state.policy
        policy = old.amended(amendment)
        moved = policy.objective != old.objective
        change = Change(
            why="Changed the policy",
            edit=lambda state: replace(state, policy=policy) if policy != old else state,
            planner=for_new_objective if moved else planning.gently,
            evict_below=math.inf if policy.preempt else 0,
            new_budget=policy.max_servers != old.max_servers,
        )
        return Outcome(before, pipeline.propose(change) if dry_run else pipeline.apply(change))


def set_drained(pipeline: Pipeline, server: str, drained: bool, dry_run: bool = False) -> Outcome:
    """Putting a server back in service also ends its quarantine."""
    with pipeline.turn() as before:
        require(server, "server", pipeline.fabric.site.server)
        if not drained and not dry_run:
            pipeline.instances.quarantine.lift(server)
            pipeline.stale = True
        preempt = pipeline.state.policy.preempt and drained
        change = Change(
            why=f"{'Drained' if drained else 'Restored'} {server}",
            edit=lambda state: replace(
                state, drained=state.drained - {server} | ({server} if drained else set())
            ),
            planner=planning.sparing_those_in_force if preempt else planning.gently,
            evict_below=math.inf if preempt else 0,
        )
        return Outcome(before, pipeline.propose(change) if dry_run else pipeline.apply(change))


def require(name: str, kind: str, names: Collection[str]) -> None:
    if name not in names:
        raise NotFound(unknown(kind, name, names), "name")
