"""This controller's lease in etcd, and what etcd says of the others.

    election/leader         LEASE:GENERATION, for as long as that lease lasts
    election/generation     the last leader's number, which outlasts it
    election/issued         the last few such numbers
    election/members/LEASE  each running controller's `Peer`
    election/tokens/NAME    the digests of each controller's tokens
    election/restored       a digest of the chains that were last restored

Every call but `confirm` belongs to one loop, so that no older view follows a newer one.
"""

import contextlib
import json
import math
import time
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ryu_apps.cluster.node import Peer
from ryu_apps.store.etcd import Etcd, Operation, Pair
from ryu_apps.store.etcd_store import CALL_SECONDS, GENERATION, HEAD

ELECTION, LEADER, MEMBERS, TOKENS = "election/", "election/leader", "election/members/", "election/tokens/"
ISSUED, RESTORED = "election/issued", "election/restored"
RENEWALS = 8
"""In the life of a lease."""


class View(NamedTuple):
    generation: int = 0
    leader: int | None = None
    """Its lease."""
    members: Mapping[int, Peer] = {}
    tokens: Mapping[str, bytes] = {}
    head: bytes | None = None
    restored: bytes | None = None
    issued: Sequence[bytes] = ()

    @classmethod
    def of(cls, pairs: Sequence[Pair]) -> "View":
        found, members = dict(pairs), {}
        for key, value in pairs:
            # A later release may say more about itself, or something else.
            with contextlib.suppress(ValueError, TypeError, AttributeError):
                if key.startswith(MEMBERS):
                    fields = {name: part for name, part in json.loads(value).items() if name in Peer._fields}
                    members[int(key.removeprefix(MEMBERS))] = Peer(**fields)
        return cls(
            int(found.get(GENERATION, 0)),
            int(found[LEADER].partition(b":")[0]) if LEADER in found else None,
            members,
            {key.removeprefix(TOKENS): value for key, value in pairs if key.startswith(TOKENS)},
            found.get(HEAD),
            found.get(RESTORED),
            found.get(ISSUED, b"").split(),
        )

    def next_generation(self, *seen: int) -> int:
        """At least the time in milliseconds, since switches and servers remember those of an earlier etcd."""
        return max(time.time_ns() // 10**6, *(generation + 1 for generation in (self.generation, *seen)))

    def unchanged(self, etcd: Etcd) -> list[Operation]:
        """The conditions that nobody leads, and that nobody has since this view."""
        generation = b"%d" % self.generation if self.generation else None
        return [etcd.holds(LEADER, None), etcd.holds(GENERATION, generation)]


class Election:
    """Each method raises EtcdError if etcd does not answer."""

    def __init__(self, etcd: Etcd, life: int, tokens: bytes) -> None:
        self._etcd, self.life, self._tokens = etcd, life, tokens
        self.view, self.lease = View(), 0
        self.joined = self._renewed = self._viewed = -math.inf
        """When its lease was granted."""
        self._members_changed = math.inf

    @property
    def is_elected(self) -> bool:
        return self.view.leader == self.lease

    @property
    def others(self) -> list[Peer]:
        return [peer for lease, peer in self.view.members.items() if lease != self.lease]

    @property
    def is_settled(self) -> bool:
        """A controller that has crashed and started again is listed twice, until its old lease ends."""
        return self._viewed > self._members_changed + 2 * self.life

    def vouches_for(self, generation: int, age: float = math.inf) -> bool:
        """Whether it leads with this generation, and its lease has so long to run that no other can."""
        until = min(min(self._renewed, self._viewed) + self.life / 2, self._viewed + age)
        is_fresh = time.monotonic() < until
        return is_fresh and self.is_elected and self.view.generation == generation

    def refresh(self, own: Peer) -> None:
        """Keep the lease, tell the others of any change, and look at theirs."""
        etcd, now, writes = self._etcd, time.monotonic(), []
        if now >= self._renewed + self.life / RENEWALS or self.lease not in self.view.members:
            if not (self.lease and etcd.renew_lease(self.lease, self.life / 2)):
                self.lease, self.joined = etcd.grant_lease(self.life, self.life / 2), time.monotonic()
            self._renewed = now
        if (listed := self.view.members.get(self.lease)) != own:
            writes.append(etcd.put(f"{MEMBERS}{self.lease}", json.dumps(own._asdict()).encode(), self.lease))
        if not listed and self.view.tokens.get(own.name) != self._tokens:
            writes.append(etcd.put(TOKENS + own.name, self._tokens))
        self._transact([], writes)

    def campaign(self, generation: int) -> None:
        etcd = self._etcd
        writes = [
            etcd.put(LEADER, self._claim(generation), self.lease),
            etcd.put(GENERATION, b"%d" % generation),
            etcd.put(ISSUED, b" ".join([*self.view.issued[-15:], b"%d" % generation])),
        ]
        self._transact(self.view.unchanged(etcd), writes)

    def resign(self) -> None:
        etcd = self._etcd
        self._transact([etcd.holds(LEADER, self._claim(self.view.generation))], [etcd.delete(LEADER)])

    def leave(self) -> None:
        """The keys of its lease go with it."""
        if self.lease:
            self._etcd.revoke_lease(self.lease, self.life / 2)

    def confirm(self) -> int:
        """The generation now, which also shows that etcd has a quorum."""
        return int(self._etcd.read(self._etcd.get(GENERATION), seconds=CALL_SECONDS).value(0) or 0)

    def _claim(self, generation: int) -> bytes:
        return b"%d:%d" % (self.lease, generation)

    def _transact(self, conditions: list[Operation], writes: list[Operation]) -> None:
        look, asked = self._etcd.get(ELECTION), time.monotonic()
        answer = self._etcd.transact(conditions, [*writes, look], [look], seconds=self.life / 2)
        view = View.of(answer.found[-1])
        if view.members.keys() - self.view.members.keys():
            self._members_changed = asked
        self.view, self._viewed = view, asked
