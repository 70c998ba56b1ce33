"""How two entries of different chains relate: whether a packet can match both, and which one then wins."""

from ryu_apps.model.prefixes import holds
from ryu_apps.model.scope import EGRESS, INGRESS, Entry
from ryu_apps.model.site_file import Site

UNLISTED = ""
"""It stands for the gateways where only an address can tell them apart, and no address does."""


def overlap(one: Entry, other: Entry, site: Site) -> bool:
    if not one.classifier.overlaps(other.classifier):
        return False
    senders, receivers = (one.sides[end].names & other.sides[end].names for end in (INGRESS, EGRESS))
    if _two_of(senders, _owners(one, EGRESS, site) & _owners(other, EGRESS, site)):
        return True
    both_reversible = one.reversible and other.reversible
    return both_reversible and _two_of(receivers, _owners(one, INGRESS, site) & _owners(other, INGRESS, site))


def overlap_in_reverse(one: Entry, other: Entry, site: Site) -> bool:
    """Whether a connection that `one` matches can match `other` in reverse."""
    if not other.reversible or not one.classifier.overlaps(other.classifier.mirrored()):
        return False
    senders = one.sides[INGRESS].names & other.sides[EGRESS].names
    return _two_of(senders, _owners(one, EGRESS, site) & _owners(other, INGRESS, site))


def is_inside(inner: Entry, outer: Entry, site: Site) -> bool:
    """Whether `inner` is the more specific."""
    if not outer.classifier.contains(inner.classifier):
        return False
    ends = list(zip(_ends(inner, site), _ends(outer, site), strict=True))
    if inner.classifier != outer.classifier:
        # A chain that names nothing runs between the gateways. A narrower match wins whoever else it covers.
        return all(own <= wider or wider <= {UNLISTED, *site.default_owners} for own, wider in ends)
    if any(own != wider for own, wider in ends):
        return all(own <= wider for own, wider in ends)
    if inner.header != outer.header:
        return all(
            holds(wider.prefix, own.prefix) for own, wider in zip(inner.sides, outer.sides, strict=True)
        )
    return outer.both_versions and not inner.both_versions


def breadth(entry: Entry, site: Site) -> tuple[int, ...]:
    """It is less than that of any entry that this one is inside."""
    endpoints = sum(map(len, _ends(entry, site)))
    return entry.classifier.breadth, endpoints, entry.header.breadth, entry.both_versions


def _ends(entry: Entry, site: Site) -> tuple[frozenset[str], frozenset[str]]:
    """A sender is known by its port, and a receiver only by its address."""
    return entry.sides[INGRESS].names, _owners(entry, EGRESS, site)


def _owners(entry: Entry, end: int, site: Site) -> frozenset[str]:
    side = entry.sides[end]
    if side.foreign:
        return frozenset([UNLISTED])
    if side.names.isdisjoint(site.default_owners):
        return side.names
    return side.names.difference(site.default_owners) | {UNLISTED}


def _two_of(senders: frozenset[str], receivers: frozenset[str]) -> bool:
    """Whether there is a sender with a receiver other than itself."""
    return bool(senders and receivers) and not (len(senders) == 1 and senders == receivers)
