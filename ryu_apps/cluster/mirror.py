"""A standby's copy of the state, parsed and with its rules made, so that taking over is quick."""

from dataclasses import replace

from eventlet.semaphore import Semaphore

from ryu_apps.fabric.discovery import Discovery
from ryu_apps.model.fabric import Fabric
from ryu_apps.model.paths import Detour
from ryu_apps.model.site_file import Site
from ryu_apps.model.wiring import Survey
from ryu_apps.reconcile.succession import Legacy
from ryu_apps.store import records
from ryu_apps.store.etcd import EtcdError
from ryu_apps.store.etcd_store import EtcdStore
from ryu_apps.store.records import Recalled
from ryu_apps.store.store import StoreError

UNREAD = "it has yet to read the state"


class Mirror:
    def __init__(self, store: EtcdStore) -> None:
        self._store, self._turn = store, Semaphore()
        self._recalled: Recalled | None = None
        self._legacy: Legacy | None = None
        self._fabric: Fabric | None = None
        self._survey = Survey()
        self._read: object = None
        self.fault: str | None = UNREAD

    def follow(self, head: bytes | None, site: Site) -> None:
        """Raises StoreError."""
        if (head, id(site)) != self._read:
            self._read = None
            try:
                with self._turn:
                    self._legacy = self._with_rules(self._latest(site), site)
                self.fault = None
            except EtcdError:
                raise
            except StoreError as error:
                self.fault = str(error)
            self._read = head, id(site)

    def inherit(self, site: Site) -> Legacy:
        """The latest state. Its rules then belong to the caller. Raises StoreError."""
        with self._turn:
            self._read = None
            return self._latest(site)

    def _latest(self, site: Site) -> Legacy:
        """It takes the book away, so one whose update is cut short is not used again."""
        stored = self._store.load()
        self._recalled = Recalled(stored, records.recall(stored, site, self._recalled))
        old, self._legacy = self._legacy, None
        return Legacy.of(self._recalled.memory, site, old)

    def _with_rules(self, legacy: Legacy, site: Site) -> Legacy:
        """For the fabric that the leader last stored. Whatever differs at the takeover is made then."""
        memory, state, book = legacy
        if not self._fabric or self._fabric.site is not site or self._survey != memory.survey:
            self._fabric, self._survey = _as_stored(memory.survey, site), memory.survey
        if self._fabric.graph:
            unknown = frozenset(instance for instance in state.instances if not site.hosts(*instance))
            macs = {name: binding.mac for name, binding in memory.bindings.items() if name in site.endpoint}
            book.update(self._fabric, Detour(lost=unknown).of(state), macs, recovering=(), unrecorded=())
        return legacy


def _as_stored(stored: Survey, site: Site) -> Fabric:
    """Less any link on a port where this controller's site file has a server or an endpoint."""
    known = Discovery(stored, site.edge_ports).survey()
    live = stored.live_links.intersection(known.links)
    return Fabric(site, replace(known, live_links=live, connected=frozenset(known.labels)))
