"""Named loops on green threads, and the means for them to take turns."""

import itertools
import time
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeVar

import eventlet
from eventlet.greenthread import GreenThread
from eventlet.semaphore import Semaphore

from ryu_apps.runtime.errors import NotReady, Refused
from ryu_apps.runtime.journal import log

Item = TypeVar("Item")
SLICE_SECONDS = 0.002


class Loop(NamedTuple):
    name: str
    step: Callable[[], None]
    pause: float = 0.0
    """The seconds between steps. A step that waits for work by itself needs none."""
    is_due: Callable[[], object] = lambda: True


class Loops:
    """They run only between `start` and `stop`, so that a controller that loses the lead can halt them."""

    def __init__(self, *loops: Loop) -> None:
        self._loops = {loop.name: loop for loop in loops}
        self._threads: dict[str, GreenThread] = {}
        self.started = False

    def start(self) -> None:
        self.started = True
        for loop in list(self._loops.values()):
            self.add(loop)

    def stop(self) -> None:
        self.started = False
        while self._threads:
            self._threads.popitem()[1].kill()

    def add(self, loop: Loop) -> None:
        self._loops[loop.name] = loop
        if self.started and loop.name not in self._threads:
            self._threads[loop.name] = eventlet.spawn(_repeat, loop)

    def remove(self, name: str) -> None:
        """A loop may remove itself, as the last thing that it does."""
        self._loops.pop(name, None)
        if (thread := self._threads.pop(name, None)) is not None:
            thread.kill()


def _repeat(loop: Loop) -> None:
    while True:
        pause = loop.pause
        try:
            if loop.is_due():
                loop.step()
        except NotReady:
            pause += 0.05
        except Refused as error:
            log.warning("%s: %s", loop.name, error)
            pause += 0.5
        except Exception:
            log.exception("unexpected error in the loop %r; it carries on", loop.name)
            pause += 1
        eventlet.sleep(pause)


class Signal:
    """Tells one waiter that there is news. Any number of calls before it looks count as one."""

    def __init__(self) -> None:
        self._news = Semaphore(0)

    def set(self) -> None:
        if self._news.locked():
            self._news.release()

    def wait(self, seconds: float) -> bool:
        return bool(self._news.acquire(timeout=seconds))


def paced(items: Iterable[Item], pause: Callable[[], object] = eventlet.sleep) -> Iterator[Item]:
    """The items, with a pause now and then, so that long work on them holds up no other green thread."""
    due = time.monotonic() + SLICE_SECONDS
    for item in items:
        yield item
        if time.monotonic() >= due:
            pause()
            due = time.monotonic() + SLICE_SECONDS


def in_parts(items: Iterable[Item], size: int) -> Iterator[list[Item]]:
    """Each part is taken only when the one before it has been dealt with."""
    rest = iter(items)
    while part := list(itertools.islice(rest, size)):
        yield part
