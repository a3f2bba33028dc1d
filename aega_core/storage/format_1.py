"""What release 0.1.0 reported of a study, read from its snapshot, which is the only record of it.

Frozen: this repeats that release's arithmetic, numbers included, and uses none of today's methods.
"""

import math
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from aega_core import serialization
from aega_core.arrays import Bools, Floats, Ints
from aega_core.methods.protocol import Elites, Peaks
from aega_core.study.evaluation_table import EvaluationTable
from aega_core.study.reported_state import EliteTable, ProgressRecord, ReportedState
from aega_core.study.settings import Settings

_SAME_OPTIMUM_DISTANCE = 1e-3
_OPTIMUM_RADIUS, _CONVERGED_RADIUS = 0.1, 0.01
_COLUMNS = ("u", "fitness", "violation", "error", "visits", "converged", "clearance")


def read_reported_state(blob: bytes, settings: Settings, table: EvaluationTable) -> ReportedState | None:
    """None unless `blob` is a snapshot of that release, of this history or of a prefix of it."""
    try:
        stamp, *parts = serialization.loads(blob, lambda name, fields: SimpleNamespace(**fields))
        version, size, results = stamp
        if version != 1 or size > table.size or results > table.results:
            return None
        state, _, progress = parts
        return replace(_build_reported_state(state, progress, settings, table), counts=(results, 0))
    except serialization.UnreadableSnapshot, AttributeError, LookupError, TypeError, ValueError:
        return None


def _build_reported_state(
    state: Any, progress: Any, settings: Settings, table: EvaluationTable
) -> ReportedState:
    """What that release showed when its method and its optimizer were in this state."""
    listing, errors = (
        EliteTable.from_elites(_extract_elites(state, settings), settings, table),
        [0.0] * (1 + settings.constraints),
    )
    return ReportedState(
        (table.results, 0), listing, errors, ProgressRecord(progress.trace, progress.improved_at)
    )


def _extract_elites(state: Any, settings: Settings) -> Elites:
    """The population that a method's state stands for."""
    return (
        _extract_classic_elites(state, settings.peaks)
        if hasattr(state, "census")
        else _extract_memetic_elites(state, settings)
    )


class _PopulationTable:
    """The living rows of a population."""

    u: Floats
    fitness: Floats
    violation: Floats
    error: Floats
    visits: Ints
    converged: Bools
    clearance: Floats

    def __init__(self, population: Any) -> None:
        columns = {"clearance": np.zeros((len(population.u), 0)), **vars(population)}
        for name in _COLUMNS:
            setattr(self, name, columns[name][population.alive])

    def add_rows(self, u: Floats, fitness: Floats | float, violation: Floats | float) -> None:
        for name, entries in zip(_COLUMNS, (u, fitness, violation, 0.0, 1, False, np.inf), strict=True):
            column = getattr(self, name)
            rows = np.broadcast_to(entries, (len(u), *column.shape[1:]))
            setattr(self, name, np.concatenate([column, rows]))

    def move_row(self, row: int, point: Any) -> None:
        self.u[row], self.fitness[row], self.violation[row] = point.u, point.fitness, point.violation

    def report_elites(self, is_peak: Bools, peaks: Peaks, tie: float) -> Elites:
        rows = _rank_points(self)
        rows = rows[np.isfinite(self.fitness[rows])]
        fitness, violation, error = self.fitness[rows], self.violation[rows], self.error[rows]
        wanted = (is_peak[rows] | (np.arange(len(rows)) == 0)) & (violation <= 0)
        if peaks == "best":
            wanted &= fitness >= fitness[:1] - tie - 3 * np.hypot(error, error[:1])
        elif peaks != "all":
            wanted &= np.cumsum(wanted) <= peaks
        return Elites(
            self.u[rows], fitness, violation, self.converged[rows], wanted, self.visits[rows], error
        )


def _select_rows(points: Any, rows: Any) -> SimpleNamespace:
    return SimpleNamespace(u=points.u[rows], fitness=points.fitness[rows], violation=points.violation[rows])


def _rank_points(points: Any) -> Ints:
    return np.asarray(np.lexsort((-points.fitness, points.violation)))


def _is_better(first: Any, second: Any, margin: float = 0.0) -> Any:
    level = first.violation == second.violation
    return np.where(level, first.fitness > second.fitness + margin, first.violation < second.violation)


def _extract_memetic_elites(state: Any, settings: Settings) -> Elites:
    """The recorded optima, the best point so far, and the running local searches."""
    table, best, scale, tie = _PopulationTable(state.atlas), state.best, state.scale, 0.0
    best_optimum = _select_rows(table, _rank_points(table)[0]) if len(table.u) else None
    if best:
        size = abs(best.fitness)
        tie = 2e-7 * scale.spread + 4 * (
            2e-7 * max(size, 1e-4 * scale.spread) if scale.single else 4e-16 * size
        )
    if best and (best_optimum is None or (_is_better(best, best_optimum) and not settings.noisy)):
        distances = cdist(best.u[None], table.u)[0]
        if distances.min(initial=math.inf) < _SAME_OPTIMUM_DISTANCE:
            table.move_row(int(distances.argmin()), best)
        elif best_optimum is None or _is_better(best, best_optimum, tie):
            table.add_rows(best.u[None], best.fitness, best.violation)
            best_optimum = best
    for job in (slot.job for slot in state.pool.slots.values()):
        if (
            hasattr(job, "inner")
            and hasattr(job, "here")
            and best_optimum
            and _is_better(best_optimum, job.here)
        ):
            table.add_rows(job.here.u[None], job.here.fitness, job.here.violation)
    return table.report_elites(table.converged, settings.peaks, tie)


