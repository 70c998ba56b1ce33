"""What steering costs TCP on the kernel datapath, against static rules on an equal route.

The two take short turns in one lab, so that a change in the machine's speed meets both alike.
"""

import random
import re
import statistics
import subprocess
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from lab_benchmark.static_route import static_route
from lab_benchmark.tcp_load import HELD_SERVERS, PORT, Clients, Load, tcp_load
from topologies.blueprints import cable, fat_tree
from topologies.lab.conntrack import GATEWAY_ZONES
from topologies.lab.errors import LabError
from topologies.lab.handle import FABRIC
from topologies.lab.held import HeldLab, held_lab, request
from topologies.lab.site_file import VNF_RATE

K, HELD = 4, 100_000
ROUNDS, BULK_ROUNDS, TURN_SECONDS = 20, 60, 0.5
WARM_UP_ROUNDS = 4


@dataclass(frozen=True)
class Turn:
    rate: float
    connections: int = 0
    upcalls: int = 0


@dataclass(frozen=True)
class Comparison:
    """The rates leave out the first turns, which fill the datapath's cache. The upcalls do not."""

    steered: list[Turn]
    static: list[Turn]

    @property
    def ratio(self) -> float:
        return _mean(self.steered) / _mean(self.static)

    @property
    def margin(self) -> float:
        """Half of the ratio's 95% interval."""
        pairs = list(zip(self.steered, self.static, strict=True))[WARM_UP_ROUNDS:]
        spread = statistics.stdev(ours.rate - self.ratio * theirs.rate for ours, theirs in pairs)
        return float(2 * spread / len(pairs) ** 0.5 / _mean(self.static))


def measure() -> Iterator[dict[str, object]]:
    with held_lab(f"--k={K}", "--datapath=kernel") as lab, tcp_load(lab) as load:
        chain = lab.call("POST", "/v1/chains", request("web", "firewall", 1.2 * VNF_RATE, "tcp", PORT))
        if len(chain["paths"]) < 2:
            raise LabError("the chain was meant to split, and has one path")
        with static_route(lab, cable(fat_tree(K)), chain["paths"][0]["servers"][0]):
            short = partial(_connections, load)
            idle = _compare(short, ROUNDS, clients=1)
            yield _row("Connections a second, from 1 address", idle)
            yield _row("From 250 addresses", _compare(short, ROUNDS, clients=250))
            yield _row("Each from a new address", _compare(short, ROUNDS, clients=30_000))
            bulk = _compare(
                lambda clients: Turn(load.bulk(clients, TURN_SECONDS) / 1e6), BULK_ROUNDS, clients=1
            )
            yield _row("One bulk connection, Mbit/s", bulk)

            load.hold(HELD)
            busy = _compare(short, ROUNDS, clients=1)
            if (tracked := _held_at_border(lab)) < HELD:
                raise LabError(f"the border tracks only {tracked:,} of the {HELD:,} open connections")
            yield _row(f"From 1 address, with {HELD:,} others open", busy)


def _compare(turn: Callable[[Clients], Turn], rounds: int, clients: int) -> Comparison:
    result, chance = Comparison([], []), random.Random(1)
    sides = [(result.steered, Clients("10.1.2.1", clients)), (result.static, Clients("10.1.130.1", clients))]
    for _ in range(WARM_UP_ROUNDS + rounds):
        # In a fixed order, the controller's work of each second could keep falling on one side.
        for turns, addresses in chance.sample(sides, 2):
            turns.append(turn(addresses))
    return result


def _connections(load: Load, clients: Clients) -> Turn:
    before = _upcalls(load.lab)
    count, rate = load.short_connections(clients, TURN_SECONDS)
    return Turn(rate, count, _upcalls(load.lab) - before)


def _upcalls(lab: HeldLab) -> int:
    # Sooner than through nsenter.
    with lab.inside(FABRIC):
        return int(re.findall(r"missed:(\d+)", subprocess.check_output(["ovs-dpctl", "show"], text=True))[0])


def _held_at_border(lab: HeldLab) -> int:
    dump = f"ovs-dpctl dump-conntrack zone={GATEWAY_ZONES[0]}"
    return int(
        lab.run(FABRIC, "sh", "-c", f"{dump} | grep -F dst={HELD_SERVERS} | grep -F ESTABLISHED | wc -l")
    )


def _mean(turns: list[Turn]) -> float:
    return statistics.mean(turn.rate for turn in turns[WARM_UP_ROUNDS:])


def _row(name: str, result: Comparison) -> dict[str, object]:
    connections = sum(turn.connections for turn in result.steered)
    upcalls = sum(turn.upcalls for turn in result.steered)
    return {
        "Measure": name,
        "Stringer": f"{_mean(result.steered):,.0f}",
        "Static": f"{_mean(result.static):,.0f}",
        "Of static": f"{result.ratio:.0%} ± {100 * result.margin:.0f}",
        "Upcalls each": f"{upcalls / connections:.2f}" if connections else "",
    }
