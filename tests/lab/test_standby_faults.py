"""Seeded faults against three controllers and three members of etcd, while clients add and delete chains.

STRINGER_FAULTS sets their number and STRINGER_SEEDS the seed, which fixes the faults but not their timing.
"""

import contextlib
import http.client
import itertools
import os
import random
import threading
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.lab.wire import echoed, instance_namespaces
from tests.lab.writers import Write, rival_writes, store_writes, switch_writes
from topologies.lab import cluster_faults as cluster
from topologies.lab import controller, faults
from topologies.lab.errors import Refusal, wait_for
from topologies.lab.held import request

pytestmark = pytest.mark.slow
FAULTS, SEED = int(os.environ.get("STRINGER_FAULTS", 8)), int(os.environ.get("STRINGER_SEEDS", 1))
CLIENTS, CHAINS_OF_A_CLIENT, LONGEST_FAULT = 3, 3, 6.0
DONE, REFUSED, UNKNOWN = "done", "refused", "unknown"


def everything_of_etcd(lab):
    return map(cluster.etcd_of(lab).pid_file, range(3))


@contextlib.contextmanager
def restarted_switches(lab):
    """All at once forget which generation they obeyed."""
    faults.restart_open_vswitch(lab)
    yield


# Two faults overlap only if they are of different families. Each takes the lab, a controller and a number.
KINDS = {
    "controller": {
        "kill a controller": lambda lab, seat, _: cluster.ended_controller(lab, seat),
        "stop a controller": lambda lab, seat, _: cluster.ended_controller(lab, seat, "TERM"),
        "freeze a controller": lambda lab, seat, _: cluster.frozen(lab, seat.pid_file),
    },
    "network": {
        "cut a controller from etcd": lambda lab, seat, _: cluster.cut_from_etcd(lab, seat),
        "drop etcd's answers": lambda lab, seat, _: cluster.cut_from_etcd(lab, seat, only_answers=True),
        "cut a controller from the switches": lambda lab, seat, _: cluster.cut_from_switches(lab, seat),
        "isolate a member": lambda lab, _, n: cluster.isolated_member(lab, n % 3),
    },
    "etcd": {
        "kill a member": lambda lab, _, n: cluster.killed_members(lab, n % 3),
        "kill two members": lambda lab, _, n: cluster.killed_members(lab, n % 3, (n + 1) % 3),
        "freeze a member": lambda lab, _, n: cluster.frozen(lab, cluster.etcd_of(lab).pid_file(n % 3)),
        "freeze etcd": lambda lab, *_: cluster.frozen(lab, *everything_of_etcd(lab)),
    },
    "switch": {
        "restart a switch": lambda lab, _, n: faults.crashed_switch(
            lab, ("border", "core0", "agg1-0", "tor0-0", "tor2-1", "tor3-0")[n % 6]
        ),
        "restart Open vSwitch": lambda lab, *_: restarted_switches(lab),
    },
}


