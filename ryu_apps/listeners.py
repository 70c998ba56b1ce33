"""The two listening sockets, with or without TLS."""

import errno
import socket
import ssl
from collections.abc import Callable
from pathlib import Path
from typing import Any

import eventlet
import eventlet.wsgi
from eventlet.green import socket as green_socket

from ryu_apps.control.journal import log
from ryu_apps.site_file import ApiTls, OpenFlowTls, beside
from stringer_engine.inputs.errors import InputError

STALL_SECONDS = 10
HTTP_CLIENTS = 512
IP_FREEBIND = 15
"""Linux's number, which Python does not name. It holds for IPv6 sockets too."""
ADVICE: dict[int | None, str] = {
    errno.EADDRINUSE: "free that port, or set another",
    errno.EACCES: "set a port above 1023, or give the controller CAP_NET_BIND_SERVICE",
    errno.EAFNOSUPPORT: "turn IPv6 on, or set an IPv4 address",
}


def listen(address: tuple[str, int], field: str) -> socket.socket:
    """An address that the machine does not have yet is served from the moment that it appears."""
    host, port = address
    try:
        listener: socket.socket = green_socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            listener.bind(address)
        except OSError as error:
            if error.errno != errno.EADDRNOTAVAIL:
                raise
            listener.setsockopt(socket.IPPROTO_IP, IP_FREEBIND, 1)
            listener.bind(address)
            log.warning("%s: this machine does not have the address %s yet; serving once it does", field, host)
        listener.listen(1024)
    except OSError as error:
        advice = ADVICE.get(error.errno, "set an address of this machine")
        raise InputError.at(field, f"cannot listen on {host}:{port} ({error.strerror}): {advice}") from error
    return listener


def tls_context(tls: ApiTls | None, site_file: Path | None, field: str) -> ssl.SSLContext | None:
    """A switch must also show a certificate, signed by the site's authority."""
    if tls is None:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    for part, name in tls:
        if not beside(site_file, name).is_file():
            raise InputError.at(
                f"{field}.{part}", f"there is no file {beside(site_file, name)}", str(site_file)
            )
    try:
        context.load_cert_chain(beside(site_file, tls.certificate), beside(site_file, tls.key), password="")
        if isinstance(tls, OpenFlowTls):
            context.load_verify_locations(beside(site_file, tls.ca))
            context.verify_mode = ssl.CERT_REQUIRED
    except OSError as error:
        raise InputError.at(field, f"needs readable, matching PEM files: {error}", str(site_file)) from error
    return context


class _Http(eventlet.wsgi.HttpProtocol):  # type: ignore[misc]
    def handle(self) -> None:
        try:
            super().handle()
        except OSError as error:
            log.info("dropped the HTTP connection from %s: %s", self.client_address[0], error)


def serve_http(listener: socket.socket, context: ssl.SSLContext | None, app: Any) -> None:
    """Each client has a green thread of its own, and loses it if it stalls."""
    if context:
        listener = context.wrap_socket(listener, server_side=True)
    eventlet.wsgi.server(
        listener,
        app,
        protocol=_Http,
        log=log,
        log_output=False,
        debug=False,
        max_size=HTTP_CLIENTS,
        socket_timeout=STALL_SECONDS,
    )


def serve_openflow(
    listener: socket.socket, context: ssl.SSLContext | None, handle: Callable[[socket.socket, Any], None]
) -> None:
    def greet(connection: socket.socket, peer: Any) -> None:
        with connection:
            try:
                connection.settimeout(STALL_SECONDS)
                with eventlet.Timeout(STALL_SECONDS, TimeoutError):
                    secured = context.wrap_socket(connection, server_side=True) if context else connection
                with secured:
                    handle(secured, peer)
            except OSError as error:
                log.warning("dropped the OpenFlow connection from %s: %s", peer[0], error)

    while True:
        try:
            eventlet.spawn_n(greet, *listener.accept())
        except OSError as error:
            log.warning("cannot accept a switch: %s", error)
            eventlet.sleep(0.1)
