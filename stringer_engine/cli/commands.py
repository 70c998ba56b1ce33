"""The commands of `stringer`."""

from __future__ import annotations

import json
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

import stringer_engine as engine
from stringer_engine import Layout, Plan, Problem, generator
from stringer_engine.cli import options
from stringer_engine.cli.output import Output
from stringer_engine.cli.progress import reporting
from stringer_engine.command_line import Group, InputFile, printed_warnings
from stringer_engine.errors import Fault, InputError, MethodError, SolverError, unknown
from stringer_engine.inputs import limits
from stringer_engine.inputs.plans import read_layout
from stringer_engine.inputs.text import FilePath
from stringer_engine.model.rules import layout_faults
from stringer_engine.model.tree import Tree
from stringer_engine.outputs.documents import problem_to_text
from stringer_engine.planning.sweeps import SWEEPS

BAD_INPUT = 2
INCOMPLETE = 3
_PLOT_FORMATS = (".png", ".svg", ".pdf")


class _Commands(Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            with printed_warnings():
                return super().invoke(ctx)
        except (InputError, MethodError, SolverError) as error:
            option = {MethodError: "--method: ", SolverError: "--solver: "}.get(type(error), "")
            click.echo(f"{option}{error}", err=True)
            sys.exit(BAD_INPUT)


@click.group(cls=_Commands, context_settings={"show_default": True})
def main() -> None:
    """Place VNFs and route service function chains on a tree of switches, offline.

    A file that is read may be `-`, for standard input.

    Exit status: 0 every chain is deployed; 1 memory or the disk is full; 2 bad input;
    3 a plan was printed, but it rejects some chain.
    """


@main.command()
@options.problem
@options.output
@options.goal
@options.search
@click.option(
    "--current",
    metavar="PLAN",
    type=InputFile(),
    help="The plan in force: change as few of its instances as possible.",
)
@click.option(
    "--keep",
    metavar="PLAN",
    type=InputFile(),
    help="Leave this plan's chains on their paths, and add the others.",
)
def plan(
    problem: Problem,
    output: Output,
    max_servers: int | None,
    beta: float | None,
    target_utilization: float | None,
    current: FilePath | None,
    keep: FilePath | None,
    **search: Any,
) -> None:
    """Find a plan for PROBLEM, a YAML or JSON file."""
    objective = options.objective_of(max_servers, beta, target_utilization)
    constrained = _with_paths_fixed(problem, keep) if keep else problem
    layout = read_layout(current) if current else None
    with reporting("planning") as progress:
        result = engine.solve(constrained, objective, current=layout, progress=progress, **search)
    output.plan(problem, result, objective)
    _exit_for(result)


@main.command()
@options.problem
@options.output
@options.search
@click.option(
    "--by",
    type=click.Choice(SWEEPS),
    default="budget",
    help="Solve for each number of servers, sweep the paper's weight, or leave out pod after pod.",
)
@click.option("--plot", metavar="FILE", help="Also draw the frontier, as PNG, SVG or PDF.")
def frontier(problem: Problem, output: Output, plot: str | None, **search: Any) -> None:
    """List the plans that trade servers for peak utilization and latency."""
    if plot and Path(plot).suffix.lower() not in _PLOT_FORMATS:
        raise InputError.at("--plot", f"the file's name must end in one of {', '.join(_PLOT_FORMATS)}")
    if plot and not Path(plot).parent.is_dir():
        raise InputError.at("--plot", f"there is no directory {Path(plot).parent}")
    with reporting("planning") as progress:
        plans = engine.frontier(problem, progress=progress, **search)
    if plot:
        from stringer_engine.outputs.plots import frontier_figure

        try:
            frontier_figure({search["method"]: plans}).savefig(plot)
        except OSError as error:
            raise InputError.at("", f"cannot be written: {error.strerror}", plot) from None
    output.frontier(plans)
    _exit_for(plans[0])


@main.command()
@options.problem
@options.output
@click.argument("plan_file", metavar="PLAN", type=InputFile())
def evaluate(problem: Problem, plan_file: FilePath, output: Output) -> None:
    """Score PLAN, a plan of your own for PROBLEM.

    The exit status is also 3 if the plan overloads a node or breaks a constraint.
    """
    result = engine.evaluate(problem, _layout_for(problem, plan_file))
    output.plan(problem, result)
    if result.violations:
        click.echo("\n".join(f"{plan_file}: {violation}" for violation in result.violations), err=True)
        sys.exit(INCOMPLETE)
    _exit_for(result)


@main.command()
@options.problem
@options.output
@click.argument("plan_file", metavar="[PLAN]", required=False, type=InputFile())
@click.option(
    "--packets",
    type=click.IntRange(100, limits.MAX_SIMULATED_PACKETS),
    default=limits.DEFAULT_PACKETS,
    metavar="N",
    help="How many packets to measure.",
)
@click.option(
    "--burst",
    type=options.Number(1, limits.MAX_BURST),
    default=1.0,
    metavar="MEAN",
    help="How many packets arrive together. The model assumes 1.",
)
@options.goal
@options.search
def simulate(
    problem: Problem,
    plan_file: FilePath | None,
    output: Output,
    packets: int,
    burst: float,
    max_servers: int | None,
    beta: float | None,
    target_utilization: float | None,
    **search: Any,
) -> None:
    """Run a plan packet by packet, and compare with its predicted latency.

    Without PLAN, it runs the one that `stringer plan` finds with the same options.
    """
    objective = options.objective_of(max_servers, beta, target_utilization)
    with reporting("planning") as progress:
        if plan_file:
            result = engine.evaluate(problem, _layout_for(problem, plan_file))
        else:
            result = engine.solve(problem, objective, progress=progress, **search)
        for name, why in result.rejected.items():
            click.echo(f"Rejected {name}: {why.reason}", err=True)
        if not result.chains:
            source = str(click.get_current_context().params["problem_file"])
            raise InputError.at("chains", "none is deployed, so there is nothing to simulate", source)
        simulation = engine.simulate(
            problem, result.layout, packets, seed=search["seed"], burst=burst, progress=progress
        )
    output.simulation(simulation)
    _exit_for(result)


@main.command()
@click.option("--servers", type=click.IntRange(2, limits.MAX_SERVERS), default=32, metavar="N")
@click.option(
    "--chains",
    type=click.IntRange(1, limits.MAX_CHAINS),
    metavar="N",
    help="By default 5 for every 8 servers, as in the paper.",
)
@click.option(
    "--kind",
    default="servers",
    metavar="KIND",
    help="Equal servers (servers), two types of server (mixed) or tight switches (switches). Or planted "
    f"kinds, which have a known plan and can be joined with +: {', '.join(generator.PLANTED_KINDS)}.",
)
@click.option("--plan", "plan_file", metavar="FILE", help="Also write the known plan of a planted kind.")
@options.seed
def generate(servers: int, chains: int | None, kind: str, plan_file: str | None, seed: int) -> None:
    """Print a random problem as JSON. The same options give the same problem."""
    if kind in generator.KINDS:
        if plan_file:
            raise InputError.at("--plan", f"only a planted kind has a known plan, and {kind!r} is not one")
        return click.echo(problem_to_text(generator.generate(servers, kind, seed, chains)))
    if "+" not in kind and kind not in generator.PLANTED_KINDS:
        raise InputError.at("--kind", unknown("kind", kind, generator.KINDS + generator.PLANTED_KINDS))
    if chains:
        raise InputError.at("--chains", "a planted kind has as many chains as fill its servers")
    try:
        problem, layout = generator.plant(servers, kind, seed)
        if plan_file:
            deployed = {name: {"paths": list(map(vars, own))} for name, own in layout.paths.items()}
            Path(plan_file).write_text(json.dumps({"placement": layout.placement, "chains": deployed}))
    except ValueError as error:
        raise InputError.at("--kind", str(error)) from None
    except OSError as error:
        raise InputError.at("", f"cannot be written: {error.strerror}", plan_file or "") from None
    return click.echo(problem_to_text(problem))


def _layout_for(problem: Problem, path: FilePath) -> Layout:
    layout, names = read_layout(path), dict.fromkeys(chain.name for chain in problem.chains)
    strangers = [name for name in layout.paths if name not in names]
    faults = [Fault(f"chains.{name}", unknown("chain", name, names)) for name in strangers[:20]]
    faults += [Fault(*fault) for fault in layout_faults(Tree(problem), problem.chains, layout)]
    if faults:
        raise InputError(faults, str(path))
    return layout


def _with_paths_fixed(problem: Problem, path: FilePath) -> Problem:
    paths = _layout_for(problem, path).paths
    lead = 1 + max((chain.priority for chain in problem.chains), default=0)  # No new chain may displace them.
    chains = (
        replace(c, fixed_paths=paths[c.name], priority=c.priority + lead) if c.name in paths else c
        for c in problem.chains
    )
    return replace(problem, chains=tuple(chains))


def _exit_for(result: Plan) -> None:
    if result.rejected:
        sys.exit(INCOMPLETE)
