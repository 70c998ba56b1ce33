"""The controller as a Ryu application: `ryu-manager ryu_apps.stringer`. It only turns events into calls."""

from typing import Any

import eventlet

from ryu_apps.model.wiring import Port, dpid_text
from ryu_apps.openflow import decoding, framework
from ryu_apps.openflow.connection import SwitchError
from ryu_apps.openflow.framework import App, events, handler, ofproto, on, on_receipt
from ryu_apps.openflow.session import Session, is_alive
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


class Stringer(App):  # type: ignore[misc]
    """It has no OFP_VERSIONS, since Ryu would answer a clash with a traceback before `stock_apps` could."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._sessions: dict[Any, Session] = {}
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

    @on(events.EventOFPStateChange, [handler.MAIN_DISPATCHER, handler.DEAD_DISPATCHER])
    def _state_changed(self, event: Any) -> None:
        datapath = event.datapath
        # A switch that restarts may call again before its old connection is seen to be dead.
        for known in [known for known in self._sessions if known.id == datapath.id]:
            if known is datapath or event.state == handler.MAIN_DISPATCHER:
                self._drop(known)
        if event.state == handler.MAIN_DISPATCHER:
            self._sessions[datapath] = Session(framework.OwnDatapath(datapath))
            eventlet.spawn_n(self._serve, datapath, self._sessions[datapath])

    def _port_changed(self, status: Any) -> None:
        if status.datapath in self._sessions and (controller := self._node.controller):
            alive = status.reason != ofproto.OFPPR_DELETE and is_alive(status.desc)
            controller.port_changed(Port(status.datapath.id, status.desc.port_no), alive)

    def _packet_in(self, message: Any) -> None:
        if controller := self._node.controller:
            port, frame = decoding.packet(message)
            controller.packet_in(Port(message.datapath.id, port), frame)

    def _reply(self, message: Any) -> None:
        if session := self._sessions.get(message.datapath):
            session.answer(message)

    def _error(self, message: Any) -> None:
        if controller := self._node.controller:
            controller.openflow_errors += 1
        if decoding.is_own(message) and (session := self._sessions.get(message.datapath)):
            session.refuse(message)

    def _serve(self, datapath: Any, session: Session) -> None:
        log.info("Switch %s connected from %s port %d", dpid_text(session.dpid), *datapath.address[:2])
        try:
            self._node.connected(session)
        except SwitchError as error:
            log.warning("%s", error)
            self._drop(datapath)

    def _drop(self, datapath: Any) -> None:
        if session := self._sessions.pop(datapath, None):
            session.hang_up()
            self._node.disconnected(session)
