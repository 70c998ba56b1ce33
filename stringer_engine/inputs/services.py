"""Protocols and ports as a firewall's rule table has them: `TCP/UDP`, `80,443`, `udp/53`, `https`."""

from __future__ import annotations

import re
import socket
from typing import NamedTuple

from stringer_engine.inputs.errors import quoted

Ports = tuple[int | None, int | None]
"""The lowest and the highest. None leaves that end open."""

BLANKS = ("-", "n/a", "\N{EN DASH}", "\N{EM DASH}")
"""What people put in a cell to show that it is empty."""
WILDCARDS = ("any", "all", "*", *BLANKS)
ANY_ADDRESS = (*WILDCARDS, "any4", "anywhere")
WITH_PORTS = {"tcp": 6, "udp": 17, "sctp": 132}
_WITHOUT_PORTS = {
    **{name: name for name in ("icmp", "icmpv6", "ipv6-icmp", "igmp", "gre", "esp", "ah", "ospf", "vrrp")},
    "ping": "icmp",
}
_USUAL = {
    ("tcp",): "ftp-data=20 ftp=21 ssh=22 sftp=22 telnet=23 smtp=25 http=80 www=80 pop3=110 imap=143 bgp=179 "
    "ldap=389 https=443 smb=445 microsoft-ds=445 smtps=465 rtsp=554 submission=587 ldaps=636 rsync=873 "
    "ftps=990 imaps=993 pop3s=995 mssql=1433 mqtt=1883 nfs=2049 mysql=3306 rdp=3389 postgres=5432 "
    "postgresql=5432 amqp=5672 vnc=5900 redis=6379 http-alt=8080",
    ("udp",): "bootps=67 bootpc=68 tftp=69 ntp=123 snmp=161 snmptrap=162 quic=443 isakmp=500 ike=500 "
    "syslog=514 openvpn=1194 radius=1812 radius-acct=1813 ipsec-nat-t=4500 vxlan=4789 mdns=5353",
    ("tcp", "udp"): "dns=53 domain=53 kerberos=88 sip=5060",
}
"""A machine's own list may be absent, lacks names such as dns and rdp, and gives most ports to UDP too."""
_NAMED: dict[str, tuple[int, tuple[str, ...]]] = {
    name: (int(port), protocols)
    for protocols, entries in _USUAL.items()
    for name, port in (entry.split("=") for entry in entries.split())
}
WELL_KNOWN = frozenset(port for port, _ in _NAMED.values())
_PROTOCOL = "(?:tcp|udp|sctp)"
_MOST_CHARACTERS = 4096


class Service(NamedTuple):
    """One entry of a list. It has protocols, ports or both."""

    protocols: tuple[str, ...] = ()
    ports: Ports | None = None
    usual: tuple[str, ...] = ()
    """If it was given by name, the protocols that it usually runs on."""


def parse_ports(text: str) -> list[Service]:
    """A list in which a bare number is a port. It is empty for a wildcard.

    >>> [service.ports for service in parse_ports("https, 8000-8100")]
    [(443, 443), (8000, 8100)]
    """
    return _parse(text, numbers_are_ports=True)


def parse_protocols(text: str) -> list[Service]:
    """A list in which a bare number is a protocol. The controller judges an unknown word."""
    return _parse("tcp/udp" if text.lower() == "both" else text, numbers_are_ports=False)


def is_service(text: str) -> bool:
    """Whether this is a list of protocols or services, and more than numbers."""
    try:
        return any(service.protocols or service.usual for service in parse_ports(text))
    except ValueError:
        return False


def names_a_service(text: str) -> bool:
    """Also by a vendor's name for one, such as `junos-https`."""
    words = re.split("[-_]", text.lower())
    return is_service(text) or (len(words) > 1 and any(w in _NAMED or w in WITH_PORTS for w in words))


