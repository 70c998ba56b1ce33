"""This controller's lease in etcd, and what etcd says of the other controllers.

    election/leader         LEASE:GENERATION, for as long as that lease lasts
    election/generation     the last leader's generation, which outlasts its lease
    election/members/LEASE  each running controller's `Peer`
    election/tokens/NAME    the digests of each controller's tokens

One loop makes every call but `read_generation`, so that an older view never replaces a newer one.
"""

import contextlib
import json
import math
import time
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ryu_apps.cluster.roster import Peer
from ryu_apps.cluster.tokens import SharedTokens
from ryu_apps.store.etcd import Etcd, Operation, Pair
from ryu_apps.store.etcd_store import CALL_SECONDS, GENERATION, HEAD

ELECTION, LEADER, MEMBERS, TOKENS = "election/", "election/leader", "election/members/", "election/tokens/"
RENEWALS_PER_LEASE = 8


class View(NamedTuple):
    generation: int = 0
    leader: int | None = None
    """The leader is known by its lease, as each member is."""
    members: Mapping[int, Peer] = {}
    tokens: Mapping[str, str] = {}
    head: bytes | None = None

    @classmethod
    def of(cls, pairs: Sequence[Pair]) -> "View":
        found, members = dict(pairs), {}
        for key, value in pairs:
            # A later release may describe itself with fields that this one does not know.
            with contextlib.suppress(ValueError, TypeError, AttributeError):
                if key.startswith(MEMBERS):
                    fields = {name: part for name, part in json.loads(value).items() if name in Peer._fields}
                    members[int(key.removeprefix(MEMBERS))] = Peer(**fields)
        return cls(
            int(found.get(GENERATION, 0)),
            int(found[LEADER].partition(b":")[0]) if LEADER in found else None,
            members,
            {k.removeprefix(TOKENS): v.decode(errors="replace") for k, v in pairs if k.startswith(TOKENS)},
            found.get(HEAD),
        )

    def next_generation(self, *seen: int) -> int:
        """It is at least the time in milliseconds, to outrank what switches remember of an earlier etcd."""
        return max(time.time_ns() // 10**6, *(generation + 1 for generation in (self.generation, *seen)))

    def unchanged(self, etcd: Etcd) -> list[Operation]:
        """Returns the conditions that nobody leads, and that nobody has led since this view."""
        generation = b"%d" % self.generation if self.generation else None
        return [etcd.holds(LEADER, None), etcd.holds(GENERATION, generation)]


class Election:
    """Each method raises EtcdError if etcd does not answer."""

    def __init__(self, etcd: Etcd, life: int, tokens: SharedTokens) -> None:
        self._etcd, self.life, self._tokens = etcd, life, tokens
        self.view, self.lease = View(), 0
        self.granted_life = life
        self.joined = self._renewed = self._viewed = -math.inf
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
        """Whether this generation leads with half of its lease left, so that no other can lead yet."""
        until = min(min(self._renewed, self._viewed) + self.life / 2, self._viewed + age)
        is_fresh = time.monotonic() < until
        return is_fresh and self.is_elected and self.view.generation == generation

    def refresh(self, own: Peer) -> None:
        """Renew the lease, publish any change to this controller, and read what the others have published."""
        etcd, now, writes = self._etcd, time.monotonic(), []
        if now >= self._renewed + self.life / RENEWALS_PER_LEASE or self.lease not in self.view.members:
            if not (self.lease and etcd.renew_lease(self.lease, self.life / 2)):
                self.lease, self.granted_life = etcd.grant_lease(self.life, self.life / 2)
                self.joined = time.monotonic()
            self._renewed = now
        if (listed := self.view.members.get(self.lease)) != own:
            writes.append(etcd.put(f"{MEMBERS}{self.lease}", json.dumps(own._asdict()).encode(), self.lease))
        if not listed:
            writes.append(etcd.put(TOKENS + own.name, self._tokens.own_entry.encode()))
        self._transact([], writes)
        for name, entry in self.view.tokens.items():
            if (rest := self._tokens.without_replaced(entry)) != entry:
                key = TOKENS + name
                self._transact([etcd.holds(key, entry.encode())], [etcd.put(key, rest.encode())])
        self._tokens.update(self.view.tokens)

    def campaign(self, generation: int) -> None:
        etcd, claim = self._etcd, self._claim(generation)
        writes = [etcd.put(LEADER, claim, self.lease), etcd.put(GENERATION, b"%d" % generation)]
        self._transact(self.view.unchanged(etcd), writes)

    def resign(self) -> None:
        etcd = self._etcd
        self._transact([etcd.holds(LEADER, self._claim(self.view.generation))], [etcd.delete(LEADER)])

    def leave(self) -> None:
        """etcd deletes the keys of a revoked lease, so a standby can take over at once."""
        if self.lease:
            self._etcd.revoke_lease(self.lease, self.life / 2)

    def read_generation(self) -> int:
        """An answer also shows that etcd has a quorum."""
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
