"""Calls to an etcd cluster. etcd3gw speaks to one member, so this adds the others, time limits and logins."""

import base64
import contextlib
import itertools
import json
import os
import re
import ssl
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import eventlet
import requests
from etcd3gw.client import Etcd3Client
from etcd3gw.exceptions import ConnectionFailedError, ConnectionTimeoutError, Etcd3Exception

from ryu_apps.model.etcd import EtcdSettings
from ryu_apps.model.site_file import beside, files_of
from ryu_apps.runtime.http import never_connected
from ryu_apps.runtime.journal import log
from ryu_apps.store.store import StoreError
from stringer_engine.errors import InputError

Operation = dict[str, Any]
LOGIN_SECONDS = 2.0
"""etcd takes its time over a password."""
ROUND_PAUSE, LONGEST_FIRST_WAIT = 0.1, 2.0
NEEDS_LOGIN = ("invalid auth token", "revision of auth store is old", "user name is empty")
ADVICE = {
    "user name is empty": "set etcd.user and etcd.password_file",
    "authentication failed": "check etcd.user and etcd.password_file",
    "authentication is not enabled": "run etcdctl auth enable, or remove etcd.user",
    "permission denied": "let etcd.user read and write all keys under etcd.prefix",
    "database space exceeded": "compact and defragment it, and then run etcdctl alarm disarm",
    "404 page not found": "its gRPC gateway is off: add enable-grpc-gateway: true to etcd's --config-file",
    "CommonName": "with a user, etcd needs a client certificate that has no common name",
    "certificate verify failed": "check etcd.tls.ca, and the names in etcd's certificate",
    "certificate required": "check etcd.tls.certificate",
    "bad certificate": "check etcd.tls.certificate",
}
FINAL_CODES = (3, 5, 7, 8, 9, 11, 16)
"""With these gRPC codes etcd has judged the request, so another member would refuse it too."""


class EtcdError(StoreError):
    """`answered` means that etcd judged every copy of the request that was sent, so none can act later."""

    def __init__(self, message: str, answered: bool = False, sent: bool = True) -> None:
        super().__init__(message)
        self.answered, self.sent = answered, sent


class Pair(NamedTuple):
    key: str
    """Less the prefix."""
    value: bytes


class Answer(NamedTuple):
    succeeded: bool
    found: list[list[Pair]]
    """For each operation of the branch that was taken."""
    repeated: bool
    """An earlier copy of the request got no answer, and may have taken effect."""

    def value(self, operation: int) -> bytes | None:
        return next((pair.value for pair in self.found[operation]), None)