def _parse(original: str, numbers_are_ports: bool) -> list[Service]:
    if len(original) > _MOST_CHARACTERS:
        raise ValueError(f"has more than the limit of {_MOST_CHARACTERS:,} characters")
    text = _normalized(original)
    if text in WILDCARDS or (text == "ip" and not numbers_are_ports):
        return []
    _check_clear(text, original)
    items = [item for item in re.split(r"[,;|\n]", text) if item.strip(" /")]
    if not items:
        raise ValueError(f"{quoted(original)} names nothing; write any for a wildcard")
    services: list[Service] = []
    leading: tuple[str, ...] = ()  # The tcp of `tcp/80,443` holds for both ports.
    bare = 0  # So does that of `80,443/tcp`.
    for item in items:
        words = item.replace("/", " ").split()
        found = _item(words, numbers_are_ports or bool(leading), original)
        if all(s.ports and not s.protocols and not s.usual for s in found):
            found = [s._replace(protocols=leading) for s in found]
            bare = 0 if leading else bare + len(found)
        else:
            is_paired = found[-1].protocols and found[-1].ports
            leading = found[-1].protocols if is_paired and words[0] in WITH_PORTS else ()
            if is_paired and bare and not leading:
                services[-bare:] = [s._replace(protocols=found[0].protocols) for s in services[-bare:]]
            bare = 0
        services += found
    if any(s.ports for s in services) and any(not s.ports and s.protocols[0] in WITH_PORTS for s in services):
        raise ValueError(
            f"{quoted(original)} has a protocol apart from its ports; write as in tcp/80, udp/53"
        )
    return services


def _check_clear(text: str, original: str) -> None:
    for first, ending in re.findall(r"(?<![-\d])(?=(\d{3,5}) ?/ ?(\d{1,2})(?![-\d]))", text):
        meant = int(first[: -len(ending)] + ending)
        if 0 < meant - int(first) <= 20 and int(ending) not in WELL_KNOWN:
            raise ValueError(
                f"{quoted(original)} may mean {meant} or {ending}; write whole ports with commas"
            )
    if re.search(rf"\d[/ ]({_PROTOCOL})([,;] ?)(?:[-\d]+\2)+[-\d]+[/ ](?!\1){_PROTOCOL}", text):
        raise ValueError(f"{quoted(original)} has a port between two protocols; give each port its own")


def _normalized(text: str) -> str:
    text = text.lower().strip()
    if text in WILDCARDS:
        return text
    for pattern, replacement in (
        (r"[^\S\n]+", " "),
        (r"^\[(.*)\]$|^\{(.*)\}$", r"\1\2"),
        (r"^(\d+)[.,]0+$", r"\1"),
        (r"(?<![\d ])(\d\d?)[ ,](0\d\d)\b", r"\1\2"),  # No port starts with 0, so `1 024` is one number.
        (r"(?<=\d) ?(?:[-:\N{EN DASH}\N{EM DASH}]|\.\.|to) ?(?=\d)", "-"),
        # As lists, `1,100-2,200` and `1024-65,535` would have a range that runs backwards.
        (r"(?<![\d,])(\d\d?)[ ,](\d{3})(?=-\d\d?[ ,]\d{3}\b)", r"\1\2"),
        (r"(?<=\d{3}-)(\d\d?)[ ,](\d{3})\b", r"\1\2"),
        (r"\brange (\d+) (\d+)", r"\1-\2"),
        (r"\beq ", ""),
        (r"\bgt ", ">"),
        (r"\blt ", "<"),
        (r"\b(\d+)\+(?= ?(?:[,;]|$))", r">=\1"),
        (r"\b(?:tcp ?[(/] ?6|6 ?\( ?tcp)\b ?\)?", "tcp"),
        (r"\b(?:udp ?[(/] ?17|17 ?\( ?udp)\b ?\)?", "udp"),
        (r"\b(?:icmp ?\( ?1|1 ?\( ?icmp) ?\)", "icmp"),
        (rf"\(({_PROTOCOL}(?:/{_PROTOCOL})*)\)", r" \1"),
        (rf"\b({_PROTOCOL}) ?\(([-\d ]+)\)", r"\1 \2"),
        (r"\b([a-z][-\w]*) ?\( ?([-\d]+) ?\)", r"\1=\2"),
        (r"\b([-\d]+) ?\( ?([a-z][-\w]*) ?\)", r"\2=\1"),
        (rf"\b({_PROTOCOL})(?:: |[-:_])?(?=\d|{_PROTOCOL})", r"\1 "),
        (rf"(?<=\d/)({_PROTOCOL}), ?({_PROTOCOL})(?=[,;\n]|$)", r"\1/\2"),
        (r"(?<=\w) ?(?:[+&]| and | or ) ?(?=\w)", "/"),
        (r"([<>]=?) ", r"\1"),
    ):
        text = re.sub(pattern, replacement, text)
    return text


