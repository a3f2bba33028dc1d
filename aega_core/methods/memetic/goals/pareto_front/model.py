"""A local model of all objectives and constraints, and the scalarised subproblems on it."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import minimize

from aega_core.arrays import Bools, Floats, Ints
from aega_core.methods.memetic.goals.pareto_front import settings
from aega_core.methods.memetic.goals.pareto_front.archive import ParetoArchive
from aega_core.methods.protocol import Task
from aega_core.models.taylor import Smoothness, TaylorFitter, TaylorModel


@dataclass(frozen=True)
class FrontModel:
    """A model on the n continuous axes that are active at `centre`. It predicts changes of scaled losses.

    Attributes:
        centre: shape (dimensions,).
        is_free: shape (dimensions,), marks those axes.
        taylor: None if there are no such axes, or too few training points.
        constraints: their values at `centre`, in the units of `taylor`.
        uncertain_directions: shape (count, n), along which the derivatives are not known.
        metric: shape (n, n), symmetric. `taylor` takes offsets multiplied by it.
    """

    task: Task
    centre: Floats
    is_free: Bools
    taylor: TaylorModel | None
    constraints: Floats
    uncertain_directions: Floats
    metric: Floats = field(default_factory=lambda: np.zeros((0, 0)))

    @classmethod
    def fit_at_row(cls, task: Task, archive: ParetoArchive, row: int) -> Self:
        """Fit a model to the archived points near the given `row`."""
        geometry, centre, constraints = task.space.geometry, archive.u[row], archive.constraints[row]
        is_free = geometry.get_active_mask(centre) & (geometry.levels == 0)
        if not (n := int(is_free.sum())):
            return cls(task, centre, is_free, None, constraints, np.zeros((0, 0)))
        rows = _select_training_rows(task, archive, centre, n)
        offsets = geometry.compute_offset(centre, archive.u[rows])[:, is_free]
        squared_spans, directions = np.linalg.eigh(offsets.T @ offsets)
        if (
            is_unsampled := squared_spans < (settings.MIN_SPAN_FRACTION * settings.MAX_PROBE_LENGTH) ** 2
        ).any():
            return cls(task, centre, is_free, None, constraints, directions.T[is_unsampled])
        # Each constraint is scaled to vary as much as the losses do over the nearest points.
        loss_changes = archive.get_scaled_losses(rows) - archive.get_scaled_losses(row)
        constraint_changes, nearest = archive.constraints[rows] - constraints, slice(2 * n + 2)
        units = np.abs(constraint_changes[nearest]).max(axis=0) / (np.abs(loss_changes[nearest]).max() or 1.0)
        units = np.where(units > 0, units, np.abs(constraints) + 1e-300)
        taylor, metric = _fit_with_metric(
            offsets, np.hstack([loss_changes, constraint_changes / units]), task.objectives
        )
        if taylor is None or not np.isfinite(taylor.gradient_covariance).all():
            return cls(task, centre, is_free, None, constraints, np.eye(n))
        uncertain_directions = _find_uncertain_directions(taylor, metric, centre[is_free], task.objectives)
        return cls(task, centre, is_free, taylor, constraints / units, uncertain_directions, metric)

    def get_probe_points(self, signed_length: float) -> Floats:
        """Return one point along each uncertain direction, reflected where it would leave the cube."""
        start, steps = self.centre[self.is_free], signed_length * self.uncertain_directions
        is_bounded = ~self.task.space.geometry.periodic[self.is_free]

        def is_outside(steps: Floats) -> Bools:
            return np.asarray(is_bounded & ((start + steps < 0) | (start + steps > 1)))

        if is_outside(steps).any(axis=1).sum() > 1:  # reflected, the directions might become dependent
            axes = np.argsort(-(self.uncertain_directions**2).sum(axis=0))[: len(steps)]
            steps = signed_length * np.eye(len(start))[axes]
        return np.array([self.apply_step(step) for step in np.where(is_outside(steps), -steps, steps)])

    def apply_step(self, step: Floats) -> Floats:
        """Return `centre` moved by `step`, shape (n,)."""
        u = self.centre.copy()
        u[self.is_free] += step
        return u

    def compute_corrector_step(self, radius: float, margin_factor: float) -> tuple[Floats, Floats]:
        """Return the step that lowers the sum of the losses most and raises none, with the loss changes.

        From an infeasible centre, it returns a step to the front instead.
        """
        count = self.task.objectives
        if (self.constraints > 0).any():
            return self.compute_target_step(np.zeros(count), radius, margin_factor)
        target = np.full(count, settings.SUBPROBLEM_TOLERANCE)
        return self._solve_subproblem(target, 1.0, radius, margin_factor, has_shift=False)

    def compute_target_step(
        self, target: Floats, radius: float, margin_factor: float = 1.0
    ) -> tuple[Floats, Floats]:
        """Return the step to the front near the loss changes `target`, with the loss changes there.

        This is the scalarisation of Pascoletti and Serafini (1984).
        """
        return self._solve_subproblem(
            target, settings.AUGMENTATION_WEIGHT, radius, margin_factor, has_shift=True
        )

    def _solve_subproblem(
        self, target: Floats, weight: float, radius: float, margin_factor: float, has_shift: bool
    ) -> tuple[Floats, Floats]:
        """Minimise shift + weight × the sum of the loss changes, subject to changes ≤ target + shift."""
        taylor = self.taylor
        assert taylor
        count, start = self.task.objectives, self.centre[self.is_free]
        centre_outputs, centre_jacobian = taylor.predict_at(np.zeros(len(start)))
        row_norms = np.linalg.norm(centre_jacobian[count:] @ self.metric, axis=1)
        margins = margin_factor * settings.MARGIN_FRACTION * radius * row_norms
        for upper, lower in self.task.equalities:
            margins[[upper, lower]] = -settings.EQUALITY_MARGIN * (
                self.constraints[upper] + self.constraints[lower]
            )
        if not has_shift and margin_factor == 1:  # the step may stay as near to a constraint as the centre is
            margins = np.minimum(margins, -self.constraints)
        max_changes = np.r_[target, -self.constraints - margins]
        is_loss = np.arange(len(centre_outputs)) < count
        cache: dict[bytes, tuple[Floats, Floats]] = {}

        def predict_changes(z: Floats) -> tuple[Floats, Floats]:
            """Return the changes and their Jacobian at z = (step, shift) / radius."""
            if (key := z.tobytes()) not in cache:
                outputs, jacobian = taylor.predict_at(radius * z[:-1] @ self.metric)
                cache[key] = (outputs - centre_outputs) / radius, jacobian @ self.metric
            return cache[key]

        is_periodic = self.task.space.geometry.periodic[self.is_free]
        box = np.where(is_periodic, [[-1], [1]], np.clip([-start / radius, (1 - start) / radius], -1, 1))
        solution = minimize(
            lambda z: z[-1] + weight * predict_changes(z)[0][:count].sum(),
            np.r_[np.zeros(len(start)), max(-target.min(), 0) / radius * has_shift],
            jac=lambda z: np.r_[weight * predict_changes(z)[1][:count].sum(axis=0), 1.0],
            method="SLSQP",
            bounds=[*box.T, (None, None) if has_shift else (0, 0)],
            constraints={
                "type": "ineq",
                "fun": lambda z: max_changes / radius + is_loss * z[-1] - predict_changes(z)[0],
                "jac": lambda z: np.column_stack([-predict_changes(z)[1], is_loss]),
            },
            options={"maxiter": settings.MAX_SUBPROBLEM_ITERATIONS, "ftol": settings.SUBPROBLEM_TOLERANCE},
        )
        z = np.nan_to_num(solution.x)
        return radius * z[:-1], radius * predict_changes(z)[0][:count]


def _select_training_rows(task: Task, archive: ParetoArchive, centre: Floats, n: int) -> Ints:
    """Return the nearest rows with the centre's discrete values, nearest first, without near duplicates."""
    geometry, max_count = task.space.geometry, settings.TRAINING_POINTS_PER_AXIS * (n + 1)
    offsets = geometry.compute_offset(centre, archive.u[: archive.size])
    distances = np.linalg.norm(offsets, axis=1)
    is_near = distances <= settings.TRAINING_RADIUS * np.sqrt(n)
    rows = np.flatnonzero(is_near & ~offsets[:, geometry.levels > 0].any(axis=1))
    rows = rows[np.argsort(distances[rows], kind="stable")][: 4 * max_count]
    is_close = geometry.compute_distances(archive.u[rows], archive.u[rows]) < settings.MIN_TRAINING_SEPARATION
    return rows[~np.tril(is_close, -1).any(axis=1)][:max_count]


