"""Waiting for the controller to be ready, or to have finished."""

import time

from standins.client import Refusal
from standins.network import StandinNetwork

PATIENCE, REST_PATIENCE = 600, 180
QUIET_SECONDS = 1.0
REST_SECONDS = 3.0
"""Longer than the controller waits after a change before it begins to solve."""


def seconds_to_start(net: StandinNetwork) -> float:
    def is_ready() -> bool:
        try:
            net.get("/readyz")
        except Refusal as refusal:
            if refusal.status != 503:
                raise
            return False
        return True

    began = time.monotonic()
    net.start_controller(wait=False)
    net.wait_for(is_ready, "the controller to be ready", PATIENCE)
    return time.monotonic() - began


def until_quiet(net: StandinNetwork, since: float) -> None:
    """Until no flow-mod has come for a while, counted from `since` at the earliest."""

    def is_quiet() -> bool:
        remaining = max(since, net.switches.writes().last_flow_mod) + QUIET_SECONDS - time.monotonic()
        time.sleep(max(remaining, 0))
        return remaining <= 0

    net.wait_for(is_quiet, "the flow-mods to end", PATIENCE)


def until_at_rest(net: StandinNetwork) -> None:
    """Until it neither solves nor writes."""
    busy = time.monotonic()

    def is_at_rest() -> bool:
        nonlocal busy
        time.sleep(0.2)
        busy = time.monotonic() if net.get("/healthz")["solving"] else busy
        return time.monotonic() - max(busy, net.switches.writes().last_flow_mod) > REST_SECONDS

    net.wait_for(is_at_rest, "the controller to stop solving and writing", REST_PATIENCE)
