"""One seed's story: a site, and then edits with packets between them.

A back end has `places`, `catalog`, `now` and `site`. Its `put`, `delete` and `reload` return False if the
controller refuses. It can also `begin` with a site, `restart`, `wait` and `send`.
"""

import random
from collections import Counter
from copy import copy
from functools import partial

from tests.fates.contract import ICMP
from tests.fates.judge import Connection, Difference, Judge
from tests.fates.packets import FAR_ROUTER, TCP, UDP, Sending, connection_of, draw_packet, error_about, turned
from tests.fates.requests import PORTS, draw_matches, draw_request, draw_vnfs, matches_of, ports_of
from tests.fates.sites import draw_edge, draw_edited_edge

MOST_CHAINS, MOST_CONNECTIONS = 6, 24
QUIET_SECONDS, QUIET_TCP_SECONDS = 25, 3600
"""A connection that has been quiet for longer is given up, since conntrack may have forgotten it."""
COMMON_CASES = (
    *("IPv4", "IPv6", "unmatched: drop", "unmatched: pass", "chained", "unmatched", "dropped"),
    *("tagged", "fragmented", "stray", "from a named port", "error about none", "error about a connection"),
    *("answer", "answer after a change", "opener after a change", "add", "reload"),
)
RARE_CASES = (
    *("matched in reverse", "copied", "translated", "kept an instance through a change"),
    *("change_vnfs", "change_match", "delete", "prune", "restart", "wait"),
)
"""What the tally counts. A run that has none of some case has not tested it."""


def run_trials(back_end, first_seed, packets, edits_per_site=12):
    """Try one seed after another until so many packets are judged. Returns the tally of their cases."""
    tally, seed = Counter(), first_seed
    while tally["packets"] < packets:
        Trial(back_end, seed, tally).run(edits_per_site, packets)
        seed += 1
    return tally


