"""The inferred dissimilarity test: one probe, from the worse point of a pair towards the better.

A probe that is worse than its origin shows a valley between the points. A better probe shows that the
origin is on the other point's slope, at any distance. If the two are equal, the threshold σs decides.
"""

import numpy as np

from aega_core.arrays import Floats, Ints
from aega_core.methods.classic.evaluated_points import EvaluatedPoints
from aega_core.methods.classic.families import PAIR_COLUMNS, Families
from aega_core.methods.classic.metric import DistanceMetric


def get_probes(families: Families, pairs: Ints, step: float, metric: DistanceMetric) -> Floats:
    """Return the probes of the undecided families.

    Args:
        families: the families to test.
        pairs: the member indices to test, shape (pair_count, 2).
        step: δ.
        metric: gives the offsets and the threshold σs.

    Returns:
        Shape (undecided_count, pair_count, dimensions).
    """
    if not families.is_undecided.any():
        return families.members.u[:0, : len(pairs)]
    rows, worse, better, distances = _order_pairs(families, pairs)
    # A probe is at most σs from its origin, so the best point within σs is never classified as on a slope.
    max_lengths = np.full(worse.shape, metric.threshold)
    if families.rows.shape[1] == 1:
        # A parent that its offspring may replace is probed within δσs, so that the probe stays on its peak.
        max_lengths[worse == 0] *= step
    fractions = max_lengths / np.maximum(distances, max_lengths / step)
    origins, targets = families.members.u[rows, worse], families.members.u[rows, better]
    return np.asarray(origins + fractions[..., None] * metric.geometry.compute_offset(origins, targets))


def classify_families(
    families: Families, pairs: Ints, probe_results: EvaluatedPoints, threshold: float
) -> Families:
    """Classify the families from `probe_results`: one dissimilar pair makes a family dissimilar."""
    if not len(probe_results):
        return families
    rows, worse, _, distances = _order_pairs(families, pairs)
    origins = families.members[rows, worse]
    return families.mark_dissimilar(
        np.where(
            distances < threshold,
            origins.is_better_than(probe_results),
            ~probe_results.is_better_than(origins),
        )
    )


def _order_pairs(families: Families, pairs: Ints) -> tuple[Ints, Ints, Ints, Floats]:
    """Order the members of each tested pair by their results.

    Returns:
        The indices of the undecided families, shape (n, 1); then the index of the worse member, the index
        of the better member, and their distance, each of shape (n, pair_count).
    """
    rows, (first, second) = np.flatnonzero(families.is_undecided)[:, None], pairs.T
    ranks = families.members.argsort_best_first().argsort(axis=1)
    is_first_better = ranks[rows, first] < ranks[rows, second]
    worse, better = np.where(is_first_better, second, first), np.where(is_first_better, first, second)
    return rows, worse, better, families.distances[rows, PAIR_COLUMNS[first, second]]