def _find_uncertain_directions(
    taylor: TaylorModel, metric: Floats, u: Floats, objective_count: int
) -> Floats:
    """Return the directions, shape (count, n), along which the derivatives at `u` are too uncertain."""
    gradient = metric @ taylor.linear[1:, :objective_count].sum(axis=1)
    covariance = metric @ taylor.gradient_covariance @ metric
    # The derivative on an axis whose bound is clearly active need not be accurate.
    is_interior = np.where(gradient > 0, u, 1 - u) > settings.BOUND_TOLERANCE
    is_underdetermined = taylor.surplus_count < 1
    basis = np.eye(len(u))[(gradient**2 < 4 * covariance.diagonal()) | is_interior | is_underdetermined]
    variances, directions = eigh(basis @ covariance @ basis.T, basis @ metric @ metric @ basis.T)
    max_variance = (
        settings.MAX_DERIVATIVE_ERROR**2 + 4 * taylor.smoothness.curvature * settings.CONVERGENCE_TOLERANCE
    )
    return np.asarray(directions.T[(variances > max_variance) | is_underdetermined] @ basis)


def _fit_with_metric(
    offsets: Floats, outputs: Floats, objective_count: int
) -> tuple[TaylorModel | None, Floats]:
    """Return the most likely of a few fits and its metric. Each metric makes the previous fit isotropic.

    Args:
        offsets: shape (points, n).
        outputs: shape (points, objectives + constraints).
        objective_count: the number of leading columns whose sum defines the metric.
    """

    def fit_model(metric: Floats) -> tuple[TaylorModel | None, float]:
        fitter, smoothness = TaylorFitter(offsets @ metric), Smoothness(settings.INITIAL_LENGTH_SCALE)
        taylor = fitter.fit_outputs(outputs, smoothness, settings.MIN_MODEL_NOISE, settings.MAX_MODEL_NOISE)
        return taylor, fitter.cost - np.linalg.slogdet(metric)[1] if taylor else np.inf

    n, weights = offsets.shape[1], (np.arange(outputs.shape[1]) < objective_count).astype(np.float64)
    taylor, cost = fit_model(metric := np.eye(n))
    for _ in range(settings.MAX_REFITS):
        if taylor is None or taylor.surplus_count < settings.MIN_SURPLUS_POINTS:
            break
        eigenvalues, eigenvectors = np.linalg.eigh(
            np.nan_to_num(metric @ taylor.compute_hessian(np.zeros(n), weights) @ metric)
        )
        min_curvature = max(
            np.abs(eigenvalues).max() / settings.MAX_METRIC_STRETCH**2, settings.MIN_METRIC_CURVATURE
        )
        curvatures = np.maximum(np.abs(eigenvalues), min_curvature)
        new_metric = eigenvectors * np.sqrt(curvatures / curvatures.min()) @ eigenvectors.T
        new_taylor, new_cost = fit_model(new_metric)
        if not new_cost < cost:
            break
        taylor, cost, metric = new_taylor, new_cost, new_metric
    return taylor, metric
