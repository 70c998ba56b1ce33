"""`stringer-lab`: the Mininet lab.

Mininet and the demo are imported by the commands that need them, so that `exec` starts quickly.
"""

import os
import subprocess
import sys
import sysconfig
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from stringer_engine.command_line import Group
from topologies.lab import controller
from topologies.lab.errors import LabError, require_root
from topologies.lab.handle import FABRIC, Lab
from topologies.lab.isolation import exit_status

PASS_THROUGH = {"ignore_unknown_options": True, "allow_interspersed_args": False}


def _even(_context: click.Context, _parameter: click.Parameter, k: int) -> int:
    if k % 2:
        raise click.BadParameter(f"{k} is odd; a switch gives half of its ports to each layer")
    return k


def _rates(_context: click.Context, _parameter: click.Parameter, given: tuple[str, ...]) -> dict[str, float]:
    try:
        rates = {(vnf, float(rate)) for vnf, rate in (setting.split("=") for setting in given)}
    except ValueError:
        raise click.BadParameter("write VNF=PACKETS_PER_SECOND, such as firewall=500") from None
    if len(dict(rates)) < len(rates):
        raise click.BadParameter("a VNF is given two rates")
    return dict(sorted(rates))


LAB_OPTIONS = (
    click.option("--topology", type=click.Choice(["fat-tree", "tree", "leaf-spine"]), default="fat-tree"),
    click.option("--k", type=click.IntRange(2, 12), default=4, callback=_even, help="Ports a switch (4)."),
    click.option(
        "--hosts", type=click.IntRange(0, 16), help="Endpoints on each rack (0, or 1 for the sample chains)."
    ),
    click.option("--no-border", is_flag=True, help="Leave out the border switch and the gateways."),
    click.option("--custom", metavar="FILE", multiple=True, help="A file of your own topologies, as for mn."),
    click.option("--topo", metavar="NAME[,ARGS]", help="One of those, or of Mininet's own, as for mn."),
    click.option("--servers", metavar="PATTERN", help="The hosts of --topo that run VNFs, such as 'srv*'."),
    click.option(
        "--unmatched",
        type=click.Choice(["drop", "pass"]),
        help="For traffic of no chain (drop, or pass with --topo).",
    ),
    click.option(
        "--catalog",
        metavar="FOLDER",
        type=click.Path(path_type=Path),
        help="VNFs to add to the shipped ones.",
    ),
    click.option(
        "--rate", "rates", metavar="VNF=RATE", multiple=True, callback=_rates, help="Packets a second (1000)."
    ),
    click.option("--shuffle", type=int, metavar="SEED", help="Randomise datapath ids and port numbers."),
    click.option(
        "--port", type=click.IntRange(0, 65535), default=0, help="The API's port; by default a free one."
    ),
    click.option(
        "--controllers",
        type=click.IntRange(1, 5),
        metavar="N",
        help="Run N controllers on etcd, instead of one on SQLite.",
    ),
    click.option(
        "--framework",
        type=click.Choice(["auto", "os-ken"]),
        default="auto",
        help="auto is ryu-manager if Ryu is installed, else os-ken.",
    ),
    click.option(
        "--datapath",
        type=click.Choice(["auto", "user", "kernel"]),
        default="auto",
        help="Open vSwitch's datapath. auto is the kernel's where it is available.",
    ),
)


def lab_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in reversed(LAB_OPTIONS):
        command = option(command)
    return command


def _is_custom(options: dict[str, Any]) -> bool:
    return bool(options["custom"] or options["topo"])


def _launch(options: dict[str, Any], body: Callable[[Lab, Any], int], interactive: bool = False) -> None:
    from topologies.lab.lifecycle import Options, run_lab
    from topologies.lab.site_file import Settings

    make_topo, servers = _custom_topology(options) if _is_custom(options) else _shipped_topology(options)
    unmatched = options["unmatched"] or ("pass" if _is_custom(options) else "drop")
    settings = Settings(servers, options["catalog"], options["rates"], unmatched)
    rest = {name: options[name] for name in ("shuffle", "port", "framework", "datapath", "controllers")}
    # Under sudo, PATH lacks the environment that holds stringerctl and stringer-lab.
    os.environ["PATH"] += os.pathsep + sysconfig.get_path("scripts")
    sys.exit(run_lab(Options(make_topo, settings, **rest), body, interactive))


def _shipped_topology(options: dict[str, Any]) -> tuple[Callable[[], Any], str]:
    from topologies.shapes import SERVERS, topos

    if options["servers"]:
        raise LabError("--servers goes with --topo; the shipped topologies have their own servers")
    if options["no_border"] and not options["hosts"]:
        raise LabError("--no-border leaves no endpoint: add --hosts 1")
    shape = topos[options["topology"]]
    return partial(shape, options["k"], options["hosts"] or 0, not options["no_border"]), SERVERS


