"""A standby's copy of the state, parsed and with its rules made, so that taking over is quick."""

from eventlet.semaphore import Semaphore

from ryu_apps.fabric.monitor import fabric_from
from ryu_apps.flows.addresses import Addressing
from ryu_apps.flows.desired import Network
from ryu_apps.model.fabric import Fabric
from ryu_apps.model.site_file import Site
from ryu_apps.model.state import State
from ryu_apps.model.wiring import Survey
from ryu_apps.reconcile.controller import Start
from ryu_apps.store import records
from ryu_apps.store.etcd import EtcdError
from ryu_apps.store.etcd_store import EtcdStore
from ryu_apps.store.records import Recalled, Stored
from ryu_apps.store.store import StoreError

UNREAD = "it has yet to read the state"


class Mirror:
    def __init__(self, store: EtcdStore) -> None:
        self._store, self._turn = store, Semaphore()
        self._recalled: Recalled | None = None
        self._start: Start | None = None
        self._fabric: tuple[Survey, Fabric] | None = None
        """It is kept while the stored links stay the same, so that no route is worked out again."""
        self._read: object = None
        self.fault: str | None = UNREAD

    @property
    def stored(self) -> Stored:
        return (
            self._recalled.memory if self._recalled else Stored(State(), Addressing(), Survey(), frozenset())
        )

    def follow(self, head: bytes | None, site: Site) -> None:
        """Read the state again if etcd's head or the site file has changed. Raises EtcdError."""
        if (head, id(site)) != self._read:
            self._read = None
            try:
                with self._turn:
                    self._start = self._with_rules(self._latest(site), site)
                self.fault = None
            except EtcdError:
                raise
            except StoreError as error:
                self.fault = str(error)
            self._read = head, id(site)

    def inherit(self, site: Site) -> Start:
        """The latest state. Its rules then belong to the caller. Raises StoreError."""
        with self._turn:
            self._read = None
            return self._latest(site)

    def _latest(self, site: Site) -> Start:
        """It takes the book away, so one whose update is cut short is not used again."""
        stored = self._store.load()
        self._recalled = Recalled(stored, records.recall(stored, site, self._recalled))
        old, self._start = self._start, None
        return Start.of(self._recalled.memory, site, old.book if old else None)

    def _with_rules(self, start: Start, site: Site) -> Start:
        """For the fabric that the leader last stored. Whatever differs at the takeover is made then."""
        stored, state, book = start
        if not self._fabric or self._fabric[0] != stored.survey or self._fabric[1].site is not site:
            self._fabric = stored.survey, fabric_from(stored.survey, site)
        if (fabric := self._fabric[1]).graph:
            macs = {name: binding.mac for name, binding in stored.bindings.items() if name in site.endpoint}
            book.fill(Network(fabric, macs), state)
        return start
