"""`stringerctl`: a command for each thing that the API does."""

import contextlib
import functools
import json
import re
from collections.abc import Callable
from typing import Any

import click

from ryu_apps.ctl import chain_files, tables
from ryu_apps.ctl.client import DEFAULT_URL, Client, Failure, named
from ryu_apps.ctl.draft import draft_site
from ryu_apps.ctl.leader import Controllers
from stringer_engine.command_line import (
    Group,
    InputFile,
    chain_table,
    plan_table,
    print_csv,
    printed_warnings,
    table_options,
)

Call = Callable[..., Any]
MATCH_OPTIONS = ("ethertype", "protocol", "source", "destination", "source_port", "destination_port")
dry_run_option = click.option("--dry-run", is_flag=True, help="Only predict; change nothing.")
json_option = click.option("--json", "as_json", is_flag=True, help="Print the API's reply.")
csv_option = click.option("--csv", "as_csv", is_flag=True, help="Print CSV that can be read back.")


@click.group(cls=Group)
@click.option(
    "--url",
    envvar="STRINGER_URL",
    default=DEFAULT_URL,
    show_default=True,
    show_envvar=True,
    help="Of several controllers, all of them with commas.",
)
@click.option("--token", envvar="STRINGER_TOKEN", default="", show_envvar=True)
@click.option(
    "--ca",
    envvar="STRINGER_CA",
    type=click.Path(exists=True, dir_okay=False),
    show_envvar=True,
    help="The certificate to trust for an https URL.",
)
@json_option
@click.pass_context
def main(context: click.Context, url: str, token: str, ca: str | None, as_json: bool) -> None:
    """Talk to a running Stringer controller.

    Exit status: 0 done; 1 the controller failed or did not answer; 2 bad input; 3 no room, or a conflict.
    """
    context.obj = Controllers(url, token.strip(), ca)


def command(
    show: Callable[[Any], None],
    name: str | None = None,
    exit_status: Callable[[Any], int] = lambda _: 0,
    table: Callable[[Any], list[list[object]]] | None = None,
) -> Callable[[Call], click.Command]:
    """Declare a command that takes the client and returns a reply, for `show`, --json or --csv to print."""

    def declare(call: Call) -> click.Command:
        @functools.wraps(call)
        def run(as_json: bool, as_csv: bool = False, **arguments: Any) -> None:
            context = click.get_current_context()
            as_json = as_json or context.find_root().params["as_json"]
            if as_json and as_csv:
                raise click.UsageError("Give only one of --json and --csv.")
            try:
                with printed_warnings():
                    reply = call(context.obj, **arguments)
            except Failure as failure:
                click.echo(f"stringerctl: {failure}", err=True)
                context.exit(failure.exit_status)
            if as_json:
                click.echo(json.dumps(reply, indent=2))
            elif table and as_csv:
                print_csv(table(reply))
            else:
                show(reply)
                if arguments.get("dry_run"):
                    tables.say("This was a dry run: nothing has changed.")
            context.exit(exit_status(reply))

        return main.command(name)(json_option(csv_option(run) if table else run))

    return declare


def _done(_reply: object) -> None:
    tables.say("Done.")


def _declare_view(name: str, show: Callable[[Any], None], summary: str) -> None:
    command(show, name)(lambda client: client.call("GET", f"/v1/{name}")).help = summary


_declare_view("topology", tables.topology, "Show the switches, endpoints, servers and faults.")
_declare_view("nodes", tables.nodes, "Show each node's planned and measured utilization.")
_declare_view("frontier", tables.frontier, "Show the plans that trade servers for latency.")
_declare_view("problem", lambda p: click.echo(json.dumps(p, indent=2)), "Print a file for stringer plan.")


@command(tables.chains, table=chain_table)
def chains(client: Client) -> Any:
    """List the chains, with state and predicted latency. As CSV they are a file for apply."""
    return client.call("GET", "/v1/chains")


@command(tables.plan, table=plan_table)
def plan(client: Client) -> Any:
    """Show the plan in force. As CSV it has a row for each path."""
    if click.get_current_context().params["as_csv"]:
        return [chain for chain in client.call("GET", "/v1/chains") if chain["vnfs"]]
    return client.call("GET", "/v1/plan")


@command(tables.events)
def events(client: Controllers) -> Any:
    """Show why the plan changed and what failed."""
    return client.nearest().call("GET", "/v1/events")


@command(tables.controllers)
def controllers(client: Controllers) -> Any:
    """List the controllers that are running, and say which leads."""
    return client.roster()


@command(tables.health)
def health(controllers: Controllers) -> Any:
    """Say whether the controller is up and ready. The exit status is 0 whenever it is up."""
    client = controllers.nearest()
    return {**client.call("GET", "/healthz"), "readiness": client.readiness()}


