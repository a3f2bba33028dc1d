"""Remarks on a symmetry that results contradict, or that the optima show and the user has not declared."""

import itertools
import json

import numpy as np

from aega_core.arrays import Floats, Ints
from aega_core.problem.space import Space
from aega_core.study.answers import STANDARD_ERROR
from aega_core.study.contradictions import compute_value_tolerance
from aega_core.study.evaluation_table import EvaluationTable
from aega_core.study.reported_state import ReportedState
from aega_core.study.settings import Settings

# Only the best optima are compared in pairs.
_MAX_COMPARED_OPTIMA = 12
# In the unit cube: coordinates this close are equal, and two optima this far apart are different ones.
_COORDINATE_TOLERANCE = 5e-3
_MIN_SEPARATION = 2e-2
# Outputs agree within this relative tolerance.
_OUTPUT_TOLERANCE = 0.03
_OUTPUT_SAMPLE_SIZE = 20


def find_symmetry_remarks(settings: Settings, table: EvaluationTable, reported: ReportedState) -> list[str]:
    """At most one remark."""
    if settings.interchangeable:
        return _find_contradicting_runs(settings, table, reported.errors[0])
    return _find_permuted_optima(settings, table, reported)


def _find_contradicting_runs(settings: Settings, table: EvaluationTable, error: float) -> list[str]:
    if not table.same_point or (table.noisy and not error):
        return []
    tolerance = compute_value_tolerance(settings, table, error)
    for second, (first, *_) in table.same_point.items():
        values = table.values[[first, second]]
        if (table.x[first] != table.x[second]).any() and np.ptp(values) > tolerance(values[0]):
            return [
                f"The points {first} and {second} are permutations of each other, but have the values "
                f"{values[0]:.6g} and {values[1]:.6g}. That contradicts `interchangeable`, which hides "
                "optima if it is wrong."
            ]
    return []


def _find_permuted_optima(settings: Settings, table: EvaluationTable, reported: ReportedState) -> list[str]:
    space, listing = settings.space, reported.listing
    rows = np.flatnonzero(listing.is_selected)[:_MAX_COMPARED_OPTIMA]
    if len(rows) < 2 or settings.objectives:
        return []
    u, values = space.to_unit(table.x[listing.ids[rows]]), listing.values[rows]
    tolerance = compute_value_tolerance(settings, table, reported.errors[0])
    variables = [space.variables[space.names[column]] for column in space.free]
    kinds = np.array([variables.index(variable) for variable in variables])
    pairs, permutations = [], []
    for first, second in itertools.combinations(range(len(rows)), 2):
        is_tie = abs(values[first] - values[second]) <= tolerance(values[first])
        is_tie = is_tie and _have_equal_outputs(table, listing.ids[rows[[first, second]]])
        if is_tie and (permutation := _find_permutation(u[first], u[second], kinds)) is not None:
            pairs.append((first, second))
            permutations.append(permutation)
    for sets in _propose_sets(space, permutations) if pairs else ():
        try:
            geometry = Space(space, sets).geometry
        except ValueError:
            continue
        if all(np.abs(geometry.compute_offset(u[a], u[b])).max() <= _COORDINATE_TOLERANCE for a, b in pairs):
            return [
                "Some optima are permutations of each other with equal values. If the order does not matter, "
                f"add interchangeable = {json.dumps(sets, ensure_ascii=False)} to search each design once."
            ]
    return []


def _have_equal_outputs(table: EvaluationTable, ids: Ints) -> bool:
    """Whether two runs agree in each output, up to the order within a vector."""
    for name, column in table.outputs.items():
        first, second = (np.sort(np.asarray(output, dtype=float), axis=None) for output in column[ids])
        if name == STANDARD_ERROR or not np.isfinite(first).any():
            continue
        # An output near 0 at both optima is judged by its magnitude in the first runs.
        sample = [np.ravel(output) for output in column[:_OUTPUT_SAMPLE_SIZE] if output is not None]
        magnitudes = np.abs(np.concatenate([first, *sample]))
        tolerance = _OUTPUT_TOLERANCE * (np.abs(first) + _OUTPUT_TOLERANCE * np.nanmedian(magnitudes))
        if first.shape != second.shape or (np.abs(first - second) > tolerance).any():
            return False
    return True


def _find_permutation(first: Floats, second: Floats, kinds: Ints) -> Ints | None:
    """Per axis of `first`, the axis of its kind in `second` that has its value; None without a match."""
    moved = np.flatnonzero(np.abs(first - second) > _COORDINATE_TOLERANCE)
    sources, targets = (moved[np.lexsort((point[moved], kinds[moved]))] for point in (first, second))
    permutation = np.arange(len(first))
    permutation[sources] = targets
    is_match = np.abs(first - second[permutation]).max() <= _COORDINATE_TOLERANCE
    return permutation if is_match and np.abs(first - second).max() > _MIN_SEPARATION else None


def _propose_sets(space: Space, permutations: list[Ints]) -> list[list[list[str] | list[list[str]]]]:
    """Candidates for the setting, the weakest claim first: the orbits move together, or each on its own."""
    orbit_of = {axis: {axis} for axis in range(space.dimensions)}
    for permutation in permutations:
        for source, target in enumerate(permutation.tolist()):
            orbit_of.update(dict.fromkeys(merged := orbit_of[source] | orbit_of[target], merged))
    orbits = sorted({tuple(sorted(orbit)) for orbit in orbit_of.values() if len(orbit) > 1})
    names = [[space.names[space.free[axis]] for axis in orbit] for orbit in orbits]
    if len(names) == 1 or len(set(map(len, names))) > 1:
        return [[*names]]
    return [[[list(member) for member in zip(*names, strict=True)]], [*names]]
