"""The two listening sockets, with or without TLS. No peer of either can keep the others out."""

import contextlib
import errno
import io
import itertools
import socket
import ssl
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import eventlet
import eventlet.wsgi
from eventlet.green import socket as green_socket
from eventlet.semaphore import Semaphore

from ryu_apps.model.site_file import ApiTls, files_of
from ryu_apps.runtime.journal import log
from ryu_apps.runtime.loops import paced
from stringer_engine.errors import InputError

Handler = Callable[[Any, Any], None]
STALL_SECONDS = 10
TLS_HANDSHAKE_SECONDS = 8
MOST_WAITING = 512
"""On each port, the connections that may be waiting for their peer to send or to read."""
HTTP_READ_BYTES = 2048
"""At most this much of a client's requests is answered before other green threads get a turn."""
OPENFLOW_HANDSHAKE_BYTES = 56
"""A hello, a features reply and an empty list of ports. A peer that has sent less is not yet a switch."""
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
    context, files = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), files_of(tls, site_file, field)
    try:
        context.load_cert_chain(files["certificate"], files["key"], password="")
        if "ca" in files:
            context.load_verify_locations(files["ca"])
            context.verify_mode = ssl.CERT_REQUIRED
    except OSError as error:
        raise InputError.at(field, f"needs readable, matching PEM files: {error}", str(site_file)) from error
    return context


class _Connection:
    """A peer's socket, which may be dropped while it waits for the peer, but never while it is served."""

    _ended = False

    def __init__(self, connection: socket.socket, address: str, waiting: dict["_Connection", str]) -> None:
        self._socket, self._address, self._waiting = connection, address, waiting

    def __getattr__(self, name: str) -> Any:
        return getattr(self._socket, name)

    @contextlib.contextmanager
    def waiting(self) -> Iterator[None]:
        """If too many wait, the address that has the most loses the one that has waited longest."""
        if self._ended:
            raise ConnectionResetError(errno.ECONNRESET, "it was dropped to make room")
        self._waiting[self] = self._address
        if len(self._waiting) > MOST_WAITING:
            ((busiest, _),) = Counter(self._waiting.values()).most_common(1)
            oldest = next(other for other, address in self._waiting.items() if address == busiest)
            del self._waiting[oldest]
            oldest._ended = True
            oldest.close()
        try:
            yield
        finally:
            self._waiting.pop(self, None)

    def shutdown(self, _how: int = socket.SHUT_RDWR) -> None:
        """This goes underneath TLS, whose own `shutdown` would make a waiting read raise ValueError."""
        with contextlib.suppress(OSError):
            socket.SocketType.shutdown(getattr(self._socket, "fd", self._socket), socket.SHUT_RDWR)

    # The descriptor stays open for now, since other green threads may still be waiting on it.
    close = shutdown


class _SwitchConnection(_Connection):
    _received = 0

    def recv(self, size: int) -> bytes:
        """It may give more than `size`. The framework takes that, and asks for each header and body apart."""
        with self.waiting() if self._received < OPENFLOW_HANDSHAKE_BYTES else contextlib.nullcontext():
            try:
                data = self._socket.recv(max(size, 4096))
            except ssl.SSLError as error:
                # The framework would take any TLS error for a timeout, and read again.
                raise ConnectionAbortedError from error
        self._received += len(data)
        return data


class _HttpConnection(_Connection):
    _turn = Semaphore()

    def makefile(self, mode: str, _buffering: int) -> io.BufferedIOBase:
        raw = socket.SocketIO(self, mode)  # type: ignore[arg-type]
        return _ShortLines(raw, HTTP_READ_BYTES) if mode == "rb" else io.BufferedWriter(raw)

    def recv_into(self, buffer: memoryview) -> int:
        with self.waiting():
            count = self._socket.recv_into(buffer)
            # A read that finds data does not yield. Clients that always have more to send take turns.
            with self._turn if count == len(buffer) else contextlib.nullcontext():
                eventlet.sleep()
        return count

    def send(self, data: bytes) -> int:
        with self.waiting():
            return self._socket.send(data)


class _ShortLines(io.BufferedReader):
    def readline(self, size: int | None = HTTP_READ_BYTES) -> bytes:
        """eventlet would read the size of a chunk into memory, however long its line."""
        return super().readline(size)


def serve_http(listener: socket.socket, context: ssl.SSLContext | None, app: Any) -> None:
    # Without this key, Flask takes a chunked body for an empty one.
    environ = {"wsgi.input_terminated": True, "wsgi.url_scheme": "https" if context else "http"}
    server = eventlet.wsgi.Server(
        listener, listener.getsockname(), app, log, environ, log_output=False, debug=False
    )
    server.socket_timeout = STALL_SECONDS

    def handle(connection: Any, peer: Any) -> None:
        connection.settimeout(STALL_SECONDS)
        server.process_request([peer, connection, eventlet.wsgi.STATE_IDLE])

    _serve(listener, context, "HTTP", _HttpConnection, handle)


def serve_openflow(listener: socket.socket, context: ssl.SSLContext | None, handle: Handler) -> None:
    _serve(listener, context, "OpenFlow", _SwitchConnection, handle)


def _serve(
    listener: socket.socket,
    context: ssl.SSLContext | None,
    protocol: str,
    kind: type[_Connection],
    handle: Handler,
) -> None:
    waiting: dict[_Connection, str] = {}

    def greet(accepted: socket.socket, peer: Any) -> None:
        try:
            if context:
                accepted = context.wrap_socket(accepted, server_side=True, do_handshake_on_connect=False)
            connection = kind(accepted, peer[0], waiting)
            if context:
                late = TimeoutError(f"no TLS handshake within {TLS_HANDSHAKE_SECONDS} s")
                with connection.waiting(), eventlet.Timeout(TLS_HANDSHAKE_SECONDS, late):
                    connection.do_handshake()
            handle(connection, peer)
        except OSError as error:
            log.warning("dropped the %s connection from %s: %s", protocol, peer[0], error)
        finally:
            accepted.close()

    for _ in paced(itertools.count()):
        try:
            eventlet.spawn_n(greet, *listener.accept())
        except OSError as error:
            log.warning("cannot accept an %s connection: %s", protocol, error)
            eventlet.sleep(0.1)
