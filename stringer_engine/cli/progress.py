"""Progress on standard error, for work that takes more than a moment."""

from __future__ import annotations

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import click

from stringer_engine.search.task import Progress

_TICK_SECONDS = 1.0
_TICKS_BETWEEN_REPEATS = 5


@contextmanager
def reporting(first: str) -> Iterator[Progress]:
    """Shows the latest message once a second if it is new, and now and then if it is not."""
    began, latest, finished = time.monotonic(), first, threading.Event()

    def note(message: str) -> None:
        nonlocal latest
        latest = message

    def tick() -> None:
        shown, silent = "", 0
        while not finished.wait(_TICK_SECONDS):
            silent += 1
            if latest != shown or silent == _TICKS_BETWEEN_REPEATS:
                shown, silent = latest, 0
                click.echo(f"[{time.monotonic() - began:3.0f} s] {shown}", err=True)

    ticker = threading.Thread(target=tick, daemon=True)
    ticker.start()
    try:
        yield note
    finally:
        finished.set()
        ticker.join()
