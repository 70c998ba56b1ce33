"""The other controllers' tokens. Only their digests are shared, so etcd holds no secret."""

import contextlib
import hashlib
import json
from collections.abc import Mapping
from pathlib import Path

from ryu_apps.runtime.journal import log

FILE = "etcd-tokens.json"
"""In the state directory, for a start while etcd is away."""


def digest(token: str) -> str:
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


class SharedTokens:
    def __init__(self, directory: Path, name: str, full: str, read_only: str) -> None:
        self._path, self._name = directory / FILE, name
        self.own = f"{digest(full)} {digest(read_only)}".encode()
        self._others: dict[str, str] | None = None
        with contextlib.suppress(OSError, ValueError, AttributeError):
            self._others = {name: str(pair) for name, pair in json.loads(self._path.read_text()).items()}

    def digests(self) -> list[tuple[str, str]]:
        """Of each one's full token and its read-only one."""
        return [pair.partition(" ")[::2] for pair in (self._others or {}).values()]

    def update(self, shared: Mapping[str, bytes]) -> None:
        others = {name: pair.decode(errors="replace") for name, pair in shared.items() if name != self._name}
        if others != self._others:
            self._others, draft = others, self._path.with_suffix(".new")
            try:
                draft.write_text(json.dumps(others))
                draft.replace(self._path)
            except OSError as error:
                log.warning("cannot write %s: %s", self._path, error.strerror)