@command(tables.readiness, exit_status=lambda reply: 0 if reply["ready"] else 1)
def ready(client: Client) -> Any:
    """Exit with 0 if the controller can make and store a change, else with 1 and the reasons."""
    return client.readiness()


@command(lambda text: click.echo(text, nl=False))
def metrics(client: Controllers) -> Any:
    """Print the Prometheus metrics."""
    return client.nearest().send("GET", "/metrics").text


@command(lambda topology: click.echo(draft_site(topology)))
def draft(client: Client) -> Any:
    """Print a site file drafted from what the controller has discovered."""
    topology = client.call("GET", "/v1/topology")
    if not topology["switches"]:
        raise Failure("no switch has connected to the controller, so there is nothing to draft")
    return topology


@command(tables.chain, table=lambda chain: chain_table([chain]))
@click.argument("name")
def show(client: Client, name: str) -> Any:
    """Show one chain and its paths."""
    return client.call("GET", named("chains", name))


@command(tables.chain)
@click.argument("name")
@click.option(
    "--vnfs", required=True, multiple=True, help="In order, such as nat,firewall; none lets the traffic pass."
)
@click.option("--rate", help="Packets per second, or with a unit: '20 Mbit/s'. Required if there are VNFs.")
@click.option(
    "--ingress", metavar="ENDPOINTS", multiple=True, help="Such as h1,h2. By default all that own the source."
)
@click.option("--egress", metavar="ENDPOINTS", multiple=True, help="By default all that own the destination.")
@click.option(
    "--ethertype", metavar="IPv4|IPv6", multiple=True, help="By default that of the prefixes, else both."
)
@click.option("--protocol", multiple=True, help="tcp, udp, tcp/udp, icmp, another name or a number.")
@click.option("--source", metavar="PREFIXES", multiple=True, help="For a host by its name, use --ingress.")
@click.option(
    "--destination", metavar="PREFIXES", multiple=True, help="For a host by its name, use --egress."
)
@click.option("--source-port", metavar="PORTS", multiple=True)
@click.option(
    "--destination-port", "--port", metavar="PORTS", multiple=True, help="Such as 80,8000-8100,https."
)
@click.option("--description", metavar="TEXT", help="Kept and shown.")
@click.option("--priority", help="The higher is deployed first.")
@click.option("--max-latency", help="Seconds, or with a unit: 20ms.")
@click.option("--one-way", is_flag=True, help="Do not steer the replies.")
@click.option("--affinity", metavar="connection|client", help="client keeps a client on the same instances.")
@click.option("--fail-open", is_flag=True, help="Pass the traffic while the chain is waiting or down.")
@click.option("--replace", is_flag=True, help="Replace a chain of this name, if there is one.")
@dry_run_option
def add(client: Client, one_way: bool, replace: bool, dry_run: bool, **fields: Any) -> Any:
    """Add one chain. For the other fields, or many chains, use apply.

    --vnfs, --ingress, --egress and the options of the match take lists, and are joined if they are repeated.

    A side with neither endpoints nor a prefix covers every other endpoint. If both sides are left out, the
    chain runs from inside to outside.
    """
    from stringer_engine.errors import warn  # It loads slowly.
    from stringer_engine.inputs.doubts import chain_doubts

    fields["vnfs"] = ",".join(fields["vnfs"])
    if _means_no_vnfs(client, fields["vnfs"]):
        fields["vnfs"] = []
    elif fields["rate"] is None:
        raise Failure("a chain with VNFs needs a --rate", 2)
    fields |= {side: _endpoints(side, fields[side]) for side in ("ingress", "egress")}
    match = _match({key: fields.pop(key) for key in MATCH_OPTIONS})
    body = {**_given(fields), "symmetric": not one_way, "match": match}
    method, route = ("PUT", named("chains", fields["name"])) if replace else ("POST", "/v1/chains")
    reply = client.call(method, route, body, dry_run=dry_run)
    for doubt in chain_doubts(body):
        warn(f"--{doubt.field.replace('_', '-')}", doubt.message)
    return reply


@command(_done)
@click.argument("name")
def delete(client: Client, name: str) -> Any:
    """Delete a chain."""
    return client.call("DELETE", named("chains", name))


@command(tables.difference)
@click.option(
    "--file",
    "-f",
    "path",
    type=InputFile(),
    required=True,
    help="CSV, xlsx, xls, ods, YAML or JSON; - is standard input.",
)
@table_options
@click.option("--prune", is_flag=True, help="Delete the chains that the file leaves out.")
@click.option("--yes", "-y", is_flag=True, help="Do not ask before --prune deletes every chain.")
@dry_run_option
def apply(client: Client, **options: Any) -> Any:
    """Add or replace all of a file's chains, or none. Applying it again changes nothing."""
    return chain_files.apply(client, **options)