def schedule(chance):
    """Pairs of faults, from shuffled decks, so that a short run too has many kinds."""
    decks = defaultdict(list)

    def draw(family):
        decks[family] = decks[family] or chance.sample(list(KINDS[family]), len(KINDS[family]))
        on_leader, number = chance.random() < 0.8, chance.randrange(30)
        return family, decks[family].pop(), on_leader, number, chance.uniform(0.3, LONGEST_FAULT / 2)

    for turn in range(FAULTS // 2):
        first = ("controller", "network")[turn % 2]
        pair = [draw(first), draw(chance.choice([family for family in KINDS if family != first]))]
        yield chance.sample(pair, 2)


class History:
    """What the clients were told. Each chain is added once, so a late request cannot undo a later one."""

    def __init__(self, lab):
        self.lab, self.over, self._ports = lab, threading.Event(), itertools.count(6000)
        self.outcomes, self.lists = defaultdict(list), []

    def ask(self, chance, method, route, body=None):
        """Mostly the leader, and else any, as a client with an old address would."""
        seat = (chance.random() < 0.9 and self.lab.leader()) or chance.choice(self.lab.seats)
        began = time.monotonic()
        try:
            outcome, reply = DONE, self.lab.call_at(seat, method, route, body, seconds=8)
        except Refusal as refusal:
            assert refusal.status != 500, refusal
            outcome, reply = UNKNOWN if refusal.status == 504 else REFUSED, refusal.status
        except (OSError, http.client.HTTPException):
            outcome, reply = UNKNOWN, "silence"
        return outcome, reply, began, time.monotonic()

    def change(self, chance):
        own = []
        while not self.over.wait(chance.uniform(0, 0.1)):
            if len(own) < CHAINS_OF_A_CLIENT or chance.random() < 0.02:
                port, vnfs = next(self._ports), chance.choice(["firewall", "monitor ids", "nat", "ids"])
                chain = request(f"c{port}", vnfs, chance.choice([5, 5, 50, 400]), "udp", port)
                self.outcomes[port].append(
                    ("add", *(result := self.ask(chance, "POST", "/v1/chains", chain)))
                )
                own += [port] * (result[0] != REFUSED)
            else:
                port = own.pop(chance.randrange(len(own)))
                self.outcomes[port].append(
                    ("delete", *(result := self.ask(chance, "DELETE", f"/v1/chains/c{port}")))
                )
                own += [port] * (result[0] != DONE and result[1] != 404)

    def read(self, chance):
        while not self.over.wait(0.2):
            self.note_list(*self.ask(chance, "GET", "/v1/chains"))

    def note_list(self, outcome, chains, began, ended):
        if outcome == DONE:
            self.lists.append(({int(chain["name"][1:]) for chain in chains}, began, ended))

    def contradictions(self):
        for port, ((_, added, _, _, added_at), *deletes) in self.outcomes.items():
            deleted_at = min((end for _, outcome, _, _, end in deletes if outcome == DONE), default=None)
            may_be_gone_at = min((start for _, how, _, start, _ in deletes if how != REFUSED), default=None)
            missed = [(set(), start, end) for _, _, reply, start, end in deletes if reply == 404]
            for ports, began, ended in self.lists + missed:
                if port in ports and added == REFUSED:
                    yield f"c{port} was refused, and is listed"
                elif port in ports and deleted_at and deleted_at < began:
                    yield f"c{port} was deleted, and is listed"
                elif (
                    port not in ports
                    and added == DONE
                    and added_at < began
                    and ended < (may_be_gone_at or 1e18)
                ):
                    yield f"c{port} was acknowledged, and is not listed"


def record_drivers(lab):
    record = lab.directory / "drivers"
    for seat in lab.seats:
        with lab.editing_site(seat) as site:
            note = f'"$@" && echo {{generation}} {{server}} {{vnf}} >> {record}'
            site["driver"]["command"][:0] = ["sh", "-c", note, "sh"]
        lab.call_at(seat, "POST", "/v1/reload")
    return record


def test_the_checks_catch_what_they_look_for():
    history = History(None)
    history.outcomes |= {port: [("add", how, 0, 0, 1)] for port, how in ((1, DONE), (2, REFUSED), (3, DONE))}
    history.outcomes[3].append(("delete", DONE, 0, 2, 3))
    history.lists = [({1}, 4, 5), ({2, 3}, 6, 7)]
    assert [text.split()[2] for text in history.contradictions()] == ["acknowledged,", "refused,", "deleted,"]
    late, unclaimed = Write(0, 5, 4, 5, True), Write(2, None, 0, 1, True)
    writes = [Write(0, 5, 0, 1, True), Write(1, 6, 2, 3, True), Write(0, 5, 4, 5, False), late, unclaimed]
    assert rival_writes(writes) == [late, unclaimed]


def test_no_acknowledged_change_is_lost_no_refused_one_applied_and_only_one_controller_writes(
    new_lab, tmp_path
):
    lab, chance, struck = new_lab("--controllers=3", f"--shuffle={SEED}"), random.Random(SEED), Counter()
    drivers, history = record_drivers(lab), History(lab)

    with switch_writes(lab, tmp_path / "openflow.pcap") as writes, ThreadPoolExecutor(CLIENTS + 1) as pool:
        actors = [*[history.change] * CLIENTS, history.read]
        running = [pool.submit(actor, random.Random(f"{SEED} {n}")) for n, actor in enumerate(actors)]
        try:
            for pair in schedule(chance):
                # Each pair meets a leader that is at work.
                count = sum(
                    outcomes[0][1] == DONE for outcomes in list(history.outcomes.values()) if outcomes
                )
                wait_for(
                    lambda least=count: (
                        sum(o[0][1] == DONE for o in list(history.outcomes.values()) if o) > least
                    ),
                    "a request to be taken",
                )
                with contextlib.ExitStack() as stack:
                    for family, kind, on_leader, number, seconds in pair:
                        seat = (on_leader and lab.leader()) or lab.seats[number % 3]
                        print(f"{time.strftime('%T')} {kind}: c{seat.number + 1} or {number % 3 + 1}")
                        stack.enter_context(KINDS[family][kind](lab, seat, number))
                        struck[kind] += 1
                        time.sleep(seconds)
                    time.sleep(chance.uniform(0, LONGEST_FAULT / 3))
        finally:
            history.over.set()
        for actor in running:
            actor.result()
        controller.wait_until_ready(lab)

    # What is in force at last is what the store holds, and what carries packets.
    with cluster.ended_controller(lab, wait_for(lab.leader, "a leader"), "TERM"):
        pass
    wait_for(lambda: all(chain["state"] == "active" for chain in lab.get("chains")), "every chain", 120)
    history.note_list(DONE, lab.get("chains"), time.monotonic(), time.monotonic())
    refused = [port for port, outcomes in history.outcomes.items() if outcomes[0][1] == REFUSED]
    assert all(echoed(lab, port, count=5) == 5 for port in sorted(history.lists[-1][0])[-10:])
    assert not any(echoed(lab, port, count=5, patience=0.3) for port in refused[-3:])

    def strays():
        servers = lab.get("topology")["servers"]
        return len(instance_namespaces(lab)) - sum(len(s["vnfs"] + s["draining_vnfs"]) for s in servers)

    wait_for(lambda: not strays(), "the instances that nothing uses to stop")

    commits, commands = store_writes(lab), defaultdict(list)
    for generation, *instance in map(str.split, drivers.read_text().splitlines()):
        commands[tuple(instance)].append(int(generation))
    told = Counter(
        (o[1], o[2] if o[1] != DONE else "") for all_of in history.outcomes.values() for o in all_of
    )
    print(dict(struck), dict(told), f"{len(history.lists)} lists", sep="\n")
    print(
        f"{len(commits)} commits by {len(dict(commits))} leaders, {sum(map(len, commands.values()))} drivers"
    )
    print(f"{len(writes)} writes to switches, of which {sum(not w.accepted for w in writes)} were refused")
    assert sorted(set(history.contradictions())) == []
    assert rival_writes(writes) == []
    assert [(own, leading) for own, leading in commits if own != leading] == []
    assert all(generations == sorted(generations) for generations in commands.values())
    assert len({write.generation for write in writes if write.accepted}) > 1
    assert refused and commands
