"""Following the measured load, with hysteresis."""

import random
from types import SimpleNamespace

import pytest

from ryu_apps.fabric.telemetry import Telemetry
from ryu_apps.flows.counters import Volume
from ryu_apps.model.wiring import Port
from ryu_apps.reconcile.demand import LoadFollower
from tests.controller.model.rig import Rig
from topologies.lab.held import request


@pytest.fixture
def rig():
    return Rig()


@pytest.fixture
def offer(rig):
    """Offers one rate each second to a chain declared at 400, and returns the servers in use after each."""
    measured = {}
    rig.set_policy(follow_load=True)
    rig.put(request("c", "ids", 400, "udp", 1))
    follower = LoadFollower(
        rig.controller.reconciler, measured.get, rig.controller.journal, rig.controller.clock
    )

    def run(rates):
        for measured["c"] in rates:
            rig.now += 1
            follower.review()
            yield rig.deployment.plan.servers_used

    return lambda rates: list(run(rates))


def test_a_short_burst_changes_nothing_and_a_lasting_one_is_reported_once(rig, offer):
    assert set(offer([1200, 1200, 1200, 400] * 10)) == {1}
    offer([1200] * 20)
    assert [e.message for e in rig.controller.journal.events if e.kind == "load"] == [
        "Over the declared rate: c"
    ]


def test_instances_follow_a_lasting_load_and_ignore_its_noise(rig, offer):
    chance = random.Random(1)
    assert offer([1200] * 7)[-1] == 2
    assert set(offer(chance.uniform(1000, 1300) for _ in range(200))) == {2}
    assert offer([3000] * 7)[-1] == 5
    offer([300] * 7)
    assert rig.services["c"].chain.rate == 400  # the optimiser then retires the spare instances


def test_a_rate_leaves_out_probes_and_survives_a_counter_reset():
    now, counted = 0, 0
    telemetry = Telemetry(lambda: now)
    switch = SimpleNamespace(dpid=1, port_counters=lambda: {7: (Volume(0, 0), Volume(counted, 64 * counted))})

    def poll():
        telemetry.probes_sent[1][7] += 2
        telemetry.poll_ports(switch, largest_packet=1500)
        return telemetry.readings().of_port(Port(1, 7))

    assert poll() is None
    for _ in range(20):
        now, counted = now + 1, counted + 102
        rate = poll()
    assert rate == 100
    now, counted = now + 1, 102
    assert poll() == 100
