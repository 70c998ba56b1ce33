"""Random chains, written out as a planner might lay them out. It shares no code with the reader."""

import csv
import io
import itertools
import random
import re
from dataclasses import dataclass, field

from tests.engine import books
from tests.engine.books import Page, Shown
from tests.engine.sheets import VNFS

TITLES = {
    "name": ["name", "Name", "Chain name", "SFC Name", "Flow"],
    "vnfs": ["vnfs", "VNFs", "Service chain", "Functions", "VNF sequence"],
    "rate": ["rate", "Rate", "Bandwidth", "Throughput", "Peak rate", "BW"],
    "priority": ["priority", "Prio"],
    "latency": ["max_latency", "Max latency", "Latency budget", "Max. delay"],
    "protocols": ["protocol", "Proto", "IP protocol"],
    "sources": ["source_ip_prefix", "Source", "Src IP", "Source network", "Source IP address"],
    "ports": ["Destination port", "Dst port", "Port(s)", "dport", "Port range"],
    "description": ["description", "Description"],
}
NAMES = ["web", "voice 2", "café", "Total", "name", "a,b", "x;y", 'the "core"', "no", "17", "rate", "dns"]
PORT_NAMES = {(22, 22): "ssh", (80, 80): "HTTP", (443, 443): "https"}
NOTES = ["ask ops", "CHG-1042", "moved from 10.9.0.0/16, see wiki", "2026-01-02", "nat", "443"]
KILOBITS = {"kbit/s": 1, "Mbit/s": 1000, "Mbps": 1000, "Gbit/s": 10**6, "pps": 8, "kpps": 8000}


@dataclass(frozen=True)
class Meant:
    name: str
    vnfs: tuple
    rate: int
    """In kbit/s."""
    priority: int
    latency: int | None
    """In milliseconds."""
    protocols: tuple
    sources: tuple
    ports: tuple
    description: str | None

    @property
    def traffic(self):
        ports = [f":{low}" if low == high else f":{low}-{high}" for low, high in self.ports]
        return sorted(
            f"{protocol} {source}>*{port}"
            for protocol, source, port in itertools.product(
                self.protocols or "*", self.sources or "*", ports or [""]
            )
        )


