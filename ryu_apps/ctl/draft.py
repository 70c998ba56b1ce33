"""A site file drafted from the controller's topology. What only the operator knows is left as `null`."""

import ipaddress
import itertools
import json
import re
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

import yaml

from ryu_apps.ctl.tables import Reply

EXAMPLE = Path(__file__).parents[1] / "examples/site.yaml"
HIGHEST_PORT = 32767
Namer = Callable[[str], str]


def draft_site(topology: Reply) -> str:
    taken = {part["name"] for kind in ("switches", "servers", "endpoints") for part in topology[kind]}

    def new_name(stem: str) -> str:
        taken.add(name := next(name for n in itertools.count(1) if (name := f"{stem}{n}") not in taken))
        return name

    ports = sorted(topology["free_ports"], key=lambda port: (port["dpid"], port["port"]))
    usable = [port for port in ports if port["port"] <= HIGHEST_PORT]
    sections = (
        _preface(topology, [port for port in ports if port["port"] > HIGHEST_PORT]),
        _switches(topology["switches"], new_name),
        _endpoints(topology["endpoints"], [port for port in usable if _addresses(port)], new_name),
        _appliances([server for server in topology["servers"] if server.get("appliance")]),
        _servers(topology, [port for port in usable if not _addresses(port)], new_name),
    )
    return "\n\n".join(filter(None, map("\n".join, sections)))


def _preface(topology: Reply, unusable: list[Reply]) -> Iterator[str]:
    links = sum(link["state"] == "up" for link in topology["links"])
    yield "# A draft. Fill in each value that is null, then run `stringer-controller --check` on it."
    yield f"# Found: {len(topology['switches'])} switches and {links} working links between them."
    yield "# A link that was not found shows below as two silent ports: mend it, and draft again."
    if not topology["endpoints"]:
        yield "# The controller now has no endpoints, so it takes this file at a restart, not at a reload."
    elif not topology["ready"]:
        yield "# The controller had not finished discovering the fabric."
    if topology["servers"] or topology["endpoints"]:
        yield "# The API hides the present site file's rates, driver and other keys: copy them from it."
    for port in unusable:
        yield f"# Port {port['port']} of {port['dpid']} is left out: give it a number up to {HIGHEST_PORT}."


def _switches(switches: list[Reply], new_name: Namer) -> Iterator[str]:
    yield "# Any name here and below may be changed."
    yield "switches:" if switches else "switches: []"
    for switch in sorted(switches, key=lambda switch: switch["dpid"]):
        name = new_name("switch") if switch["name"] == switch["dpid"] else switch["name"]
        yield f'  - {{dpid: "{switch["dpid"]}", name: {_word(name)}}}'
    yield "switch_rates: {rack: null}  # what one switch forwards, such as 2 Mpps"


def _endpoints(named: list[Reply], heard: list[Reply], new_name: Namer) -> Iterator[str]:
    yield "# Hosts and routers. Each may send only from its prefixes, so add the networks behind a router."
    yield "# A router for all other addresses has no prefixes, and the name inside or outside."
    if len(named) + len(heard) < 2:
        yield "# A chain needs two. A host is heard when it sends ARP: ping from each, and draft again."
    yield "endpoints:" if named or heard else "endpoints: []"
    for endpoint in named:
        yield _endpoint(endpoint["name"], endpoint, endpoint["prefixes"])
    claims = Counter(
        ipaddress.ip_network(prefix)
        for prefixes in (*map(_addresses, heard), *(endpoint["prefixes"] for endpoint in named))
        for prefix in prefixes
    )
    for port in heard:
        shared = [address for address in _addresses(port) if claims[ipaddress.ip_network(address)] > 1]
        remark = f"  # heard from {port['mac']}" if port["mac"] else ""
        if shared:
            remark = f"  # keep {', '.join(shared)} on only one endpoint"
        yield _endpoint(new_name("host"), port, _addresses(port)) + remark


def _endpoint(name: str, port: Reply, prefixes: list[str]) -> str:
    owned = f", prefixes: {json.dumps(prefixes)}" if prefixes else ""
    return f"  - {{name: {_word(name)}, {_place(port)}{owned}}}"


def _appliances(appliances: list[Reply]) -> Iterator[str]:
    if appliances:
        yield "# Copy each one's vnf, rate, mode, addresses and any outside port from the present site file."
        yield "appliances:"
    for appliance in appliances:
        name, place = _word(appliance["name"]), _place(appliance)
        yield f"  - {{name: {name}, vnf: null, rate: null, mode: null, inside: {{{place}}}}}"


def _servers(topology: Reply, silent: list[Reply], new_name: Namer) -> Iterator[str]:
    servers = [server for server in topology["servers"] if not server.get("appliance")]
    servers += ({**port, "name": new_name("server"), "type": None} for port in silent)
    if not servers:
        yield "# No port is left that could be a server's."
        return
    yield "# A port on which no address was heard is taken for a server's. Delete any that is not."
    yield "# `host` is where ssh reaches the server, and `interface` is its link to that port."
    yield "servers:"
    for server in servers:
        kind = f", type: {_word(server['type'])}" if server["type"] else ""
        name, place = _word(server["name"]), _place(server)
        yield f"  - {{name: {name}, {place}{kind}, variables: {{host: null, interface: null}}}}"
    yield ""
    yield "# Each VNF of the servers' catalog that you use, and what one instance forwards, such as 200 kpps."
    yield "vnfs:"
    yield from (f"  {_word(vnf)}: {{rate: null}}" for vnf in topology["vnfs"] or ["firewall"])
    yield ""
    yield '# For nat, add "--set=nat4={nat4}" and "--set=nat6={nat6}", with those variables for each server.'
    yield "driver:"
    yield "  command:"
    command = yaml.safe_load(EXAMPLE.read_text())["driver"]["command"]
    yield from (f"    - {json.dumps(word)}" for word in command if not word.startswith("--set=nat"))


def _addresses(port: Reply) -> list[str]:
    """An interface that is merely up has a link-local address, as a server's has."""
    addresses = map(ipaddress.ip_address, port["addresses"])
    return [str(a) for a in addresses if not (a.is_link_local or a.is_unspecified or a.is_multicast)]


def _place(port: Reply) -> str:
    return f'switch: "{port["dpid"]}", port: {port["port"]}'


def _word(text: str) -> str:
    is_plain = re.fullmatch(r"[a-z][\w.-]*", text) and text.lower() not in ("null", "true", "false")
    return text if is_plain else json.dumps(text, ensure_ascii=False)
