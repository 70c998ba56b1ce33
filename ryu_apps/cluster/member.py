"""One of several controllers. It stands by, stands for election, leads, and stands by again."""

import contextlib
import math
import time
from pathlib import Path

import eventlet

from ryu_apps.cluster import roster
from ryu_apps.cluster.election import Election
from ryu_apps.cluster.guard import Guard
from ryu_apps.cluster.leadership import Leadership
from ryu_apps.cluster.mirror import UNREAD, Mirror
from ryu_apps.cluster.node import Peer, Roster
from ryu_apps.cluster.roles import SwitchRoles
from ryu_apps.cluster.term import Term
from ryu_apps.cluster.tokens import SharedTokens
from ryu_apps.model.site_file import Site, read_site
from ryu_apps.openflow.connection import SharedConnection
from ryu_apps.reconcile import reloading
from ryu_apps.reconcile.controller import Controller, Takeover
from ryu_apps.runtime.clock import Clock
from ryu_apps.runtime.errors import NotLeader, NotReady
from ryu_apps.runtime.journal import Journal
from ryu_apps.runtime.loops import Loop, Loops, Signal
from ryu_apps.store.etcd import Etcd, EtcdError
from ryu_apps.store.etcd_store import Deposed, EtcdStore, Head
from ryu_apps.store.store import StoreError

LOOK_SECONDS, FOLLOW_SECONDS = 0.1, 0.25
JUST_NOW_SECONDS = 0.12
"""Just over the time between two looks. Asking etcd at each request would add a fifth to its time."""
YIELD_SECONDS = 1.5
"""For this long another must have been better placed, before the leader gives way."""
SURVEY_SECONDS = 15.0
"""The links that the last leader stored are taken on trust if it led this recently."""
LAST_REPLIES_SECONDS = 0.2
DEPOSED, OUTAGE = str(Deposed()), "outage"