def _show_trace(reply: tables.Reply) -> None:
    """A trace does not say what state its chain is in, or why."""
    chain = None
    if reply["chain"] is not None:
        with contextlib.suppress(Failure):  # it may just have been deleted
            chain = click.get_current_context().obj.call("GET", named("chains", reply["chain"]))
    tables.trace(reply, chain)


@command(_show_trace)
@click.argument("protocol")
@click.argument("source")
@click.argument("destination")
@click.option("--ingress", metavar="ENDPOINT", help="Where it enters; by default the source's endpoint.")
def trace(client: Client, protocol: str, ingress: str | None, **ends: str) -> Any:
    """Show the chain and paths for a packet: trace tcp 10.1.0.1:40000 10.2.0.1:80

    An IPv6 address with a port goes in brackets.
    """
    query = {"protocol": protocol}
    for side, end in ends.items():
        with_port = re.fullmatch(r"\[(.*)\]:(.*)", end) or re.fullmatch(r"([^:]*):([^:]*)", end)
        query |= {side: with_port[1], f"{side}_port": with_port[2]} if with_port else {side: end.strip("[]")}
    if protocol.lower() in ("tcp", "udp", "sctp") and "destination_port" not in query:
        raise Failure(f"give the destination's port too, as in 10.2.0.1:80, to trace {protocol}", 2)
    return client.call("GET", "/v1/trace", ingress=ingress, **query)


@command(tables.policy)
@click.argument("settings", nargs=-1, metavar="[KEY=VALUE]...")
@dry_run_option
def policy(client: Client, settings: tuple[str, ...], dry_run: bool) -> Any:
    """Show the policy, or change it: policy target_utilization=0.6 optimize=false"""
    if not settings:
        return client.call("GET", "/v1/policy")
    body: dict[str, object] = {}
    for setting in settings:
        key, equals, value = setting.partition("=")
        if not equals:
            raise Failure(f"write {setting!r} as KEY=VALUE", 2)
        if body.setdefault(key.replace("-", "_"), _setting(value)) != _setting(value):
            raise Failure(f"{key} is given twice, with different values", 2)
    return client.call("PUT", "/v1/policy", body, dry_run=dry_run)


@command(tables.difference)
@click.argument("server")
@click.option("--undo", is_flag=True, help="Return the server to service, also after a failure.")
@dry_run_option
def drain(client: Client, server: str, undo: bool, dry_run: bool) -> Any:
    """Move the chains off a server, for maintenance."""
    return client.call("PUT", named("servers", server), {"drained": not undo}, dry_run=dry_run)


@command(_done)
def reload(client: Controllers) -> Any:
    """Have each controller read its site file again. If the leader refuses, no other is asked."""
    client.reload()


@command(_done, "forget-failed")
def forget_failed(client: Client) -> Any:
    """Forget the links and switches that are down for good."""
    return client.call("DELETE", "/v1/topology/failed")


def _endpoints(side: str, given: tuple[str, ...]) -> object:
    """An empty option is refused: left out, the side would cover every endpoint."""
    from stringer_engine.inputs.specs import read_endpoints

    names: list[object] = []
    for text in given:
        try:
            found = read_endpoints(text)
        except ValueError as error:
            raise Failure(f"--{side}: {error}", 2) from None
        names += found if isinstance(found, list) else [found]
    if not given:
        return None
    return names[0] if len(names) == 1 else names


def _match(options: dict[str, tuple[str, ...]]) -> object:
    from stringer_engine.errors import InputError
    from stringer_engine.inputs.classifiers import classifiers

    try:
        listed = classifiers({key: ",".join(values) for key, values in options.items() if values})
    except InputError as error:
        (fault,) = error.faults
        raise Failure(f"--{fault.field.replace('_', '-')}: {fault.message}".removeprefix("--: "), 2) from None
    return listed if len(listed) > 1 else listed[0]


def _means_no_vnfs(client: Client, text: str) -> bool:
    """A site may have a VNF that is called none."""
    if (word := text.strip()).lower() == "none":
        return word not in client.call("GET", "/v1/topology")["vnfs"]
    return not word


def _setting(text: str) -> object:
    if number := re.fullmatch(r"(\d+(?:\.\d+)?) ?(%|s|min|h)", text):
        return float(number[1]) * {"%": 1, "s": 100, "min": 6000, "h": 360_000}[number[2]] / 100
    return {"true": True, "false": False, "none": None}.get(text.lower(), text)


def _given(fields: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in fields.items() if value is not None}
