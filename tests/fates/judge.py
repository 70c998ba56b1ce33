"""Compares what happened to a packet with what `chains.fate` says, and remembers the open connections."""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from ryu_apps.model.edits import with_chains
from ryu_apps.model.fate import Fate, Packet, fate_of
from ryu_apps.model.fate import owner_of as owner_of_address
from ryu_apps.model.request import ChainRequest
from ryu_apps.model.state import State
from tests.fates.contract import breach, may_send, owner_of
from tests.fates.packets import turned
from tests.fates.requests import TRANSLATORS

FORGED = Fate(dropped="its source is not the sender's")


def fate_of_answer(packet, opening, site, macs):
    """What happens to an answer to this packet, whose own fate is `opening`."""
    if opening.dropped:
        return opening
    # Without a gateway, nothing says who has sent from an address that no endpoint lists.
    opener = packet.sender if site.default_owners or owner_of_address(packet.source, site, macs) else None
    if opening.chain and opening.chain.request.symmetric:
        defaults = opening.chain.scope.defaults(site)[opening.direction]
        receiver = opener or (defaults[0] if len(defaults) == 1 else None)
        return Fate(opening.vnfs[::-1], receiver, opening.chain, 1 - opening.direction)
    if site.unmatched == "drop":
        return Fate(dropped="its chain is one-way, and the site drops unmatched traffic")
    return Fate(receiver=opener, dropped=None if opener else "no endpoint has its destination")


class Difference(AssertionError):
    pass


class Course(NamedTuple):
    """A connection's VNFs and endpoints."""

    vnfs: tuple[str, ...] = ()
    receiver: str | None = None
    direction: int = 0
    answers_vnfs: tuple[str, ...] = ()
    answers_receiver: str | None = None


@dataclass
class Connection:
    opener: Packet
    heard: float
    """When a packet of it last crossed the fabric."""
    course: Course | None = None
    """By the latest chains and site."""
    visits: tuple = ()
    """Of the opener's last packet."""
    kept: frozenset = frozenset()
    """Those of its visits whose VNF every edit since has left it."""
    has_path: bool = False
    """That packet belonged to a chain."""
    only_answer_had_path: bool = False
    """A chain has carried an answer and none of the opener's packets. The opener's errors retrace that."""
    is_edited: bool = False
    """There has been an edit since the opener's last packet."""
    is_changed: bool = False
    """Some such edit has changed its course."""
    answer: Packet | None = None
    """None while the far end has nothing that it could answer."""
    answered: Packet | None = None
    """The last answer that has arrived."""
    handshake: int = 0
    """How many of TCP's first three segments have arrived."""

    @property
    def is_translated(self):
        return self.answer is not None and turned(self.answer, self.opener.sender) != self.opener


