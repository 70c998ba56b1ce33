"""Classifiers as OpenFlow matches. Those that several classifiers have in common are given once."""

import itertools
from collections.abc import Iterable, Iterator

from ryu_apps.chains.classifier import ADDRESS_BITS, ANY_PORT, ANY_PROTOCOL, PORT_PROTOCOLS, Classifier
from ryu_apps.steering.rules import ETHERTYPE, Match, masked_blocks
from ryu_apps.steering.tables import CLIENT_PORT, DIRECTION, FORWARD, PROTOCOL, SERVER_PORT
from ryu_apps.steering.tracking import FRAGMENT, WHOLE

Block = tuple[int, int]
Fields = tuple[tuple[str, int | Block], ...]


def classifier_rules(classifiers: Iterable[Classifier], direction: int) -> int:
    """How many rules they take, counted without making them."""
    return sum(map(len, _server_ports(classifiers, direction).values()))


def header_matches(classifiers: Iterable[Classifier], direction: int) -> Iterator[Match]:
    for fields, blocks in _server_ports(classifiers, direction).items():
        for block in blocks:
            yield {**dict(fields), SERVER_PORT: block} if block[1] else dict(fields)


def _server_ports(classifiers: Iterable[Classifier], direction: int) -> dict[Fields, set[Block]]:
    """For each value of all the other fields, the blocks of the server's port, of which a rule takes one."""
    found: dict[Fields, set[Block]] = {}
    client, server = ("src", "dst") if direction == FORWARD else ("dst", "src")
    for classifier in classifiers:
        version, server_ports = classifier.version[0], masked_blocks(*classifier.destination_port, 16)
        for form, client_port in _forms(classifier, direction, client):
            choices = (
                _choices(f"ipv{version}_{client}", classifier.source, ADDRESS_BITS[version]),
                _choices(f"ipv{version}_{server}", classifier.destination, ADDRESS_BITS[version]),
                _choices(client_port, classifier.source_port, 16),
            )
            for source, destination, port in itertools.product(*choices):
                found.setdefault(form + source + destination + port, set()).update(server_ports)
    return found


def _choices(field: str, values: tuple[int, int], bits: int) -> list[Fields]:
    if values == (0, (1 << bits) - 1):
        return [()]
    return [((field, block),) for block in masked_blocks(*values, bits)]


def _forms(classifier: Classifier, direction: int, client: str) -> list[tuple[Fields, str]]:
    """The fields that all of a set of rules share, and the one that has the client's port."""
    fixed: Fields = ((DIRECTION, direction), ("eth_type", ETHERTYPE[classifier.version[0]]))
    if classifier.protocol != ANY_PROTOCOL:
        fixed += ((PROTOCOL, classifier.protocol[0]),)
    if classifier.source_port == ANY_PORT:
        return [(fixed, CLIENT_PORT)]
    # Only a fragment has this port in a register: copying it would cost an upcall for each connection.
    name, number = next(item for item in PORT_PROTOCOLS.items() if item[1] == classifier.protocol[0])
    return [
        ((*fixed, ("ip_frag", FRAGMENT)), CLIENT_PORT),
        ((*fixed, ("ip_frag", WHOLE), ("ip_proto", number)), f"{name}_{client}"),
    ]
