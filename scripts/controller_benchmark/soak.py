"""Changes and failures for a long while, to see whether anything builds up."""

import random
import statistics
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import click
from standins.client import Refusal
from standins.network import StandinNetwork, standin_network

from controller_benchmark import processes
from controller_benchmark.chains import Chain, random_chain
from controller_benchmark.churn import DONE, Churn
from controller_benchmark.waiting import until_at_rest
from topologies.lab.errors import LabError

K, CHAINS, FIRST_PORT, ROUNDS = 8, 300, 10_000, 10
SITE = {
    "pins": {"idle_timeout": 2, "tcp_idle_timeout": 2},
    "policy": {"drain_limit": 2},
    "driver": {"timeout": 3},
}
EXPECTED_REFUSALS = (404, 409, 502, 503)
REST_PATIENCE = 120
ALLOWED_GROWTH = {
    "Resident MB": 0.05,
    "Descriptors": 0.02,
    "Threads": 0,
    "Children": 0,
    # The same chains may come to rest on another plan.
    "Rules": 0.05,
    "Path ids": 0.1,
    "Instances running": 0.25,
}
Sample = dict[str, int]


@dataclass(frozen=True)
class Outcome:
    samples: list[Sample]
    actions: list[dict[str, object]]
    faults: list[str]


def run(minutes: float, seed: int) -> Outcome:
    chance = random.Random(seed)
    baseline = [random_chain(chance, f"c{port}", port) for port in range(FIRST_PORT, FIRST_PORT + CHAINS)]
    samples, faults = [], []
    with standin_network(K, SITE) as net:
        policy = net.get("policy")
        net.call("POST", "/v1/chains", baseline)
        churn = Churn(net, baseline, seed)
        for number in range(1, ROUNDS + 1):
            try:
                net.switches.set_traffic(True)
                churn.run(minutes * 60 / ROUNDS)
                _restore(net, baseline, policy)
                faults += [f"after round {number}, {fault}" for fault in _settle(net)]
                samples.append({"Round": number, **_sample(net)})
            except (LabError, OSError) as error:
                faults.append(f"round {number} broke off: {error}")
                break
            click.echo(", ".join(f"{what} {value}" for what, value in samples[-1].items()), err=True)
        log = net.log.read_text(errors="replace")
    faults += [refusal for status, refusal in churn.refusals.items() if status not in EXPECTED_REFUSALS]
    faults += _growth(samples) if len(samples) == ROUNDS else []
    if count := log.count("Traceback"):
        first = "\n".join(log[log.index("Traceback") :].splitlines()[:60])
        faults.append(f"the log has {count} tracebacks, from this one on:\n{first}")
    return Outcome(samples, _actions(churn.outcomes), faults)


def _restore(net: StandinNetwork, baseline: list[Chain], policy: Mapping[str, Any]) -> None:
    def restored() -> bool:
        try:
            # This ends the quarantine of failed servers, which could last ten minutes.
            net.call("POST", "/v1/reload")
            for server in net.get("topology")["servers"]:
                if server["state"] != "up":
                    net.call("PUT", f"/v1/servers/{server['name']}", {"drained": False})
            net.call("PUT", "/v1/policy", policy)
            net.call("PUT", "/v1/chains?prune=true", baseline)
        except Refusal as refusal:
            if refusal.status not in EXPECTED_REFUSALS:
                raise
            click.echo(refusal, err=True)
            time.sleep(1)
            return False
        return True

    net.switches.set_traffic(False)
    net.wait_for(restored, "the baseline to be accepted", REST_PATIENCE)


def _settle(net: StandinNetwork) -> list[str]:
    """Wait for rest. Returns what is still amiss if that does not come."""
    deadline = time.monotonic() + REST_PATIENCE
    while True:
        until_at_rest(net)
        amiss = list(_amiss(net))
        if time.monotonic() > deadline or not (amiss or net.get("/healthz")["solving"]):
            return amiss


def _amiss(net: StandinNetwork) -> Iterator[str]:
    chains, topology = net.get("chains"), net.get("topology")
    path_ids = {path["id"] for chain in chains for path in chain["paths"]}
    for what, cases in {
        "switches are down": [switch["name"] for switch in topology["switches"] if switch["state"] != "up"],
        "links are down": [link for link in topology["links"] if link["state"] != "up"],
        "servers are down": [server["name"] for server in topology["servers"] if server["state"] == "down"],
        "chains are not active": [chain["name"] for chain in chains if chain["state"] != "active"],
        "chains still drain": [chain["name"] for chain in chains if chain["draining"]],
        "path ids are not both in the API and the switches": sorted(path_ids ^ net.switches.path_ids()),
        "instances are not both planned and running": sorted(_planned(net) ^ net.servers.running()),
        "routes are broken": net.switches.route_faults(),
    }.items():
        if cases:
            yield f"{len(cases)} {what}, such as {cases[0]}"


def _planned(net: StandinNetwork) -> set[tuple[str, str]]:
    return {(server, vnf) for server, vnfs in net.get("plan")["placement"].items() for vnf in vnfs}


def _sample(net: StandinNetwork) -> Sample:
    net.client.hang_up()
    # Its answer comes after the controller has seen the other connections close.
    planned = _planned(net)
    return {
        "Resident MB": round(processes.status(net.pid, "VmRSS") * 1024 / 1e6),
        "Descriptors": processes.descriptors(net.pid),
        "Threads": processes.status(net.pid, "Threads"),
        "Children": len(processes.descendants(net.pid)),
        "Rules": sum(net.switches.rules().values()),
        "Path ids": len(net.switches.path_ids()),
        "Instances running": len(net.servers.running()),
        "Instances planned": len(planned),
    }


def _growth(samples: Sequence[Sample]) -> Iterator[str]:
    """Level means that the last third's median is hardly above the first third's highest."""
    third = len(samples) // 3
    for what, allowed in ALLOWED_GROWTH.items():
        early = max(sample[what] for sample in samples[:third])
        late = statistics.median(sample[what] for sample in samples[-third:])
        if late > early * (1 + allowed):
            yield f"{what} is not level: from {early:,} to {late:,}"


def _actions(outcomes: Mapping[tuple[str, str], int]) -> list[dict[str, object]]:
    columns = [DONE, *sorted({outcome for _, outcome in outcomes} - {DONE})]
    return [
        {"Action": action, **{column.capitalize(): outcomes.get((action, column), 0) for column in columns}}
        for action in sorted({action for action, _ in outcomes})
    ]
