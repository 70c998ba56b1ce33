import importlib
import sys
from pathlib import Path

import click
from markdown_tables import print_table

from topologies.lab.datapaths import kernel_datapath_available
from topologies.lab.errors import LabError

PARTS = ("discovery", "failover", "standby", "scale", "utilization", "latency", "connections")


@click.command(context_settings={"help_option_names": ["-h", "--help"]})
@click.argument("parts", nargs=-1, type=click.Choice(PARTS))
@click.option("--plot", type=click.Path(dir_okay=False, path_type=Path), help="Where to draw the latencies.")
def main(parts: tuple[str, ...], plot: Path | None) -> None:
    """Run the named parts, or all, and print a Markdown table for each."""
    for part in parts or PARTS:
        if part == "connections" and not parts and not kernel_datapath_available():
            click.echo(
                "\nFor the last part, run scripts/with-kernel -- scripts/benchmark-lab connections", err=True
            )
            continue
        # Only when it is needed: a guest takes long to import matplotlib.
        measure = importlib.import_module(f"lab_benchmark.{part}").measure
        print_table(part.capitalize(), measure(plot) if part == "latency" else measure())


try:
    main(prog_name="scripts/benchmark-lab")
except LabError as error:
    sys.exit(f"benchmark-lab: {error}")