class Trial:
    def __init__(self, back_end, seed, tally):
        self.back_end, self.chance, self.tally = back_end, random.Random(seed), tally
        self.edge = draw_edge(self.chance, list(back_end.places))
        self.requests, self.connections, self.used = {}, [], set()
        self.story = [f"seed {seed}", f"site {self.edge}"]
        self.judge = None

    def run(self, edits, most_packets):
        self.back_end.begin(self.edge)
        self.tally["sites"] += 1
        try:
            self._edit(self._add)
            for _ in range(edits):
                self._send(self._new_traffic())
                self._send(self._later_traffic())
                self._edit(self._draw_edit())
                self._send(self._later_traffic())
                self._send(self._later_traffic())
                if self.tally["packets"] >= most_packets:
                    break
        except Difference as difference:
            raise Difference("\n".join([str(difference), *self.story])) from None

    def _draw_edit(self):
        edits = {self._reload: 4, self._wait: 1, self._restart: 0.5}
        if len(self.requests) < MOST_CHAINS:
            edits[self._add] = 8
        if self.requests:
            edits |= {self._change_vnfs: 3, self._change_match: 2, self._delete: 2, self._prune: 1}
        return self.chance.choices(list(edits), list(edits.values()))[0]

    def _edit(self, edit):
        """A refused edit is drawn again, up to a few times."""
        for _ in range(5):
            if told := edit():
                self.story.append(told)
                self.tally[edit.__name__.strip("_")] += 1
                break
            self.tally["refused"] += 1
        self.judge = Judge(self.edge, self.back_end.site, self.requests, self.tally)
        self.connections = [c for c in self.connections if c.opener.sender in self.edge.prefixes]
        for connection in self.connections:
            self.judge.note_edit(connection)

    def _put(self, requests, prune=False):
        if not self.back_end.put(requests, prune):
            return None
        self.requests = ({} if prune else self.requests) | {request["name"]: request for request in requests}
        return f"{'prune to' if prune else 'put'} {requests}"

    def _new_request(self):
        name, others = f"c{len(self.story)}", list(self.requests.values())
        return draw_request(self.chance, name, self.edge, self.back_end.catalog, others)

    def _some_request(self):
        return self.chance.choice(list(self.requests.values()))

    def _add(self):
        return self._put([self._new_request()])

    def _change_vnfs(self):
        request = self._some_request()
        return self._put([request | {"vnfs": draw_vnfs(self.chance, request, self.back_end.catalog)}])

    def _change_match(self):
        return self._put([self._some_request() | {"match": draw_matches(self.chance)}])

    def _prune(self):
        kept = [request for request in self.requests.values() if self.chance.random() < 0.6]
        return self._put([*kept, self._new_request()], prune=True)

    def _delete(self):
        name = self._some_request()["name"]
        self.back_end.delete(name)
        del self.requests[name]
        return f"delete {name}"

    def _reload(self):
        edge = draw_edited_edge(self.chance, self.edge)
        if not self.back_end.reload(edge):
            return None
        self.edge = edge
        return f"reload {edge}"

    def _restart(self):
        self.back_end.restart()
        return "restart"

    def _wait(self):
        seconds = self.chance.choice([2, 10, 20, 400])
        self.back_end.wait(seconds)
        return f"wait {seconds} s"

    def _send(self, batch):
        """Each of the batch is what to send, its connection if it has one, and the judge of its outcomes."""
        results = self.back_end.send([sending for sending, _, _ in batch], self.edge)
        for (sending, connection, judge), outcomes in zip(batch, results, strict=True):
            before = copy(connection)
            try:
                judge(sending, outcomes)
            except Difference as difference:
                raise Difference(f"{difference}\n{sending}\n{outcomes}\n{before}") from None
            self.tally["packets"] += 1
            self.tally[f"IPv{sending.packet.source.version}"] += 1
            self.tally[f"unmatched: {self.edge.unmatched}"] += 1
            self.tally["fragmented"] += sending.is_fragmented

    def _new_traffic(self):
        batch = []
        for packet in [*(self._draw_packet() for _ in range(16)), *self._from_named_ports()]:
            if connection_of(packet) in self.used:
                continue
            self.used.add(connection_of(packet))
            kind = self.chance.choices(["opening", "tagged", "error about none", "stray"], [12, 1, 1, 4])[0]
            if kind == "tagged":
                sending = Sending(packet._replace(has_vlan_tag=True), "S" * (packet.protocol == TCP))
            elif kind == "error about none" and not packet.destination.is_multicast:
                quoted = Sending(turned(packet, ""), "A" * (packet.protocol == TCP))
                sending = error_about(quoted, packet.sender, self._reporter(packet.source))
            elif kind == "stray" and packet.protocol == TCP:
                sending = Sending(packet, self.chance.choice(["A", "A", "SA"]))
            else:
                self.connections.append(connection := Connection(packet, self.back_end.now))
                batch.append(self._from_opener(connection))
                continue
            self.tally[kind] += 1
            batch.append((sending, None, self.judge.lone_packet))
        return batch

    def _draw_packet(self):
        return draw_packet(self.chance, self.edge, list(self.requests.values()))

    def _from_named_ports(self):
        """From each port that a chain names, to a port that a firewall would guard."""
        for request in self.requests.values():
            for match in matches_of(request):
                for ports in filter(None, (ports_of(match, "source"), ports_of(match, "destination"))):
                    packet = draw_packet(
                        self.chance, self.edge, [request | {"match": match}], in_reverse=True
                    )
                    if packet.destination_port:
                        self.tally["from a named port"] += 1
                        port = self.chance.choice(PORTS)[1] if self.chance.random() < 0.5 else 22
                        yield packet._replace(
                            source_port=self.chance.choice(ports) or 1, destination_port=port
                        )

    def _later_traffic(self):
        """One packet each for some of the open connections."""
        alive = [connection for connection in self.connections if self._is_alive(connection)]
        alive.sort(key=lambda connection: self.chance.random() - 0.4 * bool(connection.visits))
        self.connections = alive[:MOST_CONNECTIONS]
        batch = []
        for connection in self.connections:
            if self.chance.random() > (0.7 if connection.is_changed else 0.3):
                continue
            makers = [self._from_opener]
            if connection.answer:
                makers += [self._from_opener, self._answer, self._answer]
                # An error with no path to follow is classified, and no prefix holds a link-local address.
                if connection.visits or not connection.opener.source.is_link_local:
                    makers.append(self._error)
            batch.append(self.chance.choice(makers)(connection))
        return batch

    def _is_alive(self, connection):
        # A connection that is translated anew is a new one to the far end's switch, until that end answers.
        is_established = connection.handshake == 3 and connection.answered == connection.answer
        limit = QUIET_TCP_SECONDS if is_established else QUIET_SECONDS
        return self.back_end.now - connection.heard < limit

    def _draw_fragmentation(self, packet):
        return packet.protocol in (UDP, *ICMP.values()) and self.chance.random() < 0.25

    def _from_opener(self, connection):
        packet = connection.opener
        flags = "" if packet.protocol != TCP else "A" if connection.handshake >= 2 else "S"

        def judge(sending, outcomes):
            self.judge.openers_packet(connection, sending, outcomes)
            if connection.answer:
                connection.heard = self.back_end.now
                connection.handshake = {"": 0, "S": 1, "A": 3}[flags]

        return Sending(packet, flags, is_fragmented=self._draw_fragmentation(packet)), connection, judge

    def _answer(self, connection):
        packet = connection.answer
        flags = "" if packet.protocol != TCP else "A" if connection.handshake == 3 else "SA"

        def judge(sending, outcomes):
            self.judge.answer(connection, sending, outcomes)
            if flags == "SA" and outcomes[0].receivers:
                connection.handshake = 2

        return Sending(packet, flags, True, self._draw_fragmentation(packet)), connection, judge

    def _error(self, connection):
        opener, answer = connection.opener, connection.answer
        flags = "A" * (opener.protocol == TCP)
        if self.chance.random() < 0.7:
            quoted, reporter = Sending(turned(answer, opener.sender), flags), answer
        else:
            quoted, reporter = Sending(turned(opener, answer.sender), flags, is_answer=True), opener
        source = self._reporter(reporter.source) if connection.visits else reporter.source
        sending = error_about(quoted, reporter.sender, source)
        return sending, connection, partial(self.judge.error, connection)

    def _reporter(self, own):
        """An error comes from the endpoint's own address, or from that of a router beyond it."""
        return own if self.chance.random() < 0.7 else FAR_ROUTER[own.version]
