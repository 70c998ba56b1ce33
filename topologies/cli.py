"""`stringer-lab`: the Mininet lab.

Mininet and the demo are imported by the commands that need them, so that `exec` starts quickly.
"""

import os
import subprocess
import sys
import sysconfig
from collections.abc import Callable
from typing import Any

import click

from topologies.blueprints import SHAPES
from topologies.lab import controller
from topologies.lab.errors import LabError, require_root
from topologies.lab.handle import FABRIC, Lab
from topologies.lab.isolation import exit_status

PASS_THROUGH = {"ignore_unknown_options": True}


def _even(_context: click.Context, _parameter: click.Parameter, k: int) -> int:
    if k % 2:
        raise click.BadParameter(f"{k} is odd; a switch gives half of its ports to each layer")
    return k


def lab_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in (
        click.option(
            "--datapath",
            type=click.Choice(["auto", "user", "kernel"]),
            default="auto",
            help="Open vSwitch's datapath. auto is the kernel's where it is available.",
        ),
        click.option(
            "--framework",
            type=click.Choice(["auto", "os-ken"]),
            default="auto",
            help="auto is ryu-manager if Ryu is installed, else os-ken.",
        ),
        click.option(
            "--port", type=click.IntRange(0, 65535), default=0, help="The API's port; by default a free one."
        ),
        click.option("--shuffle", type=int, metavar="SEED", help="Randomise datapath ids and port numbers."),
        click.option(
            "--k", type=click.IntRange(2, 12), default=4, callback=_even, help="Ports a switch (4)."
        ),
        click.option("--no-border", is_flag=True, help="Leave out the border switch and the gateways."),
        click.option(
            "--hosts", type=click.IntRange(0, 16), default=0, help="Endpoint hosts on each rack (0)."
        ),
        click.option("--topology", type=click.Choice(list(SHAPES)), default="fat-tree"),
    ):
        command = option(command)
    return command


def _launch(options: dict[str, Any], body: Callable[[Lab, Any], int], interactive: bool = False) -> None:
    from topologies.lab.lifecycle import Options, run_lab

    sys.exit(run_lab(Options(**options), body, interactive))


def _require_room_for_samples(options: dict[str, Any]) -> None:
    if options["k"] < 4:
        raise click.BadParameter("the sample chains need more servers: use 4 or more", param_hint="--k")


@click.group()
def commands() -> None:
    """A data centre in Mininet, with real switches, VNFs and the Stringer controller. Needs root."""


@commands.command()
@lab_options
def demo(**options: Any) -> None:
    """Steer traffic through several chains and compare the planned load with the measured one."""
    from topologies.demo import run_demo

    _require_room_for_samples(options)
    click.echo(f"Building a k={options['k']} {options['topology']}...", err=True)
    _launch(options, lambda lab, _net: run_demo(lab))


@commands.command()
@lab_options
@click.option("--samples", is_flag=True, help="Submit the demo's chains and keep their traffic flowing.")
def up(samples: bool, **options: Any) -> None:
    """Open Mininet's prompt, and print the dashboard's address."""
    from mininet.cli import CLI

    from topologies.demo import start_samples

    if samples:
        _require_room_for_samples(options)

    def prompt(lab: Lab, net: Any) -> int:
        running = start_samples(lab, seconds=24 * 3600) if samples else {}
        click.echo(f"Dashboard: {lab.url}/#token={lab.token}")
        click.echo(f"For stringerctl: export STRINGER_URL={lab.url} STRINGER_TOKEN={lab.token}")
        CLI(net)
        for traffic in reversed(running.values()):
            traffic.stop()
        return 0

    _launch(options, prompt, interactive=True)


@commands.command(context_settings={**PASS_THROUGH, "allow_interspersed_args": False})
@lab_options
@click.argument("command", nargs=-1, required=True, type=click.UNPROCESSED)
def run(command: tuple[str, ...], **options: Any) -> None:
    """Run COMMAND with the lab up and STRINGER_URL and STRINGER_TOKEN set; exit with its status."""

    def call(_lab: Lab, _net: Any) -> int:
        # Under sudo, PATH lacks the environment that holds stringerctl and stringer-lab.
        os.environ["PATH"] += os.pathsep + sysconfig.get_path("scripts")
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
    """Run COMMAND on HOST: client, internet, a server, or fabric for the switches' namespace."""
    require_root()
    lab = Lab.find()
    os.execvpe("nsenter", lab.on(host, *command), {**os.environ, **lab.environment()})


@commands.command("controller")
@click.argument("action", type=click.Choice(["kill", "start"]))
@click.option("--entered", is_flag=True, hidden=True)
def control(action: str, entered: bool) -> None:
    """Crash the controller, or start it again with the state that it had."""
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
