"""Prints a result in the form that was asked for."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING

import click

from stringer_engine.command_line import print_csv
from stringer_engine.model.plan import Objective, Plan
from stringer_engine.model.problem import Problem
from stringer_engine.outputs import summaries
from stringer_engine.outputs.documents import plan_to_json, planned_chains
from stringer_engine.outputs.tables import plan_table

if TYPE_CHECKING:
    from stringer_engine.simulation.comparison import Simulation

_POINT = ("servers_used", "max_utilization", "lower_bound", "latency", "status")


@dataclass(frozen=True)
class Output:
    as_json: bool
    as_csv: bool
    all_rows: bool

    def plan(self, problem: Problem, plan: Plan, objective: Objective | None = None) -> None:
        if self.as_json:
            click.echo(json.dumps(plan_to_json(plan)))
        elif self.as_csv:
            print_csv(plan_table(planned_chains(problem, plan)))
        else:
            summaries.show(summaries.plan_summary(problem, plan, objective, self.all_rows))

    def frontier(self, plans: Sequence[Plan]) -> None:
        if self.as_json:
            click.echo(json.dumps([plan_to_json(plan) for plan in plans]))
        elif self.as_csv:
            titles = ["servers", "peak utilization", "lower bound", "predicted latency (s)", "status"]
            rows = ([*(getattr(plan, key) for key in _POINT), len(plan.rejected)] for plan in plans)
            print_csv([[*titles, "rejected chains"], *rows])
        else:
            summaries.show(summaries.frontier_summary(plans, self.all_rows))

    def simulation(self, simulation: Simulation) -> None:
        if self.as_json:
            click.echo(json.dumps(asdict(simulation)))
        elif self.as_csv:
            rows: list[list[object]] = [["name", "packets", "p99 latency (s)"]]
            for figure in ("latency (s)", "loss"):
                rows[0] += [f"predicted {figure}", f"simulated {figure}", f"margin of {figure}"]
            for name, result in simulation.chains.items():
                rows.append([name, result.packets, result.p99_latency])
                for each in (result.latency, result.loss):
                    rows[-1] += [each.predicted, each.simulated, each.margin]
            print_csv(rows)
        else:
            summaries.show(summaries.simulation_summary(simulation, self.all_rows))