@dataclass
class Layout:
    seed: int
    is_doubtful: bool = False
    """Whether it has something for which a refusal is fair."""
    rows: list = field(default_factory=list)
    merged: list = field(default_factory=list)
    aside_rows: list = field(default_factory=list)
    note_titles: set = field(default_factory=set)

    def __post_init__(self):
        self.draw = draw = random.Random(self.seed)
        self.kind = draw.choice(["csv"] * 5 + ["xlsx", "xls", "ods"])
        self.delimiter = draw.choice(",,;\t")
        self.mark = draw.choice(".,")
        self.margin = draw.choice([0, 0, 1, 2])
        self.chains = [self._chain(name) for name in draw.sample(NAMES, draw.randint(1, 6))]
        if self._maybe(0.4):
            self._aside(["Service chains, second quarter"])
        cut = draw.choice([0, draw.randrange(len(self.chains))])
        for block in filter(None, (self.chains[:cut], self.chains[cut:])):
            self._block(block)
        if self._maybe(0.3):
            self._aside(["Prepared by:", "the network team"])

    def file(self):
        if self.kind != "csv":
            pages = [Page(self.rows, merged=self.merged)]
            if self._maybe(0.3):
                pages.insert(self.draw.randrange(2), Page([["Name", "Rate"], ["nat", 1800]], "VNFs"))
            return getattr(books, self.kind)(*pages)
        text = io.StringIO()
        quoting = self.draw.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
        csv.writer(text, delimiter=self.delimiter, quoting=quoting).writerows(self.rows)
        return text.getvalue().encode(self.draw.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))

    def _maybe(self, chance):
        return self.draw.random() < chance

    def _doubtful(self, chance):
        self.is_doubtful |= (happens := self._maybe(chance))
        return happens

    def _chain(self, name):
        draw = self.draw
        protocols = draw.choice([(), ("tcp",), ("tcp",), ("udp",), ("tcp", "udp"), ("icmp",)])
        ports = [(22, 22), (53, 53), (80, 80), (443, 443), (123, 123), (8000, 8100), (1024, 65535)]
        return Meant(
            name,
            tuple(draw.choices(VNFS, k=draw.randint(1, 3))),
            draw.choice([8, 80, 1000, 1200, 2500, 12_000, 1_500_000]),
            draw.choice([0, 0, 1, 5]),
            draw.choice([None, None, 8, 20]),
            protocols,
            tuple(draw.choice([[], ["10.1.0.0/16"], ["10.1.0.0/16"], ["10.3.0.0/24", "10.4.0.0/24"]])),
            tuple(draw.sample(ports, draw.randint(0, 3))) if protocols and protocols != ("icmp",) else (),
            draw.choice([None, "for the shop", 'says "hi" , twice', "two\nlines"]),
        )

    def _add(self, cells):
        self.rows.append([None] * self.margin + cells)

    def _aside(self, cells):
        self._add(cells)
        self.aside_rows.append(len(self.rows) - 1)

    def _block(self, chains):
        draw = self.draw
        keys = [key for key in TITLES if key == "protocols" or any(getattr(chain, key) for chain in chains)]
        columns = [column for key in draw.sample(keys, len(keys)) for column in self._columns(key, chains)]
        for title in draw.sample(["Remarks", "Owner", "Ticket", "Date"], draw.randint(0, 2)):
            columns.insert(
                draw.randint(0, len(columns)), ("note", title, [draw.choice(NOTES) for _ in chains])
            )
            self.note_titles.add(title)
        self._add(
            [
                self._mistyped(title) if key != "note" and self._doubtful(0.02) else title
                for key, title, _ in columns
            ]
        )
        for position in range(len(chains)):
            cells = [cells[position] for _, _, cells in columns]
            for at, (key, _, own) in enumerate(columns):
                is_as_above = position and own[position] is not None and own[position] == own[position - 1]
                if is_as_above and self.kind != "csv" and key != "note" and self._maybe(0.7):
                    cells[at] = self._merge(len(self.rows), self.margin + at)
            self._add(cells)
        if self._maybe(0.3):
            self._aside([{"name": "Total", "rate": 999}.get(key) for key, _, _ in columns])
        self.rows += [[]] * draw.randint(0, 2)

    def _merge(self, row, column):
        above = next((m for m in self.merged if (m[1], m[2]) == (row - 1, column)), None)
        if above:
            self.merged.remove(above)
        self.merged.append((above[0] if above else row - 1, row, column, column))

    def _mistyped(self, title):
        """One letter of its longest word is lost, doubled or swapped with the next."""
        word = max(re.findall(r"[\w.]+", re.split(r"[(\[]| [kMG]?(bit|bps|pps)", title)[0]), key=len)
        at = self.draw.randrange(1, max(len(word) - 1, 2))
        slips = [
            word[:at] + word[at + 1 :],
            word[:at] + word[at - 1 :],
            word[:at] + word[at : at + 2][::-1] + word[at + 2 :],
        ]
        return title.replace(word, self.draw.choice(slips), 1)

    def _columns(self, key, chains):
        draw = self.draw
        title, values = draw.choice(TITLES[key]), [getattr(chain, key) for chain in chains]
        if key == "vnfs":
            case = draw.choice([str, str.upper, str.title])
            if self._maybe(0.3):
                word, steps = draw.choice(["VNF ", "Step ", "nf"]), itertools.zip_longest(*values)
                return [(key, f"{word}{n}", [v and case(v) for v in step]) for n, step in enumerate(steps, 1)]
            cells = [draw.choice([" > ", "->", ", ", " ", " + "]).join(map(case, vnfs)) for vnfs in values]
        elif key in ("rate", "latency"):
            unit = draw.choice(list(KILOBITS)) if key == "rate" else "ms"
            is_in_title = self._maybe(0.5)
            title = (
                draw.choice(["{} ({})", "{} [{}]", "{} {}", "{} in {}"]).format(title, unit)
                if is_in_title
                else title
            )
            cells = [
                value and self._quantity(value / KILOBITS.get(unit, 1), "" if is_in_title else unit)
                for value in values
            ]
        elif key == "ports":
            cells = [self._list([self._port(*ports) for ports in value]) for value in values]
            if all(len(value) <= 1 for value in values) and self._maybe(0.4):
                ends = [[value[0][end] if value else None for value in values] for end in (0, 1)]
                return [(key, "destination_port_range_min", ends[0]), (key, "Dst port range max", ends[1])]
        elif key in ("protocols", "sources"):
            case = draw.choice([str, str.upper])
            cells = [
                self._list([case(item) for item in value], ["/"] * (key == "protocols")) for value in values
            ]
        else:
            cells = [value or draw.choice([None, value]) for value in values]
        return [(key, title, cells)]

    def _quantity(self, number, unit):
        text = f"{number:.6f}".rstrip("0").rstrip(".").replace(".", self.mark)
        if self.kind != "csv" and self._maybe(0.7):
            return Shown(number, f'General" {unit}"', f"{text} {unit}") if unit else number
        if number >= 1000 and number == int(number) and self._doubtful(0.2):
            text = f"{int(number):,}".replace(
                ",", "." if self.mark == "," and self.delimiter == ";" and self.kind == "csv" else ","
            )
        return f"{text} {unit}".strip()

    def _port(self, low, high):
        if low != high:
            return self.draw.choice(["{}-{}", "{}:{}", "{} - {}"]).format(low, high)
        return self.draw.choice([str(low), PORT_NAMES.get((low, high), str(low))])

    def _list(self, items, separators=()):
        if not items:
            return self.draw.choice([None, "any", "*", "ANY"])
        separator = self.draw.choice([",", ", ", "; ", " ", "\n", *separators])
        # `8443 https` may be two ports, or one port and a remark.
        self.is_doubtful |= separator == " " and len({item[0].isalpha() for item in items}) > 1
        return separator.join(items)
