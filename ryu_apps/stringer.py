"""The controller as a Ryu application: `ryu-manager ryu_apps.stringer`. It only turns events into calls.

`startup.py` makes the rest, with the REST API. `reconcile/reconciler.py` tells how a change is made.
"""

from typing import Any

import eventlet

from ryu_apps.model.wiring import Port, dpid_text
from ryu_apps.openflow import decoding, framework
from ryu_apps.openflow.framework import App, events, handler, ofproto, on_receipt
from ryu_apps.openflow.session import SILENCE_LIMIT, Session, SwitchError, is_alive
from ryu_apps.runtime.journal import log
from ryu_apps.startup import start_or_exit

__all__ = ["Stringer"]

REPLIES = [
    events.EventOFPAggregateStatsReply,
    events.EventOFPBarrierReply,
    events.EventOFPFlowStatsReply,
    events.EventOFPMeterConfigStatsReply,
    events.EventOFPPortStatsReply,
    events.EventOFPRoleReply,
]
STATES = [handler.MAIN_DISPATCHER, handler.DEAD_DISPATCHER]
ANSWER_SECONDS = 1.0
"""A switch that has restarted waits this long for its old connection to be found dead."""
RECONNECT_SECONDS = 10.0
"""Open vSwitch waits at most 8 s before it calls again."""


class Stringer(App):  # type: ignore[misc]
    """It has no OFP_VERSIONS, since Ryu would answer a clash with a traceback before `stock_apps` could."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._sessions: dict[Any, Session] = {}
        self._in_use: dict[int, Session] = {}
        """By datapath id, which two connections may share."""
        self._node = start_or_exit()

    def start(self) -> Any:
        decoding.parse_lazily()
        framework.withhold({*REPLIES, events.EventOFPErrorMsg, events.EventOFPPacketIn}, decoding.is_own)
        framework.stop_writing_lldp_rule()
        on_receipt([events.EventOFPPortStatus], self._port_changed)
        on_receipt([events.EventOFPPacketIn], self._packet_in)
        on_receipt([events.EventOFPErrorMsg], self._error)
        on_receipt(REPLIES, self._reply)
        super().start()
        return self.threads[0]  # the manager runs for as long as this does

    @handler.set_ev_cls(events.EventOFPStateChange, STATES)  # type: ignore[untyped-decorator]
    def _state_changed(self, event: Any) -> None:
        datapath = event.datapath
        if event.state == handler.MAIN_DISPATCHER:
            self._sessions[datapath] = Session(framework.OwnDatapath(datapath))
            eventlet.spawn_n(self._serve, self._sessions[datapath])
        elif session := self._sessions.pop(datapath, None):
            self._drop(session)

    def _port_changed(self, status: Any) -> None:
        if self._is_in_use(status.datapath) and (controller := self._node.controller):
            alive = status.reason != ofproto.OFPPR_DELETE and is_alive(status.desc)
            controller.port_changed(Port(status.datapath.id, status.desc.port_no), alive)

    def _packet_in(self, message: Any) -> None:
        if self._is_in_use(message.datapath) and (controller := self._node.controller):
            port, frame = decoding.packet(message)
            controller.packet_in(Port(message.datapath.id, port), frame)

    def _reply(self, message: Any) -> None:
        if session := self._sessions.get(message.datapath):
            session.answer(message)

    def _error(self, message: Any) -> None:
        if controller := self._node.controller:
            controller.journal.counts["openflow_errors"] += 1
        if decoding.is_own(message) and (session := self._sessions.get(message.datapath)):
            session.refuse(message)

    def _is_in_use(self, datapath: Any) -> bool:
        return datapath in self._sessions and self._in_use.get(datapath.id) is self._sessions[datapath]

    def _serve(self, session: Session) -> None:
        log.info("Switch %s connected from %s port %d", dpid_text(session.dpid), *session.address)
        try:
            while session.alive and (first := self._in_use.setdefault(session.dpid, session)) is not session:
                self._settle_duplicate(first, session)
            if session.alive:
                self._node.connected(session)
        except SwitchError as error:
            self._node.journal.note_once(str(error))
            self._drop(session)

    def _settle_duplicate(self, first: Session, second: Session) -> None:
        """Two connections have one datapath id. Either the switch has restarted, or two bridges share it."""
        is_same_bridge = (first.address[0], first.label) == (second.address[0], second.label)
        first.challenge(ANSWER_SECONDS if is_same_bridge else SILENCE_LIMIT)
        # After a restart of the controller the spare may call first, but it has never been given an owner.
        if not first.alive or (second.owner_entries() and not first.owner_entries()):
            self._drop(first)
            return
        used, spare = (f"{session.label} at {session.address[0]}" for session in (first, second))
        self._node.journal.note_once(
            f"Two bridges have the datapath id {dpid_text(first.dpid)}: {used} stays in use, and {spare} "
            "is ignored. Give one of them another other_config:datapath-id"
        )
        while first.alive and second.alive:
            eventlet.sleep(ANSWER_SECONDS)
        eventlet.sleep(RECONNECT_SECONDS)  # The bridge that was in use gets the time to call again.

    def _drop(self, session: Session) -> None:
        session.hang_up()
        if self._in_use.get(session.dpid) is session:
            del self._in_use[session.dpid]
            self._node.disconnected(session)
