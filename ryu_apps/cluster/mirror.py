"""A standby's copy of the state, parsed and with its chains' rules made, so that taking over is quick."""

from eventlet.semaphore import Semaphore

from ryu_apps.config.site_file import Site
from ryu_apps.control.succession import Legacy
from ryu_apps.runtime.loops import paced
from ryu_apps.storage import records
from ryu_apps.storage.etcd import EtcdError
from ryu_apps.storage.etcd_store import EtcdStore
from ryu_apps.storage.records import Recalled
from ryu_apps.storage.store import StoreError

UNREAD = "it has yet to read the state"


class Mirror:
    def __init__(self, store: EtcdStore) -> None:
        self._store, self._turn = store, Semaphore()
        self._recalled: Recalled | None = None
        self._legacy: Legacy | None = None
        self._read: object = None
        self.fault: str | None = UNREAD

    def follow(self, head: bytes | None, site: Site) -> None:
        """Raises StoreError."""
        if (head, id(site)) != self._read:
            self._read = None
            try:
                self._update(site)
            except EtcdError:
                raise
            except StoreError as error:
                self.fault = str(error)
            self._read = head, id(site)

    def inherit(self, site: Site) -> Legacy:
        """The latest state. Its rules then belong to the caller. Raises StoreError."""
        legacy = self._update(site)
        self._legacy = self._read = None
        return legacy

    def _update(self, site: Site) -> Legacy:
        with self._turn:
            stored, old = self._store.load(), self._legacy
            self._recalled = Recalled(stored, records.recall(stored, site, self._recalled))
            self._legacy = new = Legacy.of(self._recalled.memory, site, old)
            services = new.state.services
            changed = new.state.changed_since(old.state) if old and old.book is new.book else services
            for service in paced(filter(None, map(services.get, changed))):
                if all(site.hosts(*instance) for instance in service.instances):
                    new.book.prepare(service, new.state.policy.police)
            self.fault = None
            return new
