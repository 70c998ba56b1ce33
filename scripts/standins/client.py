"""Calls to the controller's API, over connections that are kept alive."""

import json
import threading
import time
from http.client import HTTPConnection
from typing import Any

from topologies.lab.errors import Refusal as Refusal

KEEP_SECONDS = 5
"""The controller drops a client that is silent for twice as long."""
PATIENCE = 900


class Client:
    """Any thread may call."""

    def __init__(self, port: int, token: str) -> None:
        self._port = port
        self._headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
        self._idle: list[tuple[HTTPConnection, float]] = []
        self._lock = threading.Lock()

    def call(self, method: str, route: str, body: object = None) -> Any:
        connection = self._connection()
        try:
            encoded = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
            connection.request(method, route, encoded, self._headers)
            response = connection.getresponse()
            data = response.read()
        except BaseException:
            connection.close()
            raise
        with self._lock:
            self._idle.append((connection, time.monotonic()))
        reply = (
            json.loads(data) if data and "json" in response.getheader("Content-Type", "") else data.decode()
        )
        if response.status >= 400:
            raise Refusal(f"{method} {route}", response.status, str(reply))
        return reply

    def hang_up(self) -> None:
        with self._lock:
            while self._idle:
                self._idle.pop()[0].close()

    def _connection(self) -> HTTPConnection:
        with self._lock:
            while self._idle:
                connection, since = self._idle.pop()
                if time.monotonic() - since < KEEP_SECONDS:
                    return connection
                connection.close()
        return HTTPConnection("127.0.0.1", self._port, timeout=PATIENCE)
