"""The two listening sockets, with or without TLS."""

import socket
import ssl
from collections.abc import Callable
from pathlib import Path
from typing import Any

import eventlet
import eventlet.wsgi

from ryu_apps.config.site_file import ApiTls, OpenFlowTls, beside
from ryu_apps.runtime.journal import log
from stringer_engine.reading import InputError

STALL_SECONDS = 10
HTTP_CLIENTS = 512


def listen(address: tuple[str, int], field: str) -> socket.socket:
    family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
    try:
        listener: socket.socket = eventlet.listen(address, family, backlog=1024, reuse_port=False)
    except OSError as error:
        advice = (
            f"cannot listen on {address[0]}:{address[1]} ({error.strerror}): free that port, or set another"
        )
        raise InputError.at(field, advice) from error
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
