"""The two listening sockets, with or without TLS."""

import contextlib
import errno
import socket
import ssl
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import eventlet
import eventlet.wsgi
from eventlet.green import socket as green_socket

from ryu_apps.model.site_file import ApiTls, OpenFlowTls, beside
from ryu_apps.runtime.journal import log
from stringer_engine.reading import InputError

STALL_SECONDS = 10
TLS_HANDSHAKE_SECONDS = 8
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
            log.warning(
                "%s: this machine does not have the address %s yet; serving once it does", field, host
            )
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


class _LastingListener:
    """eventlet's server stops for good if `accept` fails, as it does for a TLS client that has reset."""

    def __init__(self, listener: socket.socket) -> None:
        self._listener = listener

    def __getattr__(self, name: str) -> Any:
        return getattr(self._listener, name)

    def accept(self) -> tuple[socket.socket, Any]:
        while True:
            try:
                return self._listener.accept()
            except OSError as error:
                log.info("cannot accept an HTTP connection: %s", error)
                eventlet.sleep(0 if error.errno in (errno.ENOTCONN, errno.ECONNRESET) else 0.1)


def serve_http(listener: socket.socket, context: ssl.SSLContext | None, app: Any) -> None:
    """Each client has a green thread of its own, and loses it if it stalls."""
    if context:
        listener = context.wrap_socket(listener, server_side=True)
    eventlet.wsgi.server(
        _LastingListener(listener),
        app,
        protocol=_Http,
        log=log,
        log_output=False,
        debug=False,
        max_size=HTTP_CLIENTS,
        socket_timeout=STALL_SECONDS,
    )


class _TlsConnection:
    """A TLS socket that ends as a plain one does, which is all that the framework can cope with.

    `shutdown` takes TLS off a socket, so a read that is waiting raises ValueError and later calls go in
    clear. And the framework takes every TLS error for a timeout, and reads again.
    """

    def __init__(self, secured: ssl.SSLSocket) -> None:
        self._socket, self._ended = secured, False
        self.setsockopt, self.settimeout = secured.setsockopt, secured.settimeout

    def recv(self, size: int) -> bytes:
        with self._failing_plainly():
            return self._socket.recv(size)

    def sendall(self, data: bytes) -> None:
        with self._failing_plainly():
            self._socket.sendall(data)

    def shutdown(self, _how: int) -> None:
        self.close()

    def close(self) -> None:
        """The descriptor stays open, since other green threads may still be waiting on it."""
        self._ended = True
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    @contextlib.contextmanager
    def _failing_plainly(self) -> Iterator[None]:
        if self._ended:
            raise ConnectionAbortedError
        try:
            yield
        except (ssl.SSLError, ValueError) as error:
            raise ConnectionAbortedError from error


def serve_openflow(
    listener: socket.socket, context: ssl.SSLContext | None, handle: Callable[[Any, Any], None]
) -> None:
    def greet(connection: socket.socket, peer: Any) -> None:
        try:
            with connection:
                if context is None:
                    handle(connection, peer)
                    return
                with context.wrap_socket(
                    connection, server_side=True, do_handshake_on_connect=False
                ) as secured:
                    late = TimeoutError(f"no TLS handshake within {TLS_HANDSHAKE_SECONDS} s")
                    with eventlet.Timeout(TLS_HANDSHAKE_SECONDS, late):
                        secured.do_handshake()
                    handle(_TlsConnection(secured), peer)
        except OSError as error:
            log.warning("dropped the OpenFlow connection from %s: %s", peer[0], error)

    while True:
        try:
            eventlet.spawn_n(greet, *listener.accept())
        except OSError as error:
            log.warning("cannot accept a switch: %s", error)
            eventlet.sleep(0.1)
