"""How long the controller takes to get over a lost link, and a lost server."""

import random
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

from standins.network import StandinNetwork

from controller_benchmark.waiting import PATIENCE, until_at_rest, until_quiet
from topologies.lab.errors import LabError

LAYERS = ("rack-aggregation", "aggregation-core", "core-border")
REPAIR_PATIENCE = 60


class Reroute(NamedTuple):
    """Seconds from the port status."""

    last_addition: float
    last_flow_mod: float


class ServerLoss(NamedTuple):
    """Seconds from the port status."""

    all_active: float
    replaced: float
    rewritten: float
    chains: int


def reroutes(net: StandinNetwork, layer: str, count: int, chance: random.Random) -> Iterator[Reroute]:
    """Cut links of one layer, one at a time, above racks that are in use."""
    cabling = net.cabling
    racks = sorted({cabling.hosts[server] for server, _ in net.servers.running()})
    for _ in range(count):
        upwards = [chance.choice(racks)]
        for _ in LAYERS:
            upwards.append(chance.choice([up for up, down in cabling.blueprint.links if down == upwards[-1]]))
        lower, upper = upwards[LAYERS.index(layer) :][:2]
        targets = upwards[0], upwards[-1]
        yield _reroute(net, f"cutting {upper} from {lower}", net.switches.cut_link(upper, lower), targets)
        _reroute(net, f"joining {upper} to {lower} again", net.switches.mend_link(upper, lower), targets)


def lose_server(net: StandinNetwork, hang: bool) -> ServerLoss:
    """Cut a busy server off for good, or the next repair could take its instance back.

    With `hang`, the driver hangs on the first choice of a replacement.
    """
    until_at_rest(net)
    server, running = _server_to_replace(net), net.servers.running()
    chains = [chain["name"] for chain in net.get("chains") if not _is_clear_of(chain, server)]
    if hang:
        net.servers.hang_next_start()

    def replacement() -> float:
        net.wait_for(lambda: net.servers.running() - running, f"a replacement for {server}", REPAIR_PATIENCE)
        return time.monotonic()

    with ThreadPoolExecutor(1) as pool:
        recovered = cut = net.switches.cut_server(server)
        replacing = pool.submit(replacement)
        for name in chains:
            # A chain that is well when first asked was so earlier too, and the asking is not to be timed.
            if name == chains[0] or not _is_clear_of(net.get(f"chains/{name}"), server):
                recovered = wait_until_clear(net, name, server)
    replaced = replacing.result()
    until_quiet(net, replaced)
    rewritten = net.switches.writes().last_addition
    if hang and not net.servers.has_hung():
        raise LabError("the driver never hung")
    if ailing := [chain["name"] for chain in net.get("chains") if not _is_clear_of(chain, server)]:
        raise LabError(f"{len(ailing)} chains, such as {ailing[0]}, have not got over the loss of {server}")

    net.servers.mend()
    return ServerLoss(recovered - cut, replaced - cut, rewritten - cut, len(chains))


def _reroute(net: StandinNetwork, change: str, changed: float, targets: tuple[str, str]) -> Reroute:
    """The check runs only in a lull, since it would hold up the switches."""
    checked, faults = changed, ["no flow-mod came"]

    def has_news() -> bool:
        time.sleep(0.2)
        return net.switches.writes().last_flow_mod > checked

    while faults:
        net.wait_for(has_news, f"new routes after {change} ({faults[0]})", REPAIR_PATIENCE)
        until_quiet(net, changed)
        writes = net.switches.writes()
        checked, faults = writes.last_flow_mod, net.switches.route_faults(*targets)
    return Reroute(max(writes.last_addition - changed, 0), writes.last_flow_mod - changed)


def _server_to_replace(net: StandinNetwork) -> str:
    """The busiest server whose work does not fit on the others in use."""
    plan = net.get("plan")
    in_use = [server for server, vnfs in plan["placement"].items() if vnfs]
    for server in sorted(in_use, key=lambda name: -plan["utilization"][name]):
        if net.call("PUT", f"/v1/servers/{server}?dry_run=true", {"drained": True})["started"]:
            return str(server)
    raise LabError("no server's loss would start an instance: use more chains or a higher rate")


def wait_until_clear(net: StandinNetwork, name: str, server: str) -> float:
    net.wait_for(lambda: _is_clear_of(net.get(f"chains/{name}"), server), f"{name} to recover", PATIENCE)
    return time.monotonic()


def _is_clear_of(chain: dict[str, Any], server: str) -> bool:
    """Its state alone would not do: it is active until the controller has noticed."""
    return chain["state"] == "active" and not any(server in path["servers"] for path in chain["paths"])
