"""From lists of protocols, ports and addresses to a chain's classifiers: one for each combination."""

from __future__ import annotations

import ipaddress
import re
from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import Any, TypeVar

from stringer_engine.errors import InputError, quoted
from stringer_engine.inputs.limits import MAX_CLASSIFIERS
from stringer_engine.inputs.services import (
    WILDCARDS,
    WITH_PORTS,
    Ports,
    Service,
    parse_ports,
    parse_protocols,
)

Parsed = TypeVar("Parsed")
Classifier = dict[str, Any]

_VERSIONS = {
    **dict.fromkeys(("ipv4", "v4", "4", "0x0800", "0x800"), "IPv4"),
    **dict.fromkeys(("ipv6", "v6", "6", "0x86dd"), "IPv6"),
}
_NUMBERS_WITH_PORTS = {str(number): name for name, number in WITH_PORTS.items()}


def classifiers(fields: Mapping[str, str | Ports | None]) -> list[Classifier]:
    """The classifiers that `ethertype`, `protocol`, `source`, `destination`, `source_port` and
    `destination_port` describe. Each is text that may be a list or a wildcard. An InputError names the field.

    >>> [each["protocol"] for each in classifiers({"protocol": "TCP/UDP", "destination_port": "53"})]
    ['tcp', 'udp']
    """

    def parsed(field: str, parse: Callable[[str], list[Parsed]]) -> list[Parsed]:
        try:
            return [] if fields.get(field) is None else parse(str(fields[field]))
        except ValueError as error:
            raise InputError.at(field, str(error)) from None

    def ports(field: str) -> list[Service]:
        given = fields.get(field)
        return [Service(ports=given)] if isinstance(given, tuple) else parsed(field, parse_ports)

    services = _services(parsed("protocol", parse_protocols), ports("destination_port"))
    sources = _source_ports(ports("source_port"), services)
    ends = _ends(
        parsed("ethertype", _versions), parsed("source", _prefixes), parsed("destination", _prefixes)
    )
    _check_count(len(services) * len(sources) * len(ends))
    keys = ["ethertype", "source_ip_prefix", "destination_ip_prefix", "protocol"]
    keys += [f"{side}_port_range_{end}" for side in ("source", "destination") for end in ("min", "max")]
    combinations = dict.fromkeys(
        (*addresses, protocol, *source, *destination)
        for addresses, (protocol, destination), source in product(ends, services, sources)
    )
    return [{k: v for k, v in zip(keys, values, strict=True) if v is not None} for values in combinations]


def is_address(text: str) -> bool:
    """Whether this begins as an IP or MAC address does, rightly written or not."""
    beginning = r"\[?(\d{1,3}\.\d{1,3}\.(\d{1,3}\.|[x*])|[\da-f]{0,4}:[\da-f]{0,4}:(?!\d\d$))"
    return re.match(beginning, text.lower()) is not None


def _check_count(count: int) -> None:
    if count > MAX_CLASSIFIERS:
        raise InputError.at("", f"its lists make {count:,} classifiers, above the limit of {MAX_CLASSIFIERS}")


def _services(named: list[Service], ports: list[Service]) -> list[tuple[str | None, Ports]]:
    """Each protocol with each of its destination ports."""
    if not ports:
        ports, named = named, []
    elif any(service.ports and not service.usual for service in named):
        raise InputError.at("protocol", "has ports too; give them in one place")
    allowed = list(dict.fromkeys(protocol for service in named for protocol in _protocols(service)))
    pairs: list[tuple[str | None, Ports]] = []
    for service in ports:
        ends = service.ports or (None, None)
        if allowed and (strangers := set(map(_canonical, service.protocols)) - set(map(_canonical, allowed))):
            raise InputError.at(
                "destination_port", f"is for {min(strangers)}, which is not the protocol given"
            )
        protocols = service.protocols or allowed or service.usual
        if _narrows(ends):
            _check_have_ports("destination_port", protocols)
        pairs += [(protocol, ends) for protocol in protocols] or [(None, ends)]
    if unused := set(map(_canonical, allowed)) - {_canonical(protocol or "") for protocol, _ in pairs}:
        raise InputError.at("protocol", f"no port is given for {min(unused)}")
    return pairs or [(None, (None, None))]


