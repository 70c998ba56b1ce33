"""Seeded random events go through the controller, and packets are traced after each batch of writes.

Requests overlap, and drivers and the store are slow, hang and fail. The test keeps its own list of the
requests, from which it knows what each packet should meet.
"""

import itertools
import os
import random
from collections import Counter, defaultdict

import eventlet
import pytest

from ryu_apps.flows.desired import Network, RuleBook
from ryu_apps.flows.fields import MARK
from ryu_apps.flows.tables import Table
from ryu_apps.model.paths import Detour
from ryu_apps.model.policy import Policy
from ryu_apps.reconcile import operations
from ryu_apps.runtime.errors import ChangeFailed, Conflict, NotFound, NotReady
from tests.controller.model.network import Journey, datagram, reply_to
from tests.controller.model.rig import Rig, putting, to_ports, without_border
from topologies.lab.held import request

SEEDS = [
    *range(2),
    *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 7)),
    *(pytest.param(seed, marks=[pytest.mark.slow, pytest.mark.long]) for seed in range(7, 14)),
]
EVENTS = 60
PORTS = {
    "a": (5000, 5000),
    "b": (5001, 5001),
    "inner": (5003, 5003),
    "c": (5002, 5005),
    "outer": (4000, 6000),
}
EXTRA_PORTS = {"a": (7000, 7000), "outer": (5002, 5002), "b": (3000, 7500)}
"""A chain whose match is a list may take these as well."""
RANGES = sorted([*PORTS.items(), *EXTRA_PORTS.items()], key=lambda item: item[1][1] - item[1][0])
"""The more specific come first."""
AFFINITIES = ("connection", "connection", "client")
PROBED = (5000, 5001, 5002, 5003, 4000, 7000)
SHAPES = (
    ("fat-tree", 4),
    ("leaf-spine", 4),
    ("tree", 4),
    ("leaf-spine", 6),
    ("fat-tree", 4, ("tor0-0", "tor3-1")),
    ("leaf-spine", 4, ("leaf1", "leaf2")),
    ("leaf-spine", 4, ("leaf0", "leaf0")),
)
"""Those with two racks have no border, and the endpoints there."""
VNF_RATE = 1000


def if_it_takes(chain, ports):
    matches = (
        chain["match"] if chain and isinstance(chain["match"], list) else [chain["match"]] if chain else []
    )
    ends = ((match["destination_port_range_min"], match["destination_port_range_max"]) for match in matches)
    return chain if ports in ends else None


