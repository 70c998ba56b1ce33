"""One switch's connection, as calls that wait for the switch's answer or raise SwitchError."""

import contextlib
import itertools
import socket
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import eventlet
from eventlet.event import Event

from ryu_apps.flows.counters import Reading, Volume
from ryu_apps.flows.rules import (
    LEARNED_COOKIE,
    LEARNED_MASK,
    OWNER_MASK,
    RULE_COOKIE,
    SUBJECT_SHIFT,
    WHOLE_COOKIE,
    Meter,
    Rule,
    subject_of,
)
from ryu_apps.flows.tables import Table
from ryu_apps.flows.writes import Batch, Installed
from ryu_apps.model.wiring import dpid_text
from ryu_apps.openflow import decoding, messages
from ryu_apps.openflow.decoding import Flow
from ryu_apps.openflow.framework import ofproto, parser
from ryu_apps.runtime.errors import ChangeFailed
from ryu_apps.runtime.loops import in_parts, paced

SILENCE_LIMIT = 8.0
CHUNK, UNCONFIRMED = 200, 600
FOREIGN_COOKIES = (0, OWNER_MASK)
NO_GENERATION = 2**64 - 1
DEMOTED = (ofproto.OFPET_BAD_REQUEST, ofproto.OFPBRC_IS_SLAVE)
STALE = ofproto.ofp_error_code_to_str(ofproto.OFPET_ROLE_REQUEST_FAILED, ofproto.OFPRRFC_STALE)


class SwitchError(ChangeFailed):
    def __init__(self, dpid: int, what: str) -> None:
        super().__init__(f"switch {dpid_text(dpid)} {what}")


class RuleCounts(NamedTuple):
    own: int
    foreign: int


@dataclass
class _Call:
    expected: int
    """Answers that are still to come."""
    done: Event = field(default_factory=Event)
    replies: list[Any] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)


