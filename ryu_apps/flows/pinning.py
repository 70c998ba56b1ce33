"""How an edge switch remembers a connection: who opened it, and which path it takes.

A pin never says which chain a connection belongs to. Each packet of its opener is classified, and the pin
only picks among that chain's paths. An answer retraces the path of the last packet that arrived.

No rule here reads a field that differs from one connection to the next, other than the few values of the
mark. That is why the datapath's cache needs no new entry for a new connection.
"""

from collections.abc import Iterator

from ryu_apps.flows import fields as f
from ryu_apps.flows.actions import Action, Copy, Resubmit, Set
from ryu_apps.flows.counters import POLICE
from ryu_apps.flows.protocols import FRAGMENT, ICMP_ERRORS, NEIGHBOUR_MESSAGES, OPENING, UNDER_WAY, WHOLE
from ryu_apps.flows.rules import Match, Rule, atomic, fixed, ip_rules
from ryu_apps.flows.tables import Table
from ryu_apps.flows.tracking import (
    INVALID,
    MARKER_MASK,
    NEW,
    RELATED,
    RELEASE_FRAGMENTS,
    REPLY,
    SAVED_GATEWAY,
    SAVED_ZONE,
    SENT,
    TRACKED,
    track_copy,
)
from ryu_apps.model.classifier import DIRECTIONS, FORWARD, PORT_PROTOCOLS, REVERSE


def set_direction(direction: int) -> Set:
    return Set(f.BOTH_DIRECTIONS, 1 if direction == REVERSE else 2)


def pinning_rules() -> Iterator[Rule]:
    yield from (*_recall(), *_without_ports(), *_commit(), *_record())


def _state(present: int, absent: int = 0) -> Match:
    return {"ct_state": (TRACKED | present, TRACKED | present | absent)}


_RETRACING = (Copy(f.CT_MARK, f.MARK), Set(f.PINNED, 1), Set(f.NO_PIN, 1))
_ANSWERING = (
    *_RETRACING,
    Set(f.ANSWER, 1),
    Copy(f.PEER_GATEWAY, f.GATEWAY),
    Copy(f.PEER_GATEWAY, f.OPENED_BY),
)


def _recall() -> Iterator[Rule]:
    sent: Match = {"eth_src": (SENT, MARKER_MASK), **_state(0)}
    sender = (Copy(SAVED_ZONE, f.ENDPOINT), Copy(SAVED_GATEWAY, f.GATEWAY))
    for kind, afresh in ((WHOLE, ()), (FRAGMENT, RELEASE_FRAGMENTS)):
        yield from ip_rules(
            Table.TRACKED, 100, {**sent, "ip_frag": kind}, *afresh, *sender, goto=Table.RECALL
        )

    # A SYN is a new connection, whatever used its ports before, unless both ends open at once on one path.
    yield from ip_rules(Table.RECALL, 500, {**OPENING, **_state(0, REPLY)}, goto=Table.KEY)
    forget = (Set(f.MARK, 0), Set(f.LASTING_FLAGS, 0), *sender)
    yield from ip_rules(Table.RETRACE, 10, OPENING, *forget, goto=Table.KEY)
    yield fixed(Table.RETRACE, 0, {}, goto=Table.KEY)

    for direction in DIRECTIONS:
        end: Match = {f.AT_INGRESS: direction == FORWARD}
        retracing: list[tuple[int, Match, tuple[Action, ...]]] = [
            (600, _state(RELATED | REPLY), (*_ANSWERING, Set(f.ERROR, 1))),
            (600, _state(RELATED, REPLY), (*_RETRACING, Set(f.ERROR, 1))),
            (400, _state(REPLY), _ANSWERING),
            # After a connection has vanished, the userspace datapath calls the next on its ports invalid.
            (390, {**_state(INVALID), f.OPENER: 0, f.ARRIVED: 1}, _ANSWERING),
        ]
        for priority, match, actions in retracing:
            yield fixed(
                Table.RECALL, priority, match | end, *actions, set_direction(direction), goto=Table.RETRACE
            )

    yield fixed(Table.RECALL, 300, {f.OPENER: 1}, Copy(f.CHOSEN, f.MARK), Set(f.PINNED, 1), goto=Table.KEY)
    yield from ip_rules(Table.RECALL, 200, {**UNDER_WAY, **_state(NEW)}, Set(f.STRAY, 1), goto=Table.KEY)
    yield fixed(Table.RECALL, 0, {}, Copy(f.CT_MARK, f.MARK), goto=Table.KEY)


