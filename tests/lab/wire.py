"""What crosses the lab's links, read without the controller's help."""

import contextlib
import re
import socket
import struct
import urllib.request
from collections import defaultdict
from typing import NamedTuple

from topologies.flows import Traffic
from topologies.lab.errors import wait_for
from topologies.lab.site_file import VNFS
from topologies.timestamps import receive, stamp_arrivals
from topologies.traffic import SO_RCVBUFFORCE, STAMP

EVERY_PROTOCOL = 3
TCP, UDP, SCTP = 6, 17, 132
SOL_PACKET, PACKET_STATISTICS, PACKET_AUXDATA = 263, 6, 8


class Seen(NamedTuple):
    time: float
    host: str
    frame: bytes
    vlan: int = 0
    """The kernel takes the tag out of the frame."""

    @property
    def is_ipv4(self):
        return self.frame[12:14] == b"\x08\x00"

    @property
    def protocol(self):
        return self.frame[23]

    @property
    def ports(self):
        return struct.unpack_from("!HH", self.frame, 34)

    @property
    def sequence(self):
        return STAMP.unpack_from(self.frame, 42)[1]


def raw_socket(lab, host, interface=None):
    with lab.inside(host):
        link = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
        link.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 1 << 27)
        link.setsockopt(SOL_PACKET, PACKET_AUXDATA, 1)
        stamp_arrivals(link)
        link.bind((interface or f"{host}-eth0", EVERY_PROTOCOL))
    return link


class Capture(contextlib.ExitStack):
    """The frames that arrive at each host, by default at every server."""

    def __init__(self, lab, hosts=None):
        super().__init__()
        hosts = hosts or [s["name"] for s in lab.get("topology")["servers"] if s["state"] != "down"]
        self._links = {host: self.enter_context(raw_socket(lab, host)) for host in hosts}
        self._seen = []

    def frames(self):
        for host, link in self._links.items():
            link.setblocking(False)
            with contextlib.suppress(BlockingIOError):
                while True:
                    frame, arrival, address, ((*_, details),) = receive(link)
                    if address[2] != socket.PACKET_OUTGOING:
                        self._seen.append(Seen(arrival, host, frame, struct.unpack_from("16xH", details)[0]))
            assert struct.unpack("II", link.getsockopt(SOL_PACKET, PACKET_STATISTICS, 8))[1] == 0
        return sorted(self._seen)

    def take(self):
        """The frames that have not been taken yet."""
        frames, self._seen = self.frames(), []
        return frames

    def packets(self, protocol, port, replies=False):
        return [
            seen
            for seen in self.frames()
            if seen.is_ipv4 and seen.protocol == protocol and seen.ports[0 if replies else 1] == port
        ]

    def journeys(self, port, replies=False):
        """The hosts that each numbered datagram reached, in order."""
        hosts = defaultdict(tuple)
        for seen in self.packets(UDP, port, replies):
            hosts[seen.sequence] += (seen.host,)
        return hosts

    def vnfs_visited(self, port):
        """As `journeys`, but with the VNF that each frame was addressed to."""
        visited = defaultdict(tuple)
        for seen in self.packets(UDP, port):
            visited[seen.sequence] += (VNFS[seen.frame[5] - 1],)
        return visited

    def wait_for(self, marker):
        return wait_for(
            lambda: [seen for seen in self.frames() if marker in seen.frame], f"a frame with {marker}"
        )


def datagram(source_mac, destination_mac, port, payload):
    """A frame that holds UDP from the client to the internet host."""
    udp = struct.pack("!HHHH", 40000, port, 8 + len(payload), 0)
    return destination_mac + source_mac + ipv4(UDP, "10.1.0.1", udp + payload)


def first_packet(protocol, source, port):
    """A SYN, or an empty datagram of UDP or SCTP, from this address and port to the internet host."""
    rest = {UDP: struct.pack("!HH", 8, 0), TCP: struct.pack("!IIHHI", 1, 0, 0x5002, 1024, 0), SCTP: bytes(8)}[
        protocol
    ]
    segment = struct.pack("!HH", source[1], port) + rest
    if protocol == TCP:
        ends = socket.inet_aton(source[0]) + socket.inet_aton("10.2.0.1")
        segment = segment[:16] + checksum(ends + struct.pack("!HH", TCP, 20) + segment) + segment[18:]
    return bytes.fromhex("0a0000000002 0a0000000001") + ipv4(protocol, source[0], segment)


def ipv4(protocol, source, payload, destination="10.2.0.1"):
    addresses = socket.inet_aton(source) + socket.inet_aton(destination)
    header = struct.pack("!BBHIBBH8s", 0x45, 0, 20 + len(payload), 0, 64, protocol, 0, addresses)
    return b"\x08\x00" + header[:10] + checksum(header) + header[12:] + payload


