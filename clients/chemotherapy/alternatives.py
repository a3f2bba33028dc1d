"""From the optima to a few schedules that a person would call different."""

import numpy as np

from aega_core.results.optima import Optima
from clients.chemotherapy import encoding
from clients.chemotherapy.model import Floats, simulate_schedules

# Two schedules are distinct if their drug levels differ by `_MIN_LEVEL_GAP` on `_MIN_DAY_COUNT` days.
_MIN_LEVEL_GAP, _MIN_DAY_COUNT = 15.0, 14


def select_alternatives(optima: Optima, count: int) -> Optima:
    """A shortlist of schedules, compared by drug level, which can be similar for very different points."""
    drug = simulate_schedules(encoding.decode_doses(np.array([optimum.x for optimum in optima]))).drug
    levels = {optima[row]: drug[row] for row in select_distinct_rows(drug, len(drug))}
    return Optima(levels).shortlist(count, by=levels.__getitem__)


def select_distinct_rows(drug: Floats, max_count: int) -> list[int]:
    """Select the rows of `drug` (best first) that are distinct from every better selected row."""
    selected: list[int] = []
    for row, levels in enumerate(drug):
        differing_days = (np.abs(drug[selected] - levels) > _MIN_LEVEL_GAP).sum(axis=1)
        if (differing_days >= _MIN_DAY_COUNT).all():
            selected.append(row)
    return selected[:max_count]


def format_treatment_days(doses: Floats) -> str:
    """The days with an infusion, counted from 1.

    >>> format_treatment_days(np.array([0, 57, 13.5, 3, 0, 0, 57]))
    '2-4, 7'
    """
    edges = np.flatnonzero(np.diff(doses > 0, prepend=False, append=False)).reshape(-1, 2)
    return ", ".join(f"{start + 1}-{end}" if end > start + 1 else f"{end}" for start, end in edges)