def _extract_classic_elites(state: Any, peaks: Peaks) -> Elites:
    """The population with the best point so far. An optimum is a point that worse points enclose."""
    table, cells = _PopulationTable(state.population), np.array(state.population.cells)
    if state.census and state.census.known.all():
        _admit_local_bests(table, cells, state.census.results)
    if len(state.record.u):
        _include_best_point(table, cells, _select_rows(state.record, 0))
    enclosure, ranked = _compute_enclosure_radii(table, cells), _rank_points(table)
    table.converged, optima = enclosure <= _CONVERGED_RADIUS, enclosure <= _OPTIMUM_RADIUS
    for rank in 1 + np.flatnonzero(optima[ranked[1:]]):
        row = ranked[rank]
        offsets = table.u[ranked[:rank]] - table.u[row]
        distances = _compute_norms(offsets)
        if distances.min() < 2 * _OPTIMUM_RADIUS + cells.max(initial=0.0):
            optima[row] = (
                _compute_directions(offsets[[distances.argmin()]], cells)[1][0] > 2 * enclosure[row] + 1e-12
            )
    height = float(state.record.fitness[0] - np.median(state.sample)) if state.sample else 0.0
    return table.report_elites(optima, peaks, 0.01 * height)


def _include_best_point(table: _PopulationTable, cells: Floats, record: Any) -> None:
    ranked = _rank_points(table)
    if len(ranked) and not _is_better(record, _select_rows(table, ranked[0])):
        return
    gaps = _compute_norms(table.u - record.u)
    holders = ranked[(gaps <= np.minimum(_compute_enclosure_radii(table, cells), _OPTIMUM_RADIUS))[ranked]]
    if len(holders):
        table.clearance[holders[0]] += gaps[holders[0]]
        table.move_row(holders[0], record)
    else:
        table.add_rows(record.u[None], record.fitness, record.violation)


def _admit_local_bests(table: _PopulationTable, cells: Floats, census: Any) -> None:
    """Read the peaks off a finite space of which every result is known."""
    grid = np.zeros(len(census.u), dtype=np.int64)
    for axis in census.u.T:
        grid = grid * 101 + (axis * 100).astype(np.int64)
    order = _rank_points(census)
    leaders = order[np.sort(np.unique(grid[order], return_index=True)[1])]
    own = len(table.u) + leaders[np.isfinite(census.fitness[leaders])][: 5_000 // max(len(cells) // 5, 1)]
    names = _COLUMNS[:3]
    known = SimpleNamespace(**{n: np.concatenate([getattr(table, n), getattr(census, n)]) for n in names})
    near, rank = _find_neighbours(known.u[own], known.u), np.argsort(_rank_points(known))
    close = _compute_norms(known.u[near] - known.u[own, None]) < 1.01 * min(cells, default=1.0)
    optima = own[~(close & (rank[near] < rank[own, None])).any(axis=1)]
    table.add_rows(known.u[optima], known.fitness[optima], known.violation[optima])

    others = _select_rows(known, _find_neighbours(table.u, known.u))
    offsets = others.u - table.u[:, None]
    rows, columns = np.nonzero(offsets.any(axis=2) & ~_is_better(others, _select_rows(table, np.s_[:, None])))
    sides, distances = _compute_directions(offsets[rows, columns], cells)
    np.minimum.at(table.clearance, (rows, sides), distances)


def _find_neighbours(points: Floats, among: Floats) -> Ints:
    count = min(len(among), 1 + 16 * among.shape[1], 100)
    if not among.shape[1]:
        return np.zeros((len(points), count), dtype=np.int64)
    rows = KDTree(among, balanced_tree=False, compact_nodes=False).query(points, count)[1]
    return np.reshape(rows, (len(points), count))


def _compute_enclosure_radii(table: _PopulationTable, cells: Floats) -> Floats:
    to_bounds = np.hstack([table.u - cells, 1 - table.u - cells])
    return np.asarray(np.minimum(table.clearance, to_bounds).max(axis=1, initial=0.0))


def _compute_directions(offsets: Floats, cells: Floats) -> tuple[Ints, Floats]:
    """Each offset's side, and its length less one step along that side's axis."""
    if not offsets.size:
        return np.zeros(len(offsets), dtype=np.int64), np.zeros(len(offsets))
    main = np.arange(len(offsets)), np.abs(offsets).argmax(axis=1)
    lengths = np.abs(offsets)
    lengths[main] = np.maximum(lengths[main] - cells[main[1]], 0.0)
    return main[1] + len(cells) * (offsets[main] > 0), np.linalg.norm(lengths, axis=1)


def _compute_norms(offsets: Floats) -> Floats:
    return np.asarray(np.sqrt(np.einsum("...i,...i", offsets, offsets)))
