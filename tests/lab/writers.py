"""Who wrote what, as the switches and etcd saw it. Nothing here asks a controller."""

import base64
import contextlib
import json
import struct
import subprocess
from collections import defaultdict
from http.client import HTTPConnection
from typing import NamedTuple

from topologies.lab.cluster_faults import etcd_of
from topologies.lab.network import OPENFLOW_PORT

ERROR, EXPERIMENTER, FLOW_MOD, BARRIER_REQUEST, BARRIER_REPLY, ROLE_REQUEST, METER_MOD = (
    1,
    4,
    14,
    20,
    21,
    24,
    29,
)
MASTER, BUNDLE_CONTROL, COMMIT, SYN = 2, 2300, 4, 2


class Write(NamedTuple):
    controller: int
    generation: int | None
    """With which it had last asked to be the master of that connection."""
    sent: float
    answered: float
    accepted: bool


@contextlib.contextmanager
def switch_writes(lab, file):
    """The list is filled when the block ends. The switches first reconnect, so that each stream is whole."""
    ports = f"tcp portrange {OPENFLOW_PORT}-{OPENFLOW_PORT + len(lab.seats) - 1}"
    dump = f"tcpdump -i lo -Z root -B 65536 --immediate-mode -w {file} {ports} & read _; kill $!; wait"
    writes, pipes = [], {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(lab.on("fabric", "sh", "-c", dump), **pipes) as tcpdump:
        assert "listening" in tcpdump.stderr.readline()
        lab.run("fabric", "ovs-appctl", "bridge/reconnect")
        yield writes
        assert "\n0 packets dropped by kernel" in tcpdump.communicate("\n")[1]
    writes += _writes(file.read_bytes())


def rival_writes(writes):
    """Those that a switch took from a controller that was not the latest to have written anywhere."""
    accepted = [write for write in writes if write.accepted]
    first = {}
    for write in sorted(accepted, key=lambda write: write.answered):
        first.setdefault(write.generation or 0, write)
    return [
        write
        for write in accepted
        if not write.generation
        or write.controller != first[write.generation].controller
        or any(later > write.generation and start.answered < write.sent for later, start in first.items())
    ]


def store_writes(lab):
    """From etcd's history, each commit's generation beside that of the leader at the time."""

    def post(route, body):
        with lab.inside("fabric"):
            (connection := HTTPConnection("127.0.0.1", etcd_of(lab).ports[0][0], timeout=60)).connect()
        connection.request("POST", f"/v3/{route}", json.dumps(body))
        return stack.enter_context(contextlib.closing(connection)).getresponse()

    generation, head = (
        base64.b64encode(b"/stringer/election/" + key).decode() for key in (b"generation", b"head")
    )
    span = {"key": generation, "range_end": base64.b64encode(b"/stringer/election/head\0").decode()}
    leading, commits = 0, []
    with contextlib.ExitStack() as stack:
        last = json.load(post("kv/range", {"key": head}))["kvs"][0]["mod_revision"]
        for line in post("watch", {"create_request": {**span, "start_revision": 1}}):
            for change in (event["kv"] for event in json.loads(line)["result"].get("events", ())):
                value = json.loads(base64.b64decode(change["value"]))
                if change["key"] == generation:
                    assert value >= leading
                    leading = value
                else:
                    commits.append((value["generation"], leading))
                if change["mod_revision"] == last:
                    return commits
    raise AssertionError("etcd's history ended early")


def _writes(capture):
    generations, unanswered, refused = {}, defaultdict(list), set()
    for moment, link, is_request, kind, xid, body in _messages(capture):
        is_commit = kind == EXPERIMENTER and (body[4:8], body[12:14]) == (
            BUNDLE_CONTROL.to_bytes(4, "big"),
            COMMIT.to_bytes(2, "big"),
        )
        if kind == ROLE_REQUEST and body[3] == MASTER:
            generations[link] = int.from_bytes(body[8:16], "big")
        elif is_request and (is_commit or kind in (FLOW_MOD, METER_MOD, BARRIER_REQUEST)):
            unanswered[link].append((kind, xid, generations.get(link), moment))
        elif kind == ERROR and not is_request:
            refused.add((link, xid))
        elif kind == BARRIER_REPLY:  # a switch works in order
            count = [request[1] for request in unanswered[link]].index(xid) + 1
            for what, own, generation, sent in unanswered[link][:count]:
                if what != BARRIER_REQUEST:
                    yield Write(link[0] - OPENFLOW_PORT, generation, sent, moment, (link, own) not in refused)
            del unanswered[link][:count]


def _messages(capture):
    """Each OpenFlow message of the connections that began during the capture, when its last byte arrived."""
    streams, links, offset = {}, {}, 24
    while offset < len(capture):
        seconds, fraction, length, _ = struct.unpack_from("=IIII", capture, offset)
        packet, offset = capture[offset + 30 : offset + 16 + length], offset + 16 + length
        source, target, sequence, _, words, flags = struct.unpack_from("!HHIIBB", packet, 20)
        ends, data = (min(source, target), max(source, target)), packet[20 + (words >> 4) * 4 :]
        if flags & SYN:
            streams[source, target], links[ends] = [sequence + 1, b"", {}], (*ends, offset)
        if not data or not (stream := streams.get((source, target))):
            continue
        early = stream[2]
        early[sequence] = max(data, early.get(sequence, b""), key=len)
        while due := [start for start in early if (stream[0] - start) % 2**32 < 2**31]:
            new = early.pop(due[0])[(stream[0] - due[0]) % 2**32 :]
            stream[:2] = stream[0] + len(new), stream[1] + new
        while len(stream[1]) >= 8 and len(stream[1]) >= (header := struct.unpack_from("!xBHI", stream[1]))[1]:
            kind, size, xid = header
            assert size >= 8, "the capture is not OpenFlow"
            yield seconds + fraction / 1e6, links[ends], source < target, kind, xid, stream[1][8:size]
            stream[1] = stream[1][size:]
