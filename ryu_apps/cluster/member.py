"""One of several controllers. It stands by, stands for election, leads, and stands by again."""

import contextlib
import math
import time
from pathlib import Path

import eventlet

from ryu_apps.cluster import roster
from ryu_apps.cluster.election import Election
from ryu_apps.cluster.mirror import UNREAD, Mirror
from ryu_apps.cluster.ownership import Ownership
from ryu_apps.cluster.roles import SwitchRoles
from ryu_apps.cluster.roster import Peer, Roster
from ryu_apps.cluster.term import Term
from ryu_apps.cluster.tokens import SharedTokens
from ryu_apps.model.site_file import Site, read_site
from ryu_apps.openflow.session import Session
from ryu_apps.reconcile import reloading
from ryu_apps.reconcile.controller import Controller, Takeover
from ryu_apps.runtime.clock import Clock
from ryu_apps.runtime.errors import NotLeader, NotReady
from ryu_apps.runtime.journal import Journal
from ryu_apps.runtime.loops import Loop, Loops, Signal
from ryu_apps.store.etcd import Etcd, EtcdError
from ryu_apps.store.etcd_store import Deposed, EtcdStore, Head
from ryu_apps.store.records import new_identity
from ryu_apps.store.store import StoreError

LOOK_SECONDS, FOLLOW_SECONDS = 0.1, 0.25
JUST_NOW_SECONDS = 0.12
"""A request trusts a view of etcd that is this fresh. Asking etcd again would add a fifth to its time."""
YIELD_SECONDS = 1.5
"""The leader gives way only to a controller that has been better placed for this long."""
SURVEY_SECONDS = 15.0
"""The links that the last leader stored are taken on trust if it led this recently."""
LAST_REPLIES_SECONDS = 0.2
DEPOSED, OUTAGE = str(Deposed()), "outage"
OTHER_FABRIC = "its switches are not those of the fabric in etcd: give each fabric its own etcd.prefix"


