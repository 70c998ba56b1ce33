"""Runs the chosen sections of the benchmark."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from engine_benchmark import (
    deadlines,
    frontiers,
    latency,
    latency_model,
    limits,
    paper_table,
    planted,
    quality,
    speed,
    stages,
)
from engine_benchmark.measuring import Settings, hardware, warm_up
from stringer_engine.generator import KINDS, plant

SECTIONS = {
    "reference": quality.against_reference,
    "seeds": quality.on_generated_problems,
    "planted": planted.against_known_plans,
    "operators": deadlines.with_little_time,
    "stages": stages.without_each,
    "latency": latency.against_slow_search,
    "scale": speed.at_scale,
    "replan": speed.of_replanning,
    "table": paper_table.table_one,
    "frontier": frontiers.plot,
    "simulation": latency_model.against_simulation,
    "limits": limits.within_memory,
}


@click.command(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.argument("sections", nargs=-1, type=click.Choice(list(SECTIONS)))
@click.option("--quick", is_flag=True, help="Fewer problems and packets, and shorter time limits.")
@click.option("--seed", default=0, help="The seed of the first generated problem.")
@click.option(
    "--paper-seconds", default=10.0, help="The time limit of paper-mip. The paper gave it 300 to 600."
)
@click.option(
    "--reference",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="A CSV of problem, max_servers, best_known and lower_bound, beside each PROBLEM.json.",
)
@click.option(
    "--images",
    type=click.Path(file_okay=False, path_type=Path),
    default="build/benchmark",
    help="Where the plots go.",
)
@click.option(
    "--size",
    "sizes",
    type=click.IntRange(4),
    multiple=True,
    help="For planted, operators and latency: a number of servers. Repeat it for more.",
)
@click.option(
    "--kind",
    "kinds",
    multiple=True,
    help="For planted and latency: a kind of `stringer generate`, such as hops+links. Repeat it for more.",
)
@click.option(
    "--pairs",
    type=click.IntRange(0),
    help="For planted: how many pairs of kinds to draw. By default 8, with --quick 2, and with --kind none.",
)
@click.option(
    "--known",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="For planted and latency, in place of generated problems: a folder of NAME.json, each with "
    "NAME.plan.json or NAME.better.json. For operators, a folder of problems alone.",
)
@click.option(
    "--search-seconds",
    type=click.FloatRange(0, min_open=True),
    help="For latency: the time of each slow search. By default 12, and with --quick 2.",
)
@click.option(
    "--case",
    "cases",
    type=click.Choice(list(limits.CASES)),
    multiple=True,
    help="For limits: an input. Repeat it for more. By default all, and with --quick the first.",
)
@click.option(
    "--command",
    "commands",
    type=click.Choice(list(limits.COMMANDS)),
    multiple=True,
    help="For limits: a method of `stringer plan`, or another command. Repeat it for more.",
)
def main(
    sections: tuple[str, ...],
    quick: bool,
    seed: int,
    paper_seconds: float,
    reference: Path | None,
    images: Path,
    **choices: Any,
) -> None:
    """Measure the planning engine and print Markdown. With no section named, run all but limits."""
    if "reference" in sections and not reference:
        raise click.UsageError("The section 'reference' needs --reference.")
    images.mkdir(parents=True, exist_ok=True)
    settings = Settings(
        quick, seed, min(paper_seconds, 2) if quick else paper_seconds, reference, images, **choices
    )
    _check_kinds(settings.kinds, released=sections == ("latency",))
    print(hardware())
    warm_up()
    usual = [name for name in SECTIONS if name != "limits" and (reference or name != "reference")]
    for name in sections or usual:
        print(f"\n## {name}", flush=True)
        SECTIONS[name](settings)


def _check_kinds(kinds: tuple[str, ...], *, released: bool) -> None:
    """Before any section runs, so that a typing error does not end a long run midway."""
    for kind in kinds:
        try:
            if not (released and kind in KINDS):
                plant(4, kind)
        except ValueError as error:
            raise click.BadParameter(str(error), param_hint="--kind") from None


if __name__ == "__main__":
    main(prog_name="benchmark-engine")