def _custom_topology(options: dict[str, Any]) -> tuple[Callable[[], Any], str]:
    from topologies.lab.custom import load_topo

    for name in ("topology", "k", "hosts", "no_border"):
        if click.get_current_context().get_parameter_source(name) is ParameterSource.COMMANDLINE:
            raise LabError(f"--{name.replace('_', '-')} is for the shipped topologies: use --topo NAME,ARGS")
    if not options["servers"]:
        raise LabError("say which hosts run VNFs with --servers PATTERN, such as --servers 'h[12]'")
    return partial(load_topo, options["custom"], options["topo"]), options["servers"]


def _make_room_for_samples(options: dict[str, Any]) -> None:
    if options["k"] < 4:
        raise click.BadParameter("the sample chains need more servers: use 4 or more", param_hint="--k")
    if options["hosts"] is None:
        options["hosts"] = 1


@click.group(cls=Group)
def commands() -> None:
    """A data centre in Mininet, with real switches, VNFs and the Stringer controller. Needs root."""


@commands.command()
@lab_options
def demo(**options: Any) -> None:
    """Steer traffic through several chains and compare the planned load with the measured one."""
    from topologies.demo import run_demo

    _make_room_for_samples(options)
    shipped = f"a k={options['k']} {options['topology']}"
    click.echo(f"Building {'your topology' if _is_custom(options) else shipped}...", err=True)
    _launch(options, lambda lab, _net: run_demo(lab))


@commands.command()
@lab_options
@click.option("--samples", is_flag=True, help="Submit the demo's chains and keep their traffic flowing.")
def up(samples: bool, **options: Any) -> None:
    """Open Mininet's prompt, and print the dashboard's address."""
    from mininet.cli import CLI

    from topologies.demo import start_samples

    if samples:
        _make_room_for_samples(options)

    def prompt(lab: Lab, net: Any) -> int:
        running = start_samples(lab, seconds=24 * 3600) if samples else {}
        for seat in lab.seats:
            click.echo(f"Dashboard: {seat.url}/#token={lab.token}")
        urls = lab.environment()["STRINGER_URL"]
        click.echo(f"For stringerctl: export STRINGER_URL={urls} STRINGER_TOKEN={lab.token}")
        CLI.identchars += "-"  # or a command could not begin with a host such as h0-0-0
        CLI(net)
        for traffic in reversed(running.values()):
            traffic.stop()
        return 0

    _launch(options, prompt, interactive=True)


@commands.command(context_settings=PASS_THROUGH)
@lab_options
@click.argument("command", nargs=-1, required=True, type=click.UNPROCESSED)
def run(command: tuple[str, ...], **options: Any) -> None:
    """Run COMMAND with the lab up and STRINGER_URL and STRINGER_TOKEN set; exit with its status."""

    def call(_lab: Lab, _net: Any) -> int:
        try:
            return exit_status(subprocess.call(command))
        except OSError as error:
            click.echo(f"stringer-lab: cannot run {command[0]}: {error.strerror}", err=True)
            return 127

    _launch(options, call)


@commands.command("exec", context_settings=PASS_THROUGH)
@click.argument("host")
@click.argument("command", nargs=-1, required=True, type=click.UNPROCESSED)
def execute(host: str, command: tuple[str, ...]) -> None:
    """Run COMMAND on HOST, which is any of the topology's, or fabric for the switches' namespace."""
    if command[0] in ("-h", "--help"):
        click.echo(click.get_current_context().get_help())
        return
    if not (command := command[1:] if command[0] == "--" else command):
        raise click.UsageError("Missing argument 'COMMAND...'.")
    require_root()
    lab = Lab.find()
    os.execvpe("nsenter", lab.on(host, *command), {**os.environ, **lab.environment()})


@commands.command("controller")
@click.argument("action", type=click.Choice(["kill", "start"]))
@click.option("--entered", is_flag=True, hidden=True)
def control(action: str, entered: bool) -> None:
    """Crash the controller, or start it again with the state that it had.

    Of several, kill ends the leader, and start brings back all that are missing.
    """
    require_root()
    lab = Lab.find()
    if not entered:
        os.execvp(
            "nsenter",
            lab.on(FABRIC, sys.executable, "-m", "topologies.cli", "controller", action, "--entered"),
        )
    if action == "kill":
        controller.kill(lab)
    else:
        controller.start(lab)
        controller.wait_until_ready(lab)


def main() -> None:
    try:
        commands(prog_name="stringer-lab")
    except LabError as error:
        sys.exit(f"stringer-lab: {error}")


if __name__ == "__main__":
    main()
