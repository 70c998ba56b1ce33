"""`stringer-controller`: the same application as under `ryu-manager`, on Ryu or on os-ken."""

import logging
import os
import signal
import sys
import warnings
from pathlib import Path

import click

from stringer_engine.command_line import Command, printed_warnings

FILE = click.Path(path_type=Path)


@click.command(cls=Command)
@click.argument("site_file", required=False, type=click.Path())
@click.option("--check", is_flag=True, help="Validate the site file, or standard input for -, and exit.")
@click.option("--backup", type=FILE, metavar="FILE", help="Copy the stored state to FILE, and exit.")
@click.option(
    "--restore", type=FILE, metavar="FILE", help="Store the state of a backup or a state.sqlite, and exit."
)
@click.option("--replace", is_flag=True, help="Let --restore replace a state that has chains.")
def main(
    site_file: str | None, check: bool, backup: Path | None, restore: Path | None, replace: bool
) -> None:
    """Run the controller for SITE_FILE, or for the file that STRINGER_CONFIG names.

    A backup can be made while controllers run. For a restore, all must be stopped.
    """
    if sum(map(bool, (check, backup, restore))) > 1:
        raise click.UsageError("Give only one of --check, --backup and --restore.")
    if replace and not restore:
        raise click.UsageError("--replace goes with --restore.")
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # until there is a site file to reload
    if site_file == "-" and not check:
        raise click.UsageError("A controller reads its site file again at a reload, so - goes with --check.")
    if site_file:
        os.environ["STRINGER_CONFIG"] = "/dev/stdin" if site_file == "-" else site_file
    # The standard library must be made cooperative before anything else imports it.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import eventlet
    eventlet.monkey_patch()
    if check or backup or restore:
        _act_on_files(backup, restore, replace)
        return
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    from ryu_apps.openflow import framework

    framework.run("ryu_apps.stringer")


def _act_on_files(backup: Path | None, restore: Path | None, replace: bool) -> None:
    from ryu_apps.cluster import transfer
    from ryu_apps.model.site_file import read_site, site_path
    from ryu_apps.runtime.errors import Refused
    from stringer_engine.errors import InputError, InputWarning

    warnings.simplefilter("ignore", InputWarning)
    try:
        if backup:
            click.echo(transfer.back_up(read_site(path := site_path()), path, backup))
        elif restore:
            click.echo(transfer.restore(read_site(path := site_path()), path, restore, replace))
        else:
            with printed_warnings():
                click.echo(_check(site_path()))
    except (InputError, Refused) as error:
        click.echo(f"stringer: {error}", err=True)
        sys.exit(2 if isinstance(error, InputError) else 1)


def _check(path: Path | None) -> str:
    from ryu_apps.listeners import tls_context
    from ryu_apps.model.site_file import read_site
    from ryu_apps.store.etcd import Etcd
    from stringer_engine.errors import InputError

    if path is None:
        raise InputError.at("", "name a site file, as an argument or in STRINGER_CONFIG")
    site = read_site(path)
    tls_context(site.api.tls, path, "api.tls")
    tls_context(site.openflow.tls, path, "openflow.tls")
    if site.etcd:
        Etcd(site.etcd, path).close()
    parts = {"endpoints": site.endpoints, "appliances": site.appliances}
    others = "".join(f", {len(listed)} {name}" for name, listed in parts.items() if listed)
    return f"{path} is valid: {len(site.servers)} servers, {len(site.vnfs)} VNF types{others}"


if __name__ == "__main__":
    main()
