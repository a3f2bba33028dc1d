"""What a study has shown its user, in a form that every later release reads.

A method's state is only a cache. These facts are not: a rebuilt method starts from them.
"""

import json
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from aega_core.arrays import Bools, Floats, Ints
from aega_core.methods.protocol import Elites
from aega_core.study.evaluation_table import EvaluationTable
from aega_core.study.settings import Settings

_FORMAT = 1


@dataclass(frozen=True)
class EliteTable:
    """The elites as rows of the history, best first, with values in the user's direction.

    `Elites` describes the other columns. `constraints` are the user's, not the method's.
    """

    ids: Ints
    values: Floats
    violation: Floats
    converged: Bools
    is_selected: Bools
    visits: Ints
    error: Floats
    constraints: Floats | None = None
    family: Ints | None = None

    @classmethod
    def from_elites(cls, elites: Elites, settings: Settings, table: EvaluationTable) -> Self:
        """Find a method's elites in the history."""
        x, values = settings.space.from_unit(elites.u), settings.sign * elites.fitness + 0.0
        ids = [
            _find_elite_id(table, first, point, value, table.noisy)
            for first, point, value in zip(table.find_ids(x), x, values, strict=True)
        ]
        rest = elites.violation, elites.converged, elites.wanted, elites.visits, elites.error
        estimates = None
        if elites.constraints is not None and settings.constraints:
            estimates = elites.constraints[:, : settings.constraints] + settings.tolerances
        return cls(np.array(ids, dtype=np.int64), values, *rest, estimates, elites.family)

    def to_elites(self, settings: Settings, table: EvaluationTable) -> Elites:
        """Reverse `from_elites`."""
        u, fitness = settings.space.to_unit(table.x[self.ids]), settings.sign * self.values
        rest = self.violation, self.converged, self.is_selected, self.visits, self.error
        return Elites(u, fitness, *(column.copy() for column in rest))  # type: ignore[arg-type]

    def select_rows(self, rows: Bools) -> Self:
        """Some of the elites."""
        return type(self)(*(None if column is None else column[rows] for column in vars(self).values()))  # type: ignore[arg-type]

    def to_dict(self) -> dict[str, Any]:
        """The columns as JSON data. The keys are part of the stored format."""
        columns = {
            "ids": self.ids,
            "values": self.values,
            "violation": self.violation,
            "converged": self.converged,
            "wanted": self.is_selected,
            "visits": self.visits,
            "error": self.error,
            "constraints": self.constraints,
            "family": self.family,
        }
        return {key: column.tolist() for key, column in columns.items() if column is not None}

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        """Reverse `to_dict`."""
        row_count = len(data["ids"])

        def read_column(key: str, dtype: type) -> Any:
            if (column := np.array(data[key], dtype)).shape != (row_count,):
                raise ValueError(f"the elites' column {key} has shape {column.shape}, not ({row_count},)")
            return column

        constraints = data.get("constraints")
        return cls(
            ids=read_column("ids", np.int64),
            values=read_column("values", float),
            violation=read_column("violation", float),
            converged=read_column("converged", bool),
            is_selected=read_column("wanted", bool),
            visits=read_column("visits", np.int64),
            error=read_column("error", float),
            constraints=np.array(constraints, float).reshape(row_count, -1) if constraints else None,
            family=read_column("family", np.int64) if "family" in data else None,
        )


@dataclass
class ProgressRecord:
    """How a study has gone so far.

    Attributes:
        trace: rows of evaluations, optima and elites.
        improved_at: the evaluations at which patience last began again.
        remarks: an added point's id → what the user was told about it.
        before_adding: if points were added since the last evaluation, the first one's id, and the
            elites and `improved_at` from before. Withdrawing them goes back there.
        errors_before_adding: the measured errors before those points were added.
        revision: what became of the runs of an earlier revision.
    """

    trace: list[tuple[int, int, int]] = field(default_factory=list)
    improved_at: int = 0
    remarks: dict[int, str] = field(default_factory=dict)
    before_adding: tuple[int, EliteTable, int] | None = None
    errors_before_adding: list[float] = field(default_factory=list)
    revision: str = ""


@dataclass(frozen=True)
class ReportedState:
    """A study as it was reported to its user.

    Attributes:
        counts: how many rows of the history had a result then, and how many were void.
        errors: the measured error of the value, and then of each constraint.
    """

    counts: tuple[int, int]
    listing: EliteTable
    errors: list[float]
    progress: ProgressRecord

    def to_json(self) -> str:
        """The stored form. It may only gain optional keys."""
        progress, before = self.progress, self.progress.before_adding
        data = {
            "format": _FORMAT,
            "results": self.counts[0],
            "void": self.counts[1],
            "elites": self.listing.to_dict(),
            "errors": self.errors,
            "trace": progress.trace,
            "improved_at": progress.improved_at,
            "remarks": progress.remarks,
            "before_adding": before and (before[0], before[1].to_dict(), before[2]),
            "errors_before_adding": progress.errors_before_adding,
            **({"revision": progress.revision} if progress.revision else {}),
        }
        return json.dumps(data, separators=(",", ":"))

    @classmethod
    def from_json(cls, text: str) -> Self:
        """Reverse `to_json`, or raise a ValueError."""
        try:
            data = json.loads(text)
            before = data["before_adding"]
            progress = ProgressRecord(
                [
                    (int(evaluations), int(optima), int(elites))
                    for evaluations, optima, elites in data["trace"]
                ],
                int(data["improved_at"]),
                {int(point): str(remark) for point, remark in data["remarks"].items()},
                before and (int(before[0]), EliteTable.from_dict(before[1]), int(before[2])),
                list(map(float, data.get("errors_before_adding", ()))),
                str(data.get("revision", "")),
            )
            moment, errors = (int(data["results"]), int(data["void"])), list(map(float, data["errors"]))
            return cls(moment, EliteTable.from_dict(data["elites"]), errors, progress)
        except (AttributeError, LookupError, OverflowError, TypeError) as error:
            raise ValueError(repr(error)) from error

    def advance_to(self, table: EvaluationTable) -> Self:
        """The same list for a longer history. The later results neither enter it nor use up patience."""
        improved_at = min(self.progress.improved_at + table.results - self.counts[0], table.evaluations)
        progress = replace(self.progress, improved_at=improved_at)
        return replace(self, counts=(table.results, table.void), progress=progress)

    def is_consistent_with(self, table: EvaluationTable) -> bool:
        """Whether it can be of this history, now or earlier."""
        ids = self.listing.ids
        return (
            self.counts <= (table.results, table.void)
            and len(self.errors) == 1 + table.constraints.shape[1]
            and bool(((ids >= 0) & (ids < table.size)).all() and (table.order[ids] >= 0).all())
        )


def _find_elite_id(table: EvaluationTable, first: int | None, x: Floats, value: float, noisy: bool) -> int:
    """The row of an elite: one at its point with its value, or else the nearest that could be it."""
    values = table.values[: table.size]
    rows = (
        [] if first is None else [row for row in table.get_duplicate_ids(first) if not np.isnan(values[row])]
    )
    for row in rows if noisy else reversed(rows):
        if noisy or values[row] == value:
            return row
    is_inside = ~table.outside[: table.size]
    candidates = np.flatnonzero(is_inside & (values == value))
    if noisy or not len(candidates):
        candidates = np.array(rows) if rows else np.flatnonzero(is_inside & ~np.isnan(values))
    spans = np.maximum(table.space.high - table.space.low, np.finfo(float).tiny)
    return int(candidates[(np.abs(table.x[candidates] - x) / spans).sum(axis=1).argmin()])
