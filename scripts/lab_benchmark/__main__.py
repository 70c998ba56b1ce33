import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import click

from lab_benchmark import discovery, failover, latency, scale, utilization
from topologies.lab.errors import LabError

PARTS = ("discovery", "failover", "scale", "utilization", "latency")


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(PARTS))
@click.option("--plot", type=click.Path(dir_okay=False, path_type=Path), help="Where to draw the latencies.")
def main(parts: tuple[str, ...], plot: Path | None) -> None:
    """Run the named parts, or all, and print a Markdown table for each."""
    measure: dict[str, Callable[[], Iterator[dict[str, object]]]] = {
        "discovery": discovery.measure,
        "failover": failover.measure,
        "scale": scale.measure,
        "utilization": utilization.measure,
        "latency": partial(latency.measure, plot),
    }
    for part in parts or PARTS:
        click.echo(f"\n## {part.capitalize()}\n")
        for number, row in enumerate(measure[part]()):
            if number == 0:
                click.echo(f"| {' | '.join(row)} |\n{'|---' * len(row)}|")
            click.echo(f"| {' | '.join(map(str, row.values()))} |")


try:
    main(prog_name="scripts/benchmark-lab")
except LabError as error:
    sys.exit(f"benchmark-lab: {error}")