class Etcd:
    """Keys are given without the site's prefix. Every call may be repeated, so it must bear that."""

    def __init__(self, settings: EtcdSettings, site_file: Path | None) -> None:
        self.prefix = settings.prefix.rstrip("/") + "/"
        self._session = session = requests.Session()
        session.trust_env, session.max_redirects = False, 0  # or a password could go elsewhere
        session.verify, session.cert = _tls_files(settings, site_file)
        self._login = _credentials(settings, site_file)
        self._urls, self._current = settings.urls, 0
        self._clients: dict[tuple[str, float], Etcd3Client] = {}
        self._first_wait = min(settings.lease / 4, LONGEST_FIRST_WAIT)
        self._may_compact = settings.compact
        self._revision = self._compact_to = 0

    def __str__(self) -> str:
        return f"etcd under {self.prefix}"

    def close(self) -> None:
        self._session.close()

    def get(self, key: str, end: str = "") -> Operation:
        """One key, or those from it up to `end`. A key that ends in a slash stands for all below it."""
        return {"request_range": self._span(key, end)}

    def put(self, key: str, value: bytes, lease: int = 0) -> Operation:
        return {"request_put": {**self._span(key), "value": _encoded(value), "lease": lease}}

    def delete(self, key: str, end: str = "") -> Operation:
        return {"request_delete_range": self._span(key, end)}

    def holds(self, key: str, value: bytes | None) -> Operation:
        """A condition. None stands for no such key."""
        if value is None:
            return {**self._span(key), "target": "CREATE", "result": "EQUAL", "create_revision": 0}
        return {**self._span(key), "target": "VALUE", "result": "EQUAL", "value": _encoded(value)}

    def read(self, *ranges: Operation, seconds: float) -> Answer:
        """All at one moment, and with every write that any member has acknowledged."""
        return self.transact((), ranges, seconds=seconds)

    def transact(
        self,
        conditions: Sequence[Operation],
        then: Sequence[Operation],
        otherwise: Sequence[Operation] = (),
        *,
        seconds: float,
    ) -> Answer:
        body = {"compare": conditions, "success": then, "failure": otherwise}
        reply, repeated = self._post("/kv/txn", body, seconds)
        self._revision = int(reply.get("header", {}).get("revision", 0))
        self._compact_to = self._compact_to or self._revision
        ranges = (
            response.get("response_range", {}).get("kvs", ()) for response in reply.get("responses", ())
        )
        return Answer(bool(reply.get("succeeded")), [list(map(self._pair, kvs)) for kvs in ranges], repeated)

    def compact(self) -> None:
        """Discard etcd's history up to the previous call. The rest is left for other clients' watches."""
        revision, self._compact_to = self._compact_to, self._revision
        try:
            if self._may_compact:
                self._post("/kv/compaction", {"revision": revision}, seconds=0)
        except EtcdError as error:
            if "has been compacted" not in str(error):
                log.warning("etcd was not compacted, so it needs --auto-compaction-retention: %s", error)

    def grant_lease(self, life: int, seconds: float) -> tuple[int, int]:
        """Returns the lease and its life, which etcd may have made longer."""
        reply, _ = self._post("/lease/grant", {"TTL": life}, seconds)
        return int(reply["ID"]), int(reply["TTL"])

    def renew_lease(self, lease: int, seconds: float) -> bool:
        """Returns False if the lease has expired."""
        reply, _ = self._post("/lease/keepalive", {"ID": lease}, seconds)
        return int(reply.get("result", {}).get("TTL", 0)) > 0

    def revoke_lease(self, lease: int, seconds: float) -> None:
        self._post("/kv/lease/revoke", {"ID": lease}, seconds)

    def _span(self, key: str, end: str = "") -> dict[str, str]:
        if not end and key.endswith("/"):
            end = key[:-1] + "0"  # the character after the slash
        parts = {"key": key, "range_end": end} if end else {"key": key}
        return {name: _encoded((self.prefix + part).encode()) for name, part in parts.items()}

    def _pair(self, found: dict[str, str]) -> Pair:
        key = base64.b64decode(found["key"]).decode(errors="replace").removeprefix(self.prefix)
        return Pair(key, base64.b64decode(found.get("value", "")))

    def _post(self, route: str, body: Operation, seconds: float) -> tuple[Any, bool]:
        """Returns the reply, and whether an earlier attempt may have taken effect too."""
        causes: dict[str, str] = {}
        sent = False
        for index, wait in self._attempts(seconds):
            url = self._urls[index]
            try:
                reply = self._post_logged_in(route, body, url, wait)
                if "error" in reply:  # A stream's error comes with the status 200.
                    raise Etcd3Exception(json.dumps(reply["error"]))
            except (Etcd3Exception, OSError, ValueError, KeyError) as error:
                cause, is_final = _cause(error)
                if is_final:
                    raise EtcdError(f"etcd at {url} refuses: {cause}", answered=not sent) from error
                causes[url], sent = cause, sent or not never_connected(error.__context__)
                if self._current == index:
                    self._current = (index + 1) % len(self._urls)
            else:
                self._current = index
                return reply, sent
        each = "; ".join(f"{url}: {cause}" for url, cause in sorted(causes.items()))
        raise EtcdError(f"etcd cannot be reached ({each})", sent=sent)

    def _attempts(self, seconds: float) -> Iterator[tuple[int, float]]:
        """Each member in turn, and how long to wait for it. Each round waits twice as long as the last."""
        deadline, first, members = time.monotonic() + seconds, self._current, len(self._urls)
        for rounds in itertools.count():
            for step in range(members):
                yield (first + step) % members, self._first_wait * 2 ** min(rounds, 2)
            if time.monotonic() + ROUND_PAUSE >= deadline:
                return
            eventlet.sleep(ROUND_PAUSE)

    def _post_logged_in(self, route: str, body: Operation, url: str, wait: float) -> Any:
        """A user logs in unasked, which fails if etcd checks no password and so lets anyone write."""
        client = self._client(url, wait)
        try:
            if not self._login or "Authorization" in self._session.headers:
                return client.post(client.get_url(route), json=body)
        except Etcd3Exception as error:
            if not self._login or not any(words in str(error.detail_text) for words in NEEDS_LOGIN):
                raise
        # etcd refuses even a login that comes with a stale token.
        door, anonymous = self._client(url, max(wait, LOGIN_SECONDS)), {"Authorization": None}
        reply = door.post(door.get_url("/auth/authenticate"), json=self._login, headers=anonymous)
        self._session.headers["Authorization"] = reply["token"]
        return client.post(client.get_url(route), json=body)

    def _client(self, url: str, wait: float) -> Etcd3Client:
        if not (client := self._clients.get((url, wait))):
            parts = urlsplit(url)
            client = Etcd3Client(
                str(parts.hostname), int(parts.port or 0), parts.scheme, timeout=wait, api_path="/v3/"
            )
            client.session, self._clients[url, wait] = self._session, client
        return client