class Session:
    """Calls may come from any green thread; `answer`, `refuse` and `end` come from the event handlers."""

    def __init__(
        self,
        datapath: Any,
        may_write: Callable[[], bool] = lambda: True,
        on_demoted: Callable[[], None] = lambda: None,
    ) -> None:
        self.datapath, self._may_write, self._on_demoted = datapath, may_write, on_demoted
        self._lent: Session | None = None
        self._may_hang_up = True
        self.dpid: int = datapath.id
        self.address: tuple[str, int] = datapath.address[:2]
        self.alive, self.answers = True, 0
        """While the count of answers rises, a long call is making progress."""
        self.on_owner_entry: Callable[[int], None] = lambda _: None
        """It gets the cookie of each owner's entry or knock that turns up. See cluster/ownership.py."""
        self._calls: dict[int, _Call] = {}
        self._late_error: str | None = None
        # A switch that calls as a `service` sends no packets or port changes until it is asked to.
        datapath.send_msg(parser.OFPSetConfig(datapath, ofproto.OFPC_FRAG_NORMAL, ofproto.OFPCML_NO_BUFFER))

    @property
    def label(self) -> str:
        local = self.datapath.ports.get(ofproto.OFPP_LOCAL)
        return str(local.name.decode(errors="replace")) if local else ""

    @property
    def live_ports(self) -> list[int]:
        return [number for number, port in self.datapath.ports.items() if is_alive(port)]

    def read(self) -> Installed:
        installed, launched = Installed(), +Table.LAUNCHED
        for _, table, _, _, priority, cookie, _, _ in self._flows(RULE_COOKIE):
            if cookie in installed.cookies:
                installed.modified[cookie] = None
            installed.cookies.add(cookie)
            if table == launched and subject_of(cookie):
                installed.launches.append((subject_of(cookie), priority))
            elif table == launched:
                self.on_owner_entry(cookie)
        installed.meters = self.meters()
        return installed

    def differences(
        self, rules: Mapping[int, Rule], cookies: Iterable[int], mask: int
    ) -> dict[int, Hashable]:
        """Read the entries that have one of `cookies` in the bits of `mask`.

        Returns, by cookie, the content of each that differs from its rule, and None for each without a rule.
        """
        entries = itertools.chain.from_iterable(map(decoding.contents, self._dump(cookies, mask)))
        return {
            cookie: content if rule else None
            for cookie, content in paced(entries)
            if not (rule := rules.get(cookie)) or not messages.is_entry_of(rule, content)
        }

    def remove_foreign_rules(self) -> list[str]:
        """Rules that are not Stringer's could flood, or bypass a chain."""
        found = list(map(Flow._make, self._flows(*FOREIGN_COOKIES)))
        if found:
            self._require_lead()
            self._confirm(messages.deletion(owner, OWNER_MASK) for owner in FOREIGN_COOKIES)
        if self.count_rules().foreign:
            found += self._remove_false_learned()
        for knock in [flow for flow in found if flow.table == Table.LAUNCHED and flow.cookie]:
            found.remove(knock)
            self.on_owner_entry(knock.cookie)
        return [f"table {flow.table} priority {flow.priority} cookie {flow.cookie:#x}" for flow in found]

    def write(self, batch: Batch) -> None:
        """Returns once the switch has confirmed every write."""
        self._require_lead()
        writes = messages.batch_messages(self.datapath, batch)
        if not batch.atomic:
            self._confirm(writes)
            return
        datapath, bundle = self.datapath, self.datapath.xid
        opening = messages.bundle_control(datapath, bundle, ofproto.ONF_BCT_OPEN_REQUEST)
        unsent: Iterable[Any] = itertools.chain(
            [opening], (messages.in_bundle(datapath, bundle, m) for m in writes)
        )
        # A commit applies the writes that the bundle accepted even if it refused others. Part of a set of
        # new rules can only drop packets, but a deletion without its replacement could let them by.
        if batch.delete:
            try:
                self._confirm(unsent)
            except SwitchError:
                with contextlib.suppress(SwitchError):
                    self._confirm(
                        [messages.bundle_control(datapath, bundle, ofproto.ONF_BCT_DISCARD_REQUEST)]
                    )
                raise
            unsent = ()
        self._late_error = None
        try:
            commit = messages.bundle_control(datapath, bundle, ofproto.ONF_BCT_COMMIT_REQUEST)
            self._confirm(itertools.chain(unsent, [commit]))
        except SwitchError as error:
            # The commit's own error says only that some write failed; the cause comes just before it.
            if self._late_error:
                raise SwitchError(self.dpid, f"refused a write: {self._late_error}") from error
            raise

    def emit(self, frames: Iterable[tuple[int, bytes]], confirm: bool = True) -> None:
        """Send each frame out of its port, and with `confirm` wait until the switch has done so."""
        packets = (messages.packet_out(self.datapath, port, frame) for port, frame in frames)
        if confirm:
            self._confirm(packets)
        else:
            self._call(packets, answers=0)

    def challenge(self, seconds: float) -> None:
        """Hang up unless the switch answers within this time."""
        with contextlib.suppress(SwitchError):
            self._call([parser.OFPBarrierRequest(self.datapath)], seconds)

    def count_rules(self) -> RuleCounts:
        owners = (RULE_COOKIE, LEARNED_COOKIE, *FOREIGN_COOKIES)
        totals = self._ask(*(self._total(cookie=owner, mask=OWNER_MASK) for owner in owners))
        own, as_if_learned, *foreign = (total.flow_count for total in totals)
        if as_if_learned:
            # Learned rules come and go between the two counts, so this only prompts a search.
            as_if_learned -= self._ask(self._total(cookie=LEARNED_COOKIE, mask=LEARNED_MASK))[0].flow_count
        return RuleCounts(own, sum(foreign) + max(as_if_learned, 0))

    def meters(self) -> dict[int, Meter]:
        configs = self._ask(parser.OFPMeterConfigStatsRequest(self.datapath))
        return {config.meter_id: _meter(config) for config in configs}

    def count_forwarded(self, port: int, vnf: int) -> int:
        """Packets that the instance with this VNF number has returned on this port."""
        subject = {"cookie": vnf << SUBJECT_SHIFT, "mask": 0xFFFF << SUBJECT_SHIFT}
        return int(self._ask(self._total(Table.STEP, in_port=port, **subject))[0].packet_count)

    def port_counters(self) -> Mapping[int, tuple[Volume, Volume]]:
        """What each port has received and sent."""
        return {
            p.port_no: (Volume(p.rx_packets, p.rx_bytes), Volume(p.tx_packets, p.tx_bytes))
            for p in self._ask(parser.OFPPortStatsRequest(self.datapath, 0, ofproto.OFPP_ANY))
            if p.port_no <= ofproto.OFPP_MAX
        }

    def path_counters(self) -> Mapping[int, Mapping[int, Reading]]:
        """By the path's id, and then by `Counter`."""
        counters: dict[int, dict[int, Reading]] = {}
        for flow in map(Flow._make, self._flows(RULE_COOKIE, tables=[Table.COUNT])):
            reading = Reading(flow.packets, flow.bytes, flow.seconds + flow.nanoseconds / 1e9)
            counters.setdefault(subject_of(flow.cookie), {})[flow.priority] = reading
        return counters

    def owner_entries(self) -> set[int]:
        flows = map(Flow._make, self._flows(RULE_COOKIE, 0, tables=[Table.LAUNCHED]))
        return {flow.cookie for flow in flows if not subject_of(flow.cookie)}

    def has_routes(self) -> bool:
        return bool(self._ask(self._total(Table.ROUTE, RULE_COOKIE, OWNER_MASK))[0].flow_count)

    def knock(self, cookie: int) -> None:
        entry = parser.OFPFlowMod(self.datapath, cookie, 0, Table.LAUNCHED, hard_timeout=60, priority=0)
        self._confirm([entry])

    def generation(self) -> int:
        """The highest generation id that a controller has named since the switch started, or 0."""
        (reply,) = self._ask(parser.OFPRoleRequest(self.datapath, ofproto.OFPCR_ROLE_NOCHANGE, 0))
        return 0 if reply.generation_id == NO_GENERATION else int(reply.generation_id)

    def take_role(self, is_master: bool, generation: int) -> bool:
        """Returns False if the switch knows a later generation. A new master makes the old one a slave."""
        role = ofproto.OFPCR_ROLE_MASTER if is_master else ofproto.OFPCR_ROLE_SLAVE
        try:
            self._ask(parser.OFPRoleRequest(self.datapath, role, generation))
        except SwitchError as error:
            if str(error).endswith(STALE):
                return False
            raise
        return True

    def lend(self, may_write: Callable[[], bool], on_demoted: Callable[[], None]) -> "Session":
        """The same connection for one term as leader. `may_write` is asked before each write."""
        self.take_back()
        self._lent = Session(self.datapath, may_write, on_demoted)
        self._lent.alive, self._lent.on_owner_entry = self.alive, self.on_owner_entry
        return self._lent

    def take_back(self) -> None:
        """What was lent sends nothing more, not even the rest of a write. This connection stays open."""
        if self._lent:
            self._lent._may_hang_up = False
            self._lent.end()
            self._lent = None

    def answer(self, message: Any) -> None:
        if self._lent:
            self._lent.answer(message)
        if call := self._calls.get(message.xid):
            self.answers += 1
            is_whole = isinstance(message, parser.OFPFlowStatsReply | parser.OFPRoleReply)
            body = message if is_whole else getattr(message, "body", [])
            call.replies += body if isinstance(body, list) else [body]
            call.expected -= not getattr(message, "flags", 0) & ofproto.OFPMPF_REPLY_MORE
            if not call.expected and not call.done.ready():
                call.done.send()

    def refuse(self, error: Any) -> None:
        if self._lent and error.xid not in self._calls:
            self._lent.refuse(error)
            return
        if error.type == ofproto.OFPET_EXPERIMENTER:
            cause = f"extension error {error.exp_type}"
        else:
            if (error.type, error.code) == DEMOTED:
                self._on_demoted()
            cause = ofproto.ofp_error_code_to_str(error.type, error.code)
        if call := self._calls.get(error.xid):
            call.errors.append(cause)
            if not call.done.ready():
                call.done.send()
        else:
            self._late_error = cause

    def end(self) -> None:
        self.alive = False
        if self._lent:
            self._lent.end()
        for call in self._calls.values():
            if not call.done.ready():
                call.done.send()

    def hang_up(self) -> None:
        """Close the connection. The switch will call again, and be read afresh."""
        self.end()
        if self._may_hang_up:
            with contextlib.suppress(OSError):
                self.datapath.socket.shutdown(socket.SHUT_RDWR)

    def _require_lead(self) -> None:
        if not self._may_write():
            raise SwitchError(self.dpid, "was not written to, since this controller may no longer lead")

    def _remove_false_learned(self) -> list[Flow]:
        """The table that really holds learned rules may be too large to list."""
        tables = [table for table in range(ofproto.OFPTT_MAX) if table != Table.CLIENTS]
        flows = map(Flow._make, self._flows(LEARNED_COOKIE, tables=tables))
        found = [flow for flow in flows if flow.cookie & LEARNED_MASK != LEARNED_COOKIE]
        self._require_lead()
        self._confirm(messages.deletion(flow.cookie, WHOLE_COOKIE) for flow in found)
        return found

    def _flows(self, *owners: int, tables: Iterable[int] = (ofproto.OFPTT_ALL,)) -> Iterator[tuple[int, ...]]:
        replies = self._dump(owners, OWNER_MASK, tables)
        return itertools.chain.from_iterable(map(decoding.flows, paced(replies)))

    def _dump(
        self, cookies: Iterable[int], mask: int, tables: Iterable[int] = (ofproto.OFPTT_ALL,)
    ) -> list[Any]:
        requests = [
            parser.OFPFlowStatsRequest(self.datapath, table_id=table, cookie=cookie, cookie_mask=mask)
            for table, cookie in itertools.product(tables, cookies)
        ]
        return self._ask(*requests)

    def _total(self, table: int = ofproto.OFPTT_ALL, cookie: int = 0, mask: int = 0, **match: int) -> Any:
        return parser.OFPAggregateStatsRequest(
            self.datapath,
            0,
            table,
            ofproto.OFPP_ANY,
            ofproto.OFPG_ANY,
            cookie,
            mask,
            parser.OFPMatch(**match),
        )

    def _ask(self, *requests: Any) -> list[Any]:
        """A switch answers in order."""
        return self._call(requests, answers=len(requests))

    def _confirm(self, writes: Iterable[Any]) -> None:
        """A few at a time, so that another caller's messages never queue behind many."""
        for part in in_parts(writes, UNCONFIRMED):
            self._call([*part, parser.OFPBarrierRequest(self.datapath)])

    def _call(self, requests: Iterable[Any], patience: float = SILENCE_LIMIT, answers: int = 1) -> list[Any]:
        call = _Call(answers)
        xids: list[int] = []
        try:
            for chunk in in_parts(requests, CHUNK):
                for message in chunk:
                    xids.append(self.datapath.set_xid(message))
                    self._calls[xids[-1]] = call
                    message.serialize()
                if not self.alive or not self.datapath.send(b"".join(message.buf for message in chunk)):
                    self.end()
                    break
                if len(chunk) == CHUNK:
                    eventlet.sleep()
            if answers:
                self._wait(call, patience + len(xids) / 1000)
        finally:
            for xid in xids:
                del self._calls[xid]
        if not self.alive:
            raise SwitchError(self.dpid, "lost its connection")
        if call.errors:
            raise SwitchError(self.dpid, f"refused a write: {call.errors[0]}")
        return call.replies

    def _wait(self, call: _Call, seconds: float) -> None:
        # Counted in short waits, so that the controller's own busy time is not held against the switch.
        step = min(seconds / 3, 0.5)
        for _ in range(round(seconds / step)):
            if call.done.ready() or not self.alive:
                return
            heard = len(call.replies)
            call.done.wait(step)
            while len(call.replies) > heard and not call.done.ready():
                heard = len(call.replies)
                call.done.wait(step)
        if not call.done.ready():
            self.hang_up()


def is_alive(port: Any) -> bool:
    down = port.state & ofproto.OFPPS_LINK_DOWN or port.config & ofproto.OFPPC_PORT_DOWN
    return bool(port.port_no <= ofproto.OFPP_MAX and not down)


def _meter(config: Any) -> Meter:
    rate, burst = (config.bands[0].rate, config.bands[0].burst_size) if config.bands else (0, 0)
    return Meter(config.meter_id, rate, burst, bool(config.flags & ofproto.OFPMF_KBPS))
