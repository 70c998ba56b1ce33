"""How green threads wait for each other, and whose change goes next."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator

import eventlet
from eventlet.event import Event
from eventlet.semaphore import Semaphore

from ryu_apps.runtime.errors import NotReady

TICK_SECONDS = 0.1
"""Conditions are also looked at this often, since nobody calls `notify` when a timer runs out."""


class Scheduler:
    """Requests take turns in the order of their arrival, and so do repairs.

    A repair never waits for a request: it runs beside the one that has its turn. That request calls
    `give_way` between its steps, and no other begins while a repair is waiting or running.
    """

    def __init__(self) -> None:
        self.refusal: NotReady | None = NotReady("the controller has been stopped")
        """While the controller is stopped, every wait raises this."""
        self.notifications = 0
        self.requests: list[object] = []
        self.repairs: list[object] = []
        """The green threads that have the turn or wait for it."""
        self._request_turn, self._repair_turn, self._news = Semaphore(), Semaphore(), Event()

    @property
    def changes(self) -> int:
        return len(self.requests) + len(self.repairs)

    @contextlib.contextmanager
    def turn(self, is_repair: bool = False) -> Iterator[None]:
        queue, lock = (self.repairs, self._repair_turn) if is_repair else (self.requests, self._request_turn)
        queue.append(thread := eventlet.getcurrent())
        try:
            with lock:
                self.give_way()
                yield
        finally:
            queue.remove(thread)
            self.notify()

    def give_way(self) -> None:
        """Wait until no repair is waiting or running, unless the caller is one."""
        if self.refusal:
            raise self.refusal
        self.wait_until(lambda: not self.repairs or eventlet.getcurrent() in self.repairs)

    def notify(self) -> None:
        """Whoever changes something calls this, so that those who wait look at their conditions again."""
        self.notifications += 1
        news, self._news = self._news, Event()
        news.send()

    def wait_until(self, condition: Callable[[], object], seconds: float = math.inf) -> bool:
        """False if the time ran out first."""
        deadline = time.monotonic() + seconds
        while not condition():
            if self.refusal:
                raise self.refusal
            if (left := deadline - time.monotonic()) <= 0:
                return False
            self._news.wait(min(left, TICK_SECONDS))
        return True