class Member:
    def __init__(self, site: Site, site_file: Path | None, etcd: Etcd, tokens: SharedTokens) -> None:
        assert site.etcd
        self.site, self._site_file = site, site_file
        self._own = Peer.at(site)._replace(site=roster.digests(site))
        self.journal, self._roles = Journal(), SwitchRoles()
        self._election = Election(etcd, site.etcd.lease, tokens)
        self._outage: str | None = "etcd has yet to answer"
        self._store = EtcdStore(etcd, lambda: self._outage)
        self._mirror = Mirror(self._store)
        self._ownership = Ownership(self, lambda: self._mirror.stored)
        self._term: Term | None = None
        self._candidacy = self._last_generation = 0
        self.is_leaving, self._term_changed = False, Signal()
        self._led_at = self._stand_at = self._best_placed_at = self._same_fabric_at = -math.inf
        self._has_other_fabric = False
        self._reported: set[str] = set()
        self.loops = Loops(
            Loop("election", self._run_election, LOOK_SECONDS),
            Loop("term", self._serve_term),
            Loop("mirror", self._follow, FOLLOW_SECONDS),
            Loop("roles", self._poll_roles, LOOK_SECONDS),
        )

    @property
    def controller(self) -> Controller | None:
        """It exists from the start of a takeover, before it may serve requests."""
        return self._term.controller if self._term and not self._term.ending else None

    @property
    def obstacles(self) -> list[str]:
        """Why no change can be made or stored here now."""
        try:
            obstacles = self.leading(to_write=False).snapshot().obstacles
        except NotReady as refusal:
            return [str(refusal)]
        return list(dict.fromkeys(filter(None, (self._outage, *obstacles))))

    def leading(self, to_write: bool) -> Controller:
        """Raises NotReady unless it is sure of the lead, and with `to_write` of the store too."""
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
                if not is_fresh and self._election.read_generation() > term.generation:
                    term.end(DEPOSED)
            except EtcdError as error:
                raise NotLeader(f"no change can be stored, since {error}") from None
        elif not term.confirm() and not term.ending:
            raise NotLeader("neither etcd nor most switches confirm that this controller still leads")
        if term.ending or self.is_leaving:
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
        return Roster(own, others, leader, generation, self._outage, self._faults() + self._ownership.faults)

    def connected(self, switch: Session) -> None:
        self._ownership.wait_until_ours(switch)
        self._roles.add(switch)
        if self._term:
            self._term.claim_switches()

    def disconnected(self, switch: Session) -> None:
        self._roles.remove(switch)
        if self._term:
            self._term.disconnected(switch)

    def reload(self) -> None:
        if self._term:
            controller = self.leading(to_write=True)
            try:
                controller.reload()
            finally:
                self._use(controller.site)
            return
        site = read_site(self._site_file)
        reloading.refuse_restart(self.site, site)
        self._use(site)
        self.journal.note("fabric", f"Reloaded the site file: {len(site.server)} servers")
        reloading.log_doubts(site)

    def start(self) -> None:
        self.loops.start()

    def hand_over(self) -> None:
        """Give up the lead, once `is_leaving` has been set because the process is about to end."""
        if term := self._term:
            term.finish_request()
            term.end("it is being stopped")
        self._step_down()
        self.loops.remove("election")
        with contextlib.suppress(EtcdError):
            self._election.leave()
        eventlet.sleep(LAST_REPLIES_SECONDS)

    def _use(self, site: Site) -> None:
        self.site, self._own = site, self._own._replace(site=roster.digests(site))

    def _described(self) -> Peer:
        fault = self._mirror.fault or self._objection()
        return self._own._replace(switches=self._roles.answering, fault=fault)

    def _objection(self) -> str | None:
        stored, site = self._mirror.stored, self.site
        known = stored.survey.labels.keys() | stored.addressing.switches.keys()
        named = site.servers_on.keys() | site.endpoints_on.keys()
        # A leader is exempt, since its copy does not follow the switches that a reload has replaced.
        if not self.controller and stored.survey.labels and named and named.isdisjoint(known):
            return OTHER_FABRIC
        return OTHER_FABRIC if self._has_other_fabric else self._ownership.objection

    def _not_leader(self) -> NotLeader:
        view, fault = self._election.view, self._described().fault
        if self.is_leaving:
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
        if (granted := self._election.granted_life) > self._election.life:
            unfit.append(
                f"a takeover takes {granted} s, since etcd grants no shorter lease: "
                f"lower its --election-timeout, or set etcd.lease to {granted}"
            )
        return [
            *roster.disagreements(own, others),
            *roster.losses([own, *others]),
            *roster.namesakes([own, *others] if self._election.is_settled else []),
            *(fault for fault in unfit if UNREAD not in fault),
        ]

    def _run_election(self) -> None:
        election, was_out, held = self._election, self._outage, self._store.head
        try:
            election.refresh(self._described())
            self._outage = None
            self._detect_lost_commits(held)
            self._detect_other_fabric(time.monotonic())
            if election.view.leader:
                self._led_at = time.monotonic()
            if not self._term and not self.is_leaving:
                self._stand_for_election(time.monotonic())
            elif self._term and not self._term.ending and not self.is_leaving:
                self._keep_or_end(self._term, time.monotonic())
        except EtcdError as error:
            self._outage = str(error)
        if self.controller and (self._own.ahead or bool(was_out) != bool(self._outage)):
            self.controller.store_again()
        self._report()

    def _detect_lost_commits(self, held: Head) -> None:
        """If etcd is behind this copy, the election waits until every controller has said what it holds."""
        with contextlib.suppress(StoreError):  # The mirror reports a head that cannot be read.
            ahead = held.rank if Head.parse(self._election.view.head).rank < held.rank else 0
            if ahead and not self._own.ahead:
                self._stand_at = time.monotonic() + self._election.life
            self._own = self._own._replace(ahead=ahead)

    def _detect_other_fabric(self, now: float) -> None:
        """Two fabrics may use the same datapath ids. A live leader then never claims this one's switches."""
        election, roles, view = self._election, self._roles, self._election.view
        leader = None if election.is_elected else view.members.get(view.leader or 0)
        total = len(self._mirror.stored.survey.labels)
        if any(role.generation == view.generation for role in roles.switches.values()):
            self._same_fabric_at, self._has_other_fabric = now, False
        elif not (leader and leader.switches and roles.answering > max(total - leader.switches, 0)):
            self._same_fabric_at = now  # The two may reach different parts of one fabric.
        elif now > max(self._same_fabric_at, election.joined) + 3 * election.granted_life:
            self._has_other_fabric = True

    def _keep_or_end(self, term: Term, now: float) -> None:
        election, view, own = self._election, self._election.view, self._described()
        better = roster.better_placed(own, election.others)
        if not better or (self.controller and self.controller.snapshot().is_storing):
            self._best_placed_at = now
        if view.generation > term.generation or (view.leader and not election.is_elected):
            term.end(DEPOSED)
        elif objection := self._ownership.objection:
            term.end(objection)
        elif better and now - self._best_placed_at > YIELD_SECONDS:
            term.end(f"{better.name} reaches {better.switches} switches, and this one {own.switches}")
        elif not view.leader:  # Its lease has run out, and nobody has taken over.
            election.campaign(term.generation)

    def _stand_for_election(self, now: float) -> None:
        election, view, own = self._election, self._election.view, self._described()
        if not view.leader and roster.is_next(own, election.others) and now >= self._may_stand_at():
            self._candidacy = view.next_generation(self._roles.highest_generation, self._last_generation)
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
        if (term := self._term) and not term.ending and not term.controller:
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
        start = self._mirror.inherit(self.site)
        if objection := self._objection():
            term.end(objection)
        if term.ending:
            return
        self._store.generation = term.generation
        if not self._mirror.stored.addressing.store_id:
            self._store.commit(new_identity())
            start = self._mirror.inherit(self.site)
        # Once it can no longer probe, the instances that it was starting would be reported as silent.
        takeover = Takeover(start, self.journal.until(lambda: term.ending), term.await_lead)
        controller = Controller(self.site, self._site_file, self._store, Clock(), takeover)
        term.take_over(controller, is_survey_fresh)
        if not term.ending:
            self.journal.note("role", f"{self._own.name} has taken the lead, as generation {term.generation}")

    def _step_down(self) -> None:
        if term := self._term:
            self._term = None
            term.step_down()
            self._stand_at = time.monotonic() + self._election.life
            self.journal.note("role", f"{self._own.name} no longer leads: {term.ending}")

    def _follow(self) -> None:
        if not self._term and not self._outage:
            with contextlib.suppress(EtcdError):  # The election's loop reports it.
                self._mirror.follow(self._election.view.head, self.site)

    def _poll_roles(self) -> None:
        self._roles.poll()
        if self._term:
            self._term.is_sure(time.monotonic())
            self._term.claim_switches()

    def _report(self) -> None:
        """Each fault becomes one event. An outage is one fault, although its causes change as it lasts."""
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
