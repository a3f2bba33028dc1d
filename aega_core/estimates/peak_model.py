"""The shape of one peak, fitted to runs at very mixed distances from its optimum.

The runs are cut into windows, each half as wide as the last. In each, loss ** (2 / power) is fitted with a
quadratic. An axis takes its answer from the window with the least uncertainty: a relative error, summed from
the leave-one-out error and from how far the fit extrapolates. A short local search leaves too few runs for
any one window, and then one quadratic is fitted to all of them.

The Taylor model is most exact at the optimum. These fits are made at the tolerance's own distance, and
also describe cones and cusps.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from aega_core.arrays import Floats, Ints
from aega_core.models.extent import find_extreme_points
from aega_core.models.quadratic import SPARE_POINTS, Quadratic, term_count, terms

# How the loss grows with distance: a smooth optimum, a cone, a flat optimum, a cusp.
_POWERS = (2.0, 1.0, 4.0, 0.5)
# Below this error, or above this many terms, no further power is tried.
_GOOD_FIT_ERROR, _MAX_TERM_COUNT = 0.05, 150
# From this far below the tolerance, a power that won by chance would be carried too far.
_TINY_LOSS = 0.01
_MAX_UNCERTAINTY = 0.6
# The uncertainty added per factor of ten between a window's mean loss and the tolerance.
_UNCERTAINTY_PER_DECADE = 0.08
# A fit with cross terms costs the sixth power of the number of axes.
_MAX_COUPLED_AXES = 32
_MAX_VALIDATION_COUNT = 200
_FOLLOWING_MODEL_COUNT = 2
_RIDGE = 1e-10
_ACTIVE_DISTANCE = 1e-3
# Cross-validation understates a systematic misfit, so this fraction of a constraint's range is added.
_MIN_CONSTRAINT_ERROR = 1e-4
# The relative error assumed for one fit to all runs, and the penalty that makes a good window preferable.
_GLOBAL_FIT_ERROR, _GLOBAL_FIT_UNCERTAINTY = 0.1, 0.25
# By this factor at most may such a fit miss the typical loss near the tolerance.
_MAX_MISFIT_FACTOR = 1.5


@dataclass(frozen=True)
class PeakData:
    """The evaluations around one optimum, in the unit cube.

    Attributes:
        bound_distances: shape (2, axes), how far down and up the bounds are.
        offsets: shape (n, axes), from the optimum.
        loss: shape (n,), how much worse than the optimum, in units of the tolerance.
        feasible_distances: shape (2, axes), how far each axis alone can move within the constraints, if that
            is known from the Taylor model. The fit to `constraints` may cut them further.
    """

    bound_distances: Floats
    offsets: Floats
    loss: Floats
    constraints: Floats
    noisy: bool
    feasible_distances: Floats | None = None


class _LeastSquaresFit(NamedTuple):
    """Coefficients (terms, targets), their covariance per unit error, and leave-one-out predictions."""

    coefficients: Floats
    covariance: Floats
    left_out: Floats


class _WindowModel(NamedTuple):
    """What one window says, in coordinates divided by `scale`.

    Attributes:
        coefficients: shape (terms, 1 + constraints), of the loss and then of each constraint.
        levels: how far each of those may rise from the optimum.
        error: of the fit, relative to the loss.
        outside: the rows beyond the window.
    """

    scale: Floats
    coupled: bool
    power: float
    coefficients: Floats
    covariance: Floats
    levels: Floats
    error: float
    outside: Ints


def estimate_extents(peak: PeakData) -> tuple[Floats, Floats]:
    """How far each axis can move down and up: with the others held, and with the others following.

    Both have shape (2, axes), and NaN where that is not known.
    """
    held, following = _BestEstimate(peak), _BestEstimate(peak)
    models = []
    for scale_uncertainty, rows, outside in sorted(_generate_windows(peak), key=lambda window: window[0]):
        if scale_uncertainty >= held.uncertainty.max():
            break
        model = _fit_window(peak, rows, outside)
        distances, uncertainty = _compute_held_distances(peak, model)
        held.update_estimate(distances, uncertainty + scale_uncertainty)
        if model.coupled:
            models.append((float(uncertainty.mean()) + scale_uncertainty, scale_uncertainty, model))
    fit_all_runs = cache(partial(_fit_all_runs, peak))
    # Along an active constraint, a window's runs lie on a curved surface, and confound slope and curvature.
    is_active = (
        peak.feasible_distances is not None
        and (peak.feasible_distances < _ACTIVE_DISTANCE)[peak.bound_distances > 0].any()
    )
    penalty = -_GLOBAL_FIT_ERROR if is_active else _GLOBAL_FIT_UNCERTAINTY
    if held.uncertainty.max() > penalty and (global_model := fit_all_runs()):
        distances, uncertainty = _compute_held_distances(peak, global_model)
        held.update_estimate(distances, uncertainty + penalty)
    if peak.bound_distances.shape[1] == 1:
        return held.distances, held.distances
    for _, scale_uncertainty, model in sorted(models, key=lambda entry: entry[0])[:_FOLLOWING_MODEL_COUNT]:
        if scale_uncertainty + model.error < following.uncertainty.max():
            distances, uncertainty = _compute_following_distances(peak, model)
            following.update_estimate(distances, uncertainty + scale_uncertainty)
    if following.uncertainty.max() > _GLOBAL_FIT_UNCERTAINTY and (global_model := fit_all_runs()):
        distances, uncertainty = _compute_following_distances(peak, global_model)
        following.update_estimate(distances, uncertainty + _GLOBAL_FIT_UNCERTAINTY)
    # A following interval contains the held one.
    is_whole = (held.distances >= peak.bound_distances * (1 - 1e-9)).all(axis=0)
    wider = np.where(np.isnan(following.distances), np.nan, np.fmax(following.distances, held.distances))
    return held.distances, np.where(is_whole, held.distances, wider)


class _BestEstimate:
    """Per axis, the answer with the least uncertainty so far."""

    def __init__(self, peak: PeakData) -> None:
        self.distances = np.full(peak.bound_distances.shape, np.nan)
        self.uncertainty = np.full(peak.bound_distances.shape[1], _MAX_UNCERTAINTY)

    def update_estimate(self, distances: Floats, uncertainty: Floats) -> None:
        better = uncertainty < self.uncertainty
        self.distances[:, better], self.uncertainty[better] = distances[:, better], uncertainty[better]


def _generate_windows(peak: PeakData) -> Iterator[tuple[float, Ints, Ints]]:
    """For ever smaller radii: the uncertainty that the scale adds, the rows within, and the rows beyond."""
    axes = peak.bound_distances.shape[1]
    count = term_count(axes) if axes <= _MAX_COUPLED_AXES else 2 * axes + 1
    distance = np.linalg.norm(peak.offsets, axis=1)
    order = np.argsort(distance)
    distance, end = distance[order], len(order)
    while end >= 2 * axes + 4 and (radius := distance[end - 1]) > 1e-12:
        outer_count = end - int(np.searchsorted(distance, radius / 8))
        rows = _subsample_rows(order[max(0, end - max(outer_count, 2 * count + 4)) : end], 2 * count + 100)
        typical = np.abs(peak.loss[rows]).mean()
        if typical and outer_count > axes:  # a few remote runs would be fitted, but not validated
            yield (
                _UNCERTAINTY_PER_DECADE * abs(np.log10(typical)),
                rows,
                _subsample_rows(order[end:], 10 * _MAX_VALIDATION_COUNT),
            )
        end = int(np.searchsorted(distance, radius / 2))


def _fit_window(peak: PeakData, rows: Ints, outside: Ints) -> _WindowModel:
    axes = peak.bound_distances.shape[1]
    scale = np.maximum(np.abs(peak.offsets[rows]).max(axis=0), 1e-12)
    coupled = axes <= _MAX_COUPLED_AXES and len(rows) > term_count(axes) + axes
    design = terms(peak.offsets[rows] / scale, coupled)
    error, power, fit = _fit_loss(design, peak.loss[rows], peak.noisy, _select_powers(peak, rows, design))
    coefficients, levels = fit.coefficients, np.ones(1)
    if peak.constraints.shape[1]:
        limits, margins, constraint_error = _fit_constraints(design, peak.constraints[rows])
        coefficients, levels = np.hstack([coefficients, limits]), np.append(levels, margins)
        error = max(error, constraint_error)
    return _WindowModel(scale, coupled, power, coefficients, fit.covariance, levels, error, outside)


def _fit_all_runs(peak: PeakData) -> _WindowModel | None:
    """One quadratic through the nearest points, at all distances. Far ones count less, and then test it."""
    axes = peak.bound_distances.shape[1]
    order, min_count = np.argsort(np.linalg.norm(peak.offsets, axis=1)), term_count(axes) + SPARE_POINTS
    if len(order) < min_count or min_count > _MAX_TERM_COUNT:
        return None
    rows = _subsample_rows(order, 2 * min_count + 30)
    # Exact values on a line would be fitted with no error at all.
    design = terms(peak.offsets[rows] / (np.abs(peak.offsets[rows]).max(axis=0) + 1e-300))
    if np.linalg.matrix_rank(design) < design.shape[1]:
        return None
    try:
        loss, *limits = (
            Quadratic.fitted(peak.offsets[rows], column)
            for column in (peak.loss[rows], *peak.constraints[rows].T)
        )
    except ValueError:  # a penalty such as 1e300 has overflowed the fit
        return None
    if not _is_quadratic(peak.offsets[rows], peak.loss[rows], loss):
        return None
    columns, levels = [loss.coefficients], [1.0]
    for limit in limits:
        noise_threshold = 3 * np.linalg.norm(limit.root, axis=1) + 1e-6 * np.linalg.norm(limit.gradient)
        columns.append(np.where(np.abs(limit.coefficients) > noise_threshold, limit.coefficients, 0))
        levels.append(max(-limit.coefficients[0], 1e-9 * float(np.linalg.norm(limit.gradient)), 1e-300))
    covariance = loss.root @ loss.root.T / _GLOBAL_FIT_ERROR**2
    validation_rows = _subsample_rows(
        order[np.abs(peak.loss[order]) > _TINY_LOSS], 10 * _MAX_VALIDATION_COUNT
    )
    return _WindowModel(
        np.ones(axes),
        True,
        2.0,
        np.column_stack(columns),
        covariance,
        np.array(levels),
        _GLOBAL_FIT_ERROR,
        validation_rows,
    )


def _is_quadratic(offsets: Floats, loss: Floats, fit: Quadratic) -> bool:
    """Whether the fit holds at the few points whose loss is nearest to the tolerance."""
    rows = np.argsort(np.abs(np.log(np.abs(loss))))[:SPARE_POINTS]
    ratio = np.median(terms(offsets[rows]) @ fit.coefficients / loss[rows])
    return bool(1 / _MAX_MISFIT_FACTOR < ratio < _MAX_MISFIT_FACTOR)


def _compute_held_distances(peak: PeakData, model: _WindowModel) -> tuple[Floats, Floats]:
    """The distances along each axis alone, and per axis the uncertainty in them."""
    axes = len(model.scale)
    limits = peak.bound_distances if peak.feasible_distances is None else peak.feasible_distances
    crossings = _find_first_crossing(model.coefficients, model.levels, axes)
    distances = np.minimum(limits / model.scale, crossings)
    points = np.multiply.outer([-1, 1], np.eye(axes)) * distances[:, None]
    return distances * model.scale, _compute_uncertainty(peak, model, points)


def _compute_following_distances(peak: PeakData, model: _WindowModel) -> tuple[Floats, Floats]:
    """The same, where the other axes may follow."""
    points = find_extreme_points(model.coefficients, model.levels, peak.bound_distances / model.scale)
    return np.abs(points.diagonal(axis1=1, axis2=2)) * model.scale, _compute_uncertainty(peak, model, points)


def _compute_uncertainty(peak: PeakData, model: _WindowModel, points: Floats) -> Floats:
    """Per axis, the uncertainty of its two end `points` (2, axes, axes)."""
    error, distances = model.error, np.abs(points.diagonal(axis1=1, axis2=2))
    # Points beyond the window, but about as far out as the answer, can prove it wrong.
    z = peak.offsets[model.outside] / model.scale
    close = np.flatnonzero(((z / (np.where(z < 0, distances[0], distances[1]) + 1e-12)) ** 2).sum(axis=1) < 2)
    if len(close := _subsample_rows(close, _MAX_VALIDATION_COUNT)) >= 3:
        predicted = _raise_signed(terms(z[close], model.coupled) @ model.coefficients[:, 0], model.power / 2)
        actual = peak.loss[model.outside[close]]
        error = max(error, _compute_relative_error(predicted, actual, 0.5) * min(1, 2 / model.power))
    # Even a perfect fit says nothing of a direction in which the points never moved.
    rise = terms(points.reshape(-1, len(model.scale)), model.coupled)[:, 1:]
    spread = (
        np.sqrt(np.abs(((rise @ model.covariance[1:, 1:]) * rise).sum(axis=1))).reshape(2, -1).max(axis=0)
    )
    return np.asarray(error + max(error, 1e-3) * spread)


def _select_powers(peak: PeakData, rows: Ints, design: Floats) -> tuple[float, ...]:
    """The powers worth trying. Where a constraint cuts a slope, the optimum has no shape of its own."""
    cut = (peak.constraints[rows] > 0).any()
    tiny = np.abs(peak.loss[rows]).max() < _TINY_LOSS
    return _POWERS[:1] if cut or tiny or design.shape[1] > _MAX_TERM_COUNT else _POWERS


def _fit_loss(
    design: Floats, loss: Floats, noisy: bool, powers: tuple[float, ...]
) -> tuple[float, float, _LeastSquaresFit]:
    """The best fit among the powers: its error relative to a constant model's, the power, and the fit."""
    # Errors count relative to a point's own loss, but not below the level of roughness or noise.
    floor = max(float(np.median(np.abs(loss))) / 2, np.abs(loss).max() * 1e-4, 0.5 * noisy)
    baseline_error = _compute_relative_error(np.full_like(loss, np.median(loss)), loss, floor) + 1e-300
    fits = []
    for power in powers:
        weights = (np.abs(loss) + floor) ** (-2 / power)
        fit = _solve_least_squares(design, _raise_signed(loss, 2 / power)[:, None], weights)
        error = _compute_relative_error(_raise_signed(fit.left_out[:, 0], power / 2), loss, floor)
        fits.append((error / min(2 * baseline_error, 1), power, fit))
        if fits[-1][0] < _GOOD_FIT_ERROR:
            break
    return min(fits, key=lambda fit: fit[0] * (1 if fit[1] == 2 else 1.3))  # most optima are smooth


