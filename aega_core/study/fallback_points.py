"""Points to hand out when the method has only known or forbidden ones to offer."""

from collections.abc import Container, Iterator

import numpy as np

from aega_core.arrays import Floats
from aega_core.problem.formulas.known import KnownFormulas
from aega_core.problem.space import Space
from aega_core.study.evaluation_table import hash_rows

# With known constraints, a finite space of up to this many coordinates is enumerated rather than sampled.
_MAX_ENUMERATED_COORDINATES = 2_000_000
_SAMPLE_SIZES = (64, 1024, 16_384)
_REPAIRED_SAMPLE_SIZE = 32


def sample_unseen_points(
    space: Space, known: KnownFormulas | None, earlier: Floats, seen: Container[int], count: int
) -> Floats:
    """Up to `count` random allowed points whose fingerprints are not `seen`, if any can be found."""
    found: dict[int, Floats] = {}
    for u in _generate_candidates(space, known, earlier, count):
        x = space.from_unit(u)
        if known is not None:
            x = x[known.is_feasible(x)]
        for point, point_hash in zip(x, hash_rows(space.symmetry.canonicalize(x)), strict=True):
            if point_hash not in seen and len(found) < count:
                found.setdefault(point_hash, point)
        if found:
            break
    return np.array(list(found.values())).reshape(len(found), len(space.names))


def _generate_candidates(
    space: Space, known: KnownFormulas | None, earlier: Floats, count: int
) -> Iterator[Floats]:
    """Ever more thorough tries, in the cube."""
    rng, size = np.random.default_rng(len(earlier)), space.size
    if size is None or size > 4 * (len(earlier) + count):
        yield rng.random((_SAMPLE_SIZES[0] + 2 * count, space.dimensions))
    if size is not None and size <= max(
        4 * (len(earlier) + count), _MAX_ENUMERATED_COORDINATES // len(space.names)
    ):
        yield rng.permutation(space.geometry.enumerate_points())
        return
    for samples in _SAMPLE_SIZES:
        u = rng.random((samples, space.dimensions))
        if len(earlier):
            u[::2] = _sample_neighbours(space, earlier[rng.integers(len(earlier), size=samples // 2)], rng)
        yield u
        if known is not None:
            yield known.repaired(u[:_REPAIRED_SAMPLE_SIZE])


def _sample_neighbours(space: Space, x: Floats, rng: np.random.Generator) -> Floats:
    """Each point moved by a step along two axes, which is what keeps a sum of whole numbers."""
    u = space.to_unit(x)
    indices = space.geometry.get_indices(u)
    for _ in range(2):
        indices[np.arange(len(u)), rng.integers(space.dimensions, size=len(u))] += rng.integers(-1, 2, len(u))
    return space.geometry.move_to_indices(u, indices)
