"""A change that is waiting for instances to start. It may have several ways open, and takes the first."""

from ryu_apps.fabric.instances import Status
from ryu_apps.model.service import Instance
from ryu_apps.reconcile.pipeline import Pipeline
from ryu_apps.reconcile.planning.changes import Proposal

MOST_ALTERNATIVES = 2
"""A driver that is slow everywhere must not set off starts on every server."""
ROUNDS_TO_MAKE_DO = 3
"""Other changes may overtake it while it waits. After this many rounds it takes what is running."""


class Attempt:
    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline, self._instances = pipeline, pipeline.instances
        self.options: list[Proposal] = []
        self.rounds = self._alternatives = 0
        self._dead_end: object = None
        """The basis on which there was no other way."""

    def begin(self, proposal: Proposal) -> None:
        self.options, self._alternatives, self._dead_end = [proposal], 0, None

    def offer(self, alternative: Proposal | None) -> bool:
        """False if it is no new way. Another is then sought once the plan or the equipment has changed."""
        if (
            not alternative
            or alternative.contested
            or any(o.starts <= alternative.starts for o in self.options)
        ):
            self._dead_end = self._pipeline.basis
            return False
        self.options.append(alternative)
        self._alternatives += 1
        return True

    @property
    def claims(self) -> frozenset[Instance]:
        return frozenset().union(*(option.starts for option in self.options))

    @property
    def hosts(self) -> frozenset[str]:
        return frozenset(instance.server for instance in self.claims)

    @property
    def makes_do(self) -> bool:
        return self.rounds >= ROUNDS_TO_MAKE_DO

    @property
    def ready(self) -> Proposal | None:
        """An option none of whose instances is still starting."""
        starting = self._instances.having(Status.STARTING)
        return next((option for option in self.options if option.starts.isdisjoint(starting)), None)

    @property
    def is_stalled(self) -> bool:
        """Whether all that it waits for is overdue, and it may still look elsewhere."""
        starting = self.claims & self._instances.having(Status.STARTING)
        return (
            self._alternatives < MOST_ALTERNATIVES
            and bool(starting)
            and starting.issubset(self._instances.overdue)
            and self._dead_end != self._pipeline.basis
        )

    @property
    def failures(self) -> list[str]:
        return list(filter(None, map(self._instances.failure, sorted(self.claims))))

    def drop_failed(self) -> None:
        self.options = [
            option for option in self.options if not any(map(self._instances.failure, option.starts))
        ]