def _without_ports() -> Iterator[Rule]:
    """The userspace datapath of Open vSwitch 3.1 has one entry for all SCTP between two hosts.

    So only an answer that matches no chain, as one to a NAT's address, can go by that entry.
    """
    sctp = PORT_PROTOCOLS["sctp"]
    for direction in DIRECTIONS:
        portless: Match = {
            "ip_proto": sctp,
            "ip_frag": WHOLE,
            **_state(REPLY, INVALID),
            "ct_nw_proto": sctp,
            "ct_tp_dst": 0,
        }
        match = {**portless, f.AT_INGRESS: direction == FORWARD}
        yield from ip_rules(Table.RECALL, 450, match, *_ANSWERING, set_direction(direction), goto=Table.KEY)
    unmatched: Match = {f.CHAIN: f.UNMATCHED, f.PROTOCOL: sctp, f.ANSWER: 1, f.RETRIED: 0}
    yield fixed(Table.CHOOSE, 700, unmatched, Set(f.RETRIED, 1), goto=Table.RETRACE)


def recovery_rules() -> Iterator[Rule]:
    """For a switch that has just lost its pins: a stray that opens no chain's connection may be an answer.

    Otherwise a download would stall for good, since its client waits for the server. At any other time this
    would let a source port admit packets.
    """
    again = (
        Set(f.CHAIN, f.UNMATCHED),
        Set(f.ANSWER, 1),
        Set(f.NO_PIN, 1),
        Set(f.OPENED_BY, f.TO_INSIDE | f.TO_OUTSIDE),
    )
    outcomes: tuple[Match, ...] = ({f.CHAIN: f.UNMATCHED}, {f.DIRECTION: REVERSE})
    for priority, outcome in enumerate(outcomes, 701):
        yield atomic(Table.CHOOSE, priority, {f.STRAY: 1, f.ANSWER: 0, **outcome}, *again, goto=Table.KEY)


def _commit() -> Iterator[Rule]:
    # Should COUNT lack the path, the address that the endpoint wrote must lead nowhere.
    direction = (Set(f.SELECTOR, 0), Copy(f.DIRECTION, f.SELECTOR.part(0)))
    enter = (Set(f.ETH_DST, 0), *direction, Resubmit(Table.COUNT), *POLICE)
    yield fixed(Table.COMMIT, 0, {}, *enter, goto=Table.ROUTE)
    pin = (Copy(f.MARK, f.CT_MARK), Copy(f.MARK, f.CHOSEN), Set(f.OPENER, 1), Copy(f.OPPOSITE, f.AT_INGRESS))
    new: Match = {f.PINNED: 0, f.NO_PIN: 0}
    yield from ip_rules(Table.COMMIT, 100, new, track_copy(f.ENDPOINT, pin), *enter, goto=Table.ROUTE)
    afresh = track_copy(f.ENDPOINT, (*pin, Set(f.ARRIVED, 0)), force=True)
    yield from ip_rules(Table.COMMIT, 200, {**new, **OPENING}, afresh, *enter, goto=Table.ROUTE)


def _record() -> Iterator[Rule]:
    """Pin the connection in the receiver's zone, with the addresses and ports that the VNFs have left."""
    yield fixed(Table.RECORD, 500, {f.ENDPOINT: 0})
    # An ICMP error must neither move the connection that it quotes, nor count as its answer.
    for kind in (*ICMP_ERRORS, *NEIGHBOUR_MESSAGES):
        yield fixed(Table.RECORD, 400, kind, goto=Table.DELIVER)
    # Conntrack must see both directions, or it takes the next packets for invalid.
    yield from ip_rules(Table.RECORD, 200, {f.NO_PIN: 1}, track_copy(f.ENDPOINT), goto=Table.DELIVER)
    pin = (
        Copy(f.MARK, f.CT_MARK),
        Set(f.ARRIVED, 1),
        Copy(f.DIRECTION, f.AT_INGRESS),
        Copy(f.GATEWAY, f.PEER_GATEWAY),
    )
    yield from ip_rules(Table.RECORD, 100, {}, track_copy(f.ENDPOINT, pin), goto=Table.DELIVER)