def checksum(data):
    return struct.pack("!H", -sum(struct.unpack(f"!{len(data) // 2}H", data)) % 0xFFFF)


def pace(lab):
    """What rates are multiplied by. The kernel datapath is usually that of an emulated machine."""
    return 0.1 if lab.datapath == "kernel" else 1


def client_socket(lab, port=0, address="0.0.0.0", kind=socket.SOCK_DGRAM, host="client"):
    with lab.inside(host):
        flow = socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET, kind)
    flow.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    flow.settimeout(30)
    flow.bind((address, port))
    return flow


def listening(lab, port, host="internet"):
    with lab.inside(host):
        listener = socket.create_server(("", port), family=socket.AF_INET6, dualstack_ipv6=True, backlog=512)
    listener.settimeout(30)
    return listener


def connect(lab, listener, to="10.2.0.1", address=None, port=0, host="client"):
    """Both ends of a new TCP connection."""
    client = client_socket(lab, port, address or ("::" if ":" in to else "0.0.0.0"), socket.SOCK_STREAM, host)
    client.connect((to, listener.getsockname()[1]))
    server = listener.accept()[0]
    server.settimeout(30)
    return client, server


def carries(sender, receiver):
    sender.send(b"x")
    return receiver.recv(1) == b"x"


def tracked(lab, text=""):
    """The border's connections, in the zones of both gateways, whose entry holds this text."""
    entries = lab.run("fabric", "ovs-appctl", "dpctl/dump-conntrack", "-s").splitlines()
    return [entry for entry in entries if re.search(r"zone=2126[45]\b", entry) and text in entry]


def from_client(lab, command, patience=30, **options):
    """Traffic that meets the rules as they now are. Shorten the patience only where no answer is due."""
    lab.wait_for_flow_caches()
    return Traffic(lab, "client", command, patience=patience, **options)


def echoed(lab, port, **options):
    """How many datagrams came back: by default out of 20."""
    options = {"count": 20, "flows": 5, "rate": 500, **options}
    with Traffic(lab, "internet", "serve", port=port):
        return from_client(lab, "udp", port=port, **options).result()["echoed"]


def wait_until_flowing(lab, port):
    """Enough flows to cover every path and every link."""
    wait_for(lambda: echoed(lab, port, count=64, flows=64, patience=0.3) == 64, "traffic to resume")


def metrics(lab, seat=None):
    url = f"{(seat or lab).url}/metrics"
    request = urllib.request.Request(url, headers={"Authorization": f"Bearer {lab.token}"})
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as reply:
        return reply.read().decode()


def metric(lab, name, seat=None):
    return float(re.search(rf"^stringer_{re.escape(name)} (.*)", metrics(lab, seat), re.MULTILINE)[1])


def failures(lab):
    return [event["message"] for event in lab.get("events") if event["kind"] == "failure"]


def tables(lab):
    """Every switch's rules and meters, as Open vSwitch prints them."""
    names = " ".join(switch["name"] for switch in lab.get("topology")["switches"])
    dump = "ovs-ofctl -OOpenFlow13 --no-stats dump-flows $s; ovs-ofctl -OOpenFlow13 dump-meters $s"
    output = lab.run("fabric", "sh", "-ec", f"for s in {names}; do echo switch $s; {dump}; done")
    parts = (part.split("\n") for part in output.split("switch ")[1:])
    return {name: sorted(line for line in lines if line and "xid=" not in line) for name, *lines in parts}


def packets_into(lab, switch):
    return sum(map(int, re.findall(r"rx pkts=(\d+)", lab.ofctl("dump-ports", switch))))


def instance_behind(seen):
    """The namespace of the instance that a frame on a server's link is addressed to."""
    return "stringer-" + seen.frame[:6].hex()


def vnf_behind(lab, seen):
    """Which VNF takes in this frame, judged by the rules that it has loaded."""
    listing = lab.run(seen.host, "ip", "netns", "exec", instance_behind(seen), "nft", "list", "tables")
    (table,) = set(re.findall(r"(\w+)\n", listing)) - {"stringer"}
    return {"traffic": "monitor"}.get(table, table)


def in_instances(lab, vnf, *command):
    """Run a command in each instance of a VNF."""
    for server in lab.get("topology")["servers"]:
        if vnf in server["vnfs"]:
            mine = "for n in $(ls /run/netns); do ip netns exec $n true 2>/dev/null && echo $n; done; true"
            (namespace,) = lab.run(server["name"], "sh", "-c", mine).split()
            lab.run(server["name"], "ip", "netns", "exec", namespace, *command)


def instance_namespaces(lab):
    return lab.run("fabric", "ls", "/run/netns").split()
