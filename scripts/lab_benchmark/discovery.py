"""How soon a controller that knows nothing has found every link, and whether any then flaps."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from topologies.lab.errors import LabError
from topologies.lab.held import HeldLab, held_lab

RUNS, WATCH_SECONDS = 3, 60


def measure() -> Iterator[dict[str, object]]:
    for k in (4, 8):
        with held_lab(f"--k={k}", "--shuffle=1") as lab:
            slowest = max(_discover_afresh(lab) for _ in range(RUNS))
            time.sleep(WATCH_SECONDS)
            yield {
                "Fat-tree": f"k={k}",
                "Switches": len(lab.get("topology")["switches"]),
                "Links": len(lab.description["links"]),
                f"All found, slowest of {RUNS}": f"{slowest:.2f} s",
                f"Flaps in {WATCH_SECONDS} s": sum(event["kind"] == "failure" for event in lab.get("events")),
            }


def _discover_afresh(lab: HeldLab) -> float:
    """From the last poll that lacked a switch to the first whose links equal the wiring."""
    names = [switch["name"] for switch in lab.get("topology")["switches"]]
    wiring = sorted(map(sorted, lab.description["links"]))
    lab.controller("kill")
    for path in (lab.directory / "state").glob("state.sqlite*"):
        path.unlink()
    for name in names:
        lab.ofctl("del-flows", name)
    with ThreadPoolExecutor() as pool:
        incomplete = time.monotonic()
        starting = pool.submit(lab.controller, "start")
        while time.monotonic() < incomplete + 60:
            time.sleep(0.05)
            asked = time.monotonic()
            try:
                topology = lab.get("topology")
            except OSError:
                incomplete = asked
                continue
            up = [link for link in topology["links"] if link["state"] == "up"]
            if (
                sorted(sorted([link[end]["dpid"], link[end]["port"]] for end in "ab") for link in up)
                == wiring
            ):
                seconds = time.monotonic() - incomplete
                starting.result()
                return seconds
            if sum(switch["state"] == "up" for switch in topology["switches"]) < len(names):
                incomplete = asked
    raise LabError("the discovered links never equalled the wiring")
