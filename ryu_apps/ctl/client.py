"""Calls to the controller's API, with every failure as one readable error."""

import contextlib
import re
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote

import requests

from ryu_apps.runtime.http import never_connected

DEFAULT_URL = "http://127.0.0.1:8080"
CONNECT_SECONDS, REPLY_SECONDS = 5, 3700  # the frontier takes up to the policy's time limit
EXIT_STATUS = {404: 2, 413: 2, 422: 2, 409: 3}


class Failure(Exception):
    def __init__(self, message: str, exit_status: int = 1) -> None:
        super().__init__(message)
        self.exit_status = exit_status


class NotServed(Failure):
    """Nothing has changed, and another controller may do better."""


@dataclass(frozen=True)
class Client:
    """Of one controller."""

    url: str
    token: str
    ca: str | None
    patience: float = REPLY_SECONDS

    def check_url(self) -> None:
        try:
            with requests.Session() as session:
                session.get_adapter(requests.Request("GET", self.url).prepare().url or "")
        except ValueError:
            raise self._malformed() from None

    def call(self, method: str, route: str, body: object = None, **query: object) -> Any:
        reply = self.send(method, route, body, **query)
        try:
            return reply.json() if reply.content else None
        except ValueError:
            raise self._stranger() from None

    def readiness(self) -> dict[str, Any]:
        """Here a 503 is an answer, unless it is a proxy's."""
        reply = self._request("GET", "/readyz")
        with contextlib.suppress(ValueError):
            if isinstance(content := reply.json(), dict) and {"ready", "phase", "reasons"} <= content.keys():
                return content
        raise self._stranger() if reply.status_code < 300 else Failure(str(self._refusal(reply)))

    def send(self, method: str, route: str, body: object = None, **query: object) -> requests.Response:
        reply = self._request(method, route, body, **query)
        if reply.status_code >= 300:
            raise self._refusal(reply)
        return reply

    def _request(self, method: str, route: str, body: object = None, **query: object) -> requests.Response:
        if not self.token.isascii() or not self.token.isprintable():
            raise Failure("STRINGER_TOKEN holds characters that no token has", 2)
        with requests.Session() as session:
            session.trust_env = False  # or the token could go to a proxy, and .netrc would replace it
            try:
                return session.request(
                    method,
                    self.url.rstrip("/") + route,
                    params={key: str(value) for key, value in query.items() if value not in (None, False)},
                    json=body,
                    headers={"Authorization": f"Bearer {self.token}".strip()},
                    timeout=(min(CONNECT_SECONDS, self.patience), self.patience),
                    verify=self.ca or True,
                    allow_redirects=False,
                )
            except requests.exceptions.SSLError as error:
                if re.search("WRONG_VERSION_NUMBER|RECORD_LAYER_FAILURE|record layer failure", str(error)):
                    raise Failure(f"{self.url} does not use TLS: write http in STRINGER_URL") from None
                raise Failure(
                    f"cannot verify {self.url} over TLS: give its certificate or authority in STRINGER_CA"
                ) from None
            except ValueError:
                raise self._malformed() from None
            except OSError as error:
                if method == "GET" or never_connected(error):
                    raise NotServed(f"no controller answers at {self.url}: check STRINGER_URL") from None
                raise Failure(
                    f"{self.url} fell silent, so it is not known whether the change was made. "
                    "Look before you ask again"
                ) from None

    def _malformed(self) -> Failure:
        return Failure(f"{self.url!r} is not a URL such as {DEFAULT_URL}", 2)

    def _stranger(self) -> Failure:
        return Failure(f"{self.url} does not answer as Stringer does: check STRINGER_URL")

    def _refusal(self, reply: requests.Response) -> Failure:
        if reply.status_code == 401:
            advice = "set STRINGER_TOKEN to the file `token` in the controller's state directory"
            return Failure(f"{self.url} does not know this token: {advice}" if self.token else advice)
        try:
            kind = NotServed if "leader" in (problem := reply.json()) else Failure
            return kind(problem["detail"], EXIT_STATUS.get(reply.status_code, 1))
        except (ValueError, KeyError, TypeError):
            return Failure(f"{self.url} answered {reply.status_code} {reply.reason}: check STRINGER_URL")


def named(collection: str, name: str) -> str:
    """The route of one chain or server."""
    if not name.strip(".") or "/" in name:
        raise Failure(f"{name!r} is not a valid name", 2)
    return f"/v1/{collection}/{quote(name, safe='', errors='replace')}"
