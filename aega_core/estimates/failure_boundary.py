"""Where runs fail around an optimum.

Each group of failures is separated from the successes by a hyperplane. The runs fix it only to within a gap,
so the hyperplanes that agree with all of them (the version space) are sampled by the Metropolis algorithm.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from aega_core.arrays import Bools, Floats
from aega_core.results.neighbourhood import thin_ranks

SAMPLE_COUNT = 64
_MAX_FAILURE_COUNT, _MAX_SUCCESS_COUNT, _MAX_GROUP_COUNT = 60, 400, 8
_METROPOLIS_STEP_COUNT, _MIN_STEP_SIZE = 200, 1e-3
_EVIDENCE_SAMPLE_COUNT = 4_000
# A smaller group may be chance failures, such as lost jobs, and no region.
_MIN_REGION_SIZE = 3
# A failure is sporadic if the successes within this multiple of its distance enclose it.
_ENCLOSING_RADIUS = 2.0
# Failures matter within this multiple of the radius in which the boundary is used.
_RELEVANT_RADIUS = 6.0
# An interval ends at this quantile of the boundary's distance.
_CAUTIOUS_QUANTILE = 0.1
# A sporadic failure lies on an axis if it is beside it by less than this fraction of its distance.
_AXIS_CONE = 0.25


@dataclass(frozen=True)
class FailureBoundary:
    """Samples of the boundary, in offsets from the optimum.

    Attributes:
        normals: shape (groups, samples, axes); an offset fails where its product with one exceeds 1.
        is_region: shape (groups,), whether a group has enough failures to be a region for certain.
        sporadic: shape (n, axes), the offsets of the failures that lie among successes.
    """

    normals: Floats
    is_region: Bools
    sporadic: Floats

    @classmethod
    def fit(cls, successes: Floats, failures: Floats, radius: float) -> Self:
        """From the runs' offsets (n, axes), for use within `radius` of the optimum."""
        axis_count, rng = failures.shape[1], np.random.default_rng(0)
        failures = _select_nearest(failures, _MAX_FAILURE_COUNT)
        successes = np.vstack([np.zeros(axis_count), _select_nearest(successes, _MAX_SUCCESS_COUNT)])
        normals, sizes, sporadic = list[Floats](), list[int](), list[Floats]()
        while failures.size and np.linalg.norm(failures[0]) <= _RELEVANT_RADIUS * radius:
            group = _find_group(failures, successes, radius) if len(normals) < _MAX_GROUP_COUNT else None
            if group is None:
                sporadic.append(failures[0])
                failures = failures[1:]
                continue
            direction, is_member, near_successes = group
            normals.append(_sample_normals(direction, failures[is_member], near_successes, rng))
            sizes.append(int(is_member.sum()))
            failures = failures[~is_member & (np.median(failures @ normals[-1].T, axis=1) <= 1)]
        return cls(
            np.reshape(normals, (len(normals), SAMPLE_COUNT, axis_count)),
            np.array(sizes) >= _MIN_REGION_SIZE,
            np.reshape(sporadic, (len(sporadic), axis_count)),
        )

    def compute_ratios(self, offsets: Floats, groups: Bools | slice = slice(None)) -> Floats:
        """Shape (samples, n): each offset's length over the distance to the boundary in its direction."""
        return np.asarray((self.normals[groups] @ offsets.T).max(axis=0, initial=0))

    def cut_distances(self, distances: Floats, max_error: float) -> tuple[Floats, Bools]:
        """Cut the `distances` (2, axes) down and up each axis at the boundary.

        Returns:
            The distances, and the axes on which a cut is uncertain by over `max_error` times their sum.
        """
        known = np.nan_to_num(distances)
        offsets = np.vstack([np.diag(-known[0]), np.diag(known[1])])
        # Where some failures are sporadic, so is a group that is too small to be a region for certain.
        ratios = self.compute_ratios(offsets, self.is_region | (not len(self.sporadic)))
        ends = known / np.maximum(ratios, 1).reshape(-1, *known.shape)
        nearest, median, farthest = np.quantile(
            ends, [_CAUTIOUS_QUANTILE, 0.5, 1 - _CAUTIOUS_QUANTILE], axis=0
        )
        is_by_region = (
            np.median(self.compute_ratios(offsets, self.is_region), axis=0).reshape(known.shape) > 1
        )
        is_cut, is_exact = median < known, farthest - nearest <= max_error * median.sum(axis=0)
        known = np.where(is_cut, nearest, known)
        along, lengths = np.abs(self.sporadic), np.linalg.norm(self.sporadic, axis=1, keepdims=True)
        is_on_axis = along**2 > (1 - _AXIS_CONE**2) * lengths**2
        is_inside = is_on_axis & (along < np.where(self.sporadic < 0, *known))
        is_uncertain = (is_cut & ~(is_by_region & is_exact)).any(axis=0) | is_inside.any(axis=0)
        return np.minimum(distances, known), is_uncertain

    def summarize_regions(self, extents: Floats) -> Floats:
        """The normals (k, axes) of a cautious plane for each region that probably cuts a box (2, axes)."""
        normals = []
        for samples in self.normals[self.is_region]:
            directions = samples / np.linalg.norm(samples, axis=1, keepdims=True)
            direction = np.median(directions, axis=0)
            direction /= np.linalg.norm(direction) + 1e-300
            nearest, median = np.quantile(1 / np.linalg.norm(samples, axis=1), [_CAUTIOUS_QUANTILE, 0.5])
            if median < np.linalg.norm(direction * np.where(direction < 0, *extents)):
                normals.append(direction / nearest)
        return np.reshape(normals, (-1, extents.shape[1]))


