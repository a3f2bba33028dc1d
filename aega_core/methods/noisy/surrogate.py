"""Gaussian-process surrogates of the noise-free value and constraints, as functions on the cube."""

import copy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.optimize import minimize
from scipy.spatial import KDTree

from aega_core.arrays import Floats, Ints
from aega_core.methods.noisy import settings
from aega_core.methods.protocol import Task
from aega_core.models.features import compute_features
from aega_core.models.sparse_gp import (
    Hyperparameters,
    SparseGaussianProcess,
    TrainingSet,
    fit_hyperparameters,
)
from aega_core.serialization import serializable

_DIFFERENCE_STEP, _MAX_ITERATIONS, _MAX_POLLS = 1e-6, 40, 30
# The first step of an ascent, in length scales, and the gain at which it stops, in noise deviations.
_FIRST_STEP, _MIN_GAIN = 0.05, 1e-4


@serializable
@dataclass(frozen=True)
class OutputFit:
    """What makes one output's model again, bit for bit.

    Attributes:
        runs: how many the prior was fitted to.
        smoothed, excess: see `TrainingSet`.
    """

    prior: Hyperparameters
    runs: int
    smoothed: Floats
    excess: Floats

    @classmethod
    def from_runs(
        cls,
        runs: TrainingSet,
        earlier: OutputFit | None,
        max_size: int,
        rng: np.random.Generator,
        is_value: bool,
    ) -> Self:
        """With a new prior if the runs have grown enough since the `earlier` fit."""
        guess, count = Hyperparameters.create_initial(int(runs.axis_of.max()) + 1, runs.smoothed), len(runs.y)
        if is_value and _is_discrete(runs):
            magnitude = float(np.abs(runs.y).max()) or 1.0  # the square of a penalty value can overflow
            guess = replace(
                guess, unit=2 * float((runs.y / magnitude).std()) * magnitude or 1.0, is_discrete=True
            )
        if earlier and earlier.prior.is_discrete != guess.is_discrete:
            earlier = None
        if earlier:
            known = len(earlier.excess)
            runs = replace(
                runs,
                smoothed=np.r_[earlier.smoothed, runs.smoothed[known:]],
                excess=np.r_[earlier.excess, runs.excess[known:]],
            )
            runs = SparseGaussianProcess(runs, earlier.prior).runs
            if count < settings.PRIOR_GROWTH * earlier.runs:
                return cls(earlier.prior, earlier.runs, runs.smoothed, runs.excess)
        some = runs.select_rows(rng.permutation(count)[:max_size])
        last = replace(guess, logs=earlier.prior.logs, smooth=earlier.prior.smooth) if earlier else guess
        starts = [
            last,
            replace(last, smooth=not last.smooth),
            *[guess] * bool(earlier and 2 * count <= max_size),
        ]
        prior = min((fit_hyperparameters(some, start) for start in starts), key=lambda pair: pair[0])[1]
        runs = SparseGaussianProcess(runs, prior).runs
        return cls(prior, count, runs.smoothed, runs.excess)


def _is_discrete(runs: TrainingSet) -> bool:
    """Whether the output takes a few values, or jumps by chance to one value or across a wide gap."""
    values, counts = np.unique(runs.y, return_counts=True)
    if len(values) <= min(settings.MAX_DISCRETE_VALUE_COUNT, len(runs.y) / 2):
        return True
    trimmed = int(settings.MIN_CLUSTER_FRACTION * len(runs.y)) + 1
    central = np.sort(runs.y)[trimmed:-trimmed]
    if len(central) < 2:
        return False
    widest = np.diff(central).argmax()
    clusters = [runs.y == values[counts.argmax()]] * bool(counts.max() > trimmed)
    if central[widest + 1] - central[widest] > np.ptp(central) / 2:
        clusters.append(runs.y <= central[widest])
    for is_member in clusters:
        # In a region of one value, such as a penalty's, the neighbours of a run have that value too.
        rows = np.flatnonzero(is_member if is_member.mean() < 0.5 else ~is_member)
        pairs = KDTree(runs.features).query(runs.features[rows], 2)[1]
        if (is_member[pairs] != is_member[rows, None]).any(axis=1).mean() > settings.MIN_MIXED_FRACTION:
            return True
    return False


def build_training_sets(
    task: Task, u: Floats, fitness: Floats, constraints: Floats, standard_errors: Floats
) -> list[TrainingSet]:
    """The value, each constraint that takes a run (negated: high is good), and if any run failed, success."""
    points, axis_of = compute_features(task.space.geometry, task.space.geometry.canonicalize(u))
    succeeded = np.isfinite(fitness)
    pairs = [
        (points[succeeded], y[succeeded]) for y in (fitness, *-constraints[:, _get_modelled_columns(task)].T)
    ]
    pairs += [(points, np.where(succeeded, 1.0, -1.0))] * (not succeeded.all())
    value, *others = (TrainingSet(where, axis_of, y, y, np.ones(len(y))) for where, y in pairs)
    return [value.with_standard_errors(standard_errors[succeeded]), *others]


