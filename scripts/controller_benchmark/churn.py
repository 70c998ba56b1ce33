"""Overlapping clients and failures. The seed fixes each one's choices, but not how they interleave."""

import itertools
import random
import threading
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from standins.client import Refusal
from standins.network import StandinNetwork

from controller_benchmark.chains import Chain, random_chain

CLIENTS, CHAINS_OF_A_CLIENT = 3, 30
FIRST_PORT, PORTS_OF_A_CLIENT = 20_000, 10_000
CHANGE_GAP, FAILURE_GAP, SCRAPE_GAP = 0.4, 1.5, 2.0
"""Mean seconds between one actor's steps."""
FAILURES_AT_ONCE = 4
CHANGES = {"add": 8, "replace": 6, "delete": 7, "drain": 2, "policy": 1}
FAILURES = {
    "cut link": 4,
    "cut server": 3,
    "crash switch": 2,
    "silence switch": 1,
    "silence instance": 2,
    "hang driver": 1,
    "fail driver": 1,
}
DONE = "done"
Actor = Callable[[random.Random, threading.Event], None]


class Churn:
    def __init__(self, net: StandinNetwork, baseline: list[Chain], seed: int) -> None:
        self._net, self._baseline, self._seed = net, baseline, seed
        self._rounds, self._names = itertools.count(), itertools.count()
        self._lock = threading.Lock()
        self.outcomes: Counter[tuple[str, str]] = Counter()
        """By the action, and `DONE` or the status that refused it."""
        self.refusals: dict[int, str] = {}
        """The first of each status."""

    def run(self, seconds: float) -> None:
        """Afterwards the switches and servers are mended, and no request is under way."""
        over, number = threading.Event(), next(self._rounds)
        actors: list[Actor] = [*(partial(self._change, client) for client in range(CLIENTS)), self._scrape]
        with ThreadPoolExecutor(len(actors)) as pool:
            running = [
                pool.submit(actor, random.Random(f"{self._seed} {number} {index}"), over)
                for index, actor in enumerate(actors)
            ]
            try:
                self._fail(random.Random(f"{self._seed} {number}"), time.monotonic() + seconds)
            finally:
                over.set()
                self._net.servers.mend()
                self._net.switches.mend_all()
            for actor in running:
                actor.result()

    def _change(self, client: int, chance: random.Random, over: threading.Event) -> None:
        """All the clients share the baseline's chains, so that they meet."""
        first_port = FIRST_PORT + client * PORTS_OF_A_CLIENT
        ports = itertools.cycle(range(first_port, first_port + PORTS_OF_A_CLIENT))
        own: list[Chain] = []
        drained = None
        while not over.wait(chance.expovariate(1 / CHANGE_GAP)):
            action = _weighted(chance, CHANGES)
            chain = chance.choice(own if own and chance.random() < 0.9 else self._baseline)
            if action == "add" and len(own) >= CHAINS_OF_A_CLIENT:
                action = "delete"
            route = f"/v1/chains/{chain['name']}"
            match action:
                case "add":
                    chain = random_chain(chance, f"new{next(self._names)}", next(ports))
                    if self._request(action, "POST", "/v1/chains", chain):
                        own.append(chain)
                case "replace":
                    port = chain["match"]["destination_port_range_min"]
                    self._request(action, "PUT", route, random_chain(chance, chain["name"], port))
                case "delete":
                    if self._request(action, "DELETE", route) and chain in own:
                        own.remove(chain)
                case "drain" if drained:
                    if self._request("undo drain", "PUT", f"/v1/servers/{drained}", {"drained": False}):
                        drained = None
                case "drain":
                    drained = self._busy_server(chance)
                    self._request(action, "PUT", f"/v1/servers/{drained}", {"drained": True})
                case "policy":
                    policy = {
                        "target_utilization": chance.choice((0.6, 0.7, 0.8)),
                        "police": chance.random() < 0.5,
                    }
                    self._request(action, "PUT", "/v1/policy", policy)

    def _scrape(self, chance: random.Random, over: threading.Event) -> None:
        while not over.wait(chance.expovariate(1 / SCRAPE_GAP)):
            self._request("scrape", "GET", "/metrics")

    def _fail(self, chance: random.Random, deadline: float) -> None:
        repairs: list[Callable[[], object]] = []
        while (remaining := deadline - time.monotonic()) > 0:
            time.sleep(min(chance.expovariate(1 / FAILURE_GAP), remaining))
            if len(repairs) > chance.randrange(FAILURES_AT_ONCE):
                repairs.pop(0)()
            failure = _weighted(chance, FAILURES)
            repairs.append(self._cause(failure, chance))
            self._count(failure, DONE)

    def _cause(self, failure: str, chance: random.Random) -> Callable[[], object]:
        """Returns its repair."""
        switches, servers, blueprint = self._net.switches, self._net.servers, self._net.cabling.blueprint
        link, switch = chance.choice(blueprint.links), chance.choice(blueprint.switches)
        server = self._busy_server(chance)
        match failure:
            case "cut link":
                switches.cut_link(*link)
                return partial(switches.mend_link, *link)
            case "cut server":
                switches.cut_server(server)
                return partial(switches.mend_server, server)
            case "crash switch" | "silence switch":
                (switches.crash if failure == "crash switch" else switches.silence)(switch)
                return partial(switches.mend, switch)
            case "silence instance":
                for instance in servers.running():
                    if instance[0] == server:
                        servers.silence(*instance)
                return partial(servers.mend, server)
        # On one server alone, the driver would seldom be called.
        broken = [name for name in blueprint.servers if chance.random() < 0.3]
        for name in broken:
            servers.break_driver(name, "hang" if failure == "hang driver" else "fail")
        return lambda: list(map(servers.mend, broken))

    def _busy_server(self, chance: random.Random) -> str:
        busy = sorted(
            {server for server, _ in self._net.servers.running()} or self._net.cabling.blueprint.servers
        )
        # One draw, however many there are, so that the later choices stay those of the seed.
        return busy[int(chance.random() * len(busy))]

    def _request(self, action: str, method: str, route: str, body: object = None) -> bool:
        try:
            self._net.call(method, route, body)
        except Refusal as refusal:
            self.refusals.setdefault(refusal.status, str(refusal))
            self._count(action, str(refusal.status))
            return False
        self._count(action, DONE)
        return True

    def _count(self, action: str, outcome: str) -> None:
        with self._lock:
            self.outcomes[action, outcome] += 1


def _weighted(chance: random.Random, weights: dict[str, int]) -> str:
    return chance.choices(list(weights), list(weights.values()))[0]
