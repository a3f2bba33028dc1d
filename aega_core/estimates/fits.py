"""How well the data determine the parameters of each fit, and its predictions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from aega_core.arrays import Bools, Floats, Ints
from aega_core.estimates.equalities import compute_tangent_basis, select_runs_on_equalities
from aega_core.estimates.readable import ReadableStudy
from aega_core.results.neighbourhood import Neighbourhood, OutputModel
from aega_core.results.optimum import Optimum
from aega_core.results.run_outputs import fit_output, read_run_outputs
from aega_core.study.answers import MASKED
from aega_core.study.history import History
from aega_core.study.settings import Settings

_CONFIDENCE = 0.95
# A singular value is significant from this multiple of its own error, which then adds about 6%.
_SIGNIFICANCE = 3.0
# An insignificant one is zero if its error is below this fraction of the Jacobian's largest column norm.
_NULL_TOLERANCE, _MIN_ERROR = 2e-3, 1e-9
# A parameter or an output changes along a unit direction if its component exceeds this.
_MIN_COMPONENT = 0.03
# A stepped variable is held if one step exceeds this many standard errors.
_HELD_STEP_SIZE = 4.0
# If the runs give no derivative for a variable with at most this many levels, it is held like a choice.
_MAX_COARSE_LEVEL_COUNT = 20
# More residuals than this, if none is negative, are taken for moduli.
_MAX_ONE_SIGNED_COUNT = 20
# An output's standard error is unknown if the model's error exceeds this fraction of it.
_MAX_OUTPUT_ERROR = 0.3
# Fits that are exact differ by this fraction of a typical value, by how far each has converged.
_EXACT_FIT_TOLERANCE = 1e-14

_TOO_FEW_RUNS = "too few runs lie around it"


@dataclass(frozen=True)
class _LinearizedFit:
    """The covariance of one fit.

    Attributes:
        basis: shape (axes, d), from the coordinates of `neighbourhood.offsets` to the variables' offsets.
        root: shape (d, rank); the covariance in those coordinates is `root @ root.T`.
        null_space: shape (d, nullity), the directions that the data do not determine.
        axis_scales: shape (d,), the norms of the Jacobian's columns.
    """

    neighbourhood: Neighbourhood
    residual_model: OutputModel
    basis: Floats
    root: Floats
    null_space: Floats
    axis_scales: Floats

    def propagate_error(self, runs: Sequence[Mapping[str, Any]], name: str, is_noisy: bool) -> Floats:
        """The standard error of the output `name` of `runs`, in its shape."""
        shape = np.shape(runs[0].get(name, np.nan))
        model = fit_output(self.neighbourhood, runs, name, is_noisy)
        return np.full(shape, np.nan) if model is None else self.compute_errors(model).reshape(shape)

    def compute_errors(self, model: OutputModel) -> Floats:
        """The standard error of each of the model's outputs."""
        errors = np.linalg.norm(model.jacobian @ self.root, axis=1)
        model_variance = np.abs(np.trace(self.root.T @ model.gradient_covariance @ self.root))
        model_errors = model.amplitudes * np.sqrt(model_variance)
        errors[model_errors > _MAX_OUTPUT_ERROR * np.maximum(errors, errors.mean())] = np.nan
        if self.null_space.size:
            sizes = np.abs(model.jacobian) @ np.abs(self.null_space)
            floor = _NULL_TOLERANCE * np.linalg.norm(model.jacobian, axis=1, keepdims=True)
            changes = np.abs(model.jacobian @ self.null_space)
            is_changed = changes > np.maximum(
                _MIN_COMPONENT * sizes, floor * np.linalg.norm(self.null_space, axis=0)
            )
            errors[is_changed.any(axis=1)] = np.inf
        return np.asarray(errors)


