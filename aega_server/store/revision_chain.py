"""A stored study as one of a chain of revisions, which forwards late results to the current one."""

from collections.abc import Iterable, Iterator
from typing import Self

from aega_client.status import BY_HAND
from aega_core.arrays import Ints
from aega_core.study.told_runs import Run
from aega_server.store.late_results import OnConflict, find_awaited, plan_late_results
from aega_server.store.loaded_study import LoadedStudy
from aega_server.store.reader import StudyReader
from aega_server.store.revisions import parse_assumptions
from aega_server.store.study_cache import StudyCache


class LinkedStudy(StudyReader):
    """The part of `StoredStudy` that knows its neighbouring revisions, which `Studies` links.

    A thread may lock a later revision while it holds an earlier one, and never the reverse.
    """

    def __init__(self, cache: StudyCache) -> None:
        super().__init__(cache)
        self.predecessor: Self | None = None
        self.successor: Self | None = None

    @property
    def earlier_revisions(self) -> list[str]:
        """As `RemoteStudy.earlier_revisions`."""
        return [study.name for study in self.iterate_predecessors()]

    def iterate_predecessors(self) -> Iterator[Self]:
        """Yield the earlier revisions, newest first."""
        study = self
        while (predecessor := study.predecessor) is not None:
            yield (study := predecessor)

    def get_current_revision(self) -> Self:
        study = self
        while (successor := study.successor) is not None:
            study = successor
        return study

    def find_asking_revision(self, ids: Ints) -> Self:
        """Return the latest revision that has handed out any of `ids`, whose settings its worker knows."""
        if self.predecessor is None or not len(ids) or ids.max() >= self.carried_row_count:
            return self
        with self._cache.open_view() as view:
            was_leased_again = view.has_lease_event(ids)
        return self if was_leased_again else self.predecessor.find_asking_revision(ids)

    def _forward_runs(self, runs: dict[int, Run], on_conflict: OnConflict) -> None:
        """Store runs of this revision in the current one, if that is another.

        This comes before they are stored here. After a crash in between, the caller repeats its request.
        """
        if self.successor is not None and (ids := self._select_carried(runs)):
            self.successor._accept_runs({point: runs[point] for point in ids}, on_conflict)

    def _accept_runs(self, runs: dict[int, Run], on_conflict: OnConflict) -> None:
        assumptions, space = parse_assumptions(self.notes), self.settings.space
        runs = {point: assumptions.apply_to(run, space) for point, run in runs.items()}
        with self._cache.lock_state() as state:
            if self.successor is not None:
                return self._forward_runs(runs, on_conflict)
            records = self._read_records(list(runs))
            self._cache.commit_transaction(
                state, plan_late_results(state.optimizer.history(), records, runs, on_conflict)
            )

    def _check_not_left_behind(self, state: LoadedStudy, closed_ids: Ints) -> None:
        """Raise a ValueError if one of these ids is an open point that only an earlier revision has."""
        if ids := closed_ids[closed_ids < self.carried_row_count].tolist():
            for point in find_awaited(state.optimizer.history(), self._read_records(ids), ids):
                raise ValueError(
                    f"id {point} does not fit the settings of {self.name}: tell it to the earlier revision "
                    "that handed it out. Nothing was stored"
                )

    def _select_carried(self, ids: Iterable[int]) -> list[int]:
        """Return those of `ids` that mean the same point in the next revision."""
        row_count = self.successor.carried_row_count if self.successor else 0
        return [point for point in ids if point < row_count]

    def _find_on_sheets(self, state: LoadedStudy, ids: Iterable[int]) -> list[int]:
        """Return those of `ids` that are open on a sheet, and that no later revision has closed."""
        held = state.leases.filter_held(BY_HAND, ids)
        if (current := self.get_current_revision()) is self:
            return held
        return find_awaited(current.history(), current._read_records(held), held)

    def _read_records(self, ids: list[int]) -> dict[int, Run]:
        if not (ids and self.carried_row_count):
            return {}
        with self._cache.open_view() as view:
            return view.read_records(ids)
