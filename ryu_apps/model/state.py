"""What the operator has asked for, and the paths that carry it.

A state is never changed. Each edit makes a new one, and patches its indexes rather than building them again.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Set
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

from ryu_apps.model.classifier import ClassifierIndex
from ryu_apps.model.policy import Policy
from ryu_apps.model.service import PATH_IDS, Instance, Service

REMEMBERED_EDITS = 8
Key = TypeVar("Key")


@dataclass(frozen=True, eq=False)
class Index:
    uses: Mapping[Instance, int] = field(default_factory=dict)
    """How many chains have a path through the instance."""
    active_uses: Mapping[Instance, int] = field(default_factory=dict)
    path_ids: Mapping[int, int] = field(default_factory=dict)
    """How many chains have a path with the id, or one that has taken it over."""
    retiring: Set[str] = field(default_factory=set)
    """The chains with a path that is not active, or that has taken another over."""
    waiting: Set[str] = field(default_factory=set)
    """The chains with no active path."""
    classifiers: ClassifierIndex = field(default_factory=ClassifierIndex)
    stranded: Set[str] = field(default_factory=set)
    """The chains without a scope, which have no place in this site."""

    def patched(self, old: Collection[Service], new: Collection[Service]) -> Index:
        names = {service.request.name for service in old}

        def patch(index: Set[str], members: Iterable[Service]) -> Set[str]:
            now = {service.request.name for service in members}
            return index if names & index == now else index - names | now

        then, now = (
            {s.number: (s.request.name, s.scope.classifiers) for s in x if s.scope} for x in (old, new)
        )
        return Index(
            _counted(self.uses, [s.instances for s in old], [s.instances for s in new]),
            _counted(self.active_uses, [s.active_instances for s in old], [s.active_instances for s in new]),
            _counted(self.path_ids, [s.path_ids for s in old], [s.path_ids for s in new]),
            patch(self.retiring, (s for s in new if len(s.path_ids) > len(s.active))),
            patch(self.waiting, (s for s in new if not s.active)),
            self.classifiers if then == now else self.classifiers.patched(then, now),
            patch(self.stranded, (s for s in new if not s.scope)),
        )


def _counted(
    counts: Mapping[Key, int], less: list[frozenset[Key]], more: list[frozenset[Key]]
) -> Mapping[Key, int]:
    if less == more:
        return counts
    patched = dict(counts)
    for step, groups in ((1, more), (-1, less)):
        for group in groups:
            for key in group:
                if count := patched.get(key, 0) + step:
                    patched[key] = count
                else:
                    del patched[key]
    return patched


@dataclass(frozen=True, eq=False)
class State:
    """Its chains come and go only through `updated`."""

    services: dict[str, Service] = field(default_factory=dict)
    policy: Policy = field(default_factory=Policy)
    drained: frozenset[str] = frozenset()
    """Servers that are to be emptied for maintenance."""
    next_path: int = PATH_IDS.start
    index: Index = field(default_factory=Index)
    revision: object = field(default_factory=object)
    edits: tuple[tuple[object, Collection[str]], ...] = ()
    """The last few edits, latest first, each with the revision that it began from and its chains' names."""

    @cached_property
    def instances(self) -> frozenset[Instance]:
        """Every instance that some path still goes through."""
        return frozenset(self.index.uses)

    @cached_property
    def active_instances(self) -> frozenset[Instance]:
        return frozenset(self.index.active_uses)

    def updated(self, changes: Mapping[str, Service | None]) -> State:
        """With these chains added or replaced. None removes one."""
        if not changes:
            return self
        services = self.services.copy()
        old = [services[name] for name in changes if name in services]
        for name, service in changes.items():
            if service:
                services[name] = service
            else:
                services.pop(name, None)
        return replace(
            self,
            services=services,
            index=self.index.patched(old, list(filter(None, changes.values()))),
            revision=object(),
            edits=((self.revision, tuple(changes)), *self.edits)[:REMEMBERED_EDITS],
        )

    def changed_since(self, earlier: State) -> list[str]:
        """The chains that differ between the two, those of this state in its order."""
        if earlier.revision is self.revision:
            return []
        names: set[str] = set()
        for revision, edited in self.edits:
            names.update(edited)
            if revision is earlier.revision:
                break
        else:
            names = {name for name, _ in self.services.items() ^ earlier.services.items()}
        names = {name for name in names if self.services.get(name) is not earlier.services.get(name)}
        if len(names) < 2:
            return list(names)
        return [*filter(names.__contains__, self.services), *(n for n in names if n not in self.services)]
