"""A controller's reply about a chain, which can be read back as its request."""

from collections.abc import Mapping
from typing import Any

REPORTED = (
    *("state", "reason", "paths", "draining", "latency", "loss", "bottleneck"),
    *("planned_rate", "measured_rate", "over_rate", "rules", "implied"),
)
"""What a reply adds to a request."""


def without_implied(reply: Mapping[str, Any]) -> dict[str, Any]:
    """A reply names the endpoints that its request left out. Sent back, that must not shut out later ones."""
    implied = reply.get("implied")
    echoes = list(implied.items()) if isinstance(implied, dict) else []
    return {key: value for key, value in reply.items() if (key, value) not in echoes}
