"""Measures the magnitude of equalities such as `offset == 0`, whose formulas contain no scale."""

import dataclasses

import numpy as np

from aega_core.methods.protocol import Kind
from aega_core.study.evaluation_table import EvaluationTable
from aega_core.study.settings import Settings

# The scale is this quantile of the term's magnitude in the first successful runs that sample the space.
# Guesses and local searches are left out, since they can lie on the constraint. The sample is small because
# the search restarts when a scale changes.
_SAMPLE_SIZE = 5
_QUANTILE = 0.75
_SAMPLING_KINDS = (Kind.INITIAL, Kind.EXPLORE, Kind.ADDED)
# Only this many successful runs are considered, so that the scale becomes final.
_MAX_RUNS = 24


def measure_equality_scales(settings: Settings, table: EvaluationTable) -> tuple[Settings, bool]:
    """Return `settings` with the scales that the history shows, and whether those are final."""
    if not settings.equality_scales:
        return settings, True
    succeeded = np.flatnonzero(~np.isnan(table.values[: table.size]))
    succeeded = succeeded[np.argsort(table.order[succeeded])[:_MAX_RUNS]]
    sample = succeeded[np.isin(table.kinds[succeeded], _SAMPLING_KINDS)][:_SAMPLE_SIZE]
    is_final = len(sample) == _SAMPLE_SIZE or len(succeeded) == _MAX_RUNS
    scales = {}
    for name in settings.equality_scales:
        column = np.abs(table.constraints[:, settings.constraint_names.index(name)])
        magnitudes = column[sample] if column[sample].any() else column[succeeded]
        magnitudes = magnitudes[magnitudes > 0]
        scales[name] = float(np.quantile(magnitudes, _QUANTILE, method="lower")) if len(magnitudes) else 1.0
        is_final &= len(magnitudes) > 0 or len(succeeded) == _MAX_RUNS
    return dataclasses.replace(settings, equality_scales=scales), is_final