@dataclass(frozen=True, eq=False)
class FitStatistics:
    """One row per optimum, and a column per variable. NaN is unknown, as for a choice or a fixed variable.

    Attributes:
        standard_errors: in the user's units; infinite for what is undetermined.
        correlation: shape (optima, variables, variables).
        reduced_chi_square: the sum of squares per degree of freedom.
        undetermined: the names that the data do not determine within their whole range.
        on_bound: the names that sit on a bound, where an error only says how far the data would let them
            move.
        as_good_as_best: whether the fit lies in the 95% confidence region of the best one.
        reasons: why a fit's errors are unknown; "" if they are known.
    """

    standard_errors: Floats
    correlation: Floats
    reduced_chi_square: Floats
    undetermined: list[list[str]]
    on_bound: list[list[str]]
    as_good_as_best: Bools
    reasons: list[str]
    _fits: list[tuple[Optimum, _LinearizedFit | None]] = field(repr=False)
    _settings: Settings = field(repr=False)
    _history: History = field(repr=False)

    @property
    def names(self) -> tuple[str, ...]:
        """The variable of each column."""
        return self._settings.space.names

    @cached_property
    def output_standard_errors(self) -> list[dict[str, float | list[float]]]:
        """Per optimum, the standard error of each of its outputs: a number or a list, as the output is."""
        return [self.compute_output_errors(row) for row in range(len(self._fits))]

    @cached_property
    def curve_standard_errors(self) -> list[Floats | None]:
        """Per optimum, the standard error (residuals,) of the model's side of the residuals' formula."""
        return [self._compute_curve_errors(fit) for _, fit in self._fits]

    def compute_output_errors(self, row: int, *, scalars_only: bool = False) -> dict[str, Any]:
        """One entry of `output_standard_errors`."""
        (optimum, fit), settings = self._fits[row], self._settings
        names = [
            name
            for name, output in optimum.outputs.items()
            if name != MASKED and not (scalars_only and isinstance(output, list))
        ]
        if fit is None or not names:
            return {name: np.full(np.shape(optimum.outputs[name]), np.nan).tolist() for name in names}
        ids = fit.neighbourhood.ids
        runs = read_run_outputs(self._history, ids)
        if settings.derived.keys() & names:
            runs = [
                run | settings.evaluate_derived(x, run)
                for x, run in zip(self._history.x[ids], runs, strict=True)
            ]
        return {name: fit.propagate_error(runs, name, settings.noisy).tolist() for name in names}

    def _compute_curve_errors(self, fit: _LinearizedFit | None) -> Floats | None:
        if fit is None or (formulas := self._settings.formulas) is None:
            return None
        history, residuals = self._history, self._history.residuals

        def evaluate_curves(ids: Ints) -> list[dict[str, Floats]]:
            pairs = map(
                formulas.evaluate_data_and_model, history.x[ids], read_run_outputs(history, ids), strict=True
            )
            return [{"curve": pair[1]} if pair else {} for pair in pairs]

        if residuals is None or not all(runs := evaluate_curves(ids := fit.neighbourhood.ids[[0, -2, -1]])):
            return None
        # With fixed weights the curve changes in proportion to the residuals, whose model then serves.
        curves = np.array([run["curve"] for run in runs])
        with np.errstate(all="ignore"):
            factors = (curves[1:] - curves[0]) / (residuals[ids[1:]] - residuals[ids[0]])
        is_proportional = np.allclose(factors[0], factors[1], rtol=1e-3, atol=0)
        if is_proportional and len(fit.residual_model.amplitudes) == curves.shape[1]:
            return np.asarray(np.abs(factors[0]) * fit.compute_errors(fit.residual_model))
        return fit.propagate_error(evaluate_curves(fit.neighbourhood.ids), "curve", self._settings.noisy)


class _UnknownCovarianceError(Exception):
    """Its message is an entry of `FitStatistics.reasons`."""


def fit_statistics(study: ReadableStudy, *, absolute_sigma: bool | None = None) -> FitStatistics:
    """Estimate the covariance of each fit from the residuals' Jacobian, which the runs around it give.

    Args:
        absolute_sigma: whether the residuals are already divided by known standard deviations. If not, the
            covariance is scaled by the reduced χ². The default is the study's setting.

    Raises:
        ValueError: the study has no residuals.
    """
    return estimate_fit_statistics(study.optima(), study.settings, study.history(), absolute_sigma)