class Judge:
    """For one site and one set of chains, which it works out afresh, whatever edits have led to them."""

    def __init__(self, edge, site, requests, tally: Counter):
        self.edge, self.site, self.requests, self.tally = edge, site, dict(requests), tally
        asked = [ChainRequest.model_validate(request) for request in requests.values()]
        self.chains = list(with_chains(State(), asked, (), site).services.values())
        self.macs, self._fates = edge.macs, {}

    def fate(self, packet):
        if packet in self._fates:
            return self._fates[packet]
        fate = self._fates[packet] = fate_of(packet, self.site, self.chains, self.macs)
        if rule := breach(packet, fate, self.edge, self.requests):
            raise Difference(f"fate_of breaks the contract: {rule}\n{packet}\n{_told(fate)}")
        return fate

    def fate_of_answer(self, opener):
        """A connection moves with its opener's address, should a reload give that to another endpoint."""
        opener = opener._replace(sender=self._holder(opener))
        return fate_of_answer(opener, self.fate(opener), self.site, self.macs)

    def _holder(self, packet):
        owner = owner_of(packet.source, self.edge)
        return owner if owner in self.edge.prefixes else packet.sender

    def course(self, packet):
        fate, answer = self.fate(packet), self.fate_of_answer(packet)
        return Course(fate.vnfs, fate.receiver, fate.direction, answer.vnfs, answer.receiver)

    def note_edit(self, connection):
        before, course = connection.course, self.course(connection.opener)
        connection.course, connection.is_edited = course, True
        connection.is_changed |= course != before
        connection.kept = frozenset(visit for visit in connection.kept if visit[1] in course.vnfs)
        if not self._can_be_answered(connection) or self._has_lost_way_back(connection, before):
            connection.answer = None

    def _has_lost_way_back(self, connection, before):
        """If so, no answer is sent until the opener has sent again."""
        opener = connection.opener
        # Without the VNFs that have translated a connection, its answers have nowhere to go.
        if connection.is_translated and _translators(connection.course) != _translators(before):
            return True
        # A prefix covers what an endpoint sends from its link-local address, but not what is sent to it.
        if opener.source.is_link_local and (chain := self.fate(opener).chain):
            return any(
                match.source_ip_prefix or match.destination_ip_prefix for match in chain.request.matches
            )
        # Without a gateway, only the path that it came by leads back to an address that nobody owns.
        return self._is_unlisted(opener)

    def _is_unlisted(self, opener):
        """Whether neither an endpoint nor a gateway has its source address."""
        return not self.site.default_owners and not owner_of(opener.source, self.edge)

    def _can_be_answered(self, connection):
        opener, answer = connection.opener, connection.answer
        if not answer or answer.sender not in self.edge.prefixes or answer.sender == opener.sender:
            return False
        opener = opener._replace(sender=self._holder(opener))
        if answer.source.is_multicast or not may_send(opener, self.edge):
            return False
        fate = self.fate(opener)
        if answer.source != opener.destination:
            # A balancer's back end can answer only if it is one of the chain's endpoints.
            return bool(fate.chain) and answer.sender in fate.chain.scope.ends[1 - fate.direction]
        # The connection may lead to another endpoint now. The old one is judged if it has lost the address.
        return fate.receiver in (None, answer.sender) or not may_send(answer, self.edge)

    def lone_packet(self, sending, outcomes):
        """One that is of no connection which conntrack knows."""
        fate = self.fate(sending.packet)
        for outcome in outcomes:
            self._compare(outcome, self._after_vnfs(fate, sending.packet, outcome))
        self.tally["dropped" if fate.dropped else "unmatched" if not fate.chain else "chained"] += 1
        self.tally["matched in reverse"] += fate.direction
        self.tally["copied"] += bool(fate.copies)
        return fate

    def openers_packet(self, connection, sending, outcomes):
        fate, first = self.lone_packet(sending, outcomes), outcomes[0]
        _require(len({outcome.visits for outcome in outcomes}) == 1, "its fragments have parted")
        # A SYN that is sent again is a new connection.
        if sending.flags != "S":
            _require(connection.kept <= set(first.visits), f"it has left some of {set(connection.kept)}")
            self.tally["kept an instance through a change"] += connection.is_changed and bool(connection.kept)
        self.tally["opener after a change"] += connection.is_changed

        receiver = self._after_vnfs(fate, sending.packet, first).receiver
        connection.answer = turned(first.packet, receiver) if receiver else None
        if not self._can_be_answered(connection):
            connection.answer = None
        connection.course, connection.has_path = self.course(sending.packet), bool(fate.chain)
        connection.only_answer_had_path &= not connection.has_path
        connection.is_edited = connection.is_changed = False
        connection.visits, connection.kept = first.visits, frozenset(first.visits)
        self.tally["translated"] += connection.is_translated

    def answer(self, connection, sending, outcomes):
        opener, fate = connection.opener, self.fate_of_answer(connection.opener)
        if not may_send(sending.packet, self.edge):
            fate = FORGED
        self.tally["answer after a change" if connection.is_changed else "answer"] += 1
        if connection.is_changed:
            self._answer_after_change(connection, fate, outcomes)
        for outcome in outcomes:
            if not connection.is_changed:
                self._compare(outcome, fate)
                _require(not fate.vnfs or outcome.visits == connection.visits[::-1], "it does not retrace")
            if outcome.receivers:
                _require(turned(outcome.packet, opener.sender) == opener, "it is still translated")
                connection.answered = sending.packet
                connection.only_answer_had_path |= bool(fate.chain) and not connection.has_path

    def _answer_after_change(self, connection, fate, outcomes):
        """It may first retrace the old path. Only the first fragment can then be checked, and may be lost."""
        first, *later = outcomes
        if later and not first.receivers and first.visits and first.vnfs != fate.vnfs:
            self.tally["fragments lost at a change"] += 1
        else:
            self._compare(first._replace(visits=first.visits[len(first.visits) - len(fate.vnfs) :]), fate)
            if fate.vnfs:
                _require(connection.kept <= set(first.visits), f"it has left some of {set(connection.kept)}")
        for outcome in later:
            self._at_most(outcome, self._holder(connection.opener))
            _require(outcome.receivers or not first.receivers, "its second fragment is lost")

    def error(self, connection, sending, outcomes):
        """An ICMP error from either end, about the other's last packet."""
        (outcome,), packet, is_from_opener = outcomes, sending.packet, sending.quoted.is_answer
        opener = connection.opener
        self.tally["error about a connection"] += 1
        if not may_send(packet, self.edge):
            self._compare(outcome, FORGED)
        elif connection.is_changed or (is_from_opener and connection.only_answer_had_path):
            # The path that it would follow is gone, or has other VNFs now.
            owner = owner_of(outcome.packet.destination, self.edge)
            self._at_most(outcome, *([owner] if owner in self.edge.prefixes else self.edge.prefixes))
        elif connection.has_path and (connection.visits or not connection.is_edited):
            visits = connection.visits if is_from_opener else connection.visits[::-1]
            receiver = connection.answer.sender if is_from_opener else self._way_back(opener)
            self._compare(outcome, Fate(tuple(vnf for _, vnf in visits), receiver))
            _require(outcome.visits == visits, "it does not retrace")
        elif not is_from_opener and self._is_unlisted(opener):
            self._compare(outcome, Fate(dropped="no endpoint has its destination"))
        else:
            # It is classified as ICMP, in the direction in which the connection was opened.
            fate = self.fate(packet) if is_from_opener else self.fate_of_answer(turned(packet, opener.sender))
            # An edit may or may not have closed the path of a chain without VNFs.
            far_end = connection.answer.sender if is_from_opener else opener.sender
            is_direct = not outcome.visits and outcome.receivers == (self.edge.places[far_end].machine,)
            if not (connection.has_path and is_direct):
                self._compare(outcome, fate)

    def _way_back(self, opener):
        """Who gets what retraces a chain's path, as even a one-way chain's errors do."""
        fate = self.fate(opener)
        if not fate.chain or not self._is_unlisted(opener):
            return opener.sender
        names = fate.chain.scope.ends[fate.direction]
        return opener.sender if len(names) == 1 else None

    def _at_most(self, outcome, *names):
        machines = {self.edge.places[name].machine for name in names}
        _require(
            len(outcome.receivers) <= 1 and machines.issuperset(outcome.receivers), "a stranger has got it"
        )

    def _after_vnfs(self, fate, packet, outcome):
        """A packet whose destination a VNF has changed goes to the owner of the new one."""
        owner = owner_of(outcome.packet.destination, self.edge)
        if outcome.packet.destination != packet.destination and owner in self.edge.prefixes:
            return fate._replace(receiver=owner)
        return fate

    def _compare(self, outcome, fate):
        names = [*fate.copies, *([fate.receiver] if fate.receiver and not fate.dropped else [])]
        machines = tuple(sorted(self.edge.places[name].machine for name in names))
        _require(outcome.receivers == machines, f"the wrong receivers: it should be {_told(fate)}")
        _require(outcome.vnfs == fate.vnfs, f"the wrong VNFs: it should be {_told(fate)}")


def _translators(course):
    return [vnf for vnf in course.answers_vnfs if vnf in TRANSLATORS], course.direction


def _told(fate):
    return fate._replace(chain=fate.chain and fate.chain.request.name)


def _require(condition, complaint):
    if not condition:
        raise Difference(complaint)
