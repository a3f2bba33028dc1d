"""Fit errors, prices and yields together, as the command, the exports and the page show them."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from aega_core.estimates.fits import FitStatistics, estimate_fit_statistics
from aega_core.estimates.infeasibility import NearMiss, find_near_misses
from aega_core.estimates.readable import ReadableStudy
from aega_core.estimates.tolerances import Scatter, Yields, estimate_yields
from aega_core.problem.vectors import flatten_params
from aega_core.results.columns import OptimumColumn, to_json_data
from aega_core.results.notes import format_ranges
from aega_core.results.optima import align_columns, format_cell
from aega_core.results.optimum import Optimum
from aega_core.study.history import History
from aega_core.study.settings import Settings

# The key of a stored study's note that holds its `Scatter`, as JSON.
SCATTER_NOTE_KEY = "aega.scatter"
# How many optima get estimates, and how many are printed.
_MAX_ESTIMATED_COUNT, _MAX_PRINTED_COUNT = 50, 3
_STRONG_CORRELATION = 0.95
# The keys of `record` that tables show: numbers, and dicts with the prefix of their columns.
_SCALAR_COLUMNS = ("reduced_chi_square", "yield", "yield_error")
_COLUMN_PREFIXES = {
    "standard_errors": "standard_error_",
    "output_standard_errors": "standard_error_",
    "margins": "margin_",
}
_KEEP_SPECIFICATION = (
    "Before you tighten a limit, copy today's limits to [specification] (in Python, `specification=`). "
    "Yields are then measured against those, and not against the tighter limits of the search."
)


@dataclass(frozen=True)
class EstimateSummary:
    """What is estimated of the first of some optima."""

    optima: Sequence[Optimum]
    fits: FitStatistics | None = None
    yields: Yields | None = None
    misses: Sequence[NearMiss] = ()
    has_specification: bool = False

    @classmethod
    def from_history(
        cls,
        optima: Sequence[Optimum],
        settings: Settings,
        history: History,
        scatter: Scatter | None,
        constraints: Mapping[str, str] | None = None,
        absolute_sigma: bool | None = None,
    ) -> Self:
        """From a study that was read already. The arguments are as in `yields` and `fit_statistics`."""
        first, fits, yields = optima[:_MAX_ESTIMATED_COUNT], None, None
        if settings.residuals and optima:
            fits = estimate_fit_statistics(first, settings, history, absolute_sigma)
        if scatter and (
            settings.constraints or settings.specification or constraints or history.failed.any()
        ):
            yields = estimate_yields(first, settings, history, scatter, constraints=constraints)
        misses = () if optima else find_near_misses(settings, history)
        return cls(optima, fits, yields, misses, bool(constraints or settings.specification))

    @classmethod
    def from_study(cls, study: ReadableStudy, optima: Sequence[Optimum]) -> Self:
        """With the scatter in the study's notes. The history is read only if it is needed."""
        settings, scatter = study.settings, read_scatter_note(study)
        if not (settings.residuals or scatter or (settings.constraints and not optima)):
            return cls(optima)
        return cls.from_history(optima, settings, study.history(), scatter)

    def build_record(self, row: int, *, vectors: bool = False) -> dict[str, Any]:
        """The estimates of one optimum as JSON data, with None for what is unknown or infinite.

        Args:
            vectors: whether `output_standard_errors` includes the outputs that are vectors.
        """
        record: dict[str, Any] = {}
        if (fits := self.fits) and row < len(fits.reasons):
            record |= {
                "standard_errors": dict(zip(fits.names, fits.standard_errors[row], strict=True)),
                "correlation": fits.correlation[row],
                "reduced_chi_square": fits.reduced_chi_square[row],
                "undetermined": fits.undetermined[row],
                "as_good_as_best": fits.as_good_as_best[row],
                "output_standard_errors": fits.compute_output_errors(row, scalars_only=not vectors),
                "errors_unknown": fits.reasons[row],
            }
        if (yields := self.yields) and row < len(yields.share):
            record |= {
                "yield": yields.share[row],
                "yield_error": yields.uncertainty[row],
                "yield_unknown": yields.reasons[row],
                "margins": yields.margins[row],
            }
        return dict(to_json_data(record))

    def build_columns(self) -> list[OptimumColumn]:
        """The numbers of `record` as table columns, to follow those of the optima."""
        rows = [dict(_flatten_record(self.build_record(row))) for row in range(len(self.optima))]
        names = dict.fromkeys(name for row in rows for name in row)
        return [OptimumColumn("estimates", name, None, [row.get(name) for row in rows]) for name in names]

    def format_text(self) -> str:
        """All of it, to follow a table of the optima."""
        return "\n\n".join(
            filter(
                None, [*self._format_parameter_tables(), "\n".join(map(format_cell, self.format_sentences()))]
            )
        )

    def _format_parameter_tables(self) -> list[str]:
        if not (fits := self.fits):
            return []
        tables = []
        for row, optimum in enumerate(self.optima[:_MAX_PRINTED_COUNT]):
            params, chi_square = flatten_params(optimum.params), fits.reduced_chi_square[row]
            marks = {"not fixed by the data": fits.undetermined[row], "on a bound": optimum.on_bound}
            notes = ["; ".join(mark for mark, names in marks.items() if name in names) for name in params]
            entries = list(zip(params, params.values(), fits.standard_errors[row], strict=True))
            for name, error in fits.compute_output_errors(row, scalars_only=True).items():
                entries.append((name, optimum.outputs[name], error))
                notes.append("output")
            cells = [
                [format_cell(name), format_cell(value), _format_number(error)]
                for name, value, error in entries
            ]
            lines = [
                f"Fit {row + 1}, with a reduced χ² of {_format_number(chi_square)}:",
                align_columns([["parameter", "value", "standard error"], *cells], ["", *notes]),
                fits.reasons[row] and f"The errors are unknown: {fits.reasons[row]}.",
            ]
            tables.append("\n".join(filter(None, lines)))
        return tables

    def format_sentences(self) -> list[str]:
        """On near misses, fits that the data cannot tell apart, strong correlations, and yields."""
        sentences = [f"{miss}." for miss in self.misses]
        if self.fits and len(tied := np.flatnonzero(self.fits.as_good_as_best)) > 1:
            sentences.append(f"The data cannot tell fits {format_ranges((tied + 1).tolist())} apart.")
        if self.fits and self.optima:
            names, correlation = self.fits.names, np.triu(np.nan_to_num(self.fits.correlation[0]), 1)
            pairs = np.argwhere(np.abs(correlation) > _STRONG_CORRELATION)[:_MAX_PRINTED_COUNT]
            if text := ", ".join(f"{names[a]} and {names[b]} ({correlation[a, b]:.3f})" for a, b in pairs):
                sentences.append(f"Strongly correlated in fit 1: {text}.")
        if yields := self.yields:
            rows = range(min(len(yields.share), _MAX_PRINTED_COUNT))
            sentences += [self._describe_yield(yields, row) for row in rows]
            if not self.has_specification and any(any(yields.margins[row].values()) for row in rows):
                sentences.append(_KEEP_SPECIFICATION)
        return sentences

    def _describe_yield(self, yields: Yields, row: int) -> str:
        if yields.reasons[row]:
            return f"The yield of optimum {row + 1} is unknown: {yields.reasons[row]}."
        goal = "the specification" if self.has_specification else "every limit"
        error = (
            f" (±{points} points)"
            if (points := math.ceil(100 * yields.uncertainty[row])) > 1
            else " (±1 point)"
        )
        sentence = f"{yields.share[row]:.0%} of the parts made to optimum {row + 1} meet {goal}{error}."
        if margins := ", ".join(
            f"{name} by {size:.3g}" for name, size in yields.margins[row].items() if size
        ):
            origin = " in the search, counted from the specification" * self.has_specification
            sentence += f" For {yields.wanted:.0%}, tighten {margins}{origin}."
        elif not yields.margins[row] and yields.share[row] < yields.wanted:
            sentence += (
                " Builds fail to run there, so keep the search away from that region by a bound or a limit."
            )
        return sentence


def _format_number(number: float) -> str:
    return "?" if math.isnan(number) else f"{number:.3g}"


def _flatten_record(record: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    yield from ((key, record[key]) for key in _SCALAR_COLUMNS if key in record)
    for key, prefix in _COLUMN_PREFIXES.items():
        yield from ((prefix + name, number) for name, number in record.get(key, {}).items())


def read_scatter_note(study: ReadableStudy) -> Scatter | None:
    """That of a stored study's file, if it has one."""
    noted = json.loads(getattr(study, "notes", {}).get(SCATTER_NOTE_KEY, "{}"))
    space = study.settings.space
    # A revision may have dropped a variable.
    return {
        name: size for name, size in noted.items() if name in space.variables or name in space.vectors
    } or None
