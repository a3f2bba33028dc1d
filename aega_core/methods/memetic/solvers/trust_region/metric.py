"""The metric of the fit: a symmetric matrix that stretches offsets so that a basin is better conditioned."""

import numpy as np

from aega_core.arrays import Floats
from aega_core.methods.memetic.points import decompose_symmetric
from aega_core.methods.memetic.solvers.trust_region import settings


def update_metric(metric: Floats, curvature: Floats) -> Floats:
    """Move `metric` towards the one in which `curvature` is isotropic, by averaging their logarithms.

    Both have shape (n, n), and the metric keeps the determinant 1.
    """
    curvatures, curvature_axes = decompose_symmetric(curvature)
    curvatures = np.abs(curvatures)
    if not curvatures.max() > 0:
        return metric
    min_ratio = settings.MAX_METRIC_STRETCH ** (-2 / settings.METRIC_EXPONENT)
    target_logs = settings.METRIC_EXPONENT / 2 * np.log(np.maximum(curvatures / curvatures.max(), min_ratio))
    stretches, axes = decompose_symmetric(metric)
    current, target = axes * np.log(stretches), curvature_axes * (target_logs - target_logs.mean())
    rate = settings.METRIC_LEARNING_RATE
    logs, axes = decompose_symmetric((1 - rate) * current @ axes.T + rate * target @ curvature_axes.T)
    return np.asarray((axes * np.exp(logs)) @ axes.T)
