"""A single read of a study, downsampled to what a page can hold."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from aega_core.arrays import Bools, Floats, Ints
from aega_core.estimates import Outlook, PeakWidths, outlook
from aega_core.estimates.advice import EstimateSummary, read_scatter_note
from aega_core.estimates.readable import ReadableStudy
from aega_core.estimates.tolerances import Scatter
from aega_core.estimates.widths import estimate_widths
from aega_core.results.optimum import MeasuredErrors, Optimum
from aega_core.study.history import History, Trace
from aega_core.study.settings import Settings
from aega_server.web.style import get_optimum_color


class SizeLimit(NamedTuple):
    """A bound on a table's size, and so on the page's size and drawing time."""

    max_rows: int
    max_cells: int

    def get_row_count(self, column_count: int) -> int:
        """The number of rows allowed with `column_count` columns; at least 1."""
        return max(1, min(self.max_rows, self.max_cells // column_count))


_MAP_LIMIT = SizeLimit(5_000, 80_000)
_TABLE_LIMIT = SizeLimit(2_000, 32_000)
MAX_OUTPUT_COUNT = 100
# Widths are estimated for `_WIDTH_BUDGET / variable_count**2` optima, clipped to the range below.
_WIDTH_BUDGET = 5_000
_MIN_WIDTH_COUNT, _MAX_WIDTH_COUNT = 10, 500


@dataclass(frozen=True, eq=False)
class ReportData:
    """The input of all figures and tables.

    Attributes:
        optima: the best of all `optimum_count` optima.
        widths: for a prefix of `optima`.
        advice: fit errors, yields and near misses.
        errors, remarks: the study's own.
        has_result: per row of `history`, whether it has a result that was not retried or withdrawn.
        is_feasible: per row of `history`, whether it is in the space, has a value and is feasible.
        is_failed: per row of `history`, whether it was told without a value.
        is_outside: per row of `history`, whether it has a result and lies beyond a bound or off a grid.
        map_rows: the rows of `history` that the map shows.
    """

    settings: Settings
    evaluation_count: int
    done: bool
    optima: list[Optimum]
    optimum_count: int
    widths: PeakWidths
    advice: EstimateSummary
    outlook: Outlook
    history: History
    trace: Trace
    errors: MeasuredErrors
    remarks: list[str]
    has_result: Bools
    is_feasible: Bools
    is_failed: Bools
    is_outside: Bools
    map_rows: Ints

    @classmethod
    def from_study(
        cls,
        study: ReadableStudy,
        tolerance: float | None = None,
        scatter: Scatter | None = None,
        constraints: Mapping[str, str] | None = None,
        absolute_sigma: bool | None = None,
    ) -> Self:
        """Read `study`. The history is read last, so that it holds the optima even while results arrive."""
        settings, done, all_optima, trace = study.settings, study.done, study.optima(), study.trace()
        history, variable_count = study.history(), len(settings.space.names)
        has_result, is_failed = (history.order >= 0) & ~history.void, history.failed
        is_outside = has_result & history.outside
        has_value = has_result & ~is_failed & ~is_outside
        is_feasible = has_value & (settings.compute_excess(history.constraints) <= 0).all(axis=1)
        is_local = history.kinds == "climb"
        column_count = variable_count + settings.constraints + min(len(history.outputs), MAX_OUTPUT_COUNT)
        optima = list(all_optima[: _TABLE_LIMIT.get_row_count(column_count)])
        width_count = min(max(_WIDTH_BUDGET // variable_count**2, _MIN_WIDTH_COUNT), _MAX_WIDTH_COUNT)
        strata = [
            is_failed,
            has_value & ~is_feasible,
            is_feasible & ~is_local,
            is_feasible & is_local,
            is_outside & ~is_failed,
        ]
        return cls(
            settings=settings,
            evaluation_count=int((has_result & (history.kinds != "added")).sum()),
            done=done,
            optima=optima,
            optimum_count=len(all_optima),
            widths=estimate_widths(optima[:width_count], settings, history, tolerance),
            advice=EstimateSummary.from_history(
                optima, settings, history, scatter or read_scatter_note(study), constraints, absolute_sigma
            ),
            outlook=outlook(study),
            history=history,
            trace=trace,
            errors=getattr(study, "errors", MeasuredErrors(0.0, {})),
            remarks=getattr(study, "remarks", []),
            has_result=has_result,
            is_feasible=is_feasible,
            is_failed=is_failed,
            is_outside=is_outside,
            map_rows=_sample_strata(strata, _MAP_LIMIT.get_row_count(variable_count)),
        )

    @property
    def optimum_x(self) -> Floats:
        """Shape (optima, variables)."""
        return np.reshape([optimum.x for optimum in self.optima], (-1, len(self.settings.space.names)))

    @property
    def optimum_values(self) -> Floats:
        """Shape (optima,)."""
        return np.array([optimum.value for optimum in self.optima])

    def get_color(self, rank: int) -> str:
        """The color of the optimum with this zero-based `rank`, or in a trade-off that of its family."""
        family = self.optima[rank].family
        return get_optimum_color(family - 1 if family else rank)

    def mask_inactive(self, x: Floats) -> Floats:
        """`x`, shape (n, variables), with NaN for each variable that its `when` switches off."""
        return np.where(self.settings.space.get_active_mask(x), x, np.nan)


def _sample_strata(strata: list[Bools], max_count: int) -> Ints:
    """At most `max_count` row indices, split equally among `strata`, so that a rare stratum stays visible."""
    samples = []
    for index, rows in enumerate(sorted(map(np.flatnonzero, strata), key=len)):
        quota = max_count // (len(strata) - index)
        if len(rows) > quota:
            # A row's priority depends on its index alone, so the sample is stable as the study grows.
            priorities = rows * ((5**0.5 - 1) / 2) % 1
            rows = rows[np.argpartition(priorities, quota)[:quota]]
        samples.append(rows)
        max_count -= len(rows)
    return np.sort(np.concatenate(samples))