def _get_modelled_columns(task: Task) -> Ints:
    return np.setdiff1d(np.arange(task.constraints), task.known.columns if task.known else [])


class NoisySurrogate:
    """Means are in the units of the value's model. An excess is above 0 where a constraint is violated."""

    def __init__(self, task: Task, outputs: list[TrainingSet], fits: list[OutputFit]) -> None:
        self.geometry, self._known = (
            task.space.geometry,
            task.known if task.known and len(task.known.columns) else None,
        )
        self.value, *self._constraint_models = (
            SparseGaussianProcess(replace(runs, smoothed=fit.smoothed, excess=fit.excess), fit.prior)
            for runs, fit in zip(outputs, fits, strict=True)
        )
        self.columns, self.allowed, self._fixed = _get_modelled_columns(task), task.allowed, task.fixed
        self.is_free = np.ones(task.space.dimensions, bool) if task.fixed is None else np.isnan(task.fixed)
        self._zeros = np.array(
            [constraint.prior.compress_values(np.zeros(1))[0] for constraint in self._constraint_models]
        )
        # No run can show with confidence that an equality holds, and failures are only to be avoided.
        self._is_equality = np.isin(self.columns, task.equalities)
        self._confidence_factors = np.zeros(len(self._constraint_models))
        self._confidence_factors[: len(self.columns)] = settings.CONFIDENCE * np.where(
            self._is_equality, -1, 1
        )
        self.lengths = np.minimum(self.value.prior.lengths, 1.0)

    def restrict_to_runs(self, rows: Ints, prior: Hyperparameters) -> Self:
        """The same, with a model of the value that knows only these runs."""
        view = copy.copy(self)
        view.value, view.lengths = (
            SparseGaussianProcess(self.value.runs.select_rows(rows), prior),
            np.minimum(prior.lengths, 1.0),
        )
        return view

    def impose_fixed(self, u: Floats) -> Floats:
        """`u` with the coordinates of `Task.fixed`."""
        return u if self._fixed is None else np.where(self.is_free, u, self._fixed)

    def snap_points(self, u: Floats) -> Floats:
        """As `Geometry.snapped`, within the slice of `Task.fixed`."""
        return self.geometry.snapped(self.impose_fixed(u))

    def predict_mean(self, u: Floats) -> Floats:
        return self.value.predict_mean(self._compute_features(u))

    def predict_deviation(self, u: Floats) -> Floats:
        return self.value.predict_deviation(self._compute_features(u))

    def predict_covariance(self, u: Floats) -> Floats:
        return self.value.predict_covariance(self._compute_features(u))

    def predict_noise(self, u: Floats) -> Floats:
        """The standard deviation of one run."""
        return np.sqrt(self.value.predict_noise(self.predict_mean(u)))

    def predict_gradient(self, u: Floats) -> Floats:
        """The gradient of the mean, shape (n, axes); 0 on choices and on fixed and inactive axes."""
        is_movable = self.geometry.get_active_mask(u) & self.is_free
        if self.geometry.symmetry:
            steps = _DIFFERENCE_STEP * np.diag(~self.geometry.unordered)
            means = self.predict_mean((u[:, None] + steps).reshape(-1, u.shape[1])).reshape(u.shape)
            return np.asarray((means - self.predict_mean(u)[:, None]) / _DIFFERENCE_STEP * is_movable)
        points, axis_of = compute_features(self.geometry, u)
        moved = self._compute_features(u + _DIFFERENCE_STEP * ~self.geometry.unordered)
        by_feature = self.value.predict_gradient(points) * (moved - points) / _DIFFERENCE_STEP
        return np.asarray(by_feature @ (axis_of[:, None] == np.arange(u.shape[1])) * is_movable)

    def predict_excesses(self, u: Floats) -> Floats:
        """The predicted constraint values, shape (n, modelled constraints)."""
        points = self._compute_features(u)
        means = np.reshape(
            [constraint.predict_mean(points) for constraint in self._constraint_models],
            (len(self._constraint_models), len(u)),
        )
        return np.asarray(self._zeros - means.T)

    def predict_excess_deviations(self, u: Floats) -> Floats:
        """The standard deviations of `excesses`."""
        points = self._compute_features(u)
        return np.reshape(
            [constraint.predict_deviation(points) for constraint in self._constraint_models], (-1, len(u))
        ).T

    def predict_violation(self, u: Floats) -> Floats:
        """0 where all constraints are met with the confidence `settings.CONFIDENCE`."""
        excess = np.maximum(
            self.predict_excesses(u) + self._confidence_factors * self.predict_excess_deviations(u), 0
        )
        return np.asarray(excess[:, : len(self.columns)].sum(axis=1) + self._compute_known_violation(u))

    def predict_constraints(self, u: Floats) -> tuple[Floats, Floats]:
        """In `columns` and the user's units: the true ones, and the standard deviation of one run."""
        means, noises = np.zeros((2, len(u), len(self.columns)))
        for column, constraint in enumerate(self._constraint_models[: len(self.columns)]):
            true, slope = constraint.prior.restore_values(
                level := constraint.predict_mean(self._compute_features(u))
            )
            means[:, column], noises[:, column] = (
                -true,
                slope * np.sqrt(constraint.prior.compute_noise(level)),
            )
        return means, noises

    def compute_merit(self, u: Floats, margins: Floats | float = 0.0) -> Floats:
        """A ranking score: feasible points by their mean, and then the others by violation."""
        violation = np.maximum(self.predict_excesses(u) + margins, 0).sum(axis=1)
        violation += self._compute_known_violation(u) > 0
        return np.where(violation > 1e-6, -1e6 * (1 + violation), self.predict_mean(u))

    def find_local_maximum(self, u: Floats) -> Floats:
        """The local maximum of the mean that an ascent from `u` reaches."""
        geometry, stepped = self.geometry, self.geometry.levels > 0
        # The second pass keeps the margins of where the first has ended.
        for axes in [~geometry.unordered, *[~stepped] * bool(len(self._constraint_models) or stepped.any())]:
            margins = (
                np.maximum(self._confidence_factors, 0) * self.predict_excess_deviations(u[None])[0] * 1.05
            )
            u = self._poll_discrete(
                self._ascend_continuous(
                    u, np.flatnonzero(axes & geometry.get_active_mask(u) & self.is_free), margins
                ),
                margins,
            )
        return u

    def _ascend_continuous(self, start: Floats, axes: Ints, margins: Floats) -> Floats:
        if not len(axes):
            return start
        scales, noise = _FIRST_STEP * self.lengths[axes], float(self.predict_noise(start[None])[0])
        unit = max(
            float(np.abs(self.predict_gradient(start[None])[0, axes] * scales).max()), _FIRST_STEP * noise
        )
        steps = np.vstack(
            [np.zeros(len(start)), _DIFFERENCE_STEP * np.eye(len(start))[axes] * scales[:, None]]
        )

        def place(z: Floats) -> Floats:
            u = start.copy()
            u[axes] = z * scales
            return u

        def slack(u: Floats) -> Floats:
            known = [np.nan_to_num(-self._known.constraints(u), neginf=-1e6)] if self._known else []
            return np.hstack([-self.predict_excesses(u) - margins, *known])

        def slack_slopes(z: Floats) -> Floats:
            around = slack(place(z) + steps)
            return np.asarray((around[1:] - around[0]).T / _DIFFERENCE_STEP)

        constraints = {"type": "ineq", "fun": lambda z: slack(place(z)[None])[0], "jac": slack_slopes}
        low = np.where(self.geometry.periodic, start - 1, 0)[axes]
        high = np.where(self.geometry.periodic, start + 1, 1)[axes]
        found = minimize(
            lambda z: -self.predict_mean(place(z)[None])[0] / unit,
            start[axes] / scales,
            jac=lambda z: -self.predict_gradient(place(z)[None])[0, axes] * scales / unit,
            method="SLSQP",
            bounds=np.column_stack([low, high]) / scales[:, None],
            constraints=[constraints] if len(self._constraint_models) or self._known else [],
            options={"maxiter": _MAX_ITERATIONS, "ftol": _MIN_GAIN * noise / unit},
        )
        return np.asarray(self.allowed(place(found.x)[None])[0]) if np.isfinite(found.x).all() else start

    def get_neighbours(self, u: Floats) -> Floats:
        """One step away along a stepped axis, or with another option."""
        geometry, moves = self.geometry, [np.zeros(len(u))]
        indices = geometry.get_indices(u)
        for axis in np.flatnonzero((geometry.levels > 0) & geometry.get_active_mask(u)):
            steps = np.arange(geometry.levels[axis]) - indices[axis] if geometry.unordered[axis] else (-1, 1)
            moves += [step * np.eye(len(u))[axis] for step in steps if step]
        return self.allowed(geometry.move_to_indices(u, indices + np.array(moves)))[1:]

    def _poll_discrete(self, u: Floats, margins: Floats) -> Floats:
        for _ in range(_MAX_POLLS * bool(self.geometry.levels.any())):
            around = np.vstack([u, self.get_neighbours(u)])
            if not (best := self.compute_merit(around, margins).argmax()):
                break
            u = around[best]
        return u

    def _compute_known_violation(self, u: Floats) -> Floats:
        """Of the constraints on the variables, which are computed and never modelled."""
        if not self._known:
            return np.zeros(len(u))
        return np.asarray(self._known.constraints(u).clip(0, 1e100).sum(axis=1))

    def _compute_features(self, u: Floats) -> Floats:
        return compute_features(self.geometry, self.geometry.canonicalize(u))[0]
