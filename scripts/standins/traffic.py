"""The imagined traffic that keeps the counters moving."""

import time

PACKETS_A_SECOND, PACKET_BYTES = 0.5, 500


class Traffic:
    def __init__(self) -> None:
        self._earlier = 0.0
        self._since: float | None = time.monotonic()

    def packets(self, now: float) -> float:
        """How many a counter would have, had it been there from the start."""
        return self._earlier + (0 if self._since is None else (now - self._since) * PACKETS_A_SECOND)

    def set_flowing(self, flowing: bool) -> None:
        now = time.monotonic()
        self._earlier, self._since = self.packets(now), now if flowing else None