def _select_nearest(offsets: Floats, count: int) -> Floats:
    return offsets[thin_ranks(np.argsort(np.linalg.norm(offsets, axis=1), kind="stable"), count)]


def _find_group(
    failures: Floats, successes: Floats, min_radius: float
) -> tuple[Floats, Bools, Floats] | None:
    """Separate the first failure, and as many others as possible, from the successes around it.

    Returns:
        The direction, which failures it separates, and from which successes. None if the first is sporadic.
    """
    distances, failure_distances = np.linalg.norm(successes, axis=1), np.linalg.norm(failures, axis=1)
    min_radius = max(min_radius, _ENCLOSING_RADIUS * failure_distances[0])
    radius = max(distances.max(), failure_distances[-1])
    # A curved boundary is a hyperplane only within some radius.
    while (direction := _separate_hulls(failures[:1], near := successes[distances <= radius])) is None:
        if radius <= min_radius or not min_radius:
            return None
        radius = max(radius / 2, min_radius)
    is_member = np.arange(len(failures)) == 0
    for index in np.flatnonzero(failure_distances <= radius)[1:]:
        is_member[index] = True
        if failures[index] @ direction <= (near @ direction).max():
            turned = _separate_hulls(failures[is_member], near)
            is_member[index] = turned is not None
            direction = direction if turned is None else turned
    return direction, is_member, near


def _separate_hulls(failures: Floats, successes: Floats) -> Floats | None:
    """The unit direction of the widest gap between the convex hulls, or None if they overlap."""
    from scipy.optimize import nnls

    # The nearest points of two hulls, as non-negative least squares with homogeneous coordinates.
    scale = np.linalg.norm(failures, axis=1).max() or 1.0
    points = np.vstack([failures, -successes]).T / scale
    is_failure = np.arange(points.shape[1]) < len(failures)
    target = np.r_[np.zeros(len(points)), 1, 1]
    weights = nnls(np.vstack([points, is_failure, ~is_failure]), target, maxiter=30 * points.shape[1])[0]
    if not (weights[is_failure].any() and weights[~is_failure].any()):
        return None
    direction = points @ weights
    if (failures @ direction).min() <= (successes @ direction).max():
        return None
    return np.asarray(direction / np.linalg.norm(direction))


def _sample_normals(
    direction: Floats, failures: Floats, successes: Floats, rng: np.random.Generator
) -> Floats:
    """Shape (samples, axes). The prior is uniform in distance, so a direction's weight is its gap."""

    # The boundary may curve away from the far failures, so each sample heeds only a number of the nearest.
    counts = np.geomspace(1, len(failures), SAMPLE_COUNT)
    is_heeded = np.arange(len(failures))[:, None] < np.rint(rng.permutation(counts))

    def compute_gaps(directions: Floats, is_heeded: Bools | bool = True) -> Floats:
        start = (successes @ directions.T).max(axis=0)
        return np.array(
            [start, (failures @ directions.T).min(axis=0, initial=np.inf, where=is_heeded) - start]
        )

    directions = np.tile(direction, (SAMPLE_COUNT, 1))
    gaps = compute_gaps(directions, is_heeded)
    for _ in range(_METROPOLIS_STEP_COUNT):
        step_sizes = _MIN_STEP_SIZE ** rng.random((SAMPLE_COUNT, 1))
        proposals = directions + step_sizes * rng.normal(size=directions.shape)
        proposals /= np.linalg.norm(proposals, axis=1, keepdims=True)
        proposed_gaps = compute_gaps(proposals, is_heeded)
        is_accepted = proposed_gaps[1] > rng.random(SAMPLE_COUNT) * gaps[1]
        directions[is_accepted], gaps[:, is_accepted] = proposals[is_accepted], proposed_gaps[:, is_accepted]
    # Half of the prior is on the axes, since a failure often depends on one variable alone.
    axes = np.vstack([np.eye(len(direction)), -np.eye(len(direction))])
    uniform = rng.normal(size=(_EVIDENCE_SAMPLE_COUNT, len(direction)))
    uniform_evidence = (
        compute_gaps(uniform / np.linalg.norm(uniform, axis=1, keepdims=True))[1].clip(0).mean()
    )
    evidence = np.r_[compute_gaps(axes)[1].clip(0) / len(axes), uniform_evidence + 1e-300]
    choices = np.searchsorted(evidence.cumsum() / evidence.sum(), np.arange(0.5, SAMPLE_COUNT) / SAMPLE_COUNT)
    directions[choices < len(axes)] = axes[choices[choices < len(axes)]]
    gaps = compute_gaps(directions, is_heeded | (choices < len(axes)))
    fractions = (rng.permutation(SAMPLE_COUNT) + 0.5) / SAMPLE_COUNT
    return np.asarray(directions / (gaps[0] + fractions * gaps[1])[:, None])
