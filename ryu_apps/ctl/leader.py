"""Finding the leader among the controllers that STRINGER_URL lists."""

import contextlib
import queue
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import requests

from ryu_apps.ctl.client import Client, Failure, NotServed

ASK_SECONDS, PAUSE_SECONDS = 3.0, 0.05
ELECTION_SECONDS = 10.0
"""For how long it waits for a leader, while some controller answers."""


@dataclass(frozen=True)
class Controllers(Client):
    """Its `url` may list several, with commas. A request goes to the leader, and to no address but these."""

    @property
    def each(self) -> list[Client]:
        urls = dict.fromkeys(self.url.replace(",", " ").split() or [self.url])
        clients = [Client(url, self.token, self.ca) for url in urls]
        for client in clients:  # or a slip would show only once that address was needed
            client.check_url()
        return clients

    def nearest(self) -> Client:
        """The leader if there is one now, for what every controller can answer."""
        return self.each[0] if len(self.each) == 1 else self._best()

    def readiness(self) -> dict[str, Any]:
        return self.nearest().readiness()

    def send(self, method: str, route: str, body: object = None, **query: object) -> requests.Response:
        if len(self.each) == 1:
            return self.each[0].send(method, route, body, **query)
        deadline = time.monotonic() + ELECTION_SECONDS
        while True:
            client = self._best()
            try:
                return client.send(method, route, body, **query)
            except NotServed:
                if time.monotonic() > deadline:
                    raise
            time.sleep(PAUSE_SECONDS)

    def reload(self) -> None:
        """The leader first. If it refuses, no other is asked."""
        (first := self.nearest()).call("POST", "/v1/reload")
        done, failures = [first.url], []
        for other in (other for other in self.each if other != first):
            try:
                replace(other, patience=ASK_SECONDS).call("GET", "/healthz")
                other.call("POST", "/v1/reload")
                done.append(other.url)
            except NotServed:
                failures.append(Failure(f"{other.url} does not answer"))
            except Failure as failure:
                failures.append(Failure(f"{other.url}: {failure}", failure.exit_status))
        if failures:
            rest = "; ".join(map(str, failures))
            raise Failure(f"{' and '.join(done)} reloaded, but {rest}", failures[0].exit_status)

    def roster(self) -> dict[str, Any]:
        """Only the list of addresses can show a controller that is on another store."""
        roster: dict[str, Any] = self.nearest().call("GET", "/v1/controllers")
        for client, answer in self._answers() if len(self.each) > 1 and roster["leader"] else ():
            if not isinstance(answer, Failure) and answer.get("leader") != roster["leader"]:
                why = "; ".join(answer.get("reasons", ())) or "it leads by itself"
                roster["faults"].append(f"{client.url} does not follow this leader: {why}")
        return roster

    def _best(self) -> Client:
        """The one that says that it leads, else one that knows who does. It waits for no other."""
        standbys, failures = [], []
        for client, answer in self._answers():
            if isinstance(answer, Failure):
                failures.append(answer)
            elif answer.get("role", "leader") == "leader":
                return client
            else:
                standbys.append((client, answer))
        if standbys:
            return max(standbys, key=lambda standby: bool(standby[1].get("leader")))[0]
        silence = Failure(f"no controller answers at {self.url}: check STRINGER_URL")
        raise next((failure for failure in failures if not isinstance(failure, NotServed)), silence)

    def _answers(self) -> Iterator[tuple[Client, dict[str, Any] | Failure]]:
        """Each one's readiness, the quickest first. A frozen controller must not hold up the exit."""
        answers: queue.SimpleQueue[tuple[Client, dict[str, Any] | Failure]] = queue.SimpleQueue()

        def ask(client: Client) -> None:
            try:
                answers.put((client, replace(client, patience=ASK_SECONDS).readiness()))
            except Failure as failure:
                answers.put((client, failure))

        for client in self.each:
            threading.Thread(target=ask, args=(client,), daemon=True).start()
        with contextlib.suppress(queue.Empty):
            for _ in self.each:
                yield answers.get(timeout=2 * ASK_SECONDS)
