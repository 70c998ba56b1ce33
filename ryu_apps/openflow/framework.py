"""The one module that knows whether Ryu or its fork os-ken is running."""

import contextlib
import importlib
import importlib.util
import os
import socket
import sys
from collections.abc import Callable, Collection
from typing import Any

from ryu_apps.model.notation import LOOPBACK

HANDSHAKE_SECONDS = 8
_OWN_XIDS, _XID_COUNTER = 0x53 << 24, (1 << 24) - 1


def _choose() -> str:
    if "ryu.base.app_manager" in sys.modules:
        return "ryu"
    if os.environ.get("STRINGER_FRAMEWORK") != "os-ken" and importlib.util.find_spec("ryu"):
        return "ryu"
    os.environ["OSKEN_HUB_TYPE"] = "eventlet"
    return "os_ken"


_PACKAGE = _choose()
NAME = "Ryu" if _PACKAGE == "ryu" else "os-ken"


def _module(name: str) -> Any:
    return importlib.import_module(f"{_PACKAGE}.{name}")


_app_manager = _module("base.app_manager")
_controller = _module("controller.controller")
App: Any = _app_manager.RyuApp if _PACKAGE == "ryu" else _app_manager.OSKenApp
handler = _module("controller.handler")
events = _module("controller.ofp_event")
ofproto = _module("ofproto.ofproto_v1_3")
parser = _module("ofproto.ofproto_v1_3_parser")
packet, ipv4, udp = (_module(f"lib.packet.{name}") for name in ("packet", "ipv4", "udp"))
arp, ethernet, ipv6, icmpv6 = (
    _module(f"lib.packet.{name}") for name in ("arp", "ethernet", "ipv6", "icmpv6")
)
_exceptions = _module("exception")
# Their parser for this action fails on a meter, and drops the connection. Without it the action stays bytes.
del parser.NXAction._subtypes[parser.NXActionController2._subtype]


def _action_bytes(action: Any, name: str) -> bytes:
    if name != "data":
        raise AttributeError(name)
    return bytes(action.serialize_body())


# ofctl_rest shows an action that it has no words for by its `data`, which the parsed ones lack.
parser.NXAction.__getattr__ = _action_bytes


def on_receipt(events: Any, call: Callable[[Any], None]) -> None:
    """Have each such message handled in its own connection's green thread. `call` must not wait.

    An application's handlers share one queue, for which hundreds of switches starve each other.
    """
    handle = handler.set_ev_handler(events, handler.MAIN_DISPATCHER)(lambda event: call(event.msg))
    for event in events:
        _app_manager.lookup_service_brick("ofp_event").register_handler(event, handle)


class OwnDatapath:
    """A switch's connection, with xids that tell Stringer's requests from other applications'."""

    def __init__(self, datapath: Any) -> None:
        self._datapath = datapath
        self.ofproto, self.ofproto_parser, self.xid = ofproto, parser, _OWN_XIDS

    def set_xid(self, message: Any) -> int:
        self.xid = _OWN_XIDS | (self.xid + 1) & _XID_COUNTER
        message.set_xid(self.xid)
        return self.xid

    def __getattr__(self, name: str) -> Any:
        return getattr(self._datapath, name)


def is_own_xid(xid: int) -> bool:
    return xid & ~_XID_COUNTER == _OWN_XIDS


def withhold(kinds: Collection[Any], is_own: Callable[[Any], bool]) -> None:
    """Keep Stringer's own messages of these kinds from the other applications, which did not ask for them."""
    source = _app_manager.lookup_service_brick("ofp_event")
    publish = source.send_event_to_observers

    def publish_unless_own(event: Any, state: Any = None) -> None:
        if source.observers.get(kind := type(event)) and not (kind in kinds and is_own(event.msg)):
            publish(event, state)

    source.send_event_to_observers = publish_unless_own


def applications() -> list[Any]:
    """The class of each application that has been loaded, and then of each service that they asked for."""
    manager = _app_manager.AppManager.get_instance()
    return [*manager.applications_cls.values(), *manager.contexts_cls.values()]


def speak_only_own_version() -> None:
    _module("ofproto.ofproto_protocol").set_app_supported_versions([ofproto.OFP_VERSION])


def stop_writing_lldp_rule() -> None:
    """With --observe-links the framework would hide Stringer's rules for LLDP, which serve it as well."""
    if switches := _app_manager.lookup_service_brick("switches"):
        switches.install_flow = False


def web_address() -> tuple[str, int] | None:
    """Where other applications' REST routes are, if they have any. Only a flag takes them off loopback."""
    if any(kind.__name__ == "WSGIApplication" for kind in applications()):
        _controller.CONF.set_default("wsapi_host", LOOPBACK)
        return _controller.CONF.wsapi_host, _controller.CONF.wsapi_port
    return None


def move_web_port(port: int) -> bool:
    """False if the user has chosen one."""
    if _controller.CONF.get_location("wsapi_port").location.is_user_controlled:
        return False
    _controller.CONF.set_override("wsapi_port", port)
    return True


def take_over_listening(tls: bool) -> tuple[str, int]:
    """Stop the framework from listening, and return the address that its own flags ask for.

    Its listener shares a busy port without complaint, and under Ryu accepts only one switch over TLS.
    """
    _controller.OpenFlowController.server_loop = lambda *_: None
    flags = _controller.CONF
    flags.set_default("ofp_listen_host", LOOPBACK)
    return flags.ofp_listen_host, (flags.ofp_ssl_listen_port if tls else flags.ofp_tcp_listen_port) or 6653


def serve_switch(connection: Any, peer: Any) -> None:
    """Returns when a switch's connection ends, and raises OSError if it was never a switch's.

    The framework's own function waits for ever for the handshake, and logs a traceback for any fault.
    """
    hub, datapath = _module("lib.hub"), _controller.Datapath(connection, peer)
    datapath.xid = _OWN_XIDS + _XID_COUNTER  # the others count on from where Stringer's end
    unfinished = (handler.HANDSHAKE_DISPATCHER, handler.CONFIG_DISPATCHER)
    fault = "it ended during the OpenFlow handshake"

    def limit_handshake() -> None:
        nonlocal fault
        # Counted in short waits, so that the controller's own busy time is not held against the switch.
        for _ in range(2 * HANDSHAKE_SECONDS):
            hub.sleep(0.5)
            if datapath.state not in unfinished:
                return
        fault = f"no OpenFlow handshake within {HANDSHAKE_SECONDS} s"
        with contextlib.suppress(OSError):
            connection.shutdown(socket.SHUT_RDWR)

    with contextlib.closing(datapath):
        hub.spawn(limit_handshake)
        try:
            datapath.serve()
        except (_exceptions.OFPUnknownVersion, _exceptions.OFPTruncatedMessage) as error:
            raise ConnectionError(f"it does not speak OpenFlow: {error}") from error
        if datapath.state in unfinished:
            raise ConnectionError(fault)


def run(app: str) -> None:
    """Do the work of `ryu-manager`, which os-ken lacks."""
    _app_manager.AppManager.run_apps([app])
