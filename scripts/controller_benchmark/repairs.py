"""How long a lost server's chains are down at k=4, while the controller is busy with thousands of others."""

import random
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait

import click
import yaml
from standins.network import StandinNetwork, standin_network

from controller_benchmark import failures
from controller_benchmark.chains import random_chain
from controller_benchmark.waiting import PATIENCE, until_at_rest
from topologies.lab.errors import LabError
from topologies.lab.held import request

FIRST_PORT, LOAD = 10_000, 200
"""The load is that of so many chains at the usual rates, which leaves half of the 16 servers spare."""
GAP_SECONDS = 1.5
SITE = {"pins": {"idle_timeout": 2, "tcp_idle_timeout": 2}}
"""The simulated switches cannot list their connections, so only silence frees a retired path's id."""
WITNESS = request("witness", "queue", 10, "udp", 9)
"""No other chain has its VNF, so each of its repairs must wait for an instance to start or return."""


def measure(count: int, seed: int) -> list[dict[str, str]]:
    chance = random.Random(seed)
    ports = range(FIRST_PORT, FIRST_PORT + count)
    chains = [random_chain(chance, f"c{port}", port, LOAD / count) for port in ports]
    edited = [chain | {"vnfs": chain["vnfs"][::-1], "rate": chain["rate"] * 0.9} for chain in chains]
    broad = WITNESS | {"match": {"protocol": "udp"}}
    with standin_network(4, SITE) as net:
        net.call("POST", "/v1/chains", WITNESS)

        def reload() -> None:
            site = yaml.safe_load(net.site_file.read_text())
            net.site_file.write_text(yaml.safe_dump(site | {"unmatched": "pass"}))
            net.call("POST", "/v1/reload")

        work: dict[str, Callable[[], object]] = {
            f"Adding {count:,} chains": lambda: net.call("POST", "/v1/chains", chains),
            "Nothing": lambda: time.sleep(3 * GAP_SECONDS),
            "A reload": reload,
            "Editing them all": lambda: net.call("PUT", "/v1/chains", edited),
            "A new objective": lambda: net.call("PUT", "/v1/policy", {"target_utilization": 0.5}),
            "Pruning them all": lambda: net.call("PUT", "/v1/chains?prune=true", [WITNESS]),
            "Adding them inside the witness's match": lambda: net.call("PUT", "/v1/chains", [broad, *chains]),
            "Pruning them from inside it": lambda: net.call("PUT", "/v1/chains?prune=true", [broad]),
        }
        rows = []
        for what, call in work.items():
            rows.append({"Under way": what, **_losses_during(net, call)})
            click.echo(rows[-1], err=True)
            if what == "Nothing":
                loss = failures.lose_server(net, hang=False)
                times = {"Longest": f"{loss.all_active:.2f} s", "Median": "", "That took": ""}
                rows.append(
                    {"Under way": f"Nothing; the server has {loss.chains:,} chains", "Losses": "1", **times}
                )
                click.echo(rows[-1], err=True)
        if "Traceback" in net.log.read_text(errors="replace"):
            raise LabError("the controller's log has a traceback")
    return rows


def _losses_during(net: StandinNetwork, call: Callable[[], object]) -> dict[str, str]:
    """Cut the witness's server off again and again, at ever longer gaps, until the call returns."""
    until_at_rest(net)
    net.switches.set_traffic(False)
    net.wait_for(lambda: not any(c["draining"] for c in net.get("chains")), "old paths to close", PATIENCE)
    net.switches.set_traffic(True)
    began, times = time.monotonic(), list[float]()
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(call)
        while not times or not running.done():
            wait([running], GAP_SECONDS * (len(times) + 0.5))
            (server,) = net.get("chains/witness")["paths"][0]["servers"]
            cut = net.switches.cut_server(server)
            times.append(failures.wait_until_clear(net, "witness", server) - cut)
            net.switches.mend_server(server)
        running.result()
    return {
        "Losses": str(len(times)),
        "Longest": f"{max(times):.2f} s",
        "Median": f"{sorted(times)[len(times) // 2]:.2f} s",
        "That took": f"{time.monotonic() - began:.0f} s",
    }
