"""A schedule in seven variables: an opening course, then a repeated cycle of treatment and rest."""

import numpy as np

from aega_core import Integer, Real
from clients.chemotherapy.model import DAYS, ELIMINATION, Floats

SPACE: dict[str, Real | Integer] = {
    "opening_start": Integer(0, 20),
    "opening_days": Integer(1, 42),
    "opening_level": Real(20, 55),
    "cycle_start": Integer(0, 77),
    "treatment_days": Integer(1, 42),
    "rest_days": Integer(0, 28),
    "cycle_level": Real(20, 55),
}


def decode_doses(x: Floats) -> Floats:
    """Daily infusion rates (n, DAYS) for points (n, variables) of `SPACE`.

    Each day of treatment gets the rate that brings the drug to the course's level by midnight: a
    loading dose first, then a maintenance dose. Where the courses overlap, the opening one applies.
    """
    opening_start, opening_days, opening_level, cycle_start, treatment_days, rest_days, cycle_level = x.T
    days = np.arange(DAYS)[:, None]
    opening = (days >= opening_start) & (days < opening_start + opening_days)
    cycle = (days >= cycle_start) & ((days - cycle_start) % (treatment_days + rest_days) < treatment_days)
    levels = np.where(opening, opening_level, cycle * cycle_level)

    retention = np.exp(-ELIMINATION)
    drug, increments = np.zeros(len(x)), np.zeros((DAYS, len(x)))
    for day, level in enumerate(levels):
        increments[day] = np.maximum(level - retention * drug, 0)
        drug = retention * drug + increments[day]
    return np.asarray(increments.T * ELIMINATION / (1 - retention))
