"""The most costly bodies that are within the API's size limit, sent to a controller that may take 2 GB."""

import json
import resource
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from standins.client import Refusal
from standins.network import StandinNetwork, standin_network

from controller_benchmark.processes import status

CAP_BYTES = 2 * 10**9
FULL = 8 * 2**20 - 1000
CHAINS, PREVIEW = "POST /v1/chains", "PUT /v1/chains?dry_run=true"


class Shape(NamedTuple):
    title: str
    status: int
    body: Callable[[], object]
    """Bytes are sent as they are, and anything else as JSON."""
    route: str = CHAINS
    at_once: int = 1

    def encoded(self) -> bytes:
        body = self.body()
        if isinstance(body, bytes):
            return body
        return json.dumps(body, separators=(",", ":"), ensure_ascii=False).encode()


def chain(number: int = 0, **fields: object) -> dict[str, Any]:
    return {"name": f"c{number}", "vnfs": ["ids"], "rate": 0.01, "match": ports(number, number)} | fields


def ports(low: int, high: int) -> dict[str, Any]:
    return {"protocol": "udp", "destination_port_range_min": low, "destination_port_range_max": high}


def repeated(item: bytes, count: int = 0) -> bytes:
    """A list of this many, or of as many as fit."""
    return b"[%s]" % b",".join([item] * (count or FULL // (len(item) + 1)))


def with_field(field: str, value: bytes) -> bytes:
    return json.dumps(chain() | {field: "?"}).encode().replace(b'"?"', value)


def keys(count: int) -> dict[str, None]:
    return dict.fromkeys(f"k{number}" for number in range(count))


def with_last(chains: list[dict[str, Any]], **fields: object) -> list[dict[str, Any]]:
    return [*chains[:-1], chains[-1] | fields]


def plain_chains() -> list[dict[str, Any]]:
    return [chain(number) for number in range(10_000)]


def chains_with_prefixes() -> list[dict[str, Any]]:
    """IPv6 prefixes that all differ are the slowest classifiers to check."""

    def match(n: int) -> dict[str, Any]:
        return ports(n, n) | {"source_ip_prefix": f"fd00:1::{n:x}", "destination_ip_prefix": f"fd00:2::{n:x}"}

    return [chain(n, match=match(n)) for n in range(10_000)]


def chains_with_pairs() -> list[dict[str, Any]]:
    return [chain(n, match=[ports(n, n), ports(n + 10_000, n + 10_000)]) for n in range(10_000)]


def chains_with_lists(count: int) -> list[dict[str, Any]]:
    return [chain(n, match=[ports(p, p) for p in range(250 * n, 250 * n + 250)]) for n in range(count)]


def similar_names() -> list[dict[str, Any]]:
    """Each chain is to keep apart from one whose name is nearly that of all the others."""
    return [chain(n, name=f"{n:064b}", apart_from=[f"{n + 2**40:064b}"]) for n in range(10_000)]


SHAPES = (
    Shape("Chains whose `match` is 256 zeros", 422, lambda: [chain(n, match=[0] * 256) for n in range(9000)]),
    Shape("The same, under 1,000,000 values", 422, lambda: [chain(n, match=[0] * 256) for n in range(3700)]),
    Shape("4 million zeros", 422, lambda: repeated(b"0")),
    Shape("2.8 million empty lists", 422, lambda: repeated(b"[]")),
    Shape("A `match` of 999,000 zeros", 422, lambda: with_field("match", repeated(b"0", 999_000))),
    Shape("A `match` of 499,000 empty objects", 422, lambda: with_field("match", repeated(b"{}", 499_000))),
    Shape(
        "`vnfs` of 990,000 nested lists",
        422,
        lambda: with_field("vnfs", repeated(b"[" * 29 + b"]" * 29, 33_000)),
    ),
    Shape("A `rate` of 999,000 decimals", 422, lambda: with_field("rate", repeated(b"1.10", 999_000))),
    Shape("A number of 8 million digits", 422, lambda: with_field("rate", b"9" * FULL)),
    Shape("499,000 unknown keys", 422, lambda: chain() | keys(499_000)),
    Shape("The same, for the policy", 422, lambda: keys(499_000), "PUT /v1/policy"),
    Shape("The same, for a server", 422, lambda: keys(499_000), "PUT /v1/servers/s0-0-0"),
    Shape(
        "256 classifiers of unknown keys", 422, lambda: chain(match=[keys(1900)] * 256), "PUT /v1/chains/c0"
    ),
    Shape("4,096 paths of unknown keys", 422, lambda: chain(fixed_paths=[keys(120)] * 4096)),
    Shape("A name of 4 million accents", 422, lambda: chain(name="a" + "\u0301\u0316" * (FULL // 4))),
    Shape("`vnfs` as 8 MiB of text", 422, lambda: chain(vnfs="ab " * (FULL // 3))),
    Shape(
        "A protocol of 8 MiB, with an emoji",
        422,
        lambda: chain(match={"protocol": "\U0001f600" + "x" * FULL}),
    ),
    Shape("8 MiB that is not UTF-8", 422, lambda: b"\xe4\xe4\xe4\xe4 " * (FULL // 5)),
    Shape(
        "855,000 names, the last of them faulty",
        422,
        lambda: with_last([chain(n, ingress=["inside"] * 950) for n in range(900)], ingress="-"),
    ),
    Shape("10,000 chains with a misspelt name each", 422, similar_names),
    Shape("10,000 chains, the last with no rate", 422, lambda: with_last(plain_chains(), rate=None)),
    Shape("10,000 chains, the last with an unknown VNF", 422, lambda: with_last(plain_chains(), vnfs=["x"])),
    Shape(
        "10,000 chains with IPv6 prefixes, the last with no rate",
        422,
        lambda: with_last(chains_with_prefixes(), rate=None),
    ),
    Shape("The same, but with an unknown VNF", 422, lambda: with_last(chains_with_prefixes(), vnfs=["x"])),
    Shape(
        "The same, but with an unknown endpoint", 422, lambda: with_last(chains_with_prefixes(), egress="x")
    ),
    Shape(
        "The same, but with a prefix that cannot send",
        422,
        lambda: with_last(chains_with_prefixes(), match={"source_ip_prefix": "ff02::1"}),
    ),
    Shape(
        "16 at once of those with no rate",
        422,
        lambda: with_last(chains_with_prefixes(), rate=None),
        at_once=16,
    ),
    Shape(
        "20,000 classifiers, the last with an unknown endpoint",
        422,
        lambda: with_last(chains_with_pairs(), egress="x"),
    ),
    Shape("62,500 valid classifiers", 422, lambda: chains_with_lists(250)),
    Shape("10,000 nested port ranges", 409, lambda: [chain(n, match=ports(0, n)) for n in range(10_000)]),
    Shape("20,000 valid classifiers in 80 chains, as a dry run", 200, lambda: chains_with_lists(80), PREVIEW),
    Shape("10,000 valid chains with IPv6 prefixes, as a dry run", 200, chains_with_prefixes, PREVIEW),
    Shape("20,000 valid classifiers in 80 chains", 201, lambda: chains_with_lists(80)),
)


def measure() -> Iterator[dict[str, object]]:
    with standin_network(k=4, site={"policy": {"optimize": False}}) as net:
        resource.prlimit(net.pid, resource.RLIMIT_AS, (CAP_BYTES, CAP_BYTES))
        for shape in SHAPES:
            yield _measure(net, shape)


def _measure(net: StandinNetwork, shape: Shape) -> dict[str, object]:
    body, (method, route) = shape.encoded(), shape.route.split()

    def send() -> tuple[str, float]:
        began = time.monotonic()
        try:
            net.call(method, route, body)
        except Refusal as refusal:
            return str(refusal.status), time.monotonic() - began
        return "served", time.monotonic() - began

    Path(f"/proc/{net.pid}/clear_refs").write_text("5")  # This sets the peak back to the present size.
    before, longest_wait = status(net.pid, "VmRSS"), 0.0
    with ThreadPoolExecutor(shape.at_once) as pool:
        sent = [pool.submit(send) for _ in range(shape.at_once)]
        # The garbage that a body leaves is collected soon after the reply, and that counts too.
        last = time.monotonic()
        while (began := time.monotonic()) < last + 0.5:
            net.get("/healthz")
            longest_wait = max(longest_wait, time.monotonic() - began)
            last = last if all(future.done() for future in sent) else time.monotonic()
            time.sleep(0.02)
    statuses, seconds = zip(*(future.result() for future in sent), strict=True)
    peak = status(net.pid, "VmHWM")
    return {
        "Body": shape.title,
        "Size": f"{len(body) / 2**20:.1f} MiB",
        "Status": ", ".join(sorted(set(statuses))),
        "Time": f"{max(seconds):.2f} s",
        "Memory growth": f"{max(peak - before, 0) / 1000:.0f} MB",
        "Peak": f"{peak / 1000:.0f} MB",
        "Longest wait of `/healthz`": f"{longest_wait * 1000:.0f} ms",
    }
