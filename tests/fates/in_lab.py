"""The back end that sends real frames through Open vSwitch. It leaves its lab fit for nothing else."""

import contextlib
import itertools
import json
import socket
import time
from collections import defaultdict

from ryu_apps.model.site_file import parse_site
from stringer_engine.errors import InputError
from tests.fates.frames import LABEL, frames_of
from tests.fates.judge import Difference
from tests.fates.packets import Outcome
from tests.fates.sites import Place
from tests.lab.wire import Capture, raw_socket
from topologies.lab.datapaths import OVSDB_TYPE
from topologies.lab.errors import Refusal
from topologies.lab.handle import FABRIC
from topologies.lab.site_file import VNFS

SERVERS = 4
MARKER = bytes.fromhex("0a0000000098 0a0000000099 88b5").ljust(60, b"\0")
QUIET_ROUNDS = 16
"""Twice the most switches that lie between two machines."""
BATCH = 12
"""Open vSwitch reads 32 frames from a port in each round, so even the fragments of these never queue."""
DEAF = """
add table netdev deaf
add chain netdev deaf arrivals {{ type filter hook ingress device {}-eth0 priority 0; policy drop; }}
"""


class InLab(contextlib.ExitStack):
    catalog = ("monitor", "ids")

    def __init__(self, lab):
        super().__init__()
        self.lab, self.site = lab, None
        self._document = json.loads(lab.site_file.read_text())
        servers = self._document["servers"]
        self._document["servers"] = [{**s, "slots": 2} for s in servers[:: len(servers) // SERVERS]]
        gateways = zip(("client", "internet"), self._document["gateways"].values(), strict=True)
        self.places, self._links = [], {}
        for machine, end in [*gateways, *((end["name"], end) for end in self._document["endpoints"])]:
            # A machine's own kernel would answer, and so open and close connections behind the judge's back.
            lab.run(machine, "nft", "-f", "-", script=DEAF.format(machine))
            link = self._links[machine] = self.enter_context(_sending_socket(lab, machine))
            mac = int.from_bytes(link.getsockname()[4], "big")
            self.places.append(Place(machine, end["switch"], end["port"], mac))
        self._capture = self.enter_context(Capture(lab, [*self._links, *(s["name"] for s in servers)]))
        self._marker = self.enter_context(self._add_mirror())
        self._numbers, self._is_cache_stale = itertools.count(), True
        # The first controller found the switches empty, so for a while it lets strays pass as answers.
        self.restart()

    def _add_mirror(self):
        """A switch of the same datapath that sends each frame back."""
        settings = (f"datapath_type={OVSDB_TYPE[self.lab.datapath]}", "fail_mode=secure")
        self.lab.run(FABRIC, "ovs-vsctl", "add-br", "mirror", "--", "set", "Bridge", "mirror", *settings)
        self.lab.ofctl("add-flow", "mirror", "dl_type=0x88b5,actions=in_port")
        self.lab.set_links(["mirror"], "up")
        link = raw_socket(self.lab, FABRIC, "mirror")
        link.settimeout(30)
        return link

    @property
    def now(self):
        return time.monotonic()

    def begin(self, edge):
        assert self.put([], prune=True)
        assert self.reload(edge), f"the controller refuses the site {edge}"
        self.lab.run(FABRIC, "ovs-appctl", "dpctl/flush-conntrack")

    def put(self, requests, prune):
        return self._is_accepted("PUT", f"/v1/chains?prune={str(prune).lower()}", requests)

    def delete(self, name):
        assert self._is_accepted("DELETE", f"/v1/chains/{name}")

    def reload(self, edge):
        document, before = self._document | edge.site_keys, self.lab.site_file.read_text()
        try:
            site = parse_site(document)
        except InputError:
            return False
        self.lab.site_file.write_text(json.dumps(document))
        if not self._is_accepted("POST", "/v1/reload"):
            self.lab.site_file.write_text(before)
            return False
        self.site = site
        return True

    def _is_accepted(self, method, route, body=None):
        try:
            self.lab.call(method, route, body)
        except Refusal as refusal:
            if refusal.status >= 500:
                raise
            return False
        self._is_cache_stale = True
        return True

    def restart(self):
        self.lab.controller("kill")
        self.lab.controller("start")
        self.lab.wait_until_whole()
        self._is_cache_stale = True

    def wait(self, _seconds):
        """Time passes by itself here."""

    def send(self, sendings, edge):
        if self._is_cache_stale:
            self.lab.wait_for_flow_caches()
            self._is_cache_stale = False
        batches = (sendings[start : start + BATCH] for start in range(0, len(sendings), BATCH))
        return [outcomes for batch in batches for outcomes in self._send(batch, edge)]

    def _send(self, sendings, edge):
        labels = [[next(self._numbers) for _ in range(1 + sending.is_fragmented)] for sending in sendings]
        for sending, numbers in zip(sendings, labels, strict=True):
            place = edge.places[sending.packet.sender]
            for frame in frames_of(sending, place.mac, numbers):
                self._links[place.machine].send(frame)
        sightings = self._sightings()
        if late := sightings.keys() - set(itertools.chain(*labels)):
            raise Difference(f"frames have come after they were judged: {[sightings[n] for n in late]}")
        return [
            [self._outcome(sending, sightings[number]) for number in numbers]
            for sending, numbers in zip(sendings, labels, strict=True)
        ]

    def _sightings(self):
        """By label, where frames were seen until none was under way.

        The datapath serves all its ports in turn, so a frame crosses a link for each time that the marker
        comes back. One that has reached no machine in many such rounds has been dropped.
        """
        sightings = defaultdict(list)
        while True:
            for _ in range(QUIET_ROUNDS):
                self._bounce_marker()
            found = [(int(n), seen) for seen in self._capture.take() for n in LABEL.findall(seen.frame)]
            if not found:
                return sightings
            for number, seen in found:
                sightings[number].append(seen)
            assert max(map(len, sightings.values())) < 20, "a frame is in a loop"

    def _bounce_marker(self):
        self._marker.send(MARKER)
        while self._marker.recv(2048) != MARKER:
            pass

    def _outcome(self, sending, sightings):
        visits = [(seen.host, VNFS[seen.frame[5] - 1]) for seen in sightings if seen.host not in self._links]
        receivers = sorted(seen.host for seen in sightings if seen.host in self._links)
        return Outcome(tuple(visits), tuple(receivers), sending.packet)


def _sending_socket(lab, machine):
    with lab.inside(machine):
        link = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
        link.bind((f"{machine}-eth0", 0))
    return link
