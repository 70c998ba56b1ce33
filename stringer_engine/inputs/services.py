"""Protocols and ports as a firewall's rule table has them: `TCP/UDP`, `80,443`, `udp/53`, `https`."""

from __future__ import annotations

import re
from typing import NamedTuple

from stringer_engine.errors import quoted

Ports = tuple[int | None, int | None]
"""The lowest and the highest. None leaves that end open."""

BLANKS = ("-", "n/a", "\N{EN DASH}", "\N{EM DASH}")
"""What people put in a cell to show that it is empty."""
WILDCARDS = ("any", "all", "*", *BLANKS)
WITH_PORTS = {"tcp": 6, "udp": 17, "sctp": 132}
_WITHOUT_PORTS = ("icmp", "icmpv6", "ipv6-icmp", "igmp", "gre", "esp", "ah", "ospf", "vrrp")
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
_PROTOCOLS = r"(?:tcp|udp|sctp)(?:[/ +]+(?:tcp|udp|sctp))*"
_ITEM = re.compile(rf"(?:({_PROTOCOLS})(?:[/ :]+|$))?(.*?)(?:[/ ]+({_PROTOCOLS}))?")
"""Ports, with their protocols before or after them."""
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
    return _parse(text, numbers_are_ports=False)


def is_service(text: str) -> bool:
    """Whether this names a protocol or a service, perhaps as a vendor does with `junos-https`."""
    words = re.split(r"[/,;:\n]|[-_ ](?=\d)", text[:_MOST_CHARACTERS].lower())
    known = {*_NAMED, *WITH_PORTS, *_WITHOUT_PORTS}
    return any(word in known or re.split("[-_]", word)[-1] in _NAMED for word in words)


def _parse(original: str, numbers_are_ports: bool) -> list[Service]:
    if len(original) > _MOST_CHARACTERS:
        raise ValueError(f"has more than the limit of {_MOST_CHARACTERS:,} characters")
    text = re.sub(r"[^\S\n]+", " ", original.lower().strip())
    if text in WILDCARDS or (text == "ip" and not numbers_are_ports):
        return []
    if re.search(r"\d{3} ?/ ?\d\d?(?!\d)", text):
        raise ValueError(f"{quoted(original)} may be a shorthand; write whole ports with commas")
    if re.search(r"\b(tcp[/ ]+6|6[/ ]+tcp|udp[/ ]+17|17[/ ]+udp)\b", text):
        raise ValueError(f"{quoted(original)} may give the protocol's number or a port; write only its name")
    text = re.sub(r"(?<=\d) ?[-:\N{EN DASH}] ?(?=\d)", "-", re.sub(r"([<>]=?) ", r"\1", text))
    matches = (_ITEM.fullmatch(item.strip()) for item in re.split(r"[,;|\n]", text) if item.strip(" /"))
    items = [match.groups("") for match in matches if match]
    if not items:
        raise ValueError(f"{quoted(original)} names nothing; write any for a wildcard")
    are_last = any(after for _, _, after in items)
    if are_last and any(before for before, _, _ in items):
        raise ValueError(
            f"{quoted(original)} has protocols before and after ports; write as in tcp/80, udp/53"
        )
    # The tcp of `tcp/80,443` holds for the numbers after it, and that of `80,443/tcp` for those before it.
    order = -1 if are_last else 1
    services: list[Service] = []
    shared: tuple[str, ...] = ()
    for before, middle, after in items[::order]:
        own = tuple(re.findall(r"\w+", before + after))
        words = [] if own and middle in WILDCARDS else re.findall(r"[^/ ]+", middle)
        if own or (are_last and not numbers_are_ports):  # As protocols, `47, 500/udp` has no port 47.
            shared = own if words else ()
        found = [_word(word, numbers_are_ports or bool(shared), original) for word in words]
        if len({word[0].isalpha() for word in words}) > 1:
            raise ValueError(f"{quoted(original)} mixes names and numbers; write as in tcp/80, https, icmp")
        for each in found[::order]:
            services.append(
                each._replace(protocols=shared) if each.ports and (own or not each.usual) else each
            )
        if not all(each.ports for each in found) or not found:
            services += [Service((protocol,)) for protocol in own]
    if any(s.ports for s in services) and any(not s.ports and s.protocols[0] in WITH_PORTS for s in services):
        raise ValueError(
            f"{quoted(original)} has a protocol apart from its ports; write as in tcp/80, udp/53"
        )
    return services[::order]


def _word(word: str, numbers_are_ports: bool, original: str) -> Service:
    word = word.removesuffix(".0")  # A column that has empty cells is saved so by pandas.
    if word in _NAMED:
        port, usual = _NAMED[word]
        return Service((), (port, port), usual)
    if word in ("ip", "ipv4", "ipv6"):
        raise ValueError(f"{word} is no protocol here; write any, and put a version under IP version")
    if word in _WITHOUT_PORTS or not numbers_are_ports:
        return Service((word,))
    if ends := re.fullmatch(r"(0|[1-9][0-9]{0,8})(?:-([1-9][0-9]{0,8}|0))?", word):
        low, high = int(ends[1]), int(ends[2] or ends[1])
    elif ends := re.fullmatch(r"([<>])(=?)([0-9]{1,9})", word):
        limit, beyond = int(ends[3]), not ends[2]
        low, high = (limit + beyond, 65535) if ends[1] == ">" else (0, limit - beyond)
    elif re.fullmatch(r"[a-z][-\w]*", word) and word not in (*WITH_PORTS, *WILDCARDS):
        raise ValueError(f"unknown service {quoted(word)}; write ports as in 80, 8000-8100, >1023, https")
    else:
        raise ValueError(f"{quoted(original)} is not a list of ports, such as 80, 8000-8100, https")
    if max(low, high) > 65535:
        raise ValueError(f"{quoted(original)} has a port above 65535")
    if low > high:
        raise ValueError(f"{quoted(original)} has a range that runs backwards")
    return Service((), (low, high))
