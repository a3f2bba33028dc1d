"""A study in memory: its history, its method, and what it shows of them."""

import dataclasses
from typing import Self

import numpy as np

from aega_core.arrays import Floats, Ints
from aega_core.methods.protocol import Kind
from aega_core.study.answers import Answers
from aega_core.study.contradictions import describe_outside_runs, find_contradictions
from aega_core.study.dispatcher import Dispatcher
from aega_core.study.evaluation_table import EvaluationTable
from aega_core.study.reported_state import EliteTable, ProgressRecord, ReportedState
from aega_core.study.restricted_batch import issue_restricted
from aega_core.study.restriction import Restriction
from aega_core.study.settings import Settings

_TRACE_GROWTH = 1.04
_MAX_REMARKS = 100


class StudyState:
    """Applies checked changes. `Optimizer` is its public face.

    Attributes:
        improvements: the method's count of them when the last result came.
        pinned: the method was rebuilt and has had no result since, so what was shown before still holds.
    """

    def __init__(
        self, dispatcher: Dispatcher, progress: ProgressRecord, reported: ReportedState | None = None
    ) -> None:
        self.dispatcher, self.evaluation_table, self.progress = (
            dispatcher,
            dispatcher.evaluation_table,
            progress,
        )
        self.pinned = reported is not None
        self._reported = (
            dataclasses.replace(reported, counts=self.counts, progress=progress) if reported else None
        )
        self.improvements = dispatcher.search.improvements
        self._is_replay_deferred = False

    @classmethod
    def from_table(
        cls, settings: Settings, table: EvaluationTable, reported: ReportedState | None = None
    ) -> Self:
        """Start a method, and pass it the history and the elites that were `reported`, now or earlier.

        If they are up to date, that is deferred until the first change, so reading runs no search.
        """
        dispatcher = Dispatcher(settings, table)
        if reported is not None and reported.counts == (table.results, table.void):
            state = cls(dispatcher, reported.progress, reported)
            state._is_replay_deferred = True
            return state
        dispatcher.replay_history(reported.listing if reported else None)
        state = cls(
            dispatcher, reported.progress if reported else ProgressRecord(improved_at=table.evaluations)
        )
        state._update_progress(reported.counts[0] if reported else 0)
        return state

    @property
    def settings(self) -> Settings:
        return self.dispatcher.settings

    @property
    def counts(self) -> tuple[int, int]:
        return self.evaluation_table.results, self.evaluation_table.void

    @property
    def out_of_patience(self) -> bool:
        patience = self.settings.patience
        return (
            patience is not None and self.evaluation_table.evaluations - self.progress.improved_at >= patience
        )

    def replay_if_deferred(self) -> None:
        """Pass the history to the method, if that was deferred."""
        if self._is_replay_deferred:
            self.dispatcher.replay_history(self.get_reported().listing)
            self._is_replay_deferred, self.improvements = False, self.dispatcher.search.improvements

    def get_reported(self) -> ReportedState:
        """What the study shows now. It stays the same object until that may have changed."""
        if self._reported is None:
            listing = EliteTable.from_elites(
                self.dispatcher.get_elites(), self.settings, self.evaluation_table
            )
            self._reported = ReportedState(self.counts, listing, self.dispatcher.get_errors(), self.progress)
        return self._reported

    def get_trace(self) -> list[tuple[int, int, int]]:
        now, is_selected = self.evaluation_table.evaluations, self.get_reported().listing.is_selected
        return [
            *(row for row in self.progress.trace if row[0] < now),
            (now, int(is_selected.sum()), len(is_selected)),
        ]

    def set_budget(self, budget: int) -> None:
        if budget > self.settings.budget:
            self.progress.improved_at = self.evaluation_table.evaluations
        self.dispatcher.settings = dataclasses.replace(self.settings, budget=budget)

    def issue_points(
        self, count: int | None, restriction: Restriction | None = None, rounded: bool = False
    ) -> None:
        if count != 0 and not self.out_of_patience and self.dispatcher.remaining:
            self.replay_if_deferred()
            if not self.pinned:
                self._reported = None
            if restriction is None:
                self.dispatcher.issue_points(count, rounded)
            else:
                issue_restricted(self.dispatcher, count, restriction, rounded)

    def record_results(self, ids: Ints, answers: Answers) -> list[str]:
        """Take results of known ids, and return the remarks that they give rise to."""
        self.replay_if_deferred()
        fresh = self.evaluation_table.record_results(ids, answers)
        if len(fresh):
            self.progress.before_adding = None
        return self._deliver_results(fresh)

    def add_results(self, x: Floats, answers: Answers) -> tuple[Ints, list[str]]:
        """Take points with their results, and return their ids and any remarks."""
        self.replay_if_deferred()
        if len(x) and self.progress.before_adding is None:
            self.progress.before_adding = (
                self.evaluation_table.size,
                self.get_reported().listing,
                self.progress.improved_at,
            )
            self.progress.errors_before_adding = self.get_reported().errors
        ids = self.evaluation_table.append_points(x, np.full(len(x), Kind.ADDED))
        remarks = self._deliver_results(self.evaluation_table.record_results(ids, answers))
        return ids, [*describe_outside_runs(self.evaluation_table, ids), *remarks]

    def void_rows(self, ids: Ints) -> Self:
        """The study with these failures or added points voided. The method is rebuilt without them."""
        reported, progress = self.get_reported(), dataclasses.replace(self.progress)
        table = EvaluationTable.from_history(
            self.settings, self.evaluation_table.to_history(self.settings).void_rows(ids)
        )
        progress.trace = [row for row in progress.trace if row[0] < table.evaluations]
        listing, errors, unchanged = (
            reported.listing,
            reported.errors,
            table.added == self.evaluation_table.added,
        )
        if unchanged:
            progress.improved_at, progress.before_adding = table.evaluations, None
        elif progress.before_adding is not None and ids.min() >= progress.before_adding[0]:
            first, listing, progress.improved_at = progress.before_adding
            errors = progress.errors_before_adding or errors
            unchanged = not (table.kinds[first : table.size] == Kind.ADDED).any()
        else:
            progress.before_adding = None
        counts = (table.results, table.void) if unchanged else reported.counts
        return self.from_table(self.settings, table, ReportedState(counts, listing, errors, progress))

    def amend_rows(self, ids: Ints, x: Floats, answers: Answers) -> Self:
        """The study with other points and results in these told rows."""
        reported, progress = self.get_reported(), dataclasses.replace(self.progress, before_adding=None)
        table = EvaluationTable.from_history(
            self.settings, self.evaluation_table.to_history(self.settings).amend_rows(ids, x, answers)
        )
        listing = reported.listing.select_rows(~np.isin(reported.listing.ids, ids))
        return self.from_table(
            self.settings, table, ReportedState((0, 0), listing, reported.errors, progress)
        )

    def _deliver_results(self, ids: Ints) -> list[str]:
        if not len(ids):
            return []
        self.pinned, self._reported = False, None
        self.dispatcher.deliver_results(ids)
        search, trace, now = self.dispatcher.search, self.progress.trace, self.evaluation_table.evaluations
        if search.improvements != self.improvements:
            self.improvements, self.progress.improved_at = search.improvements, now
        if not trace or now > trace[-1][0] * _TRACE_GROWTH:
            is_selected = self.dispatcher.get_elites().wanted
            trace.append((now, int(is_selected.sum()), len(is_selected)))
        return self._record_contradictions(ids)

    def _record_contradictions(self, ids: Ints) -> list[str]:
        remarks, same_point = self.progress.remarks, self.evaluation_table.same_point
        if not self.evaluation_table.added or not any(point in same_point for point in ids.tolist()):
            return []
        found = find_contradictions(
            self.settings, self.evaluation_table, ids, self.dispatcher.search.errors().value
        )
        new = [point for point in found if point not in remarks][: _MAX_REMARKS - len(remarks)]
        remarks.update((point, found[point]) for point in new)
        return [found[point] for point in new]

    def _update_progress(self, results: int) -> None:
        """Update the progress record, which was last current at a count of `results`."""
        table, progress = self.evaluation_table, self.progress
        order = table.order[: table.size]
        own = (table.kinds[: table.size] != Kind.ADDED) & ~table.is_void(np.arange(table.size))
        later = np.flatnonzero(order >= results)
        if own[later].any():
            progress.before_adding = None
        progress.remarks = {p: text for p, text in progress.remarks.items() if table.kinds[p] == Kind.ADDED}
        self._record_contradictions(later)
        listing = self.get_reported().listing if table.results else None
        if listing is not None and listing.is_selected.any():
            # Patience last began again when the newest of the optima was told.
            newest = order[listing.ids[listing.is_selected]].max()
            progress.improved_at = max(
                progress.improved_at, int((own & (order >= 0) & (order <= newest)).sum())
            )
        progress.improved_at = min(progress.improved_at, table.evaluations)
        progress.trace = self.get_trace() if table.results else []
