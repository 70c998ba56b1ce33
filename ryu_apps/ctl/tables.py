"""The API's replies as people read them."""

import time
from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

Reply = dict[str, Any]
ENDS = {"enters from": "ingress", "is bound for": "egress"}
MOST_NAMES = 3
"""Of a list of endpoints in a table's cell."""


def say(*things: object) -> None:
    """Names are plain text, never markup, and a pipe gets whole lines."""
    console = Console(markup=False, highlight=False, emoji=False)
    console.width = console.width if console.is_terminal else 10_000
    for thing in things:
        console.print(thing, crop=False)


def chains(reply: list[Reply]) -> None:
    has_notes = any(chain.get("description") for chain in reply)
    _table(
        f"Chain|From|To|VNFs|State|>Priority|>Rate pkt/s|>Measured|>Paths|>Latency|>Loss"
        f"|Bottleneck|>Rules{'|Description' * has_notes}",
        (
            [
                chain["name"],
                _few(chain["ingress"]),
                _few(chain["egress"]),
                " > ".join(chain["vnfs"]) or "none",
                chain["state"] + (", over its rate" if chain["over_rate"] else ""),
                chain["priority"],
                f"{chain['planned_rate']:.0f}",
                None if chain["measured_rate"] is None else f"{chain['measured_rate']:.0f}",
                len(chain["paths"]),
                _milliseconds(chain["latency"]),
                None if chain["loss"] is None else f"{chain['loss']:.2%}",
                chain["bottleneck"],
                _count(chain.get("rules")),
                *([_printable(chain["description"] or "")] if has_notes else []),
            ]
            for chain in reply
        ),
        "There are no chains.",
    )
    say(*(_why(chain) for chain in reply if chain["reason"]))


def chain(reply: Reply) -> None:
    chains([reply])
    matches = reply["match"] if isinstance(reply["match"], list) else [reply["match"]]
    said = (", ".join(f"{key}={value}" for key, value in m.items() if value is not None) for m in matches)
    match = "\n     or ".join(text or "all traffic" for text in said)
    say(f"Matches {match}" + (", and its replies." if reply["symmetric"] else "."))
    for title, names in (("From", reply["ingress"]), ("To", reply["egress"])):
        if isinstance(names, list) and len(names) > MOST_NAMES:
            say(f"{title}: {', '.join(names)}")
    if reply.get("affinity") == "client":
        say("Each client stays on the same instances.")
    paths = (
        [path["id"], path["phase"], _percent(path["share"]), _route(reply, path)]
        for path in reply["paths"] + reply["draining"]
    )
    _table(">Path|Phase|>Share|Route", paths, "It has no path.")


def difference(reply: Reply) -> None:
    lines = [
        f"{part.capitalize()}: {', '.join(reply[part])}"
        for part in ("created", "updated", "deleted", "moved", "evicted")
        if reply[part]
    ]
    for part in ("started", "stopped"):
        if reply[part]:
            lines.append(
                f"{part.capitalize()}: " + ", ".join("{vnf} on {server}".format(**i) for i in reply[part])
            )
    if lines:
        say(*lines)
        _table(
            "|>Servers|>Peak|>Latency",
            ([when.capitalize(), *_figures(reply[when])] for when in ("before", "after")),
        )
    else:
        say("No chain or instance changes.")
    if (rules := reply.get("rules")) and (lines or rules["before"] != rules["after"]):
        counts = "{before:,} before, {after:,} after, of at most {limit:,}".format(**rules)
        say(f"Rules on the fullest switch: {counts}.")


