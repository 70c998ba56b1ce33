"""The options that several commands share, and the checks on their values."""

from __future__ import annotations

import functools
import math
import re
import sys
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any, TypeVar

import click

from stringer_engine.cli.output import Output
from stringer_engine.command_line import InputFile, table_options
from stringer_engine.inputs.limits import MAX_TIME_LIMIT
from stringer_engine.inputs.problems import read_problem
from stringer_engine.inputs.text import FilePath
from stringer_engine.model.plan import DEFAULT_TARGET, Objective
from stringer_engine.planning.methods import METHODS
from stringer_engine.search.task import DEFAULT_SOLVER, DEFAULT_TIME_LIMIT

Command = TypeVar("Command", bound=Callable[..., Any])


class Number(click.FloatRange):
    """A number in a range. It may end in one of `units`, each with what it multiplies by."""

    name = "number"

    def __init__(
        self, low: float, high: float, units: Mapping[str, str] | None = None, min_open: bool = False
    ) -> None:
        super().__init__(low, high, min_open=min_open)
        self.units = units or {}

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        parts = re.fullmatch(r"([0-9]*\.?[0-9]+) ?(\D+)", str(value))
        if parts and parts[2] in self.units:
            value = float(Decimal(parts[1]) * Decimal(self.units[parts[2]]))
        number = float(super().convert(value, param, ctx))
        if math.isnan(number):  # Every comparison with NaN is false, so a range alone lets it through.
            self.fail(f"{value} is not a number.", param, ctx)
        return number


def _together(*options: Callable[[Any], Any]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


seed = click.option(
    "--seed", type=click.IntRange(0, 2**63), default=0, metavar="N", help="Seeds every random choice."
)
_problem = _together(
    click.argument("problem_file", metavar="PROBLEM", type=InputFile()),
    click.option(
        "--chains",
        "chains_file",
        metavar="FILE",
        type=InputFile(),
        help="Chains in CSV, xlsx, xls, ods, YAML or JSON, in place of the problem's own.",
    ),
    table_options,
)
_output = _together(
    click.option("--json", "as_json", is_flag=True, help="Print JSON instead of a summary."),
    click.option("--csv", "as_csv", is_flag=True, help="Print CSV instead of a summary."),
    click.option("--all", "all_rows", is_flag=True, help="Leave no row out of the summary."),
)


def problem(command: Callable[..., None]) -> Callable[..., None]:
    """Gives the command its `problem`."""

    @functools.wraps(command)
    def with_problem(
        problem_file: FilePath,
        chains_file: FilePath | None,
        sheets: tuple[str, ...],
        skip_columns: tuple[str, ...],
        **others: Any,
    ) -> None:
        if chains_file is None and (sheets or skip_columns):
            raise click.UsageError("--sheet and --skip-column go with --chains.")
        command(read_problem(problem_file, chains_file, sheets=sheets, skip_columns=skip_columns), **others)

    return _problem(with_problem)


def output(command: Callable[..., None]) -> Callable[..., None]:
    """Gives the command its `output`."""

    @functools.wraps(command)
    def with_output(*arguments: Any, as_json: bool, as_csv: bool, all_rows: bool, **others: Any) -> None:
        if as_json and as_csv:
            raise click.UsageError("Give only one of --json and --csv.")
        command(*arguments, output=Output(as_json, as_csv, all_rows), **others)

    return _output(with_output)


def _method(_context: click.Context, _option: click.Parameter, name: str) -> str:
    """As for `python -m`, a module may be in the working directory."""
    if ":" in name:
        sys.path.insert(0, "")
    return name


search = _together(
    click.option(
        "--method",
        default="auto",
        metavar="NAME",
        callback=_method,
        help=f"One of {', '.join(METHODS)}; a registered method; or your own as module:function.",
    ),
    click.option(
        "--time-limit",
        type=Number(0, MAX_TIME_LIMIT, {"ms": "0.001", "s": "1", "min": "60", "h": "3600"}),
        default=DEFAULT_TIME_LIMIT,
        metavar="SECONDS",
        help="Bounds all solving, model building included.",
    ),
    click.option(
        "--solver", default=DEFAULT_SOLVER, metavar="NAME", help="A MIP solver that PuLP knows, such as cbc."
    ),
    seed,
)
goal = _together(
    click.option(
        "--max-servers",
        type=click.IntRange(0),
        metavar="N",
        help="Aim at the lowest peak utilization on at most N servers.",
    ),
    click.option(
        "--beta",
        type=Number(0, 1),
        metavar="B",
        help="Aim at the lowest (1 - B) x peak + B x fraction of the servers in use.",
    ),
    click.option(
        "--target-utilization",
        type=Number(0, 1, {"%": "0.01"}, min_open=True),
        metavar="U",
        help=f"Aim at the fewest servers that keep the peak at or below U (the default: {DEFAULT_TARGET}).",
    ),
)


def objective_of(max_servers: int | None, beta: float | None, target_utilization: float | None) -> Objective:
    if sum(value is not None for value in (max_servers, beta, target_utilization)) > 1:
        raise click.UsageError("Give only one of --max-servers, --beta and --target-utilization.")
    return Objective(max_servers, beta, target_utilization)