class Trial:
    def __init__(self, seed):
        self.chance = random.Random(seed)
        shape = SHAPES[seed % len(SHAPES)]
        self.rig = Rig(**without_border(*shape, seed)) if shape[2:] else Rig(*shape, shuffle=seed)
        self.network = self.rig.network
        self.version = self.chance.choice((4, 6))
        self.empty = self.network.contents()
        self.accepted = {}
        self.unanswered = {}
        """For each request under way, the name of its chain and what it would make of it."""
        self.versions = defaultdict(list)
        """All that a chain may have been during this event. None stands for absent."""
        self.lossless, self.in_force = True, set()
        self.sources = itertools.count(1)
        self.established = {}
        """The last journey of a long-lived flow to each port."""
        self.in_flight, self.faults = [], []
        self.tally = Counter()
        self.rig.after_write = self.trace_between_writes

    def owners(self, port):
        """The requests that the port may belong to. In mid-change, a packet may meet any of them."""
        owners = []
        for name, ports in ((name, (low, high)) for name, (low, high) in RANGES if low <= port <= high):
            versions = [
                if_it_takes(chain, ports) for chain in (self.accepted.get(name), *self.versions[name])
            ]
            owners += filter(None, versions)
            if all(versions):
                return owners
        return [*owners, None]

    def judge(self, port, journey):
        owners = self.owners(port)
        allowed = [chain["vnfs"] for chain in owners if chain]
        allowed += [[] for chain in owners if chain and chain["fail_open"]]
        if journey.arrived:
            assert journey.vnfs in allowed
            self.tally["delivered"] += 1
        elif self.lossless:
            assert not all(chain and chain["name"] in self.in_force for chain in owners), f"lost: {journey}"

    def trace_between_writes(self):
        """This runs inside the controller, which would take a failed assertion for a switch's error."""
        try:
            self.trace()
        except AssertionError as error:
            self.faults.append(error)

    def trace(self):
        reported = self.rig.reported
        for port in PROBED:
            self.judge(port, journey := self.network.send(datagram(next(self.sources), port, self.version)))
            names = {chain and chain["name"] for chain in self.owners(port)}
            if all(reported.get(name) == "active" for name in names):
                assert journey.arrived and journey.visits, f"{names} is called active: {journey}"
        for port in self.established:
            self.judge(port, self.network.send(datagram(0, port, self.version)))
        port, journey = PROBED[next(self.sources) % len(PROBED)], Journey()
        steps = self.network.travel(datagram(next(self.sources), port, self.version), journey)
        self.in_flight.append((port, journey, steps))
        for _, _, steps in self.in_flight:
            next(steps, None)

    def event(self):
        rig = self.rig
        self.lossless = True
        self.in_force = {name for name, state in rig.reported.items() if state == "active"}
        self.note_versions()
        kinds = [self.put] * 5 + [self.delete, self.policy, self.drain, self.restart, self.silence]
        kinds += [self.burst, self.wait, self.fail, self.mend, self.upset_drivers] * 2 + [self.upset_store]
        kind = self.chance.choice(kinds)
        self.tally[kind.__name__] += 1
        calm = (
            not rig.controller.instances.held
            and len(self.in_force) == len(rig.services)
            and not rig.disk_is_full
        )
        kind()
        rig.settle()
        self.land()
        for fault in self.faults:
            raise fault
        assert rig.services.keys() == self.accepted.keys()
        self.tally["requests left waiting"] += bool(self.unanswered)
        self.check_at_rest(keeps_flows=calm and kind in (self.put, self.policy, self.drain, self.restart))

    def land(self):
        for port, journey, steps in self.in_flight:
            list(steps)
            self.judge(port, journey)
        self.in_flight = []

    def note_versions(self):
        self.versions = defaultdict(list, {name: [self.accepted.get(name)] for name in PORTS})
        for name, chain in self.unanswered.values():
            self.versions[name].append(chain)

    def send(self, call, name=None, chain=None):
        """A request from a client of its own, which may be answered many events later."""
        key, was_full = object(), self.rig.disk_is_full
        self.unanswered[key] = name, chain
        self.versions[name].append(chain)

        def client():
            try:
                outcome = call()
                if was_full and self.rig.disk_is_full and outcome.after.state is not outcome.before.state:
                    self.faults.append(AssertionError("a request was accepted without the store"))
                self.accepted = {n: c for n, c in {**self.accepted, name: chain}.items() if c}
            except (Conflict, NotFound):
                self.tally["no room"] += 1
            except (ChangeFailed, NotReady):
                self.tally["failed"] += 1
                # A change that is rolled back takes with it the packets that were already on its paths.
                self.lossless = False
            except Exception as error:
                self.faults.append(error)
            del self.unanswered[key]

        eventlet.spawn_n(client)

    def submit(self, edit, *what):
        reconciler = self.rig.controller.reconciler
        self.send(lambda: reconciler.submit(edit), *what)

    def ask_for_a_chain(self):
        name, chance = self.chance.choice(list(PORTS)), self.chance
        vnfs = " ".join(chance.choices(["firewall", "nat", "ids"], k=chance.randint(1, 3)))
        chain = request(name, vnfs, chance.choice([20, 300, 900, 2000]), "udp", PORTS[name][0])
        chain["match"] = to_ports("udp", *PORTS[name], ethertype=f"IPv{self.version}")
        if chance.random() < 0.6:
            extra = to_ports("udp", *EXTRA_PORTS.get(name, PORTS[name]), ethertype=f"IPv{self.version}")
            other_family = chain["match"] | {"ethertype": f"IPv{10 - self.version}"}
            chain["match"] = [
                *chance.choices([extra, extra, other_family], k=chance.randrange(3)),
                chain["match"],
            ]
        chain |= {"priority": chance.randrange(3), "fail_open": chance.random() < 0.3}
        chain |= {"symmetric": chance.random() < 0.8, "affinity": chance.choice(AFFINITIES)}
        self.submit(putting(chain), name, chain)

    def ask_to_delete(self):
        name = self.chance.choice(list(self.accepted or PORTS))
        self.in_force.discard(name)
        self.submit(operations.delete_chain(name), name, None)

    def put(self):
        self.attempt(self.ask_for_a_chain)

    def delete(self):
        self.attempt(self.ask_to_delete)

    def burst(self):
        """Several requests at once, and now and then a failure in their midst."""
        for _ in range(self.chance.randint(2, 4)):
            self.chance.choice([self.ask_for_a_chain] * 3 + [self.ask_to_delete])()
        eventlet.sleep()
        if self.chance.random() < 0.3:
            self.fail()

    def policy(self):
        choices = [{"target_utilization": u} for u in (0.4, 0.7, 0.95)] + [{"beta": 0.3}, {"max_servers": 7}]
        fields = self.chance.choice(choices) | {"police": self.chance.random() < 0.3}
        self.attempt(lambda: self.submit(operations.amend_policy(Policy(**fields))))

    def drain(self):
        drained, controller = sorted(self.rig.state.drained), self.rig.controller
        server = self.chance.choice(drained or list(self.rig.site.server))
        self.attempt(lambda: self.send(lambda: controller.set_drained(server, not drained)))

    def attempt(self, ask):
        """Make a request, which one time in three is interrupted."""
        rig, trouble = self.rig, self.chance.choice(["refusal", "crash", "vnf", *[None] * 6])
        if trouble in ("refusal", "crash"):
            rig.fail_write(self.chance.randrange(8), fatally=trouble == "crash")
        rig.broken_vnfs = {"ids"} if trouble == "vnf" else set()
        ask()
        rig.settle()
        rig.fail_write(None)
        rig.broken_vnfs = set()
        if rig.controller.dead:
            self.restart()
        self.land()
        rig.wait(8 if trouble == "refusal" else 0)  # what failed is tried again within seconds

    def upset_drivers(self):
        """Some hang or fail from now on, or those that hang come to their end, late or in vain."""
        rig, chance = self.rig, self.chance
        servers = chance.sample(list(rig.site.server), chance.choice([1, 3, len(rig.site.server)]))
        if rig.hung or rig.failing:
            self.free_drivers()
        elif chance.random() < 0.75:
            rig.hang_driver(*servers)
        else:
            rig.failing = set(servers)

    def free_drivers(self):
        self.rig.failing = set()
        for server in list(self.rig.hung):
            self.rig.free_driver(server, succeeds=self.chance.random() < 0.7)

    def upset_store(self):
        self.rig.disk_is_full = not self.rig.disk_is_full
        self.rig.wait(0)
        assert bool(self.rig.controller.store_writer.fault) == self.rig.disk_is_full

    def restart(self):
        # What was repaired and not stored is repaired again.
        stored = self.rig.controller.store_writer.stored.state
        self.lossless &= not stored.changed_since(self.rig.state)
        if not self.lossless:
            self.established.clear()
        self.blind(self.rig.restart)

    def blind(self, act):
        """For a time in which the controller cannot know that an instance has stopped."""
        self.rig.after_write = lambda: None
        act()
        for _ in range(8):
            self.rig.probe()
        self.rig.after_write = self.trace_between_writes
        self.rig.settle()

    def silence(self):
        self.lossless = False
        if busy := sorted(server for server, vnfs in self.network.running.items() if vnfs):
            self.blind(lambda: self.network.running.pop(self.chance.choice(busy)))

    def wait(self):
        seconds = self.chance.choice([2, 400])
        if seconds > 60:
            self.established.clear()  # they have gone idle
        self.rig.wait(0)
        self.land()
        self.rig.wait(seconds)

    def fail(self):
        blueprint, self.lossless = self.network.cabling.blueprint, False
        busy = sorted({instance.server for instance in self.rig.state.instances})
        # Without a switch that has an endpoint, there is no fabric to speak of.
        switches = [name for name in blueprint.switches if name != self.network.cabling.hosts["client"]]
        self.rig.set_down(
            self.chance.choice(self.chance.choice([blueprint.links, switches, busy or blueprint.links]))
        )

    def mend(self):
        self.lossless = False
        if self.network.down:
            self.rig.set_down(self.chance.choice(sorted(self.network.down, key=str)), down=False)

    def check_at_rest(self, keeps_flows):
        reported = self.rig.reported
        self.tally.update(reported.values())
        if cut_off := not self.network.in_reach() >= {"client", "internet"}:
            assert set(reported.values()) <= {"down", "waiting"}
            self.established.clear()
        for port in () if cut_off else PROBED:
            covering = (
                if_it_takes(self.accepted.get(name), (low, high))
                for name, (low, high) in RANGES
                if low <= port <= high
            )
            chain, header = (
                next(filter(None, covering), None),
                datagram(next(self.sources), port, self.version),
            )
            journey = self.network.send(header)
            if not chain or reported[chain["name"]] in ("waiting", "down"):
                assert (journey.visits, bool(journey.arrived)) == ([], bool(chain and chain["fail_open"]))
                self.established.pop(port, None)
                continue
            assert journey.arrived
            assert journey.vnfs == chain["vnfs"]
            assert (reported[chain["name"]] == "active") == self.are_paths_whole(chain["name"])
            back = self.network.send(reply_to(journey.arrived), "internet")
            assert self.network.send(header).visits == journey.visits
            if chain["symmetric"]:
                assert back.visits == journey.visits[::-1]
                assert back.arrived["udp_dst"] == header["udp_src"]
            again = self.network.send(datagram(0, port, self.version))
            assert again.arrived
            assert again.vnfs == chain["vnfs"]
            if keeps_flows and port in self.established:
                before = self.established[port]
                shared = Counter(before.vnfs) & Counter(again.vnfs)
                assert (Counter(before.visits) & Counter(again.visits)).total() == shared.total()
            self.established[port] = again
        self.check_nothing_overbooked()
        self.check_nothing_leaked()

    def are_paths_whole(self, name):
        """By the network's own account."""
        service, network = self.rig.services[name], self.network
        reachable = network.in_reach()
        return all(
            s in reachable and vnf in network.running[s].values() for s, vnf in service.active_instances
        )

    def check_nothing_overbooked(self):
        loads, running = Counter(), self.rig.controller.instances.running
        for service in self.rig.services.values():
            for path in service.active:
                for step in path.steps if running.issuperset(path.steps) else ():
                    loads[step] += service.chain.rate * path.share
        assert max(loads.values(), default=0) <= VNF_RATE * (1 + 1e-6)
        assert len({server for server, _ in loads}) == len(loads)

    def check_nothing_leaked(self):
        controller, state = self.rig.controller, self.rig.state
        ids = [path.id for service in state.services.values() for path in service.paths]
        taken_over = {n for s in state.services.values() for path in s.paths for n, _ in path.takes_over}
        assert len(ids) == len(set(ids)) and taken_over.union(ids) == state.index.path_ids.keys()
        held = state.instances.intersection(controller.instances.held)
        detour = Detour(held, state.instances - controller.instances.running - held)
        steered = {name: detour.of(service) for name, service in state.services.items()}
        paths = [path for service in steered.values() for path in service.paths]
        opened = {
            r.match[MARK.name][0]
            for r in self.rig.border.tables[Table.RETRACE].values()
            if r.goto == Table.COMMIT
        }
        assert opened == {path.mark for path in paths if path.phase != "closed"}
        fresh = RuleBook(self.rig.site, controller.writer.book.addressing)
        network = Network(
            controller.monitor.fabric,
            controller.monitor.neighbours.macs,
            controller.writer.network.recovering,
            controller.writer.unrecorded,
            state.instances - controller.instances.running,
        )
        fresh.set_network(network, fresh.network_parts(network))
        fresh.set_chains(steered, state.policy.police)
        for name, (cookies, meters) in self.network.contents().items():
            if name not in self.network.down:
                wanted = fresh.desired[self.network.cabling.dpids[name]]
                assert (cookies, meters) == (wanted.rules.keys(), wanted.meters)

    def clear_up(self):
        rig = self.rig
        rig.after_write, rig.disk_is_full = lambda: None, False
        self.free_drivers()
        for part in list(self.network.down):
            rig.set_down(part, down=False)
        rig.wait(700)
        assert not self.unanswered
        assert set(rig.reported.values()) <= {"active", "waiting"}
        rig.put(prune=True)
        rig.wait(400)
        assert self.network.contents() == self.empty
        assert not any(self.network.running.values())
        assert not [key for key in rig.records if key.startswith("chain/")]
        assert rig.records.get("launched", "[]") == "[]"


@pytest.mark.parametrize("seed", range(int(os.environ.get("STRINGER_SEEDS", 0))) or SEEDS)
def test_no_loop_no_skipped_vnf_no_false_state_and_no_leak(seed):
    trial = Trial(seed)
    for number in range(5 * EVENTS):
        # Some seeds keep most of the fabric down for long.
        if number < EVENTS or trial.tally["delivered"] <= 20:
            trial.event()
    trial.clear_up()
    print(trial.tally)
    assert trial.tally["delivered"] > 20
