"""Makes each controller's tokens work on all. Only digests are shared, so etcd holds no secret."""

import contextlib
import hashlib
import json
from collections.abc import Mapping
from pathlib import Path

from ryu_apps.runtime.journal import log

CACHE, HISTORY = "etcd-tokens.json", "own-tokens.json"
"""The state directory keeps the others' digests for a start while etcd is away, and all of its own ever."""


def digest(token: str) -> str:
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


class SharedTokens:
    """Each controller has an entry under its name: the digests of its full token and its read-only one."""

    def __init__(self, directory: Path, name: str, full: str, read_only: str) -> None:
        self._cache, self._name = directory / CACHE, name
        own = [digest(full), digest(read_only)]
        self.own_entry = " ".join(own)
        self._entries = _read(self._cache)
        history = _read(directory / HISTORY) | dict.fromkeys(own, name)
        _write(directory / HISTORY, history)
        self._replaced = history.keys() - own

    def digests(self) -> list[tuple[str, str]]:
        others = (entry for name, entry in self._entries.items() if name != self._name)
        return [self.without_replaced(entry).partition(" ")[::2] for entry in others]

    def update(self, entries: Mapping[str, str]) -> None:
        if entries != self._entries:
            self._entries = dict(entries)
            _write(self._cache, entries)

    def without_replaced(self, entry: str) -> str:
        """A controller's name changes with its port or host name, so any entry may have its old tokens."""
        return " ".join("replaced" if part in self._replaced else part for part in entry.split(" "))


def _read(path: Path) -> dict[str, str]:
    with contextlib.suppress(OSError, ValueError, AttributeError):
        return {key: str(value) for key, value in json.loads(path.read_text()).items()}
    return {}


def _write(path: Path, content: Mapping[str, str]) -> None:
    try:
        (draft := path.with_suffix(".new")).write_text(json.dumps(content))
        draft.replace(path)
    except OSError as error:
        log.warning("cannot write %s: %s", path, error.strerror)
