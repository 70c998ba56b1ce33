"""Problems that the user brings, each with a plan that is known to be valid."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import click

from stringer_engine import Plan, Problem, evaluate, read_problem
from stringer_engine.inputs.plans import read_layout

_SUFFIXES = (".plan.json", ".better.json")


def read_folder(folder: Path) -> Iterator[tuple[str, Problem, Plan]]:
    """Each NAME.json that has a plan beside it. Only the plan's placement and paths are trusted."""
    files = {
        file.name.removesuffix(suffix): file for suffix in _SUFFIXES for file in folder.glob(f"*{suffix}")
    }
    if not files:
        raise click.ClickException(f"{folder} holds no NAME.plan.json or NAME.better.json")
    for name, file in sorted(files.items()):
        try:
            problem, layout = read_problem(folder / f"{name}.json"), read_layout(file)
            plan = evaluate(problem, layout)
        except ValueError as error:
            raise click.ClickException(f"{name}: {error}") from None
        if plan.violations:
            raise click.ClickException(f"{file} is not a valid plan: {plan.violations[0]}")
        yield name, problem, plan
