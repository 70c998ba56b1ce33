"""Seeded random events go through the pipeline, and packets are traced after each batch of writes.

The test keeps its own list of the accepted requests, from which it knows what each packet should meet.
"""

import itertools
import os
import random
from collections import Counter, defaultdict

import pytest

from ryu_apps.control import operations
from ryu_apps.control.errors import ChangeFailed, Conflict
from ryu_apps.control.paths import holding
from ryu_apps.steering.desired import RuleBook
from ryu_apps.steering.tables import MARK, Table
from tests.controller.model.network import Journey, datagram, reply_to
from tests.controller.model.rig import Rig
from topologies.lab.held import request

SEEDS = range(int(os.environ.get("STRINGER_SEEDS", 9)))
EVENTS = 50
PORTS = {
    "a": (5000, 5000),
    "b": (5001, 5001),
    "c": (5002, 5005),
    "inner": (5003, 5003),
    "outer": (4000, 6000),
}
AFFINITIES = ("connection", "connection", "client")
PROBED = (5000, 5001, 5002, 5003, 4000, 7000)


class Trial:
    def __init__(self, seed):
        self.chance = random.Random(seed)
        self.rig = Rig(("fat-tree", "leaf-spine", "tree")[seed % 3], shuffle=seed)
        self.network = self.rig.network
        self.version = self.chance.choice((4, 6))
        self.empty = self.network.contents()
        self.accepted, self.proposed = {}, {}
        self.lossless = True
        self.sources = itertools.count(1)
        self.established = {}
        """The last journey of a long-lived flow to each port."""
        self.had = defaultdict(list)
        """The VNFs of all its journeys. After a detour it goes back to an earlier one."""
        self.in_flight = []
        self.tally = Counter()
        self.rig.after_write = self.trace

    def owner(self, requests, port):
        covering = [name for name in requests if PORTS[name][0] <= port <= PORTS[name][1]]
        return requests.get(min(covering, key=lambda name: PORTS[name][1] - PORTS[name][0], default=None))

    def judge(self, port, journey, also=()):
        """In mid-change a packet may meet the old chain or the new one, and nothing in between."""
        owners = [self.owner(requests, port) for requests in (self.accepted, self.proposed)]
        allowed = [*also, *(chain["vnfs"] for chain in owners if chain)]
        allowed += [[] for chain in owners if chain and chain["fail_open"]]
        if journey.arrived:
            assert journey.vnfs in allowed
            self.tally["delivered"] += 1
        elif self.lossless:
            assert not all(chain and chain["name"] in self.in_force for chain in owners), f"lost: {journey}"

    def trace(self):
        for port in PROBED:
            self.judge(port, self.network.send(datagram(next(self.sources), port, self.version)))
        for port in self.established:
            self.judge(port, self.network.send(datagram(0, port, self.version)), also=self.had[port])
        port, journey = self.chance.choice(PROBED), Journey()
        steps = self.network.travel(datagram(next(self.sources), port, self.version), journey)
        self.in_flight.append((port, journey, steps))
        for _, _, steps in self.in_flight:
            next(steps, None)

    def event(self):
        self.lossless, self.proposed, self.requests = True, dict(self.accepted), self.accepted
        self.in_force = {name for name, service in self.rig.services.items() if service.active}
        kinds = [self.put] * 6 + [self.delete, self.policy, self.drain, self.restart]
        kinds += [self.wait, self.fail, self.mend] * 2
        kind = self.chance.choice(kinds)
        self.tally[kind.__name__] += 1
        detouring = bool(self.rig.controller.instances.absent)
        kind()
        for port, journey, steps in self.in_flight:
            list(steps)
            self.judge(port, journey)
        self.in_flight = []
        self.accepted = self.requests
        assert self.rig.services.keys() == self.accepted.keys()
        self.check_at_rest(
            keeps_flows=not detouring and kind in (self.put, self.policy, self.drain, self.restart)
        )

    def put(self):
        name, chance = self.chance.choice(list(PORTS)), self.chance
        vnfs = " ".join(chance.choices(["firewall", "nat", "ids"], k=chance.randint(1, 3)))
        chain = request(name, vnfs, chance.choice([20, 300, 900, 2000]), "udp", PORTS[name][0])
        chain["match"] |= {"destination_port_range_max": PORTS[name][1], "ethertype": f"IPv{self.version}"}
        chain |= {"priority": chance.randrange(3), "fail_open": chance.random() < 0.3}
        self.proposed[name] = chain | {
            "symmetric": chance.random() < 0.8,
            "affinity": chance.choice(AFFINITIES),
        }
        self.attempt(lambda: self.rig.put(self.proposed[name]))

    def delete(self):
        if self.accepted:
            name = self.chance.choice(list(self.accepted))
            del self.proposed[name]
            self.in_force.discard(name)
            self.attempt(lambda: operations.delete_chain(self.rig.pipeline, name))

    def policy(self):
        choices = [{"target_utilization": u} for u in (0.4, 0.7, 0.95)] + [{"beta": 0.3}, {"max_servers": 7}]
        fields = self.chance.choice(choices) | {"police": self.chance.random() < 0.3}
        self.attempt(lambda: self.rig.set_policy(**fields))

    def drain(self):
        drained = sorted(self.rig.pipeline.state.drained)
        server = self.chance.choice(drained or list(self.rig.site.server))
        self.attempt(lambda: operations.set_drained(self.rig.pipeline, server, not drained))

    def attempt(self, change):
        """Make a change, which one time in three is interrupted."""
        rig, trouble = self.rig, self.chance.choice(["refusal", "crash", "vnf", *[None] * 6])
        if trouble in ("refusal", "crash"):
            rig.fail_write(self.chance.randrange(8), fatally=trouble == "crash")
        rig.broken_vnfs = {"ids"} if trouble == "vnf" else set()
        try:
            change()
            self.requests = self.proposed
        except Conflict:
            self.tally["no room"] += 1
        except ChangeFailed:
            self.tally[trouble] += 1
        rig.fail_write(None)
        rig.broken_vnfs = set()
        if rig.controller.dead:
            rig.restart()
        rig.wait(0)
        # A change that is rolled back takes with it the packets that were already on its paths.
        self.lossless = self.requests is self.proposed

    def restart(self):
        self.rig.controller.dead = True
        self.rig.restart()

    def wait(self):
        seconds = self.chance.choice([2, 400])
        if seconds > 60:
            self.established.clear()  # they have gone idle
            self.had.clear()
        self.rig.wait(0)
        self.rig.wait(seconds)

    def fail(self):
        blueprint, self.lossless = self.network.cabling.blueprint, False
        parts = self.chance.choice([blueprint.links, blueprint.switches[1:], list(blueprint.servers)])
        self.rig.set_down(self.chance.choice(parts))

    def mend(self):
        self.lossless = False
        if self.network.down:
            self.rig.set_down(self.chance.choice(sorted(self.network.down, key=str)), down=False)

    def check_at_rest(self, keeps_flows):
        services = self.rig.services
        for port in PROBED:
            chain, header = self.owner(self.accepted, port), datagram(next(self.sources), port, self.version)
            journey = self.network.send(header)
            if not chain or not services[chain["name"]].active:
                assert (journey.visits, bool(journey.arrived)) == ([], bool(chain and chain["fail_open"]))
                self.established.pop(port, None)
                continue
            assert journey.arrived
            assert journey.vnfs == chain["vnfs"]
            back = self.network.send(reply_to(journey.arrived), "internet")
            assert self.network.send(header).visits == journey.visits
            if chain["symmetric"]:
                assert back.visits == journey.visits[::-1]
                assert back.arrived["udp_dst"] == header["udp_src"]
            again = self.network.send(datagram(0, port, self.version))
            assert again.arrived
            if keeps_flows and port in self.established:
                assert again.visits == self.established[port].visits
            self.established[port] = again
            self.had[port].append(again.vnfs)
        self.check_nothing_leaked()

    def check_nothing_leaked(self):
        pipeline = self.rig.pipeline
        paths = [path for service in self.rig.services.values() for path in service.paths]
        assert len({path.id for path in paths}) == len(paths)
        opened = {rule.match[MARK][0] for rule in self.rig.border.tables[Table.PATHS].values()}
        assert opened == {path.mark for path in paths if path.phase != "closed"}
        services = holding(pipeline.state, pipeline.instances.absent).services.values()
        fresh = RuleBook().desired(
            pipeline.fabric, pipeline.addressing, services, pipeline.state.policy.police
        )
        for name, (cookies, meters) in self.network.contents().items():
            if name not in self.network.down:
                wanted = fresh[self.network.cabling.dpids[name]]
                assert (cookies, meters) == (wanted.rules.keys(), wanted.meters)

    def clear_up(self):
        self.rig.after_write = lambda: None
        for part in list(self.network.down):
            self.rig.set_down(part, down=False)
        self.rig.put(prune=True)
        self.rig.wait(400)
        assert self.network.contents() == self.empty
        assert not any(self.network.running.values())
        assert not [key for key in self.rig.records if key.startswith("chain/")]
        assert self.rig.records.get("launched", "[]") == "[]"


@pytest.mark.parametrize("seed", SEEDS)
def test_no_loop_no_skipped_vnf_and_no_leak(seed):
    trial = Trial(seed)
    for _ in range(EVENTS):
        trial.event()
    trial.clear_up()
    print(trial.tally)
    assert trial.tally["delivered"] > 200
