"""The chains that both parts ask for. They are those of the lab's benchmark."""

import random
from typing import Any

from topologies.lab.held import request

VNFS = ("firewall", "monitor", "ids", "nat")
Chain = dict[str, Any]


def random_chain(chance: random.Random, name: str, port: int, rate_factor: float = 1) -> Chain:
    vnfs = " ".join(chance.sample(VNFS, chance.randint(1, 3)))
    return request(name, vnfs, chance.randint(5, 15) * rate_factor, "udp", port)
