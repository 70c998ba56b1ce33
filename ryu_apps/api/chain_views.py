"""Chains, and changes to them, as the API shows them."""

from collections.abc import Callable, Collection, Iterable

from eventlet import tpool

from ryu_apps.api.schemas import ChainView, Difference, Figures, PathView, Placement, RuleCount
from ryu_apps.model.scope import FIELDS
from ryu_apps.model.service import Instance, Service, ServicePath
from ryu_apps.reconcile.demand import exceeds
from ryu_apps.reconcile.health import Health, Verdict
from ryu_apps.reconcile.planning.changes import Deployment
from ryu_apps.reconcile.reconciler import Outcome
from ryu_apps.reconcile.snapshot import Snapshot
from ryu_apps.runtime.loops import paced
from stringer_engine import ChainPlan, Plan

FEW_CHAINS = 16
"""The figures of this many are worked out one by one, rather than with the whole plan."""


def plan_of(deployment: Deployment) -> Plan:
    plan: Plan = tpool.execute(lambda: deployment.plan)
    return plan


def chain_views(
    now: Snapshot, names: Collection[str], outcome: Outcome | None = None, dry_run: bool = False
) -> list[ChainView]:
    """The chains as they are, or as a request has left or would leave them."""
    deployment = outcome.after if outcome else now.deployment
    state, health = outcome.after.state if outcome else now.state, Health(now)
    figures: Callable[[str], ChainPlan | None] = dict[str, ChainPlan]().get
    if deployment:
        figures = deployment.incumbent.chain if len(names) <= FEW_CHAINS else plan_of(deployment).chains.get

    def view(name: str) -> ChainView:
        service = state.services[name]
        predicted = Verdict("active") if service.active else Verdict("waiting", service.waiting)
        unchanged = outcome is not None and outcome.before.state.services.get(name) is service
        verdict = predicted if dry_run and not unchanged else health.of(now.state.services.get(name, service))
        measured = None if outcome else now.rates.of_chain(name)
        return _chain_view(service, verdict, figures(name), measured, now.rules_of(service))

    return list(map(view, paced(names)))


def _chain_view(
    service: Service, verdict: Verdict, figures: ChainPlan | None, measured: float | None, rules: int
) -> ChainView:
    """A prediction is for paths that work, so there is none unless they all do."""
    figures = figures if verdict.state == "active" else None
    dropped = verdict.state == "down" and not service.request.fail_open
    asked = service.asked
    return ChainView.model_construct(
        **asked,
        implied={side: asked[side] for side in FIELDS if getattr(service.request, side) is None},
        state=verdict.state,
        reason=verdict.reason,
        paths=[_path(path) for path in service.active],
        draining=[_path(path) for path in service.paths if path.phase != "active"],
        latency=figures.latency if figures else None,
        loss=figures.loss if figures else 1.0 if dropped else None,
        bottleneck=figures.bottleneck if figures else None,
        planned_rate=service.chain.rate,
        measured_rate=measured,
        over_rate=exceeds(service, measured),
        rules=rules,
    )


def difference(outcome: Outcome) -> Difference:
    before, after = outcome.before.state, outcome.after.state
    names = after.changed_since(before)
    pairs = {
        n: (before.services[n], after.services[n])
        for n in names
        if n in before.services and n in after.services
    }
    same = {name: (old, new) for name, (old, new) in pairs.items() if old.request == new.request}
    return Difference(
        created=[name for name in names if name not in before.services],
        updated=[name for name in pairs if name not in same],
        deleted=[name for name in before.services if name not in after.services],
        moved=[
            name for name, (old, new) in same.items() if new.active and set(old.routing) != set(new.routing)
        ],
        evicted=[name for name, (old, new) in same.items() if old.active and not new.active],
        started=_placements(after.active_instances - before.active_instances),
        stopped=_placements(before.active_instances - after.active_instances),
        before=Figures.model_validate(plan_of(outcome.before), from_attributes=True),
        after=Figures.model_validate(plan_of(outcome.after), from_attributes=True),
        rules=RuleCount(**outcome.rules._asdict()),
    )


def _path(path: ServicePath) -> PathView:
    return PathView(id=path.id, servers=list(path.servers), share=path.share, phase=path.phase)


def _placements(instances: Iterable[Instance]) -> list[Placement]:
    return [Placement(server=server, vnf=vnf) for server, vnf in sorted(instances)]