def estimate_fit_statistics(
    optima: Sequence[Optimum], settings: Settings, history: History, absolute_sigma: bool | None = None
) -> FitStatistics:
    """`fit_statistics` for a caller that has read the study already."""
    from scipy.special import chdtri, fdtri

    if history.residuals is None:
        raise ValueError("fit statistics need a study with residuals")
    if not isinstance(absolute_sigma, bool | np.bool_ | None):
        raise ValueError(f"absolute_sigma must be True or False, not {absolute_sigma!r}")
    absolute_sigma = settings.absolute_sigma if absolute_sigma is None else absolute_sigma
    names, values = settings.space.names, np.array([optimum.value for optimum in optima])
    estimators = [_CovarianceEstimator(optimum, settings, history, absolute_sigma) for optimum in optima]
    covariances = np.reshape([one.covariance for one in estimators], (-1, len(names), len(names)))
    errors = np.sqrt(covariances.diagonal(axis1=1, axis2=2))
    freedoms = np.array([one.degrees_of_freedom for one in estimators])
    counts = np.array([one.parameter_count for one in estimators[:1]])
    with np.errstate(all="ignore"):
        reduced = np.where(freedoms > 0, values / freedoms, np.nan)
        correlation = covariances / errors[:, :, None] / errors[:, None]
    if absolute_sigma:
        threshold = chdtri(counts, 1 - _CONFIDENCE)
    else:
        threshold = reduced[:1] * counts * fdtri(counts, freedoms[:1], _CONFIDENCE)
    exact = _EXACT_FIT_TOLERANCE * np.nanmedian(history.values) if len(optima) else 0.0
    return FitStatistics(
        errors,
        correlation.clip(-1, 1),
        reduced,
        [[names[column] for column in one.undetermined_columns] for one in estimators],
        [list(optimum.on_bound) for optimum in optima],
        values - values[:1] <= np.fmax(threshold, exact),
        [one.reason for one in estimators],
        [(optimum, one.fit) for optimum, one in zip(optima, estimators, strict=True)],
        settings,
        history,
    )


