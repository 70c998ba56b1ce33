"""What a change did, in the journal's words."""

from ryu_apps.model.state import State
from ryu_apps.reconcile.planning.changes import Deployment
from ryu_apps.runtime.journal import Journal, listed


def report_change(journal: Journal, why: str, before: State, after: Deployment) -> None:
    now, then, plan = after.state.active_instances, before.active_instances, after.incumbent
    parts = [f"{why}: {plan.servers_used} servers, peak {plan.max_utilization:.0%}"]
    for verb, instances in (("started", now - then), ("retired", then - now)):
        if instances:
            parts.append(f"{verb} {listed([f'{vnf} on {server}' for server, vnf in sorted(instances)])}")
    journal.note("plan", "; ".join(parts))
    for name in after.state.changed_since(before):
        old, new = before.services.get(name), after.state.services.get(name)
        if old and new and new.waiting and not old.waiting:
            journal.note("failure", f"Chain {name} is waiting: {new.waiting}")
        elif old and new and old.waiting and not new.waiting:
            journal.note("chain", f"Chain {name} is back in force")