class Member:
    def __init__(
        self, site: Site, site_file: Path | None, etcd: Etcd, tokens: SharedTokens, guard: Guard
    ) -> None:
        assert site.etcd
        self._site, self._site_file, self._tokens, self._guard = site, site_file, tokens, guard
        self._own = Peer.at(site)._replace(site=roster.digests(site))
        self.journal, self._roles = Journal(), SwitchRoles()
        self._election = Election(etcd, site.etcd.lease, tokens.own)
        self._outage: str | None = "etcd has yet to answer"
        self._store = EtcdStore(etcd, lambda: self._outage)
        self._mirror = Mirror(self._store)
        self._term: Term | None = None
        self._leadership: Leadership | None = None
        self._candidacy = self._last_generation = 0
        self._is_leaving, self._term_changed = False, Signal()
        self._led_at = self._stand_at = self._best_placed_at = -math.inf
        self._reported: set[str] = set()
        self.loops = Loops(
            Loop("election", self._vote, LOOK_SECONDS),
            Loop("term", self._serve_term),
            Loop("mirror", self._follow, FOLLOW_SECONDS),
            Loop("roles", self._call_roll, LOOK_SECONDS),
        )

    @property
    def controller(self) -> Controller | None:
        """Also while it is taking over."""
        leadership = self._leadership
        return leadership.controller if leadership and not leadership.term.ending else None

    @property
    def site(self) -> Site:
        return self._site

    @property
    def obstacles(self) -> list[str]:
        try:
            obstacles = self.leading(to_write=False).snapshot().obstacles
        except NotReady as refusal:
            return [str(refusal)]
        return list(dict.fromkeys(filter(None, (self._outage, *obstacles))))

    def leading(self, to_write: bool) -> Controller:
        term, controller = self._term, self.controller
        if not (term and controller and controller.loops.started):
            raise self._not_leader()
        if (now := controller.snapshot()).discovered and not now.deployment:
            raise self._not_leader()
        if to_write:
            # A request that meets a silent etcd here can be refused for certain, unlike at its commit.
            try:
                if self._outage:
                    raise EtcdError(self._outage)
                is_fresh = self._election.vouches_for(term.generation, JUST_NOW_SECONDS)
                if not is_fresh and self._election.confirm() > term.generation:
                    term.end(DEPOSED)
            except EtcdError as error:
                raise NotLeader(f"no change can be stored, since {error}") from None
        elif not term.confirm() and not term.ending:
            raise NotLeader("neither etcd nor most switches confirm that this controller still leads")
        if term.ending or self._is_leaving:
            raise self._not_leader()
        return controller

    def roster(self) -> Roster:
        election, own, term = self._election, self._described(), self._term
        others = [] if self._outage else sorted(election.others, key=lambda peer: peer.name)
        leader, generation = None, election.view.generation
        if term and term.confirm():
            leader, generation = own, term.generation
        elif not self._outage and not election.is_elected:
            leader = election.view.members.get(election.view.leader or 0)
        return Roster(own, others, leader, generation, self._outage, self._faults())

    def connected(self, switch: SharedConnection) -> None:
        role = self._roles.add(switch, look_for_chains=not self._guard.is_in_use)
        if self._term and (objection := self._objection()):
            self._term.end(objection)
        elif self._leadership:
            self._leadership.claim(role)

    def disconnected(self, switch: SharedConnection) -> None:
        self._roles.remove(switch)
        if self._leadership:
            self._leadership.lost(switch)

    def reload(self) -> None:
        if self._term:
            controller = self.leading(to_write=True)
            try:
                controller.reload()
            finally:
                self._use(controller.site)
            return
        site = read_site(self._site_file)
        reloading.refuse_restart(self._site, site)
        self._use(site)
        self.journal.note("fabric", f"Reloaded the site file: {len(site.server)} servers")
        reloading.log_doubts(site)

    def start(self) -> None:
        self.loops.start()

    def hand_over(self) -> None:
        self._is_leaving = True
        if self._leadership:
            self._leadership.finish()
        if self._term:
            self._term.end("it is being stopped")
        self._step_down()
        self.loops.remove("election")
        with contextlib.suppress(EtcdError):
            self._election.leave()
        eventlet.sleep(LAST_REPLIES_SECONDS)

    def _use(self, site: Site) -> None:
        self._site, self._own = site, self._own._replace(site=roster.digests(site))

    def _described(self) -> Peer:
        fault = self._mirror.fault or self._objection()
        return self._own._replace(switches=self._roles.reach, fault=fault)

    def _objection(self) -> str | None:
        election = self._election
        self._guard.observe(election.view, self._store.records)
        # While another leads, the switches may be ahead of this one's copy of the state.
        is_following = election.view.leader and not election.is_elected
        return self._guard.objection(() if is_following else self._roles.switches.values())

    def _not_leader(self) -> NotLeader:
        view, fault = self._election.view, self._described().fault
        if self._is_leaving:
            return NotLeader("this controller is being stopped")
        if self._term and not self._term.ending:
            return NotLeader("this controller is taking over")
        if self._outage:
            return NotLeader(f"this controller is a standby, and cannot tell who leads: {self._outage}")
        if not self._election.is_elected and (leader := view.members.get(view.leader or 0)):
            return NotLeader(
                f"this controller is a standby: {leader.name} leads, at {leader.url}", leader.url
            )
        return NotLeader("no controller leads yet" + (f", and this one cannot: {fault}" if fault else ""))

    def _faults(self) -> list[str]:
        if self._outage:
            return [self._outage]
        own, others = self._described(), self._election.others
        unfit = [f"{peer.name} cannot lead: {peer.fault}" for peer in (own, *others) if peer.fault]
        return [
            *roster.disagreements(own, others),
            *roster.losses([own, *others]),
            *roster.namesakes([own, *others] if self._election.is_settled else []),
            *(fault for fault in unfit if UNREAD not in fault),
        ]

    def _vote(self) -> None:
        election, was_out, held = self._election, self._outage, self._store.head
        try:
            election.refresh(self._described())
            self._outage = None
            self._tokens.update(election.view.tokens)
            self._compare(held)
            if not self._is_leaving:
                self._decide(time.monotonic())
        except EtcdError as error:
            self._outage = str(error)
        self._guard.mark()
        if self.controller and (self._own.ahead or bool(was_out) != bool(self._outage)):
            self.controller.store_again()
        self._report()

    def _compare(self, held: Head) -> None:
        """With the head that etcd has given since. After a loss, all get the time to say what they hold."""
        with contextlib.suppress(StoreError):  # the mirror reports a head that cannot be read
            ahead = held.rank if Head.parse(self._election.view.head).rank < held.rank else 0
            if ahead and not self._own.ahead:
                self._stand_at = time.monotonic() + self._election.life
            self._own = self._own._replace(ahead=ahead)

    def _decide(self, now: float) -> None:
        election, view, term, own = self._election, self._election.view, self._term, self._described()
        better = roster.better_placed(own, election.others)
        if view.leader:
            self._led_at = now
        if not better or (self.controller and self.controller.snapshot().is_storing):
            self._best_placed_at = now
        if term and not term.ending:
            if view.generation > term.generation or (view.leader and not election.is_elected):
                term.end(DEPOSED)
            elif better and now - self._best_placed_at > YIELD_SECONDS:
                term.end(f"{better.name} reaches {better.switches} switches, and this one {own.switches}")
            elif not view.leader:  # its lease ran out, and nobody has taken over
                election.campaign(term.generation)
            return
        if term:
            return
        if not view.leader and roster.is_next(own, election.others) and now >= self._may_stand_at():
            self._candidacy = view.next_generation(self._roles.highest, self._last_generation)
            election.campaign(self._candidacy)
        if election.is_elected and election.view.generation == self._candidacy:
            self._last_generation, self._candidacy = self._candidacy, 0
            self._term = Term(self._last_generation, election, self._roles, self._term_changed.set)
            self._best_placed_at = now
            self._term_changed.set()
        elif election.is_elected:
            election.resign()

    def _may_stand_at(self) -> float:
        """After an outage, a leader whose repairs are not stored yet gets the time to return."""
        election = self._election
        has_just_joined = election.view.generation and self._led_at < election.joined
        return max(self._stand_at, election.joined + election.life if has_just_joined else -math.inf)

    def _serve_term(self) -> None:
        self._term_changed.wait(60)
        if (term := self._term) and not term.ending and not self._leadership:
            try:
                self._take_over(term)
            except StoreError as error:
                term.end(str(error))
            except Exception:
                term.end("an unexpected error, which the log has")
                raise
        if self._term and self._term.ending:
            self._step_down()

    def _take_over(self, term: Term) -> None:
        is_survey_fresh = (
            time.monotonic() - self._led_at < SURVEY_SECONDS and self._led_at > self._election.joined
        )
        # Once it can no longer probe, the instances that it was starting would be reported as silent.
        journal = self.journal.until(lambda: term.ending)
        takeover = Takeover(self._mirror.inherit(self._site), journal, term.await_lead)
        if objection := self._objection():
            term.end(objection)
        if term.ending:
            return
        self._store.generation = term.generation
        controller = Controller(self._site, self._site_file, self._store, Clock(), takeover)
        self._leadership = Leadership(term, controller, self._roles)
        self._leadership.take_over(is_survey_fresh)
        if not term.ending:
            self.journal.note("role", f"{self._own.name} has taken the lead, as generation {term.generation}")

    def _step_down(self) -> None:
        term, leadership = self._term, self._leadership
        self._term = self._leadership = None
        if leadership:
            leadership.give_up(NotLeader("this controller no longer leads"))
        if term:
            self._stand_at = time.monotonic() + self._election.life
            self.journal.note("role", f"{self._own.name} no longer leads: {term.ending}")

    def _follow(self) -> None:
        if not self._term and not self._outage:
            with contextlib.suppress(EtcdError):  # the election's loop reports it
                self._mirror.follow(self._election.view.head, self._site)

    def _call_roll(self) -> None:
        self._roles.call_roll()
        if (leadership := self._leadership) and not leadership.term.ending:
            leadership.term.is_sure(time.monotonic())
            leadership.claim_the_rest()

    def _report(self) -> None:
        """Each piece of news once. An outage counts as one, whatever its causes are from moment to moment."""
        election = self._election
        news = {OUTAGE if self._outage else fault: fault for fault in self._faults()}
        for key in news.keys() - self._reported:
            self.journal.note("failure", f"Controllers: {news[key]}")
        if OUTAGE in self._reported and not self._outage:
            self.journal.note("role", "etcd answers again")
        self._reported = set(news)
        leader = election.view.members.get(election.view.leader or 0)
        if leader and not election.is_elected and election.view.generation != self._last_generation:
            self._last_generation = election.view.generation
            self.journal.note("role", f"Standing by: {leader.name} leads, at {leader.url}")
