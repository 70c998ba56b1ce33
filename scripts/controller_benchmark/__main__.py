import sys
from collections.abc import Sequence

import click
from markdown_tables import print_table

from controller_benchmark import bodies, hosts, repairs, scale, soak
from topologies.lab.errors import LabError

PARTS = ("scale", "repairs", "hosts", "bodies", "soak")
POSITIVE = click.FloatRange(0, min_open=True)


@click.command(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.argument("parts", nargs=-1, type=click.Choice(PARTS))
@click.option(
    "--size",
    "sizes",
    type=(click.IntRange(4), click.IntRange(1)),
    multiple=True,
    default=[(8, 1000), (24, 9000)],
    metavar="K CHAINS",
    help="Scale: a fat-tree and its chains. Give it once for each column.",
)
@click.option("--rate-factor", type=POSITIVE, default=1.0, help="Scale: multiplies each chain's rate.")
@click.option("--minutes", type=POSITIVE, default=20.0, help="Soak: of changes, not counting the rests.")
@click.option("--seed", default=1, help="For the chains, the changes and the failures.")
def main(
    parts: tuple[str, ...], sizes: Sequence[tuple[int, int]], rate_factor: float, minutes: float, seed: int
) -> None:
    """Run the named parts, or all, and print a Markdown table for each.

    The soak fails if memory grows by 5% from the first three samples to the last three.
    """
    if "scale" in (parts or PARTS):
        print_table("Scale", scale.measure(sizes, rate_factor, seed))
    if "repairs" in (parts or PARTS):
        print_table("A lost server at k=4", repairs.measure(sizes[-1][1], seed))
    if "hosts" in (parts or PARTS):
        print_table("Flow entries for 1,024 hosts", hosts.measure())
    if "bodies" in (parts or PARTS):
        print_table("Request bodies", bodies.measure())
    if "soak" in (parts or PARTS):
        outcome = soak.run(minutes, seed)
        print_table("Soak", outcome.samples)
        print_table("Soak's actions", outcome.actions)
        if outcome.faults:
            raise LabError("\n  ".join(["the soak failed:", *outcome.faults]))


try:
    main(prog_name="scripts/benchmark-controller")
except LabError as error:
    sys.exit(f"benchmark-controller: {error}")
