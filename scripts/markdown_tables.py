"""How the benchmarks print their results."""

from collections.abc import Iterable, Mapping

import click


def print_table(title: str, rows: Iterable[Mapping[str, object]]) -> None:
    """Each row is printed as soon as it has been measured."""
    click.echo(f"\n## {title}\n")
    for number, row in enumerate(rows):
        if number == 0:
            click.echo(f"| {' | '.join(row)} |\n{'|---' * len(row)}|")
        click.echo(f"| {' | '.join(map(str, row.values()))} |")
