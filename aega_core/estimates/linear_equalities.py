"""Widths under equalities that the search always meets, so that no point shows what lies beside them."""

from dataclasses import replace

import numpy as np

from aega_core.arrays import Bools
from aega_core.estimates.peak_model import PeakData

# Points that spread less than this fraction of their widest spread in some direction lie on a plane.
_RANK_TOLERANCE = 1e-4


def pin_to_hyperplanes(peak: PeakData, always_met: Bools) -> PeakData | None:
    """The same peak in a form that can be fitted. None if the equalities are not planes.

    The points are moved off the planes, keeping their loss, and two constraints pin each plane instead.

    Args:
        always_met: per constraint, whether it is an edge of an equality that no point has broken.
    """
    offsets, is_varied = peak.offsets, peak.offsets.any(axis=0)
    if len(offsets) <= offsets.shape[1]:
        return None
    _, spreads, directions = np.linalg.svd(offsets[:, is_varied], full_matrices=False)
    normals = (
        directions[spreads < _RANK_TOLERANCE * spreads.max(initial=0)] @ np.eye(offsets.shape[1])[is_varied]
    )
    if 2 * len(normals) != always_met.sum():
        return None
    normals[np.abs(normals) < _RANK_TOLERANCE] = 0
    displacements = np.random.default_rng(0).uniform(-1, 1, (len(offsets), len(normals)))
    offsets = offsets + (displacements * np.linalg.norm(offsets, axis=1, keepdims=True)) @ normals
    heights = offsets @ normals.T
    return replace(
        peak,
        offsets=offsets,
        constraints=np.hstack([peak.constraints[:, ~always_met], heights, -heights]),
    )
