"""The site file's `etcd`: where several controllers keep their state and elect their leader."""

from __future__ import annotations

import ipaddress
import re
from typing import Annotated
from urllib.parse import urlsplit

from pydantic import BeforeValidator, Field, model_validator

from ryu_apps.model.attachments import Word, as_list
from ryu_apps.model.notation import DURATION
from stringer_engine.inputs.schema import WHOLE, StrictModel

CLIENT_PORT = 2379


def checked_url(text: str, example: str) -> str:
    """Without the slash at its end."""
    try:
        parts = urlsplit(text := text.strip().rstrip("/"))
        is_url = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_url = False
    if "@" in text:
        raise ValueError("must hold no user or password")
    if not is_url or not re.fullmatch(r"\w+://[\w.:\[\]-]+", text, re.ASCII):
        raise ValueError(f"{text[:80]!r} is not a URL such as {example}")
    return parts.geturl()


def is_loopback(url: str) -> bool:
    host = urlsplit(url).hostname or ""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


class EtcdTls(StrictModel):
    ca: Word | None = None
    certificate: Word | None = None
    key: Word | None = None

    @model_validator(mode="after")
    def _both_or_neither(self) -> EtcdTls:
        if bool(self.certificate) != bool(self.key):
            raise ValueError("give both certificate and key, or neither")
        return self


class EtcdSettings(StrictModel):
    endpoints: Annotated[tuple[Word, ...], BeforeValidator(as_list), Field(min_length=1, max_length=16)]
    tls: EtcdTls | None = None
    user: Word | None = None
    password_file: Word | None = None
    allow_unauthenticated: bool = False
    compact: bool = True
    prefix: Word = "/stringer/"
    lease: Annotated[int, Field(ge=2, le=60), WHOLE, DURATION] = 2
    name: Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_.:-]{0,99}$")] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> EtcdSettings:
        if bool(self.user) != bool(self.password_file):
            raise ValueError("give both user and password_file, or neither")
        if plain := next((url for url in self.urls if url.startswith("http:") and self.tls), None):
            raise ValueError(f"{plain} means no TLS, but tls is set: write https, or remove tls")
        is_guarded = self.user or (self.tls and self.tls.certificate)
        if not (is_guarded or self.allow_unauthenticated or all(map(is_loopback, self.urls))):
            raise ValueError(
                "is not on loopback, and whoever can write to it can make an API token: give user and "
                "password_file, or tls.certificate and tls.key, or write allow_unauthenticated: true"
            )
        return self

    @property
    def urls(self) -> list[str]:
        """Each has its scheme and its port."""
        scheme = "https" if self.tls else "http"
        given = (text if "://" in text else f"{scheme}://{text}" for text in self.endpoints)
        urls = (checked_url(text, f"{scheme}://192.0.2.10:{CLIENT_PORT}") for text in given)
        return list(dict.fromkeys(url if urlsplit(url).port else f"{url}:{CLIENT_PORT}" for url in urls))