class _CovarianceEstimator:
    """Estimates the covariance (variables, variables) of one optimum, in the user's units."""

    def __init__(self, optimum: Optimum, settings: Settings, history: History, absolute_sigma: bool) -> None:
        assert history.residuals is not None
        self._optimum, self._settings, self._history = optimum, settings, history
        self._residuals, self._absolute_sigma = history.residuals, absolute_sigma
        space = settings.space
        self.covariance = np.full((len(space.names), len(space.names)), np.nan)
        self.undetermined_columns: list[int] = []
        self.fit: _LinearizedFit | None = None
        self.reason, self.parameter_count, self.degrees_of_freedom = "", 1, 0
        is_coarse = (space.levels > 0) & (space.levels <= _MAX_COARSE_LEVEL_COUNT) & ~space.unordered
        try:
            try:
                self._estimate_covariance(np.zeros_like(is_coarse))
            except _UnknownCovarianceError:
                if not is_coarse.any():
                    raise
                self._estimate_covariance(is_coarse)
        except _UnknownCovarianceError as error:
            self.reason = str(error)

    def _estimate_covariance(self, is_held: Bools) -> None:
        settings, optimum = self._settings, self._optimum
        neighbourhood, basis = select_runs_on_equalities(settings, self._history, optimum.x, is_held)
        residuals = self._residuals[neighbourhood.ids]
        # A residual that is always 0 has the weight 0. So has one that is masked at the optimum.
        is_observed = (residuals[:1] if optimum.outputs.get(MASKED) else residuals).any(axis=0)
        residuals = residuals[:, is_observed] if is_observed.any() else residuals
        tangents = compute_tangent_basis(settings, self._history, neighbourhood, basis)
        self.parameter_count = max((basis.T if tangents is None else tangents.T).shape[0], 1)
        self.degrees_of_freedom = residuals.shape[1] - self.parameter_count
        if residuals.shape[1] > _MAX_ONE_SIGNED_COUNT and (residuals >= 0).all():
            raise _UnknownCovarianceError("no residual is ever negative, so they seem to be absolute values")
        if tangents is None or not tangents.size or not neighbourhood.has_enough_runs:
            raise _UnknownCovarianceError(_TOO_FEW_RUNS if len(basis) else "it has no numeric parameter")
        fit = self._linearize_fit(neighbourhood, residuals, basis, tangents)
        axes, columns = basis @ fit.root, neighbourhood.columns
        covariance = axes @ axes.T
        scaled_null_space = basis @ (fit.null_space * fit.axis_scales[:, None])
        is_free = (
            np.abs(scaled_null_space) > _MIN_COMPONENT * np.linalg.norm(scaled_null_space, axis=0)
        ).any(axis=1)
        self.undetermined_columns = columns[is_free | (covariance.diagonal() > 1)].tolist()
        self.fit, covariance = _hold_coarse_steps(fit, covariance, is_free)
        covariance[is_free] = covariance[:, is_free] = np.nan
        covariance[is_free, is_free] = np.inf
        self.covariance[np.ix_(columns, columns)] = covariance * np.outer(
            neighbourhood.units, neighbourhood.units
        )
        if not self._absolute_sigma and self.degrees_of_freedom <= 0:
            self.fit, self.reason = None, "it has no more residuals than parameters"

    def _linearize_fit(
        self, neighbourhood: Neighbourhood, residuals: Floats, basis: Floats, tangents: Floats
    ) -> _LinearizedFit:
        """Invert JᵀJ within `tangents` (d, free directions), by the SVD of the Jacobian with unit columns."""
        optimum = self._optimum
        if (model := neighbourhood.fit_model(residuals, is_noisy=self._settings.noisy)) is None:
            raise _UnknownCovarianceError(_TOO_FEW_RUNS)
        jacobian = model.jacobian @ tangents
        scales = np.linalg.norm(jacobian, axis=0)
        scales = np.maximum(scales, _NULL_TOLERANCE**2 * scales.max()) + 1e-100
        padded = np.pad(jacobian / scales, [(0, max(0, len(scales) - len(jacobian))), (0, 0)])
        left, singular_values, directions = np.linalg.svd(padded, full_matrices=False)
        uncertainty = tangents.T @ model.gradient_covariance @ tangents / np.outer(scales, scales)
        errors = np.sqrt(len(jacobian) * np.abs(((directions @ uncertainty) * directions).sum(axis=1)))
        is_null = singular_values < _SIGNIFICANCE * (errors + _MIN_ERROR)
        null_errors = (errors + _MIN_ERROR) * np.abs(directions * scales).max(axis=1)
        if (null_errors[is_null] > _NULL_TOLERANCE * scales.max()).any():
            raise _UnknownCovarianceError(_TOO_FEW_RUNS)
        predicted_decrease = ((residuals[0] @ left[: len(jacobian)])[~is_null] ** 2).sum()
        variance = optimum.value / self.degrees_of_freedom if self.degrees_of_freedom > 0 else np.nan
        if not optimum.converged and predicted_decrease > (
            1 if self._absolute_sigma else optimum.value / len(jacobian)
        ):
            raise _UnknownCovarianceError("it is still over a standard error from its minimum")
        steps = tangents @ (directions / scales).T
        root = (
            steps[:, ~is_null] / singular_values[~is_null] * np.sqrt(1 if self._absolute_sigma else variance)
        )
        axis_scales = np.linalg.norm(tangents * scales, axis=1)
        return _LinearizedFit(neighbourhood, model, basis, root, steps[:, is_null], axis_scales)


def _hold_coarse_steps(
    fit: _LinearizedFit, covariance: Floats, is_free: Bools
) -> tuple[_LinearizedFit, Floats]:
    """Condition on each stepped variable whose next level the data exclude. It keeps its own variance."""
    neighbourhood = fit.neighbourhood
    space = neighbourhood.space
    steps = np.minimum(*space.geometry.get_step_lengths(space.to_unit(neighbourhood.x[None])[0]))
    steps = steps[np.isin(space.free, neighbourhood.columns)]
    is_held = (steps > _HELD_STEP_SIZE * np.sqrt(covariance.diagonal())) & ~is_free
    if not is_held.any():
        return fit, covariance
    held_rows = (fit.basis @ fit.root)[is_held]
    root = fit.root - fit.root @ np.linalg.pinv(held_rows) @ held_rows
    axes = fit.basis @ root * ~is_held[:, None]
    return replace(fit, root=root), axes @ axes.T + np.diag(covariance.diagonal() * is_held)
