"""The elitist crossover (section 3.3): pairing, offspring and survivor selection."""

import numpy as np

from aega_core.arrays import Floats, Ints
from aega_core.methods.classic.families import PAIRS, Families
from aega_core.methods.classic.metric import DistanceMetric
from aega_core.problem.geometry import Geometry

# The number of nearest neighbours that are candidate mates. With a more distant mate, offspring land on other
# peaks, where a better one replaces its parent and the parent's peak is lost.
_MATE_CANDIDATE_COUNT = 2
# The maximum length of a multiscale step, as a multiple of the distance to the mate.
_MAX_STEP_PER_MATE_DISTANCE = 2.0
# The maximum length of a multiscale step, as a fraction of σs.
_MAX_STEP_PER_THRESHOLD = 0.5
# A step is its maximum length times a uniform variate to this power, so 10% are below 0.001 of the maximum.
_STEP_EXPONENT = 3
# The fraction of steps along the line through both parents. The others follow one axis, since lines alone
# would restrict an individual to the directions of its candidate mates.
_LINE_STEP_FRACTION = 0.15


def draw_random_pairs(count: int, rng: np.random.Generator) -> Ints:
    """Return disjoint random pairs of indices below `count`, shape (count // 2, 2)."""
    return rng.permutation(count)[: count // 2 * 2].reshape(-1, 2)


def draw_neighbour_pairs(u: Floats, metric: DistanceMetric, rng: np.random.Generator) -> Ints:
    """Pair each individual, in random order, with the nearest of its candidate mates that is unpaired.

    Args:
        u: the individuals, shape (n, dimensions).
        metric: defines the nearest neighbours.
        rng: draws the order.

    Returns:
        Disjoint pairs of row indices, shape (pair_count, 2).
    """
    neighbours = metric.find_nearest(u, u, _MATE_CANDIDATE_COUNT + 1).tolist()
    is_unpaired = [True] * len(u) + [False]  # the last entry is for index -1, a missing neighbour
    pairs: list[int] = []
    for index in rng.permutation(len(u)).tolist():
        if is_unpaired[index]:
            is_unpaired[index] = False
            for neighbour in neighbours[index]:
                if is_unpaired[neighbour]:
                    is_unpaired[neighbour] = False
                    pairs += (index, neighbour)
                    break
    return np.array(pairs, dtype=np.int64).reshape(-1, 2)


def blend_parents(parents: Floats, geometry: Geometry, rng: np.random.Generator) -> Floats:
    """Apply equation 3, with one variate per child. Parents and offspring have shape (n, 2, dimensions)."""
    step_fractions = rng.uniform(-0.5, 0.5, (len(parents), 2, 1))
    return geometry.clip_to_cube(
        parents + step_fractions * geometry.compute_offset(parents, parents[:, ::-1])
    )


def draw_multiscale_offspring(parents: Floats, metric: DistanceMetric, rng: np.random.Generator) -> Floats:
    """Return offspring at mostly short distances, which refine an individual on its own peak.

    This replaces equation 3 in the inferred operators. Parents and offspring have shape (n, 2,
    dimensions).
    """
    count, _, dimensions = parents.shape
    if not parents.size:
        return parents
    mate_offsets = metric.geometry.compute_offset(parents, parents[:, ::-1])
    # An individual that is paired with itself uses the offset to a random point.
    is_self_paired = ~mate_offsets[:, 0].any(axis=1)
    if is_self_paired.any():
        mate_offsets[is_self_paired] = (
            rng.random((np.count_nonzero(is_self_paired), 1, dimensions)) - parents[is_self_paired]
        )
    distances = metric.compute_distances(parents[:, 0], parents[:, 0] + mate_offsets[:, 0])
    max_step = _MAX_STEP_PER_THRESHOLD * metric.threshold
    max_fractions = max_step / np.maximum(distances, max_step / _MAX_STEP_PER_MATE_DISTANCE)

    axis_masks = np.arange(dimensions) == rng.integers(dimensions, size=(count, 2, 1))
    lengths = np.linalg.norm(mate_offsets, axis=2, keepdims=True)
    directions = np.where(rng.random((count, 2, 1)) < _LINE_STEP_FRACTION, mate_offsets, lengths * axis_masks)
    step_fractions = rng.uniform(-1, 1, (count, 2, 1)) ** _STEP_EXPONENT * max_fractions[:, None, None]
    return metric.geometry.clip_to_cube(parents + step_fractions * directions)


def select_survivors(families: Families, rng: np.random.Generator) -> Ints:
    """Select the survivors of each family (pi, pj, ci, cj), as in Figs. 6 and 7.

    Returns:
        Shape (n, 2): per parent, the index of the member that replaces it, or -1 if it is deleted.
    """
    members, is_flat = families.members, families.get_flat_mask()
    survivors = np.where(members[:, 2:].is_better_than(members[:, :2]), [2, 3], [0, 1])
    is_flat_and_dissimilar = is_flat & families.is_dissimilar
    survivors[is_flat_and_dissimilar] = PAIRS[4][families.distances[is_flat_and_dissimilar].argmax(axis=1)]
    merged = np.flatnonzero(~families.is_dissimilar)
    best = np.where(
        is_flat[merged], rng.integers(4, size=len(merged)), members[merged].argsort_best_first()[:, 0]
    )
    survivors[merged] = -1
    survivors[merged, best % 2] = best
    return survivors
