"""Martin's drug scheduling model, solved in closed form for a constant infusion rate each day.

index'    = KILL × max(drug − THRESHOLD, 0) − GROWTH × index    the tumour has 1e12 × exp(−index) cells
drug'     = dose − ELIMINATION × drug
toxicity' = drug − clearance × toxicity
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

DAYS = 84
GROWTH, KILL, THRESHOLD, ELIMINATION = 9.9e-4, 8.4e-3, 10.0, 0.27
INITIAL_INDEX = np.log(100)
DRUG_LIMIT = 50.0
CHECK_DAYS, CHECK_INDICES = [21, 42, 63], np.log([200, 400, 800])
CONSTRAINT_COUNT = 2 + len(CHECK_DAYS)
# Optima lie on the limits. With this margin, they also pass a numerical integrator's check.
_MARGIN = 1e-4


@dataclass(frozen=True)
class Trajectories:
    """The state under n schedules. The curves have shape (n, DAYS + 1), for the ends of days 0 to DAYS.

    Attributes:
        toxicity: shape (n,), at its highest.
        constraints: shape (n, CONSTRAINT_COUNT), each met when ≤ 0: the drug level, the toxicity, and
            the tumour's size on the three check days.
    """

    drug: Floats
    index: Floats
    toxicity: Floats
    constraints: Floats

    @property
    def cells(self) -> Floats:
        return 1e12 * np.exp(-self.index)


def simulate_schedules(doses: Floats, clearing: bool = False) -> Trajectories:
    """Follow daily infusion rates of shape (n, DAYS). With `clearing`, toxicity wears off."""
    clearance, toxicity_limit = (0.4, 100.0) if clearing else (0.0, 2100.0)
    drug = _accumulate_gains(doses * _solve_linear_ode(0, ELIMINATION, 1), ELIMINATION, 0.0)
    # Within a day, the drug level is steady + gap × exp(−ELIMINATION × t).
    steady = doses / ELIMINATION
    gap = drug[:, :-1] - steady
    index = _accumulate_gains(_compute_daily_kill(steady, gap), GROWTH, INITIAL_INDEX)
    toxicity = _compute_peak_toxicity(steady, gap, clearance)
    excess = np.column_stack(
        [
            drug.max(axis=1) / DRUG_LIMIT - 1,
            toxicity / toxicity_limit - 1,
            CHECK_INDICES - index[:, CHECK_DAYS],
        ]
    )
    return Trajectories(drug, index, toxicity, excess + _MARGIN)


def _compute_daily_kill(steady: Floats, gap: Floats) -> Floats:
    """What each day adds to the index. The level is monotone, so it crosses the threshold once at most."""

    def integrate_kill(t: Floats | float) -> Floats:
        gain = (steady - THRESHOLD) * _solve_linear_ode(0, GROWTH, t) + gap * _solve_linear_ode(
            ELIMINATION, GROWTH, t
        )
        return KILL * gain * np.exp(-GROWTH * (1 - t))

    with np.errstate(divide="ignore", invalid="ignore"):
        before = integrate_kill(_clip_to_day(np.log(gap / (THRESHOLD - steady)) / ELIMINATION))
    return np.maximum(before, 0) + np.maximum(integrate_kill(1.0) - before, 0)


def _compute_peak_toxicity(steady: Floats, gap: Floats, clearance: float) -> Floats:
    """The highest toxicity of each schedule, which may come in the middle of a day."""

    def compute_gain(t: Floats | float) -> Floats:
        return steady * _solve_linear_ode(0, clearance, t) + gap * _solve_linear_ode(
            ELIMINATION, clearance, t
        )

    daily = _accumulate_gains(compute_gain(1.0), clearance, 0.0)
    day_start, difference = daily[:, :-1], clearance - ELIMINATION
    derivative = steady + gap - clearance * day_start
    with np.errstate(divide="ignore", invalid="ignore"):
        peak_time = _clip_to_day(np.log1p(derivative * difference / (ELIMINATION * gap)) / difference)
    interior_peak = day_start * np.exp(-clearance * peak_time) + compute_gain(peak_time)
    return np.asarray(np.maximum(daily[:, 1:], interior_peak).max(axis=1))


def _solve_linear_ode(input_decay: float, decay: float, t: Floats | float) -> Floats:
    """y(t) for y' = exp(−input_decay × t) − decay × y and y(0) = 0."""
    return np.asarray(
        t if input_decay == decay else (np.exp(-input_decay * t) - np.exp(-decay * t)) / (decay - input_decay)
    )


def _accumulate_gains(gains: Floats, decay: float, start: float) -> Floats:
    """A quantity at each midnight, if it decays and each day adds its gain."""
    days = np.arange(DAYS + 1)
    remaining = np.triu(np.exp(-decay * (days - days[:, None])))
    return np.asarray(start * remaining[0] + gains @ remaining[1:])


def _clip_to_day(t: Floats) -> Floats:
    return np.clip(np.nan_to_num(t, nan=0.0), 0, 1)