def trace(reply: Reply, chain: Reply | None) -> None:
    if ends := [f"{word} {reply[end]}" for word, end in ENDS.items() if reply.get(end)]:
        say(f"The packet {' and '.join(ends)}.")
    if other := reply.get("other_ingress"):
        say(f"It could come from {other} too; trace that with --ingress {other}.")
    if reply["chain"] is None:
        say(f"No chain matches; the packet is {reply['verdict']}.")
    elif reply["verdict"] == "passed" and reply["paths"] and not reply["vnfs"]:
        say(f"Chain {reply['chain']}, {reply['direction']}, has no VNF; the packet is passed.")
    elif reply["verdict"] != "steered":
        troubles = {"waiting": "is waiting for room", "down": "is down"}
        otherwise = "cannot carry it" if reply.get("reason") else "has no working path"
        trouble = troubles.get(chain["state"] if chain else "", otherwise)
        say(f"Chain {reply['chain']} matches but {trouble}; the packet is {reply['verdict']}.")
    else:
        say(f"Chain {reply['chain']}, {reply['direction']}: {' > '.join(reply['vnfs'])}")
        _table(">Share|Route", ([_percent(path["share"]), _route(reply, path)] for path in reply["paths"]))
    if reply.get("copies"):
        say(f"Copies go to {', '.join(reply['copies'])}, through no VNF.")
    if reply.get("reason") and not (chain and chain["reason"] == reply["reason"]):
        say(f"Reason: {reply['reason']}")
    if chain and chain["reason"]:
        say(_why(chain))


def topology(reply: Reply) -> None:
    switches = (
        [s["name"], s["dpid"], s["layer"], s["node"], s["state"], s["rules"]] for s in reply["switches"]
    )
    _table("Switch|Datapath id|Layer|Plans as|State|>Rules", switches, "No switch has connected.")
    if endpoints := reply.get("endpoints"):
        rows = (
            [e["name"], _end(e), e["state"], e["mac"], e["zone"], ", ".join(e["prefixes"]) or "all others"]
            for e in endpoints
        )
        _table("Endpoint|Port|State|MAC|>Zone|Prefixes", rows)
    servers = (
        [
            server["name"] + (" (appliance)" if server.get("appliance") else ""),
            _end(server),
            server["state"] + (f": {server['reason']}" if server["reason"] else ""),
            ", ".join(_instances(server)),
        ]
        for server in reply["servers"]
    )
    _table("Server|Port|State|Runs", servers, "The site file has no servers.")
    if free := reply.get("free_ports"):
        _table("Free port|MAC|Heard", ([_end(p), p["mac"], ", ".join(p["addresses"]) or None] for p in free))
    links = reply["links"]
    say(f"{sum(link['state'] == 'up' for link in links)} of {len(links)} links are up.")
    say(*(f"{_end(k['a'])} to {_end(k['b'])} is {k['state']}." for k in links if k["state"] != "up"))
    say(*(f"Cabling: {fault}." for fault in reply["faults"]))
    if not reply["ready"]:
        say("The fabric is not ready for chains yet.")


def nodes(reply: list[Reply]) -> None:
    _table(
        "Node|Runs|>Planned pkt/s|>Measured pkt/s|>Planned|>Measured",
        (
            [
                node["name"],
                ", ".join(node["vnfs"]),
                *(_count(node[f"{source}_rate"]) for source in ("planned", "measured")),
                *(_percent(node[f"{source}_utilization"]) for source in ("planned", "measured")),
            ]
            for node in reply
        ),
        "No node has been discovered.",
    )


def plan(reply: Reply) -> None:
    servers, peak, latency = _figures(reply)
    say(
        f"{servers} servers, peak {peak} (no plan on as many is below {_percent(reply['lower_bound'])}), "
        f"mean latency {latency or '-'}; {reply['status']}, by {reply['method']}."
    )
    placed = reply["placement"].items()
    _table(
        "Server|Runs|>Utilization", ([s, ", ".join(v), _percent(reply["utilization"][s])] for s, v in placed)
    )
    say(*(f"{name} is waiting: {reason}" for name, reason in reply["rejected"].items()))