def _source_ports(ports: list[Service], services: list[tuple[str | None, Ports]]) -> list[Ports]:
    protocols = {_canonical(protocol or "") for protocol, _ in services}
    for service in ports:
        if service.protocols and set(service.protocols) != protocols:
            raise InputError.at("source_port", "names other protocols than the rest of the match")
        if service.ports and _narrows(service.ports):
            _check_have_ports("source_port", sorted(protocols - {""}))
    return [service.ports or (None, None) for service in ports] or [(None, None)]


def _protocols(service: Service) -> tuple[str, ...]:
    return service.protocols or service.usual


def _canonical(protocol: str) -> str:
    return _NUMBERS_WITH_PORTS.get(protocol.lstrip("0"), protocol)


def _check_have_ports(field: str, protocols: Sequence[str]) -> None:
    if not protocols:
        raise InputError.at(field, "a port needs a protocol: tcp, udp, sctp or several, as in tcp/udp")
    if others := [protocol for protocol in protocols if _canonical(protocol) not in WITH_PORTS]:
        message = f"{quoted(others[0])} is not tcp, udp or sctp, so it has no ports"
        hint = "; to match both, leave the port empty and write the protocol as in 'udp/500, esp'"
        raise InputError.at(field, message + hint * (len(others) < len(protocols)))


def _narrows(ports: Ports) -> bool:
    return bool(ports[0]) or ports[1] not in (None, 65535)


def _versions(text: str) -> list[str]:
    """None for a wildcard, since a classifier without a version matches both."""
    if text.lower() in (*WILDCARDS, "both"):
        return []
    words = re.findall(r"[^\s,;/+&]+", text.lower())
    if not words or any(word not in _VERSIONS for word in words):
        raise ValueError(f"must be IPv4, IPv6 or both, not {quoted(text)}")
    return list(dict.fromkeys(_VERSIONS[word] for word in words))


def _prefixes(text: str) -> list[str]:
    """Whether each is a valid prefix is left to the controller's own check."""
    if text.lower() in WILDCARDS:
        return []
    if len(text) > 64 * MAX_CLASSIFIERS:
        raise ValueError(f"has more than the limit of {MAX_CLASSIFIERS} prefixes")
    plain = re.sub(r" ?([-/]) ?", r"\1", re.sub(r"[^\S\n]+", " ", text.lower().replace("\N{EN DASH}", "-")))
    prefixes: list[str] = []
    for word, mask in re.findall(r"([^\s,;|]+)(?: ((?:255|0)\.\d+\.\d+\.\d+)(?![\d/]))?", plain):
        if mask:
            prefixes.append(_masked(word, mask))
        else:
            prefixes += _range_as_prefixes(word) if "-" in word and is_address(word) else [word]
    if not prefixes:
        raise ValueError(f"{quoted(text)} names no address; write any for a wildcard")
    return list(dict.fromkeys(prefixes))


def _masked(address: str, mask: str) -> str:
    """A mask of all zeros or all ones is a netmask or a wildcard mask, whichever fits the address."""
    if mask in ("0.0.0.0", "255.255.255.255") and re.fullmatch(r"[\d.]+", address):
        return "0.0.0.0/0" if address == "0.0.0.0" else address
    return f"{address}/{mask}"


def _range_as_prefixes(word: str) -> list[str]:
    whole = re.sub(r"^((?:\d+\.){3})(\d+)-(\d+)$", r"\1\2-\1\3", word)  # 10.0.0.8-15
    try:
        first, last = map(ipaddress.ip_address, whole.split("-"))
        return list(map(str, ipaddress.summarize_address_range(first, last)))
    except (ValueError, TypeError):
        raise ValueError(f"{quoted(word)} is not a range of addresses, such as 10.0.0.8-10.0.0.15") from None


def _ends(versions: list[str], sources: list[str], destinations: list[str]) -> list[tuple[str | None, ...]]:
    """Each source with each destination of its own IP version."""
    _check_count(max(len(sources), len(destinations)))
    sides: list[Sequence[str | None]] = [side or (None,) for side in (versions, sources, destinations)]
    ends = [
        (version, source, destination)
        for version, source, destination in product(*sides)
        if len({version, *map(_version_of, (source, destination))} - {None}) <= 1
    ]
    for position, field, prefixes in ((1, "source", sources), (2, "destination", destinations)):
        used = {end[position] for end in ends}
        for prefix in prefixes:
            if prefix not in used:
                raise InputError.at(field, f"{prefix} is {_version_of(prefix)}, unlike the rest of the match")
    return list(ends)


def _version_of(prefix: str | None) -> str | None:
    return None if prefix is None or not is_address(prefix) else "IPv6" if prefix.count(":") > 1 else "IPv4"
