"""Runs the chosen sections of the benchmark."""

from __future__ import annotations

from pathlib import Path

import click

from engine_benchmark import frontiers, latency_model, paper_table, quality, speed
from engine_benchmark.measuring import Settings, hardware

SECTIONS = {
    "reference": quality.against_reference,
    "seeds": quality.on_generated_problems,
    "scale": speed.at_scale,
    "replan": speed.of_replanning,
    "table": paper_table.table_one,
    "frontier": frontiers.plot,
    "simulation": latency_model.against_simulation,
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
def main(
    sections: tuple[str, ...],
    quick: bool,
    seed: int,
    paper_seconds: float,
    reference: Path | None,
    images: Path,
) -> None:
    """Measure the planning engine and print Markdown. With no section named, run them all."""
    if "reference" in sections and not reference:
        raise click.UsageError("The section 'reference' needs --reference.")
    images.mkdir(parents=True, exist_ok=True)
    settings = Settings(quick, seed, min(paper_seconds, 2) if quick else paper_seconds, reference, images)
    print(hardware())
    for name in sections or [name for name in SECTIONS if reference or name != "reference"]:
        print(f"\n## {name}", flush=True)
        SECTIONS[name](settings)


if __name__ == "__main__":
    main(prog_name="benchmark-engine")
