"""Recent events, for the log and for the operator."""

import copy
import logging
import time
from collections import Counter, deque
from collections.abc import Callable
from typing import Literal, NamedTuple

Kind = Literal["plan", "chain", "fabric", "failure", "load", "role"]

log = logging.getLogger("stringer")


class Event(NamedTuple):
    time: float
    kind: Kind
    message: str


class Journal:
    def __init__(self) -> None:
        self.events: deque[Event] = deque(maxlen=500)
        self.counts: Counter[str] = Counter()
        """How often each thing has happened, by the name of its metric."""
        self._is_over: Callable[[], object] = bool

    def until(self, is_over: Callable[[], object]) -> "Journal":
        """The same events, for a writer whose late ones would mislead."""
        journal = copy.copy(self)
        journal._is_over = is_over
        journal.counts = Counter()
        return journal

    def note(self, kind: Kind, message: str) -> None:
        if self._is_over():
            return
        # A driver's output may be part of the message, and must not be able to forge a line of the log.
        message = "".join(c if c.isprintable() else " " for c in message[:1000])
        self.events.append(Event(time.time(), kind, message))
        log.log(logging.WARNING if kind == "failure" else logging.INFO, "%s", message)

    def note_once(self, message: str) -> None:
        """For a failure that recurs, which must not push the other events out."""
        if all(event.message != message for event in self.events):
            self.note("failure", message)


def listed(names: list[str]) -> str:
    """Up to a few names, as a sentence would give them."""
    return ", ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")
