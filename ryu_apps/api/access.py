"""Who may call the API.

A token travels only in the Authorization header, never in a cookie, and no reply allows another origin.
A browser therefore gives another page no way to act in the operator's name.
"""

import hmac
import os
import secrets
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from werkzeug.datastructures import WWWAuthenticate
from werkzeug.exceptions import Forbidden, Unauthorized
from werkzeug.wrappers import Request

from ryu_apps.cluster.tokens import digest
from stringer_engine.errors import InputError


@dataclass(frozen=True)
class Tokens:
    full: str
    read_only: str
    others: Callable[[], list[tuple[str, str]]] = list
    """The digests of each other controller's two."""

    def check(self, request: Request, writes: bool) -> None:
        origin = request.headers.get("Origin")
        if origin is not None and origin.partition("://")[2] != request.headers.get("Host"):
            raise Forbidden("a request from another origin is refused")
        scheme, _, given = request.headers.get("Authorization", "").partition(" ")
        shown = digest(given.strip().encode("latin-1").decode(errors="replace")).encode()
        known = [(digest(self.full), digest(self.read_only)), *self.others()]
        full, read_only = (
            scheme.lower() == "bearer" and any(hmac.compare_digest(shown, token.encode()) for token in tokens)
            for tokens in zip(*known, strict=True)
        )
        if not full and not read_only:
            challenge = WWWAuthenticate("bearer")
            raise Unauthorized(
                "send the header Authorization: Bearer TOKEN, with a valid token", None, challenge
            )
        if writes and not full:
            raise Forbidden("this token is read-only")


def load_tokens(directory: Path) -> Tokens:
    """Each from the environment, else from its file, else made now. Child processes inherit neither."""
    return Tokens(
        os.environ.pop("STRINGER_TOKEN", "").strip() or _kept_in(directory / "token"),
        os.environ.pop("STRINGER_READ_TOKEN", "").strip() or _kept_in(directory / "read-token"),
    )


def _kept_in(path: Path) -> str:
    try:
        if not (token := path.read_text(encoding="utf-8-sig").strip() if path.exists() else ""):
            token = secrets.token_hex(24)
            # A client that is waiting for the file must never find it empty.
            with tempfile.NamedTemporaryFile("w", dir=path.parent, delete=False) as draft:
                draft.write(token + "\n")
            Path(draft.name).replace(path)
        path.chmod(0o600)
    except (OSError, UnicodeError) as error:
        raise InputError.at("", f"cannot keep a token in this file: {error}", str(path)) from error
    return token