def _fit_constraints(design: Floats, constraints: Floats) -> tuple[Floats, Floats, float]:
    """The constraints' coefficients, how far each may rise, and the error of the worst fit."""
    values = constraints / (np.abs(constraints).max(axis=0) + 1e-300)
    fit = _solve_least_squares(design, values, np.ones(len(values)))
    errors = (fit.left_out - values).std(axis=0)
    # On a boundary, the least chance slope would close a variable that the constraint ignores.
    noise_threshold = 3 * np.outer(np.sqrt(np.abs(fit.covariance.diagonal())), errors + _MIN_CONSTRAINT_ERROR)
    coefficients = np.where(np.abs(fit.coefficients) > noise_threshold, fit.coefficients, 0)
    return coefficients, np.maximum(-fit.coefficients[0], 1e-9), float(errors.max())


def _solve_least_squares(design: Floats, targets: Floats, weights: Floats) -> _LeastSquaresFit:
    weighted = design * weights[:, None]
    gram = weighted.T @ weighted
    covariance = np.linalg.inv(gram + _RIDGE * gram[0, 0] * np.eye(len(gram)))
    influence = weighted @ covariance
    coefficients = influence.T @ (targets * weights[:, None])
    leverage = np.einsum("ij,ij->i", influence, weighted)
    residuals = (targets - design @ coefficients) / np.maximum(1 - leverage, 1e-3)[:, None]
    return _LeastSquaresFit(coefficients, covariance, targets - residuals)


def _compute_relative_error(predicted: Floats, actual: Floats, floor: float) -> float:
    return float(np.sqrt(np.minimum(((predicted - actual) / (np.abs(actual) + floor)) ** 2, 1).mean()))


def _find_first_crossing(coefficients: Floats, levels: Floats, axes: int) -> Floats:
    """Per direction and axis, the least distance at which any target has risen by its level."""
    gradient = np.multiply.outer([-1, 1], coefficients[1 : axes + 1])
    curvature = coefficients[axes + 1 : 2 * axes + 1]
    with np.errstate(invalid="ignore", divide="ignore"):
        root = 2 * levels / (gradient + np.sqrt(gradient**2 + 4 * curvature * levels))
    crossing: Floats = np.where(root >= 0, root, np.inf).min(axis=2)
    return crossing


def _raise_signed(values: Floats, exponent: float) -> Floats:
    return np.copysign(np.abs(values) ** exponent, values)


def _subsample_rows(rows: Ints, max_count: int) -> Ints:
    return rows[np.linspace(0, len(rows) - 1, max_count).astype(np.int64)] if len(rows) > max_count else rows