def _encoded(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _cause(error: Exception) -> tuple[str, bool]:
    """A few words, and whether any other member would say the same."""
    text, code = str(getattr(error, "detail_text", None) or error), None
    with contextlib.suppress(ValueError, KeyError, TypeError):
        content = json.loads(text)
        text, code = content["message"].removeprefix("etcdserver: "), content.get("code")
    if isinstance(error, ConnectionTimeoutError) or "timed out" in text:
        text = "no answer"
    elif isinstance(error, ConnectionFailedError) and code is None:
        # Eventlet gives an error's symbol in place of its text.
        text = re.sub(r"\[Errno (\d+)\] E[A-Z]+", lambda e: f"[Errno {e[1]}] {os.strerror(int(e[1]))}", text)
        known = re.search(
            r"\[(?:Errno -?\d+|SSL[^\]]*)\] ([^'\"(]+)|(Remote end closed|Connection reset)", text
        )
        text = (known[1] or known[2]).strip().lower() if known else "the connection failed"
    elif not isinstance(error, Etcd3Exception):
        text = str(error) if isinstance(error, OSError) else "it does not answer as etcd does"
    text = " ".join(text.split())[:150]
    advice = next((f": {words}" for sign, words in ADVICE.items() if sign in text), "")
    return text + advice, code in FINAL_CODES


def _tls_files(settings: EtcdSettings, site_file: Path | None) -> tuple[str | bool, tuple[str, str] | None]:
    """Without `ca`, the authorities are those that the machine trusts."""
    files = files_of(((part, name) for part, name in settings.tls or () if name), site_file, "etcd.tls")
    identity = (files["certificate"], files["key"]) if "key" in files else None
    try:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        if "ca" in files:
            context.load_verify_locations(files["ca"])
        if identity:
            context.load_cert_chain(*identity, password="")
    except OSError as error:
        raise InputError.at(
            "etcd.tls", f"needs readable, matching PEM files: {error}", str(site_file)
        ) from error
    return files.get("ca") or ssl.get_default_verify_paths().cafile or True, identity


def _credentials(settings: EtcdSettings, site_file: Path | None) -> dict[str, str] | None:
    if not (settings.user and settings.password_file):
        return None
    path = beside(site_file, settings.password_file)
    try:
        password = path.read_text(encoding="utf-8-sig").strip()
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or "it is not text"
        raise InputError.at("etcd.password_file", f"cannot read {path}: {cause}", str(site_file)) from error
    if not password:
        raise InputError.at("etcd.password_file", f"{path} is empty", str(site_file))
    return {"name": settings.user, "password": password}
