"""What can be read of a study in a store."""

import dataclasses
import functools
from collections.abc import Iterator

from aega_client import limits
from aega_client.status import CARRIED_ROWS, Progress
from aega_core.results.optima import Optima
from aega_core.results.optimum import MeasuredErrors
from aega_core.study.history import History, Trace
from aega_core.study.settings import Settings
from aega_server.store.history import HistoryIndex, read_history
from aega_server.store.study_cache import StudyCache


class StudyReader:
    """The read-only part of `StoredStudy`. It loads the study only if necessary."""

    def __init__(self, cache: StudyCache) -> None:
        self.uid, self._cache = cache.journal.uid, cache

    @property
    def name(self) -> str:
        return self._cache.journal.name

    @property
    def change_count(self) -> int:
        """A counter that grows with every change made by this process. Reading it loads nothing."""
        return self._cache.journal.change_count

    @property
    def settings(self) -> Settings:
        settings = self._cache.settings
        if settings.equality_scales and not self._cache.is_loaded:  # the optimizer measures them
            with self._cache.lock_state() as state:
                return state.optimizer.settings
        return settings

    @property
    def budgets(self) -> list[int]:
        """Every budget that the study has had."""
        with self._cache.open_view() as view:
            return view.budgets

    @property
    def evaluations(self) -> int:
        return self.progress().evaluations

    @property
    def pending(self) -> int:
        return self.progress().pending

    @property
    def done(self) -> bool:
        return self.progress().done

    @property
    def errors(self) -> MeasuredErrors:
        with self._cache.lock_for_reporting() as optimizer:
            return optimizer.errors

    @property
    def remarks(self) -> list[str]:
        with self._cache.lock_for_reporting() as optimizer:
            return optimizer.remarks

    @property
    def notes(self) -> dict[str, str]:
        with self._cache.open_view() as view:
            return view.read_notes()

    @functools.cached_property
    def carried_row_count(self) -> int:
        """How many ids come from earlier revisions."""
        return int(self.notes.get(CARRIED_ROWS, 0))

    def load_state(self) -> None:
        """Bring the study into memory. Settings, history and mostly progress are read without that."""
        with self._cache.lock_state():
            pass

    def progress(self) -> Progress:
        if not self._cache.is_loaded:
            with self._cache.open_view() as view:
                if progress := view.read_progress():
                    return progress
        with self._cache.lock_state(counts_as_use=False) as state:
            return state.get_progress()

    def optima(self) -> Optima:
        with self._cache.lock_for_reporting() as optimizer:
            return optimizer.optima()

    def population(self) -> Optima:
        with self._cache.lock_for_reporting() as optimizer:
            return optimizer.population()

    def trace(self) -> Trace:
        with self._cache.lock_for_reporting() as optimizer:
            return optimizer.trace()

    def history(self) -> History:
        if not (self._cache.is_loaded or self._cache.settings.equality_scales):
            with self._cache.open_view() as view:
                return read_history(view)
        with self._cache.lock_state() as state:
            return state.optimizer.history()

    def history_pages(self) -> Iterator[tuple[int, History]]:
        """As `RemoteStudy.history_pages`, straight from the store."""
        settings = self.settings
        with self._cache.open_view() as view:
            index = HistoryIndex(view)
        for ids in index.pages:
            with self._cache.open_view() as view:
                page = index.read_page(view, ids)
            yield ids.start, dataclasses.replace(page, settings=settings)

    def read_history_slice(self, start: int, max_count: int) -> tuple[History, int, int]:
        """Return at most one message of rows from the id `start`, and the total point and result counts."""
        with self._cache.lock_state() as state:
            settings = state.optimizer.settings
            numbers = len(settings.space.names) + settings.constraints + settings.residuals
            max_count = min(
                max_count,
                limits.MAX_PAYLOAD_BYTES // limits.estimate_row_bytes(numbers + len(state.output_names)),
            )
            rows = slice(min(start, state.point_count), min(start + max_count, state.point_count))
            return state.optimizer.history(rows), state.point_count, state.result_count
