"""A controller's reply about a chain, which can be read back as its request."""

from collections.abc import Mapping
from typing import Any

REPORTED = (
    *("state", "reason", "paths", "draining", "latency", "loss", "bottleneck"),
    *("planned_rate", "measured_rate", "over_rate", "rules", "implied"),
)
"""What a reply adds to a request."""


def is_reply(record: object) -> bool:
    return isinstance(record, dict) and "state" in record and "paths" in record


def as_request(record: Any) -> Any:
    """A reply without what it reports. Anything else is left as it is."""
    if not is_reply(record):
        return record
    return {key: value for key, value in without_implied(record).items() if key not in REPORTED}


def without_implied(reply: Mapping[str, Any]) -> dict[str, Any]:
    """A reply names the endpoints that its request left out. Sent back, that must not shut out later ones."""
    implied = reply["implied"] if isinstance(reply.get("implied"), dict) else {}
    return {key: value for key, value in reply.items() if key not in implied or implied[key] != value}
