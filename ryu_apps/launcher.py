"""`stringer-controller`: the same application as under `ryu-manager`, on Ryu or on os-ken."""

import logging
import os
import signal
import sys
import warnings

import click

from stringer_engine.command_line import Command, printed_warnings


@click.command(cls=Command)
@click.argument("site_file", required=False, type=click.Path())
@click.option("--check", is_flag=True, help="Validate the site file, or standard input for -, and exit.")
def main(site_file: str | None, check: bool) -> None:
    """Run the controller for SITE_FILE, or for the file that STRINGER_CONFIG names."""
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
    if check:
        with printed_warnings():
            _check()
        return
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    from ryu_apps.openflow import framework

    framework.run("ryu_apps.stringer")


def _check() -> None:
    from ryu_apps.config.site_file import read_site, site_path
    from ryu_apps.listeners import tls_context
    from stringer_engine.reading import InputError

    try:
        if (path := site_path()) is None:
            raise InputError.at("", "name a site file, as an argument or in STRINGER_CONFIG")
        site = read_site(path)
        tls_context(site.api.tls, path, "api.tls")
        tls_context(site.openflow.tls, path, "openflow.tls")
    except InputError as error:
        click.echo(f"stringer: {error}", err=True)
        sys.exit(2)
    parts = {"endpoints": site.endpoints, "appliances": site.appliances}
    others = "".join(f", {len(listed)} {name}" for name, listed in parts.items() if listed)
    click.echo(f"{path} is valid: {len(site.servers)} servers, {len(site.vnfs)} VNF types{others}")


if __name__ == "__main__":
    main()
