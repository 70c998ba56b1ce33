"""Plans, frontiers and simulations as people read them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console, RenderableType
from rich.table import Table

from stringer_engine.model.plan import Objective, Plan
from stringer_engine.model.problem import Problem

if TYPE_CHECKING:
    from stringer_engine.simulation.comparison import Comparison, Simulation

_MOST_ROWS = 25
_MOST_NAMES = 6
_BUSIEST_SWITCHES = 3

Summary = Iterator[RenderableType]


def show(summary: Summary) -> None:
    """Prints to standard output. Names are never read as markup, and a pipe gets whole lines."""
    console = Console(markup=False, highlight=False, emoji=False)
    console.width = console.width if console.is_terminal else 10_000
    for part in summary:
        console.print(part)


def plan_summary(
    problem: Problem, plan: Plan, objective: Objective | None = None, all_rows: bool = False
) -> Summary:
    yield (
        f"{len(plan.chains):,} of {len(problem.chains):,} chains on {plan.servers_used:,} of "
        f"{len(problem.servers):,} servers" + (f" ({plan.method}, {plan.seconds:.2f} s)" if objective else "")
    )
    if plan.chains:
        yield f"Peak utilization {plan.max_utilization:.1%}: {_proof(plan)}"
        if objective and objective.target:
            yield from _servers_needed(plan, objective.target)
        yield f"Mean latency {_milliseconds(plan.latency)} ms"
        yield from _chains(problem, plan, all_rows)
        yield from _instances(plan, all_rows)
        yield ""
        switches = sorted((s.name for s in problem.switches), key=lambda name: -plan.utilization[name])
        busiest = (f"{name} {plan.utilization[name]:.1%}" for name in switches[:_BUSIEST_SWITCHES])
        yield f"Busiest switches: {', '.join(busiest)}"
        if links := plan.link_utilization:
            name = max(links, key=links.__getitem__)
            yield f"Busiest link: above {name}, {links[name]:.1%}"
    yield from _rejections(plan, all_rows)


def frontier_summary(plans: Sequence[Plan], all_rows: bool = False) -> Summary:
    first, count = plans[0], f"{len(plans):,} plans" if len(plans) > 1 else "1 plan"
    yield f"{count} for {len(first.chains):,} chains ({first.method}, {first.seconds:.2f} s)"
    rows = [
        [
            f"{plan.servers_used:,}",
            f"{plan.max_utilization:.1%}",
            f"{plan.lower_bound:.1%}",
            _milliseconds(plan.latency),
            plan.status,
        ]
        for plan in plans
    ]
    yield from _table([">Servers", ">Peak", ">Bound", ">Latency ms", "Status"], rows, all_rows=True)
    yield from _rejections(first, all_rows)


def simulation_summary(simulation: Simulation, all_rows: bool = False) -> Summary:
    def row(name: str, result: Comparison) -> list[str]:
        latency, loss = result.latency, result.loss
        return [
            name,
            f"{result.packets:,}",
            _milliseconds(latency.predicted),
            _milliseconds(latency.simulated) + (f" ± {latency.margin * 1e3:,.3f}" if latency.margin else ""),
            f"{latency.predicted / latency.simulated - 1:+.1%}" if latency.simulated else "-",
            _milliseconds(result.p99_latency),
            f"{loss.predicted:.2%}",
            ("-" if loss.simulated is None else f"{loss.simulated:.2%}")
            + (f" ± {loss.margin:.2%}" if loss.margin else ""),
        ]

    overall = simulation.overall
    yield f"{overall.packets:,} packets simulated; latencies in ms, ± the 95% confidence interval"
    busiest = sorted(simulation.chains.items(), key=lambda item: -item[1].packets)
    yield from _table(
        [
            "Chain",
            ">Packets",
            ">Predicted",
            ">Simulated",
            ">Error",
            ">p99",
            ">Predicted loss",
            ">Simulated loss",
        ],
        [row("(all)", overall), *(row(*item) for item in busiest)],
        all_rows,
    )
    if overall.given_up:
        yield f"\n{overall.given_up:,} packets were dropped on every attempt; the latencies leave them out"


def _servers_needed(plan: Plan, target: float) -> Summary:
    fewest, goal = plan.servers_lower_bound or 0, f"meets the target of {target:.1%}"
    if plan.max_utilization > target * (1 + 1e-6):
        yield f"No plan was found that {goal}"
    if plan.lower_bound > target * (1 + 1e-6) and fewest <= plan.servers_used:
        goal = "has no higher a peak"  # No number of servers meets the target.
    yield f"Any plan that {goal} needs at least {fewest:,} servers"


def _proof(plan: Plan) -> str:
    if plan.violations:
        return "infeasible"
    if plan.status == "optimal":
        return "optimal for this many servers"
    if not plan.lower_bound:
        return "no lower bound is known"
    if plan.rejected and round(plan.max_utilization / plan.lower_bound - 1, 4) == 0:
        return "at the lower bound for these chains, but a plan with more of them may exist"
    return (
        f"{plan.max_utilization / plan.lower_bound - 1:.2%} above the lower bound of {plan.lower_bound:.1%}"
    )


def _chains(problem: Problem, plan: Plan, all_rows: bool) -> Summary:
    deployed = [(chain, plan.chains[chain.name]) for chain in problem.chains if chain.name in plan.chains]
    if len(deployed) > _MOST_ROWS:
        deployed.sort(key=lambda pair: -pair[1].latency)
    rows = [
        [
            chain.name,
            " > ".join(chain.vnfs),
            f"{chain.rate:.0f}" if chain.rate >= 100 else f"{chain.rate:.3g}",
            str(len(result.paths)),
            _milliseconds(result.latency),
            f"{result.loss:.2%}",
            result.bottleneck,
        ]
        for chain, result in deployed
    ]
    return _table(
        ["Chain", "VNFs", ">Packets/s", ">Paths", ">Latency ms", ">Loss", "Bottleneck"], rows, all_rows
    )


def _instances(plan: Plan, all_rows: bool) -> Summary:
    servers = defaultdict(list)
    for server, vnfs in plan.layout.placement.items():
        for vnf in vnfs:
            servers[vnf].append(server)
    rows = [
        [
            vnf,
            f"{len(names):,}",
            f"{max(plan.utilization[name] for name in names):.1%}",
            ", ".join(names if all_rows or len(names) <= _MOST_NAMES else [*names[:_MOST_NAMES], "..."]),
        ]
        for vnf, names in sorted(servers.items())
    ]
    return _table(["VNF", ">Instances", ">Peak", "Servers"], rows, all_rows)


def _rejections(plan: Plan, all_rows: bool) -> Summary:
    lines = [f"Rejected {name}: {why.reason}" for name, why in plan.rejected.items()]
    if lines:
        yield ""
        most = len(lines) if all_rows else _MOST_ROWS
        yield "\n".join(lines[:most])
        yield from _left_out(len(lines) - most)
        if plan.rejections_proven:
            yield "Proven: no plan deploys more chains, counting from the highest priority down"
        elif plan.method != "evaluate":
            yield "Not proven: a plan that deploys more may exist"


def _table(headings: Sequence[str], rows: Sequence[Sequence[str]], all_rows: bool) -> Summary:
    """A heading that starts with `>` is over numbers."""
    most = len(rows) if all_rows else _MOST_ROWS
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for heading in headings:
        table.add_column(
            heading.lstrip(">"), justify="right" if heading[0] == ">" else "left", overflow="fold"
        )
    for row in rows[:most]:
        table.add_row(*row)
    yield from ("", table)
    yield from _left_out(len(rows) - most)


def _left_out(count: int) -> Summary:
    if count > 0:
        yield f"and {count:,} more; --all lists them"


def _milliseconds(seconds: float | None) -> str:
    if seconds is None:
        return "-"
    return f"{seconds * 1e3:,.3f}" if 1e-5 <= seconds < 1e4 else f"{seconds * 1e3:.3g}"
