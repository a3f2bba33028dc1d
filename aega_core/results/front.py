"""Reading a trade-off's rows: its ends, its knee and its families."""

from collections.abc import Mapping, Sequence

import numpy as np

from aega_core.arrays import Floats
from aega_core.results.optimum import Optimum

# Rows this near to an end or the knee, as a fraction of the front's extent, stand for it equally well.
_TIE_FRACTION = 0.02


def compute_losses(optima: Sequence[Optimum], objectives: Mapping[str, str]) -> Floats:
    """Shape (optima, objectives), from 0 for the best in each to 1 for the worst."""
    signs = [1 if direction == "minimize" else -1 for direction in objectives.values()]
    table = np.array([[optimum.values[name] for name in objectives] for optimum in optima]) * signs
    return np.asarray((table - table.min(axis=0)) / (np.ptp(table, axis=0) + 1e-300))


def select_representatives(optima: Sequence[Optimum], count: int, objectives: Mapping[str, str]) -> list[int]:
    """The indices of `count` rows, rising: the ends, the knee, the other families, and the widest gaps.

    Where several families reach an end or the knee, it is taken from one that is not there yet.
    """
    table, families = compute_losses(optima, objectives), np.array([optimum.family for optimum in optima])
    totals, selected = table.sum(axis=1), list[int]()
    # On a front that bulges outwards, an end has the least total. Its knee is then the most even compromise.
    knee = totals if totals.min() < totals[table.argmin(axis=0)].min() - _TIE_FRACTION else table.max(axis=1)
    for score in [knee] if count == 1 else [*(table + 1e-3 * totals[:, None]).T, knee]:
        bonus = _TIE_FRACTION * ~np.isin(families, families[selected])
        selected.append(int((score - bonus).argmin()))
    for family in np.setdiff1d(families, families[selected]):
        selected.append(int(np.where(families == family, knee, np.inf).argmin()))
    selected = list(dict.fromkeys(selected))[:count]
    while len(selected) < count:
        gaps = np.abs(table[:, None] - table[selected]).max(axis=2) + 0.1 * (
            families[:, None] != families[selected]
        )
        selected.append(int(np.where(np.isin(range(len(table)), selected), -1, gaps.min(axis=1)).argmax()))
    return sorted(selected)
