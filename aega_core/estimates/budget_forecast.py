"""Whether more budget is likely to find more optima.

Two signs are weighed. The fraction of visits that were a peak's only one is the Good-Turing estimate
of the chance that the next visit is new. But the search steers away from known peaks, so on a
regular landscape that share stays high after the last one is found. The trace shows when that is so.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from aega_core.estimates.readable import ReadableStudy
from aega_core.results.notes import group_flat_optima
from aega_core.results.optimum import Optimum
from aega_core.study.history import History, Trace
from aega_core.study.objectives import compute_objective_table, get_objective_signs
from aega_core.study.settings import Settings

Verdict = Literal["likely", "possible", "unlikely", "unknown"]

# Fewer visits than this cannot show that no optimum remains.
_MIN_VISIT_COUNT = 10
_HIGH_PROBABILITY, _LOW_PROBABILITY = 0.25, 0.05
# A run stands for a row of a trade-off within this fraction of the ranges and of the front.
_NEAR_DISTANCE, _MAX_COMPARED_COUNT = 0.05, 10_000
_VERDICT_TEXTS = {
    "likely": "more budget is likely to find more optima",
    "possible": "more budget may find more optima",
    "unlikely": "more budget is unlikely to find more optima",
    "unknown": "too early to say whether more budget would find more optima",
}


@dataclass(frozen=True)
class Outlook:
    """An estimate of whether twice the budget would find an optimum not yet listed. It prints as one line.

    Attributes:
        verdict: "likely", "possible", "unlikely", or "unknown" while no local search has ended.
        evidence: the facts behind it, in words.
    """

    verdict: Verdict
    evidence: str

    def __str__(self) -> str:
        return f"Estimate: {_VERDICT_TEXTS[self.verdict]} ({self.evidence})."


def outlook(study: ReadableStudy) -> Outlook:
    """Judge from how often the search lands on known peaks whether more budget would find more."""
    settings, optima, trace = study.settings, study.optima(), study.trace()
    if _is_exhausted(study):
        return Outlook("unlikely", "every point of the space has been evaluated")
    if not any(optimum.converged for optimum in optima):
        return Outlook("unknown", "no local search has converged yet" if optima else "no feasible result yet")
    if settings.objectives:
        return _forecast_front(optima, study.history(), settings)
    if not optima[0].converged:
        return Outlook("likely", "the best row is unfinished, and should improve")
    # Another point of a known curve is no new optimum.
    visits = np.array([sum(optima[index].visits for index in group) for group in group_flat_optima(optima)])
    repeats = len(optima) - len(visits)
    visit_count, singleton_count = int(visits.sum()), int((visits == 1).sum())
    probability, recent = singleton_count / visit_count, _count_new_optima(trace, 0.5, repeats)
    evidence = (
        f"visits to peaks: {visit_count:,}; peaks visited only once: {singleton_count:,} of {len(visits):,}"
    )

    # A full list of the best peaks does not grow when a better one displaces another.
    if len(optima) == (1 if settings.peaks == "best" else settings.peaks):
        is_saturated = visit_count >= _MIN_VISIT_COUNT and probability < _LOW_PROBABILITY and not recent
        return Outlook("unlikely" if is_saturated else "possible", evidence)
    evidence += f"; new in the last half of the run: {recent:,}"
    if visit_count >= _MIN_VISIT_COUNT and not recent:
        return Outlook("unlikely", evidence)
    if probability >= _HIGH_PROBABILITY or (singleton_count and _count_new_optima(trace, 0.75, repeats)):
        return Outlook("likely", evidence)
    return Outlook("possible", evidence)


def _forecast_front(optima: Sequence[Optimum], history: History, settings: Settings) -> Outlook:
    """By the fraction of today's rows that earlier runs had already come near to, in design and in value."""
    ids = np.flatnonzero(
        np.isfinite(history.values) & (settings.compute_excess(history.constraints) <= 0).all(axis=1)
    )
    ids = ids[np.argsort(history.order[ids])][:: 1 + len(ids) // _MAX_COMPARED_COUNT]
    rows, space = (
        np.array([list(optimum.values.values()) for optimum in optima]) * get_objective_signs(settings),
        settings.space,
    )
    runs, front_points = (
        compute_objective_table(settings, history, ids) * get_objective_signs(settings),
        space.to_unit(np.array([o.x for o in optima])),
    )
    is_near = space.geometry.compute_distances(
        front_points, space.to_unit(history.x[ids])
    ) < _NEAR_DISTANCE * np.sqrt(space.dimensions)
    is_near &= (rows[:, None] - runs <= _NEAR_DISTANCE * np.ptp(rows, axis=0)).all(axis=2)
    reached = np.where(is_near, history.order[ids], history.order.max()).min(axis=1) / history.order.max()
    families = np.array([optimum.family for optimum in optima])
    new = sum(reached[families == family].min() > 0.5 for family in np.unique(families))
    recent = float((reached > 0.75).mean())
    evidence = f"rows from the last quarter of the run: {recent:.0%}; families from its last half: {new}"
    return Outlook(
        "likely"
        if recent > _HIGH_PROBABILITY
        else "possible"
        if new or recent > _LOW_PROBABILITY
        else "unlikely",
        evidence,
    )


def _is_exhausted(study: ReadableStudy) -> bool:
    settings = study.settings
    if settings.noisy or settings.space.size is None:
        return False
    ended_early = study.done and study.evaluations < settings.budget and settings.patience is None
    return ended_early or study.evaluations >= settings.space.size


def _count_new_optima(trace: Trace, fraction: float, repeats: int) -> int:
    """How many more optima, less `repeats`, there are now than after this fraction of the evaluations."""
    earlier = trace.optima[trace.evaluations <= fraction * trace.evaluations[-1]]
    return max(0, int(trace.optima[-1] - repeats - (earlier[-1] if len(earlier) else 0)))
