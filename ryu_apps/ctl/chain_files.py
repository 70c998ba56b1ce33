"""`stringerctl apply`: from a file of chains to one request."""

import os
import re
import sys
from collections.abc import Collection
from typing import Any

import click

from ryu_apps.ctl.client import Client, Failure


def apply(
    client: Client,
    path: str | os.PathLike[str],
    prune: bool,
    yes: bool,
    dry_run: bool,
    **table: Collection[str],
) -> Any:
    # The readers load slowly, and few commands need them.
    from ryu_apps.model.request import ChainRequest
    from stringer_engine.errors import InputError
    from stringer_engine.inputs.chains import read_located_chains

    try:
        chains = read_located_chains(path, ChainRequest, vnfs=_vnf_types(client), **table)
    except InputError as error:
        raise Failure(str(error), 2) from None
    if prune and not chains:
        _confirm_deleting_all(client, may_ask=not (yes or dry_run))
    body = [chain.model_dump(mode="json", exclude_defaults=True) for chain in chains.values()]
    try:
        return client.call("PUT", "/v1/chains", body, prune=prune, dry_run=dry_run)
    except Failure as failure:
        places = list(chains)
        located = re.sub(r"(?m)^\[(\d+)\]\.", lambda at: f"{path}: {places[int(at[1])]}", str(failure))
        raise Failure(located, failure.exit_status) from None


def _vnf_types(client: Client) -> list[str]:
    """With no controller at hand, the file's faults can still be told."""
    try:
        return list(client.call("GET", "/v1/topology")["vnfs"])
    except (Failure, KeyError, TypeError):
        return []


def _confirm_deleting_all(client: Client, may_ask: bool) -> None:
    click.echo("Warning: with no chains in the file, --prune deletes every chain", err=True)
    if may_ask and sys.stdin and sys.stdin.isatty() and (count := len(client.call("GET", "/v1/chains"))):
        click.confirm(
            f"Delete all {count:,} of them?" if count > 1 else "Delete the only one?", abort=True, err=True
        )