def frontier(reply: list[Reply]) -> None:
    rows = ([*_figures(point), point["status"]] for point in reply)
    _table(">Servers|>Peak|>Latency|Status", rows, "There are no chains to plan for.")
    if reply:
        say("To apply one: stringerctl policy max_servers=N")


def policy(reply: Reply) -> None:
    settings = (
        [key, str(value).lower()] for key, value in reply.items() if key != "change" and value is not None
    )
    _table("Setting|Value", settings)
    if "change" in reply:
        difference(reply["change"])


def events(reply: list[Reply]) -> None:
    rows = (
        [time.strftime("%F %T", time.localtime(e["time"])), e["kind"], e["message"]] for e in reversed(reply)
    )
    _table("Time|Kind|Event", rows, "Nothing has happened yet.")


def health(reply: Reply) -> None:
    if not reply["ready"] and reply["readiness"].get("role") != "standby":
        say("Up, but the fabric has not been discovered yet.")
    readiness(reply["readiness"])


def readiness(reply: Reply) -> None:
    say("Ready." if reply["ready"] else "Not ready for changes.")
    if reply["phase"] != "steady":
        say(f"Phase: {reply['phase']}")
    say(*(f"- {reason}" for reason in reply["reasons"]))


def controllers(reply: Reply) -> None:
    _table(
        "Controller|Role|URL|Version|>Switches",
        (
            [_printable(c["name"]), c["role"], _printable(c["url"]), _printable(c["version"]), c["switches"]]
            for c in reply["controllers"]
        ),
    )
    say(*([] if reply["leader"] else [f"{reply['name']} knows of no leader."]))
    say(*(f"- {_printable(fault)}" for fault in reply["faults"]))


def _printable(text: str) -> str:
    """Free text must not reach a terminal as a control sequence."""
    return "".join(c if c.isprintable() else " " if c.isspace() else repr(c)[1:-1] for c in text)


def _why(chain: Reply) -> str:
    return f"{chain['name']} is {chain['state']}: {chain['reason']}"


def _route(ends: Reply, path: Reply) -> str:
    return " > ".join(filter(None, [_few(ends.get("ingress")), *path["servers"], _few(ends.get("egress"))]))


def _few(names: str | list[str] | None) -> str | None:
    if not isinstance(names, list):
        return names
    if len(names) <= MOST_NAMES:
        return ", ".join(names)
    return f"{', '.join(names[: MOST_NAMES - 1])} and {len(names) - MOST_NAMES + 1:,} more"


def _instances(server: Reply) -> list[str]:
    starting = server.get("starting_vnfs", [])
    return [
        *(vnf for vnf in server["vnfs"] if vnf not in starting),
        *(f"{vnf} (starting)" for vnf in starting),
        *(f"{vnf} (draining)" for vnf in server["draining_vnfs"]),
    ]


def _table(headings: str, rows: Iterable[Sequence[object]], if_empty: str = "") -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    cells = [["-" if cell is None else str(cell) for cell in row] for row in rows]
    for heading, *column in zip(headings.split("|"), *cells, strict=True):
        title = heading.lstrip(">")
        longest = max(map(len, " ".join([title, *column]).split()), default=0)
        table.add_column(title, justify="right" if ">" in heading else "left", min_width=longest)
    for row in cells:
        table.add_row(*row)
    say(table if table.row_count else if_empty)


def _figures(figures: Reply) -> list[object]:
    return [figures["servers_used"], _percent(figures["max_utilization"]), _milliseconds(figures["latency"])]


def _end(end: Reply) -> str:
    return f"{end['switch'] or end['dpid']}:{end['port']}"


def _count(rate: float | None) -> str | None:
    return None if rate is None else f"{rate:,.0f}"


def _percent(ratio: float | None) -> str | None:
    return None if ratio is None else f"{ratio:.1%}"


def _milliseconds(seconds: float | None) -> str | None:
    return None if seconds is None else f"{seconds * 1000:,.2f} ms"
