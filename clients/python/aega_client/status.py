"""The progress and the workers of a stored study, and the keys of its notes."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Progress:
    """A study's counts at one moment.

    Attributes:
        evaluations: results told, failures included.
        failed: the failures among the evaluations and the added points.
        pending: points handed out and not yet told.
        added: points evaluated elsewhere, which cost no budget.
        released: the pending points that were handed back, and wait for a worker.
        void: failures that were retried and added points that were withdrawn. They are in no other count.
        on_sheets: the pending points that `aega ask` has handed out.
        superseded: a later revision has replaced this one, which is why it is done.
    """

    budget: int
    evaluations: int
    failed: int
    pending: int
    added: int
    done: bool
    released: int = 0
    void: int = 0
    on_sheets: int = 0
    superseded: bool = False

    @property
    def points(self) -> int:
        """How many ids there are: the rows of the history."""
        return self.evaluations + self.pending + self.added + self.void


@dataclass(frozen=True)
class WorkerStatus:
    """A worker that was heard from within the last lease period.

    Attributes:
        points: how many points it holds.
        results: how many new results it has told since it became active.
        silent_seconds: the time since its last call.
    """

    name: str
    points: int
    results: int
    silent_seconds: float


# The worker whose leases never expire.
BY_HAND = "by hand"
# Keys of a revision's notes.
REVISION_SUMMARY = "aega.revision"  # what became of the earlier runs
CARRIED_ROWS = "aega.carried"  # how many ids come from earlier revisions
ASSUMPTIONS = "aega.assumptions"  # `aega_core.study.revision.Assumptions`, as JSON
SUCCESSOR = "aega.successor"  # on a superseded revision, the uid of the next
