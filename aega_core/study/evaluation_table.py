"""The record of every point and result: the source of truth of a study."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from aega_core.arrays import Bools, Floats, Ints, ensure_capacity
from aega_core.methods.default import Memetic
from aega_core.methods.protocol import KIND_NAMES, Kind
from aega_core.study.answers import STANDARD_ERROR, Answers
from aega_core.study.history import VOID_KINDS, History
from aega_core.study.outputs import Outputs, create_blank_column, select_output_rows, write_outputs
from aega_core.study.settings import Settings

_NAMES = np.array([*KIND_NAMES, *VOID_KINDS], dtype=object)
_CODES = {name: code for code, name in enumerate(_NAMES)}
# Large tables are processed in blocks of this many numbers, to keep temporary copies small.
_BLOCK_SIZE = 2**20
# Capacity for the whole budget is allocated once the budget is at most this multiple of the row count.
_PREALLOCATION_FACTOR = 4


def split_blocks(rows: int, columns: int) -> Iterator[slice]:
    """Slices that cut a table of this shape into blocks of a few megabytes."""
    step = max(1, _BLOCK_SIZE // max(columns, 1))
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


def hash_rows(x: Floats) -> list[int]:
    """A 64-bit hash per row: a third of the memory that the rows would take as dict keys."""
    if x.size > _BLOCK_SIZE and len(x) > 1:
        return [point_hash for block in split_blocks(*x.shape) for point_hash in hash_rows(x[block])]
    rows = np.ascontiguousarray(x + 0.0).view(f"V{8 * x.shape[1]}")  # adding 0 turns -0.0 into 0.0
    return list(map(hash, rows.ravel().tolist()))


class EvaluationTable:
    """Growing columns with one row per id. `History` describes them.

    Attributes:
        first_id: a point's fingerprint → its first row that is not void.
        same_point: id → all the rows of its point, where there are several. Permutations of
            interchangeable members are one point, and runs outside the space are in neither dict.
        outside: per row, whether its point is outside the space.
        noisy: whether the study is, by its settings or because a result came with a standard error.
        size, results, added, void: how many rows there are: in all, told, added, and no longer counted.
    """

    def __init__(self, settings: Settings) -> None:
        self.space, self._budget = settings.space, settings.budget
        self.x = np.zeros((0, len(self.space.names)))
        self.kinds = np.zeros(0, dtype=np.int8)
        self.values = np.zeros(0)
        self.constraints = np.zeros((0, settings.constraints))
        self.residuals = np.zeros((0, settings.residuals))
        self.outputs: Outputs = {}
        self.order = np.zeros(0, dtype=np.int64)
        self.outside = np.zeros(0, dtype=bool)
        self.noisy = settings.noisy
        # An output that a formula uses is a quantity of the problem, whatever its name.
        self._reads_errors = not (settings.formulas and STANDARD_ERROR in settings.formulas.outputs)
        self._errors_imply_noise = isinstance(settings.method, Memetic) and not settings.objectives
        self.reasons: dict[int, str] = {}
        self.first_id: dict[int, int] = {}
        self.same_point: dict[int, list[int]] = {}
        self.size = self.results = self.added = self.void = 0
        self._aliases: dict[int, int] = {}
        self._aliased = 0

    @classmethod
    def from_history(cls, settings: Settings, history: History) -> Self:
        """Continue a stored history."""
        table = cls(settings)
        table.x = np.array(history.x, dtype=float) if history.x.flags.writeable else history.x
        table.kinds = np.array([_CODES[name] for name in history.kinds], dtype=np.int8)
        table.values, table.constraints = (history.values.copy(), history.constraints.copy())
        table.order, table.reasons = (history.order.astype(np.int64), dict(history.reasons))
        table.size, table.results = len(history.x), int((history.order >= 0).sum())
        residuals = history.residuals
        table.residuals = np.zeros((table.size, 0)) if residuals is None else residuals.copy()
        table.outputs = {name: column.copy() for name, column in history.outputs.items()}
        void = table.is_void(np.arange(table.size))
        table.added, table.void = (int((table.kinds == Kind.ADDED).sum()), int(void.sum()))
        table.outside = table.space.find_outside_rows(table.x)
        hashes = table.hash_points(table.x)
        for point in np.flatnonzero(~void & ~table.outside).tolist():
            table._index_point(point, hashes[point])
        table._detect_noise(np.arange(table.size))
        return table

    @property
    def evaluations(self) -> int:
        """How many results have cost budget."""
        return self.results - self.added - self.void

    @property
    def pending(self) -> int:
        """How many rows lack a result."""
        return self.size - self.results

    def is_void(self, ids: Ints) -> Bools:
        """Whether each row no longer counts."""
        return self.kinds[ids] >= len(KIND_NAMES)

    def get_ids_of_kind(self, kind: str) -> Ints:
        """The ids of all such rows."""
        return np.flatnonzero(self.kinds[: self.size] == _CODES[kind])

    def get_kind_names(self, rows: Ints | slice) -> NDArray[np.object_]:
        """The kinds of some rows, as text."""
        return np.asarray(_NAMES[self.kinds[rows]])

    def get_duplicate_ids(self, point: int) -> list[int]:
        """All the rows that hold the same point as this one, oldest first."""
        return self.same_point.get(point) or [point]

    def get_authoritative_id(self, point: int) -> int:
        """Of those rows, the one to go by: the study's own evaluation outranks an added one."""
        rows = self.get_duplicate_ids(point)
        return next((row for row in rows if self.kinds[row] != Kind.ADDED), rows[0])

    def hash_points(self, x: Floats) -> list[int]:
        """A fingerprint per row, which is the same for permutations of interchangeable members."""
        return hash_rows(self.space.symmetry.canonicalize(x))

    def get_standard_errors(self, ids: Ints) -> Floats:
        """The standard deviations that were told with these results; NaN where there is none."""
        if (column := self.outputs.get(STANDARD_ERROR)) is None or not self._reads_errors:
            return np.full(len(ids), np.nan)
        errors = np.array([entry if isinstance(entry, float) else np.nan for entry in column[ids].tolist()])
        return np.where((errors >= 0) & np.isfinite(errors + self.values[ids]), errors, np.nan)

    def find_ids(self, x: Floats) -> list[int | None]:
        """Per point, its first row, even if a trip to the unit cube and back has changed its last digit."""
        hashes = self.hash_points(x)
        if not all(point_hash in self.first_id for point_hash in hashes):
            self._index_aliases()
        return [self.first_id.get(point_hash, self._aliases.get(point_hash)) for point_hash in hashes]

    def append_points(self, x: Floats, kinds: Ints, point_hashes: list[int] | None = None) -> Ints:
        """Enter pending points and return their ids."""
        start, end = self.size, self.size + len(x)
        if not len(x):
            return np.arange(0)
        if end > len(self.values):
            self._grow_columns(end)
        self.x[start:end], self.kinds[start:end], self.order[start:end] = x, kinds, -1
        self.values[start:end] = self.constraints[start:end] = self.residuals[start:end] = np.nan
        rows: Iterable[tuple[int, int]] = enumerate(
            self.hash_points(x) if point_hashes is None else point_hashes, start
        )
        if added := kinds.tolist().count(Kind.ADDED):
            self.outside[start:end] = self.space.find_outside_rows(x)
            rows = itertools.compress(rows, ~self.outside[start:end])
        for point, point_hash in rows:
            self._index_point(point, point_hash)
        self.size = end
        self.added += added
        return np.arange(start, end)

    def record_results(self, ids: Ints, answers: Answers) -> Ints:
        """Enter the first result of each pending id, and return those ids."""
        rows = np.flatnonzero(self.order[ids] < 0)
        if len(set(ids.tolist())) < len(ids):
            rows = rows[np.sort(np.unique(ids[rows], return_index=True)[1])]
        if len(rows) < len(ids):
            ids, answers = ids[rows], answers.select_rows(rows)
        if not len(ids):
            return ids
        self.values[ids], self.constraints[ids] = answers.values, answers.constraints
        if answers.residuals is not None:
            self.residuals[ids] = answers.residuals
        write_outputs(self.outputs, len(self.values), ids, answers.outputs)
        self.order[ids] = np.arange(self.results, self.results + len(ids))
        self.results += len(ids)
        self._detect_noise(ids)
        if answers.reasons is not None:
            for row in np.flatnonzero(np.isnan(answers.values)).tolist():
                if reason := answers.reasons[row]:
                    self.reasons[int(ids[row])] = reason
        return ids

    def to_history(self, settings: Settings, rows: slice | None = None) -> History:
        """A copy of all rows, or of a run of them, that later results do not change.

        `x` and `residuals` are too large for that: they are shared and read-only.
        """
        ids = range(self.size)[rows or slice(None)]
        rows = slice(ids.start, ids.stop, ids.step)
        failed = (ids.start + ids.step * np.flatnonzero(np.isnan(self.values[rows]))).tolist()
        return History(
            x=_make_read_only(self.x[rows]),
            kinds=self.get_kind_names(rows),
            values=self.values[rows].copy(),
            constraints=self.constraints[rows].copy(),
            order=self.order[rows].copy(),
            reasons={point: self.reasons[point] for point in failed if point in self.reasons},
            residuals=_make_read_only(self.residuals[rows]) if self.residuals.shape[1] else None,
            outputs={name: column.copy() for name, column in select_output_rows(self.outputs, rows).items()},
            settings=settings,
        )

    def _grow_columns(self, rows: int) -> None:
        # A copy briefly doubles the memory, so the last one is made early. Unused rows take none.
        if rows <= self._budget <= _PREALLOCATION_FACTOR * rows:
            rows = self._budget
        self.kinds, self.order = ensure_capacity(self.kinds, rows), ensure_capacity(self.order, rows)
        self.values, self.constraints = (
            ensure_capacity(self.values, rows),
            ensure_capacity(self.constraints, rows),
        )
        self.outside = ensure_capacity(self.outside, rows)
        self.x, self.residuals = ensure_capacity(self.x, rows), ensure_capacity(self.residuals, rows)
        for name, column in self.outputs.items():
            padding = create_blank_column(len(self.values) - len(column), column.dtype)
            self.outputs[name] = np.concatenate([column, padding])

    def _detect_noise(self, ids: Ints) -> None:
        if not self.noisy and self._errors_imply_noise and STANDARD_ERROR in self.outputs:
            self.noisy = bool((self.get_standard_errors(ids) > 0).any())

    def _index_point(self, point: int, point_hash: int) -> None:
        first = self.first_id.setdefault(point_hash, point)
        if first != point:
            self.same_point[point] = self.same_point.setdefault(first, [first])
            self.same_point[point].append(point)

    def _index_aliases(self) -> None:
        ids = np.arange(self._aliased, self.size)
        ids = ids[~self.is_void(ids) & ~self.outside[ids]]
        for block in split_blocks(len(ids), self.x.shape[1]):
            returned = self.space.from_unit(self.space.to_unit(self.x[ids[block]]))
            for point, point_hash in zip(ids[block].tolist(), self.hash_points(returned), strict=True):
                if point_hash not in self.first_id:
                    self._aliases.setdefault(point_hash, point)
        self._aliased = self.size


def _make_read_only(view: NDArray[Any]) -> NDArray[Any]:
    view.flags.writeable = False
    return view
