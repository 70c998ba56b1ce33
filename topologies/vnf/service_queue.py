"""The `queue` VNF: one server with exponential service times and a finite buffer, as a real process."""

import argparse
import random
import select
import socket
import time
from collections import deque

from topologies.timestamps import receive, stamp_arrivals

EVERY_PROTOCOL = 0x0003


def serve(link: socket.socket, rate: float, buffer: int) -> None:
    """Return each frame to the link once it has been served. A frame that finds `buffer` others is lost."""
    waiting: deque[tuple[float, bytes]] = deque()
    while True:
        if waiting and waiting[0][0] <= time.monotonic():
            link.send(waiting.popleft()[1])
        elif select.select([link], [], [], max(waiting[0][0] - time.monotonic(), 0) if waiting else None)[0]:
            frame, stamp, _, _ = receive(link)
            # The kernel stamps by the wall clock, which may be set back.
            arrival = time.monotonic() - max(time.time() - stamp, 0)
            if len(waiting) < buffer:
                # Service follows on from the schedule, so waking late does not lower the rate.
                begins = max(arrival, waiting[-1][0]) if waiting else arrival
                waiting.append((begins + random.expovariate(rate), frame))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rate", type=float, required=True, help="packets per second")
    parser.add_argument("--buffer", type=int, required=True, help="packets, the one in service included")
    given = parser.parse_args()
    link = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
    link.bind(("vnf0", EVERY_PROTOCOL))
    stamp_arrivals(link)
    serve(link, given.rate, given.buffer)


if __name__ == "__main__":
    main()
