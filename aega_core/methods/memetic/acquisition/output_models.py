"""A Gaussian process for each loss and each constraint, with its own kernel."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from aega_core.arrays import Bools, Floats
from aega_core.methods.memetic.acquisition import settings
from aega_core.models.features import compute_features
from aega_core.models.gaussian_process import GaussianProcess, Kernel, fit_kernel
from aega_core.problem.geometry import Geometry


@dataclass(frozen=True)
class StandardizedOutputs:
    """The standardised outputs: losses, then constraints, which are still satisfied at 0 and below.

    Attributes:
        u: shape (n, dimensions).
        outputs: shape (n, k).
        keys: each column's index among all outputs. Constraints that are far from active have no column.
    """

    u: Floats
    outputs: Floats
    keys: list[int]
    objective_count: int

    @property
    def losses(self) -> Floats:
        """Shape (n, objectives)."""
        return self.outputs[:, : self.objective_count]

    def compute_violations(self) -> Floats:
        """Return each row's sum of positive constraint values."""
        return np.asarray(np.maximum(self.outputs[:, self.objective_count :], 0).sum(axis=1))

    def with_rows(self, u: Floats, outputs: Floats) -> StandardizedOutputs:
        """Return a copy with these rows appended."""
        return replace(self, u=np.vstack([self.u, u]), outputs=np.vstack([self.outputs, outputs]))


def create_training_set(u: Floats, losses: Floats, constraints: Floats) -> StandardizedOutputs:
    """Standardise results, of which one must be finite. A failed one gets each output's worst value."""
    values, count = np.hstack([losses, constraints]), losses.shape[1]
    is_finite = np.isfinite(values).all(axis=1)
    values[~is_finite] = values[is_finite].max(axis=0)
    outputs = np.column_stack(
        [*map(_standardize_loss, values.T[:count]), *map(_scale_constraint, values.T[count:])]
    )
    keys = np.flatnonzero(outputs.max(axis=0) > -settings.INACTIVE_CONSTRAINT_MARGIN)
    return StandardizedOutputs(u, outputs[:, keys], keys.tolist(), count)


class OutputModels:
    """The posterior of each column of `data`.

    Args:
        kernels: by column key. Missing ones are fitted and added, and with `should_refit` all are updated.
    """

    def __init__(
        self,
        geometry: Geometry,
        data: StandardizedOutputs,
        kernels: dict[int, Kernel],
        should_refit: bool = False,
    ) -> None:
        self.geometry, self.data = geometry, data
        self._processes: list[GaussianProcess] = []
        inputs, self._feature_axes = compute_features(geometry, data.u)
        for key, values in zip(data.keys, data.outputs.T, strict=True):
            arguments = inputs, self._feature_axes, values[:, None]
            if should_refit or key not in kernels:
                start = kernels.get(key) or Kernel.create_prior_median(data.u.shape[1])
                kernels[key] = fit_kernel(*arguments, start)
            self._processes.append(GaussianProcess(*arguments, kernels[key]))

    @property
    def is_valid(self) -> bool:
        """Whether all kernel matrices were factorised."""
        return all(process.is_factorized for process in self._processes)

    def predict_distribution(self, u: Floats) -> tuple[Floats, Floats]:
        """Return the means and the standard deviations at `u`, each of shape (m, k)."""
        inputs = compute_features(self.geometry, u)[0]
        means, deviations = zip(*(p.predict_distribution(inputs) for p in self._processes), strict=True)
        return np.hstack(means), np.column_stack(deviations)

    def minimize_means(self, start: Floats, is_free: Bools, radius: float, margin: float) -> Floats:
        """Return a local minimum of the sum of the predicted losses, subject to the predicted constraints.

        With several objectives, no loss may exceed its prediction at `start`.

        Args:
            is_free: the axes that may move. They must be continuous and not periodic.
            radius: the limit on the step along each axis.
            margin: the number of posterior standard deviations by which each constraint is tightened.
        """
        count, inputs = self.data.objective_count, compute_features(self.geometry, start[None])[0]
        columns, cache = np.flatnonzero(is_free[self._feature_axes]), dict[bytes, Floats]()

        def predict_with_gradients(x: Floats) -> Floats:
            """Return one row per output: the mean, and then its gradient."""
            if (key := x.tobytes()) not in cache:
                inputs[0, columns], cache[key] = x, np.empty((len(self._processes), 1 + len(x)))
                for row, process in zip(cache[key], self._processes, strict=True):
                    means, compute_gradients = process.predict_means(inputs)
                    row[0], row[1:] = means[0, 0], compute_gradients(np.ones((1, 1)))[0, columns]
            return cache[key]

        point, limits = start.copy(), np.zeros(len(self._processes))
        limits[:count] = predict_with_gradients(start[is_free])[:count, 0]
        limited = slice(count if count == 1 else 0, None)
        constraint = {
            "type": "ineq",
            "fun": lambda x: (limits - predict_with_gradients(x)[:, 0])[limited],
            "jac": lambda x: -predict_with_gradients(x)[limited, 1:],
        }
        # The margins depend on the solution, so a second pass applies those of the first.
        for _ in range(1 + (len(limits) > count)):
            result = minimize(
                lambda x: predict_with_gradients(x)[:count, 0].sum(),
                point[is_free],
                jac=lambda x: predict_with_gradients(x)[:count, 1:].sum(axis=0),
                method="SLSQP",
                bounds=np.clip(start[is_free, None] + [-radius, radius], 0, 1),
                constraints=[constraint] if len(limits) > 1 else [],
                options={"maxiter": settings.MAX_SLSQP_ITERATIONS, "ftol": settings.SLSQP_TOLERANCE},
            )
            if np.isfinite(result.x).all():
                point[is_free] = result.x
            if not result.success:
                break
            limits[count:] = -margin * self.predict_distribution(point[None])[1][0, count:]
        return point


def _is_heavy_tailed(values: Floats) -> bool:
    deviations = np.abs(values - np.median(values))
    return bool(deviations.max() > settings.HEAVY_TAIL_RATIO * np.median(deviations))


def _divide_by_deviation(values: Floats) -> Floats:
    """Divide by the standard deviation, without overflow. Constant values become their sign."""
    values = values / (np.abs(values).max() or 1.0)
    return np.asarray(values / (values.std() or 1.0))


def _compress_tail(values: Floats, scale: float) -> Floats:
    """Return log(1 + `values` / `scale`) for non-negative `values`, without overflow."""
    return np.asarray(np.log(values + scale) - math.log(scale))


def _standardize_loss(values: Floats) -> Floats:
    values = values - values.min()
    if _is_heavy_tailed(values) and (knee := float(np.quantile(values, settings.LOSS_COMPRESSION_QUANTILE))):
        values = np.minimum(values, knee) / knee + _compress_tail(np.maximum(values - knee, 0), knee)
    return _divide_by_deviation(values)


def _scale_constraint(values: Floats) -> Floats:
    magnitudes = np.abs(values)
    knee = float(np.quantile(magnitudes, settings.CONSTRAINT_COMPRESSION_QUANTILE))
    if _is_heavy_tailed(values) and 0 < settings.CONSTRAINT_COMPRESSION_RATIO * knee < magnitudes.max():
        values = np.arcsinh(np.clip(values / knee, -np.finfo(float).max, np.finfo(float).max))
    scaled = _divide_by_deviation(values)
    # A constraint that has always held with the same value tells nothing about where it is violated.
    return scaled if np.ptp(values) or values[0] > 0 else np.full(len(values), -np.inf)