def _item(words: list[str], numbers_are_ports: bool, original: str) -> list[Service]:
    """Words such as `tcp udp 53` or `80 tcp 53 udp`: protocols go with the ports after them, or before."""
    if any(word[0].isdigit() for word in words):
        names = [word for word in words if word[0].isalpha() and word.partition("=")[0] not in _NAMED]
        if any(name in WITH_PORTS for name in names):
            numbers_are_ports = True
        elif any(name in _WITHOUT_PORTS or not numbers_are_ports for name in names):
            raise ValueError(
                f"{quoted(original)} gives {names[0]} a number; it has no ports, and no type can be matched"
            )
    groups: list[tuple[list[str], list[Service]]] = []
    services = []
    protocol_first = words[0] in WITH_PORTS
    for word in words:
        if word in WITH_PORTS:
            if not groups or (protocol_first and groups[-1][1]):
                groups.append(([], []))
            groups[-1][0].append(word)
        elif word in _WITHOUT_PORTS:
            services.append(Service((_WITHOUT_PORTS[word],)))
        elif word in (*WILDCARDS, "ip") and len(words) == 2 and protocol_first:
            continue  # TCP/IP, tcp/any
        elif word in ("ip", "ipv4", "ipv6"):
            raise ValueError(
                f"{word} is no protocol here; write any, and put a version in a column called IP version"
            )
        elif numbers_are_ports or word.partition("=")[0] in _NAMED:
            if not groups or (not protocol_first and groups[-1][0]):
                groups.append(([], []))
            groups[-1][1].append(_port(word, original))
        else:
            services.append(Service((word,)))
    for protocols, ports in groups:
        services += [port._replace(protocols=tuple(protocols)) for port in ports] or [
            Service((protocol,)) for protocol in protocols
        ]
    return services


def _port(word: str, original: str) -> Service:
    if ends := re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", word):
        low, high = int(ends[1]), int(ends[2] or ends[1])
    elif ends := re.fullmatch(r"([<>])(=?)([0-9]{1,9})", word):
        limit, beyond = int(ends[3]), not ends[2]
        low, high = (limit + beyond, 65535) if ends[1] == ">" else (0, limit - beyond)
    elif ends := re.fullmatch(r"([a-z][-\w]*)=([-0-9]+)", word):
        return _port(ends[2], original)._replace(usual=_by_name(ends[1], original)[1])
    else:
        low, usual = _by_name(word, original)
        return Service((), (low, low), usual)
    if max(low, high) > 65535:
        raise ValueError(f"{quoted(original)} has a port above 65535")
    if low > high:
        raise ValueError(f"{quoted(original)} has a range that runs backwards")
    return Service((), (low, high))


def _by_name(word: str, original: str) -> tuple[int, tuple[str, ...]]:
    if word in _NAMED:
        return _NAMED[word]
    if word in WILDCARDS or not re.fullmatch(r"[a-z][-a-z0-9]*", word):
        raise ValueError(f"{quoted(original)} is not a list of ports, such as 80, 8000-8100, https")
    listed = {}
    for protocol in WITH_PORTS:
        try:
            listed[protocol] = socket.getservbyname(word, protocol)
        except OSError:
            continue
    if len(set(listed.values())) != 1:
        raise ValueError(f"unknown service {quoted(word)}; write its port's number")
    return next(iter(listed.values())), tuple(listed)
