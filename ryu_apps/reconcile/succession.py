"""What a controller starts from: the stored state, and for one of several, its term as leader."""

from collections.abc import Callable
from typing import NamedTuple

from ryu_apps.flows.desired import RuleBook
from ryu_apps.model.site_file import Site
from ryu_apps.model.state import State
from ryu_apps.reconcile import reloading
from ryu_apps.runtime.journal import Journal
from ryu_apps.store.records import Stored


class Legacy(NamedTuple):
    memory: Stored
    state: State
    """The stored one, as it stands in this controller's site."""
    book: RuleBook

    @classmethod
    def of(cls, memory: Stored, site: Site, earlier: "Legacy | None" = None) -> "Legacy":
        """The `earlier` book is kept if it still fits, with the rules that it has made."""
        addressing, book = memory.addressing.covering(site), earlier.book if earlier else None
        if not book or book.site is not site or book.addressing != addressing:
            book = RuleBook(site, addressing)
        return cls(memory, reloading.within(memory.state, site), book)


class Succession(NamedTuple):
    legacy: Legacy
    journal: Journal
    await_lead: Callable[[], int]
    """Returns the generation as soon as it is sure of the lead. Raises DriverError once that is lost."""
