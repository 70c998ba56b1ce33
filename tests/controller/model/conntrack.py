"""Connection tracking with the manual's timeouts. It checks no sequence number.

An ICMP error has the header that it quotes under the key `quoted`.
"""

import ipaddress
from dataclasses import dataclass, field

UNTRACKED = dict.fromkeys(("ct_state", "ct_zone", "ct_mark", "ct_label", "ct_nw_proto"), 0)
NEW, ESTABLISHED, RELATED, REPLY, INVALID, TRACKED = (1 << bit for bit in range(6))
FIN, SYN, RST, ACK = 0x01, 0x02, 0x04, 0x10
PORT_FIELDS = {f"{name}_{end}" for name in ("tcp", "udp", "sctp") for end in ("src", "dst")}


def end_of(packet, side):
    """An address, and a port or an echo's identifier."""
    ports = [packet[name] for name in PORT_FIELDS & packet.keys() if name.endswith(side)]
    ports.append(packet.get("echo_id", 0))
    return packet["ipv4_" + side if "ipv4_src" in packet else "ipv6_" + side], sum(ports)


@dataclass
class Connection:
    opener: tuple
    heard: float
    is_tcp: bool
    mark: int = 0
    label: int = 0
    answered: bool = False
    finished: set = field(default_factory=set)
    """The ends that have sent a FIN. A reset counts for both."""

    def has_expired(self, now):
        timeout = 10 if len(self.finished) == 2 else 7440 if self.is_tcp and self.answered else 60
        return now - self.heard > timeout


class Conntrack(dict):
    def look_up(self, packet, zone, now, force):
        """The `ct_` fields that the packet gets."""
        quoted, flags = packet.get("quoted"), packet.get("tcp_flags_nxm", 0)
        key, sender = _key(quoted or packet, zone), end_of(quoted, "dst") if quoted else end_of(packet, "src")
        if known := self.get(key):
            reopened = flags & (SYN | ACK) == SYN and len(known.finished) == 2
            if known.has_expired(now) or reopened or (force and known.opener != sender):
                del self[key]
        found = {**UNTRACKED, "ct_zone": zone, "ct_nw_proto": key[1]}
        if not (known := self.get(key)):
            is_invalid = quoted or flags & (SYN | ACK) == SYN | ACK
            return found | {"ct_state": TRACKED | (INVALID if is_invalid else NEW)}
        is_reply = known.opener != sender
        if not quoted:
            known.heard, known.answered = now, known.answered or is_reply
            known.finished |= key[2] if flags & RST else {sender} if flags & FIN else set()
        kind = RELATED if quoted else ESTABLISHED if known.answered else NEW
        return found | {
            "ct_state": TRACKED | kind | REPLY * is_reply,
            "ct_mark": known.mark,
            "ct_label": known.label,
        }

    def commit(self, packet, now):
        if not packet["ct_state"] & INVALID:
            fresh = Connection(end_of(packet, "src"), now, "tcp_src" in packet)
            known = self.setdefault(_key(packet.get("quoted") or packet, packet["ct_zone"]), fresh)
            known.mark, known.label = packet["ct_mark"], packet["ct_label"]

    def dump(self, now):
        """As `ovs-appctl dpctl/dump-conntrack` would, less the fields that nothing reads."""
        for (zone, protocol, _), known in self.items():
            if not known.has_expired(now):
                state = "TIME_WAIT" if len(known.finished) == 2 else "ESTABLISHED"
                parts = (
                    f"{protocol},orig=(src={ipaddress.ip_address(known.opener[0])},sport={known.opener[1]})",
                    f"zone={zone}",
                    known.mark and f"mark={known.mark}",
                    known.label and f"labels={known.label:#x}",
                    known.is_tcp and f"protoinfo=(state={state})",
                )
                yield ",".join(filter(None, parts)).encode()


def _key(packet, zone):
    return zone, packet["ip_proto"], frozenset((end_of(packet, "src"), end_of(packet, "dst")))
