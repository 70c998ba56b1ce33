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
"""Conditions are also looked at this often, since no news comes when a timer runs out."""


class News:
    """Whoever changes something calls `notify`. Whoever waits says for what, and is woken to look."""

    def __init__(self) -> None:
        self.count = 0
        self.refusal: NotReady | None = None
        """While the controller is stopped, every wait raises this."""
        self._event = Event()

    def notify(self) -> None:
        self.count += 1
        event, self._event = self._event, Event()
        event.send()

    def wait_until(self, condition: Callable[[], object], seconds: float = math.inf) -> bool:
        """False if the time ran out first."""
        deadline = time.monotonic() + seconds
        while not condition():
            if self.refusal:
                raise self.refusal
            if (left := deadline - time.monotonic()) <= 0:
                return False
            self._event.wait(min(left, TICK_SECONDS))
        return True


class Scheduler:
    """Requests take turns in the order of their arrival, and so do repairs.

    A repair never waits for a request: it runs beside the one that has its turn. That request calls
    `give_way` between its steps, and no other begins while a repair is waiting or running.
    """

    def __init__(self, news: News) -> None:
        self._news = news
        self._locks = {False: Semaphore(), True: Semaphore()}
        self._threads: dict[bool, list[object]] = {False: [], True: []}
        """Those that have the turn or wait for it, by whether they repair."""

    @property
    def is_idle(self) -> bool:
        return not any(self._threads.values())

    @property
    def holds_others_up(self) -> bool:
        """Whether another change is waiting for the caller's turn to end."""
        requests, repairs = self._threads[False], self._threads[True]
        return len(requests) + len(repairs) > 1 if eventlet.getcurrent() in repairs else len(requests) > 1

    @contextlib.contextmanager
    def turn(self, is_repair: bool = False) -> Iterator[None]:
        self._threads[is_repair].append(thread := eventlet.getcurrent())
        try:
            with self._locks[is_repair]:
                self.give_way()
                yield
        finally:
            self._threads[is_repair].remove(thread)
            self._news.notify()

    def give_way(self) -> None:
        """Wait until no repair is waiting or running, unless the caller is one."""
        if self._news.refusal:
            raise self._news.refusal
        if eventlet.getcurrent() not in self._threads[True]:
            self._news.wait_until(lambda: not self._threads[True])
