"""Moves points onto constraints that cost next to nothing to compute.

Four means, each tried on what the one before left: Gauss-Newton steps of least length, a descent over single
and paired moves of the stepped axes, setting the least amounts to zero, and a walk towards the nearest point
known to meet them all.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from aega_core.arrays import Bools, Floats, Ints
from aega_core.problem.geometry import Geometry

_NEWTON_STEPS = 40
_STEP_FRACTIONS = np.array([1, 0.5, 0.2, 0.03])
_ROUNDINGS = 12  # random roundings of a step to the grid, so that fractional steps add up to whole ones
_ACTIVE_SET_ROUNDS = 12
_DIFFERENCE_STEP = 1e-7  # the length of a finite difference in the cube
_SECANT_FRACTION = 1e-6  # the same on a stepped axis, if that is more than one step
_CLEARANCE = 1e-11  # how far inside an inequality a step aims, so that rounding cannot break it again
_EQUALITY_TOLERANCE = (
    1e-13  # of a constraint's usual size: equalities are refined this far, well past their tolerance
)
_MIN_SINGULAR_VALUE, _CANONICAL_DECIMALS = 1e-5, 5

_DESCENT_STEPS = 60
_MOVES = 256  # tried in each step of the descent, of either kind
_SIDEWAYS_STEPS = 4
_LINE_FRACTIONS = np.linspace(0, 1, 9)[1:, None]

_SAMPLE_SIZE = 256
_ANCHOR_STARTS = (4, 16, 16, 32, 32)  # in each round, until one succeeds
_MAX_ENUMERATED_POINTS = 2**18

# Costs are counted in computed numbers, about 1e8 per second, since the core reads no clock.
_COST_PER_NODE = 300
_COST_PER_CALL = 20_000
_BUDGET_FOR_ANCHORS = 2e8
_BUDGET_PER_POINT = 1e7
_BLOCK_SIZE = 2**21


class RepairProblem(NamedTuple):
    """Constraints over the cube.

    Attributes:
        used: the axes that they depend on.
        is_feasible: whether each point meets them.
        gaps: their smooth parts, shape (n, parts), which must be ≤ 0, or = 0 where `equal`.
        zeros: per axis, the coordinate of the value 0, or else of the nearer bound.
        operation_count, node_count: the numbers computed per point, and the operations per call.
    """

    geometry: Geometry
    used: Bools
    is_feasible: Callable[[Floats], Bools]
    gaps: Callable[[Floats], Floats]
    equal: Bools
    zeros: Floats
    operation_count: int
    node_count: int


class Repair:
    """Projects points onto the constraints, deterministically.

    Attributes:
        exhaustive: whether the search for `anchors` can try every point.
        closest: after that search, the point that came nearest to meeting the constraints.
    """

    def __init__(self, problem: RepairProblem, guesses: Floats) -> None:
        self._problem, self._geometry, self._guesses = problem, problem.geometry, guesses
        levels, used = self._geometry.levels, problem.used
        self._continuous = np.flatnonzero(used & (levels == 0))
        self._stepped = np.flatnonzero(used & (levels > 0))
        self._ordered = np.flatnonzero(used & (~self._geometry.unordered | (levels == 2)))
        points = math.prod(levels[used].tolist())
        self.exhaustive = (
            0 < points <= min(_MAX_ENUMERATED_POINTS, _BUDGET_FOR_ANCHORS / problem.operation_count / 4)
        )
        self.closest = np.full(len(levels), 0.5)
        self._ends = self._geometry.move_to_indices(
            np.array([[0.0], [1.0]]), np.array([0 * levels, levels - 1])
        )
        sample = np.random.default_rng(0).random((_SAMPLE_SIZE, len(levels)))
        sizes = np.abs(problem.gaps(sample))
        usable = np.isfinite(sizes) & (sizes > 0)
        # The geometric mean, since a log variable makes sizes differ by many orders.
        self._sizes = np.exp(
            np.log(np.where(usable, sizes, 1.0)).sum(axis=0) / usable.sum(axis=0).clip(min=1)
        )

    def repair_points(self, u: Floats) -> Floats:
        """A point near each of `u` that meets the constraints, provided that any point was found to."""
        u = self._search_locally(u, _OperationBudget(_BUDGET_PER_POINT * len(u)))
        for row in np.flatnonzero(~self._problem.is_feasible(u)):
            u[row] = self._move_towards_anchor(u[row])
        return u

    def repair_along(self, u: Floats, is_free: Bools) -> Floats:
        """A local search from each of `u` along the free axes alone. It may not reach the constraints."""
        restricted = Repair(self._problem._replace(used=self._problem.used & is_free), self._guesses)
        return restricted._search_locally(u, _OperationBudget(_BUDGET_PER_POINT * len(u)))

    @cached_property
    def fixes_reals(self) -> bool:
        """Whether the equalities leave the reals no freedom, so that only separate points meet them."""
        axes = np.flatnonzero(self._geometry.levels == 0)
        if not (0 < len(axes) <= self._problem.equal.sum() and len(self.anchors)):
            return False
        points = np.tile(self.anchors[0], (len(axes) + 1, 1))
        points[np.arange(len(axes)) + 1, axes] += np.copysign(_DIFFERENCE_STEP, 0.5 - self.anchors[0, axes])
        gaps = (self._problem.gaps(points) / self._sizes)[:, self._problem.equal]
        jacobian = np.nan_to_num(gaps[1:] - gaps[0], posinf=0.0, neginf=0.0) / _DIFFERENCE_STEP
        return bool(np.linalg.matrix_rank(jacobian, _MIN_SINGULAR_VALUE) == len(axes))

    def canonicalize_digits(self, u: Floats) -> Floats:
        """Points that `fixes_reals` holds, each with the same last digits however it was reached."""
        rounded = u.copy()
        rounded[:, self._continuous] = u[:, self._continuous].round(_CANONICAL_DECIMALS)
        rounded = self._project_points(
            rounded, self._continuous, _OperationBudget(_BUDGET_PER_POINT * len(u))
        )
        return np.where(self._problem.is_feasible(rounded)[:, None], rounded, u)

    @cached_property
    def anchors(self) -> Floats:
        """Some points that meet the constraints; none if none were found."""
        rng, budget = np.random.default_rng(0), _OperationBudget(_BUDGET_FOR_ANCHORS)
        tried = self.closest[None]
        found = (
            self._search_locally(self._guesses[:_SAMPLE_SIZE], budget)
            if len(self._guesses)
            else self._guesses
        )
        found = found[self._problem.is_feasible(found)]
        for starts in (0,) if self.exhaustive else _ANCHOR_STARTS:
            if self.exhaustive:
                points = rng.permutation(self._enumerate_points())
            else:
                points = self._geometry.snapped(rng.random((_SAMPLE_SIZE, len(self.closest))))
                # Half of the starts are random, since the best samples may all lie in one infeasible basin.
                order = np.argsort(self._compute_violation(points, budget))
                chosen = [*order[: starts // 2], *rng.choice(order[starts // 2 :], starts // 2)]
                points = np.vstack([self._search_locally(points[chosen], budget), points])
            found, tried = (
                np.vstack([found, points[self._problem.is_feasible(points)]]),
                np.vstack([tried, points]),
            )
            if len(found) or budget.is_exhausted:
                break
        if not len(found):
            self.closest = tried[self._compute_violation(tried, budget).argmin()]
        return found[:_SAMPLE_SIZE]

    def _enumerate_points(self) -> Floats:
        levels = self._geometry.levels[self._stepped]
        strides = np.cumprod(levels) // levels
        indices = np.zeros((math.prod(levels.tolist()), len(self.closest)))
        indices[:, self._stepped] = np.arange(len(indices))[:, None] // strides % levels
        return self._geometry.snapped(self._geometry.move_to_indices(self.closest, indices))

    def _search_locally(self, u: Floats, budget: _OperationBudget) -> Floats:
        u = self._project_points(self._geometry.snapped(u).copy(), self._continuous, budget)
        if len(self._stepped) and (broken := ~self._problem.is_feasible(u)).any():
            u[broken] = self._project_points(u[broken], self._ordered, budget)
            u[broken] = self._project_points(u[broken], self._continuous, budget)
            for row in np.flatnonzero(~self._problem.is_feasible(u)):
                u[row] = self._project_points(
                    self._descend_discrete(u[row], budget)[None], self._continuous, budget
                )[0]
        if len(self._continuous) and (broken := ~self._problem.is_feasible(u)).any():
            u[broken] = self._sparsify_points(u[broken], budget)
        return u

    def _sparsify_points(self, u: Floats, budget: _OperationBudget) -> Floats:
        """Set the smallest amounts to zero in turn. A cardinality constraint has no useful gradient."""
        axes, zeros = self._continuous, self._problem.zeros[self._continuous]
        trials, rows = u.copy(), np.arange(len(u))
        pinned = np.zeros((len(u), len(axes)), dtype=bool)
        for _ in axes:
            amounts = np.abs(trials[rows][:, axes] - zeros)
            pinned[rows] |= amounts == 0
            pinned[rows, np.where(pinned[rows], np.inf, amounts).argmin(axis=1)] = True
            trials[np.ix_(rows, axes)] = np.where(pinned[rows], zeros, trials[rows][:, axes])
            trials[rows] = self._project_points(trials[rows], axes, budget, pinned[rows])
            met = self._problem.is_feasible(trials[rows])
            u[rows[met]], rows = trials[rows[met]], rows[~met]
            if not len(rows) or budget.is_exhausted:
                break
        return u

    def _move_towards_anchor(self, u: Floats) -> Floats:
        if not len(self.anchors):
            return u
        offsets = self._geometry.compute_offset(u, self.anchors) * self._problem.used
        nearest = np.linalg.norm(offsets, axis=1).argmin()
        path = self._geometry.snapped(u + _LINE_FRACTIONS * offsets[nearest])
        path = self._project_points(path, self._continuous, _OperationBudget(_BUDGET_PER_POINT))
        met = np.flatnonzero(self._problem.is_feasible(path))
        return (
            np.asarray(path[met[0]]) if len(met) else np.where(self._problem.used, self.anchors[nearest], u)
        )

    def _compute_gaps(self, u: Floats, budget: _OperationBudget) -> Floats:
        """In units of their usual size, for points of any shape (…, axes)."""
        problem, rows = self._problem, u.reshape(-1, u.shape[-1]) if u.size else np.atleast_2d(u)
        budget.remaining -= (
            _COST_PER_CALL + _COST_PER_NODE * problem.node_count + problem.operation_count * len(rows)
        )
        return np.reshape(problem.gaps(rows) / self._sizes, (*u.shape[:-1], len(self._sizes)))

    def _compute_violation(self, u: Floats, budget: _OperationBudget) -> Floats:
        gaps = self._compute_gaps(u, budget)
        with np.errstate(over="ignore"):
            lengths = np.linalg.norm(np.where(self._problem.equal, gaps, np.maximum(gaps, 0)), axis=-1)
        return np.where(np.isfinite(lengths), lengths, np.inf)

    def _project_points(
        self, u: Floats, axes: Ints, budget: _OperationBudget, pinned: Bools | None = None
    ) -> Floats:
        """Gauss-Newton steps along `axes`, in place, for as long as they lessen the violation.

        `pinned` says per point which of the axes stay as they are.
        """
        if not len(axes):
            return u
        violation, rng = self._compute_violation(u, budget), np.random.default_rng(0)
        enough = _EQUALITY_TOLERANCE if self._problem.equal.any() else 0.0
        block = max(1, _BLOCK_SIZE // (len(axes) * (u.shape[1] + len(self._sizes))))
        for start in range(0, len(u), block):
            rows = np.arange(start, min(start + block, len(u)))
            for _ in range(_NEWTON_STEPS):
                settled = violation[rows] <= enough
                if enough and settled.any():
                    settled[settled] = self._problem.is_feasible(u[rows[settled]])
                rows = rows[~settled & np.isfinite(violation[rows])]
                if not len(rows) or budget.is_exhausted:
                    break
                steps = self._compute_newton_step(
                    u[rows], axes, budget, None if pinned is None else pinned[rows]
                )
                trials = self._build_trial_points(u[rows], steps, axes, rng)
                reached = self._compute_violation(trials, budget)
                lengths = np.linalg.norm(self._geometry.compute_offset(u[rows, None], trials), axis=2)
                best = np.lexsort((lengths, reached))[:, 0]
                better = np.flatnonzero(reached.min(axis=1) < violation[rows])
                rows, best = rows[better], best[better]
                u[rows], violation[rows] = trials[better, best], reached[better, best]
        return u

    def _build_trial_points(self, u: Floats, steps: Floats, axes: Ints, rng: np.random.Generator) -> Floats:
        moves = _STEP_FRACTIONS[:, None] * steps[:, None]
        if self._geometry.levels[axes].any():
            cells = self._geometry.get_step_lengths(u)[1] * (steps != 0)
            dither = cells[:, None] * rng.uniform(-0.5, 0.5, (_ROUNDINGS, u.shape[1]))
            moves = np.hstack([moves, steps[:, None] + dither])
        return self._geometry.snapped(u[:, None] + moves)

    def _compute_newton_step(
        self, u: Floats, axes: Ints, budget: _OperationBudget, pinned: Bools | None
    ) -> Floats:
        geometry, each = self._geometry, np.arange(len(axes))
        inwards = np.where(u > 0.5, -1, 1)
        moved = u + inwards * _DIFFERENCE_STEP
        if geometry.levels[axes].any():
            strides = np.ceil(_SECANT_FRACTION * geometry.levels)
            moved = geometry.move_to_indices(moved, geometry.get_indices(u) + inwards * strides)
        stencil = np.repeat(u[:, None], len(axes) + 1, axis=1)
        stencil[:, each + 1, axes] = moved[:, axes]
        gaps = self._compute_gaps(stencil, budget)
        with np.errstate(all="ignore"):
            jacobian = (gaps[:, 1:] - gaps[:, :1]) / (moved - u)[:, axes, None]
        jacobian = np.where(np.isfinite(jacobian), jacobian, 0.0).transpose(0, 2, 1)
        jacobian = jacobian if pinned is None else jacobian * ~pinned[:, None]
        budget.remaining -= jacobian.size * min(jacobian.shape[1:])
        free = geometry.periodic[axes]
        lower = np.where(free, -0.5, self._ends[0, axes] - u[:, axes])
        upper = np.where(free, 0.5, self._ends[1, axes] - u[:, axes])
        steps = np.zeros_like(u)
        steps[:, axes] = _solve_min_norm_step(gaps[:, 0], jacobian, self._problem.equal, lower, upper)
        return steps

    def _descend_discrete(self, u: Floats, budget: _OperationBudget) -> Floats:
        """Take the best of many moves, again and again; and the shortest as soon as any meets them all."""
        rng, sideways = np.random.default_rng(0), 0
        start = best = u
        violation = min_violation = self._compute_violation(u, budget)
        for _ in range(_DESCENT_STEPS):
            if budget.is_exhausted or sideways > _SIDEWAYS_STEPS:
                break
            trials = self._sample_neighbours(u, rng)
            reached = self._compute_violation(trials, budget)
            ties = np.flatnonzero(reached <= reached.min())
            if reached.min() >= violation:
                sideways, chosen = sideways + 1, rng.choice(ties)
            else:
                chosen = ties[
                    np.linalg.norm(self._geometry.compute_offset(start, trials[ties]), axis=1).argmin()
                ]
            u, violation = trials[chosen], reached[chosen]
            if violation < min_violation:
                best, min_violation = u, violation
            if not violation:
                break
        return best

    def _sample_neighbours(self, u: Floats, rng: np.random.Generator) -> Floats:
        """Random moves of one stepped axis, by any number of steps, and of two, by a few."""
        geometry, rows = self._geometry, np.arange(2 * _MOVES)
        current = geometry.get_indices(u)
        indices = np.tile(current, (len(rows), 1))
        for moved, widest in ((rows[:_MOVES], np.inf), (rows[_MOVES:], 8), (rows[_MOVES:], 8)):
            axes = rng.choice(self._stepped, len(moved))
            levels = geometry.levels[axes]
            steps = np.floor(np.minimum(levels, widest) ** rng.random(len(moved))).astype(np.int64)
            along = current[axes] + rng.choice([-1, 1], len(moved)) * steps
            other = (current[axes] + rng.integers(1, levels)) % levels
            indices[moved, axes] = np.where(geometry.unordered[axes], other, along)
        trials = geometry.snapped(geometry.move_to_indices(u, indices))
        differs = (trials != u).any(axis=1)
        return trials[differs] if differs.any() else trials


class _OperationBudget:
    def __init__(self, allowed: float) -> None:
        self.remaining = allowed

    @property
    def is_exhausted(self) -> bool:
        return self.remaining <= 0


def _solve_min_norm_step(
    gaps: Floats, jacobian: Floats, equal: Bools, lower: Floats, upper: Floats
) -> Floats:
    """Per point, a short step from `least` to `most` that meets the linearised constraints: active sets.

    Args:
        gaps: shape (points, parts).
        jacobian: shape (points, parts, axes).
    """
    norms = np.linalg.norm(jacobian, axis=2)
    norms[norms == 0] = np.inf
    jacobian = jacobian / norms[:, :, None]
    gaps = np.nan_to_num(gaps / norms, posinf=0.0, neginf=0.0) + _CLEARANCE * ~equal
    active = equal | (gaps > -_CLEARANCE)
    free, pinned = np.ones(lower.shape, dtype=bool), np.zeros(lower.shape)
    for _ in range(_ACTIVE_SET_ROUNDS):
        inverse = np.linalg.pinv(jacobian * active[:, :, None] * free[:, None], 1e-7)
        targets = -(gaps + np.einsum("pca,pa->pc", jacobian, pinned)) * active
        moves = np.einsum("pac,pc->pa", inverse, targets)
        steps: Floats = np.clip(pinned + moves, lower, upper)
        blocked = free & (steps != moves)
        crossed = ~active & (gaps + np.einsum("pca,pa->pc", jacobian, steps) > _CLEARANCE)
        # An inequality with a multiplier of the wrong sign holds the point back for nothing.
        needless = active & ~equal & (np.einsum("pac,pa->pc", inverse, moves) > _CLEARANCE)
        if not (blocked.any() or crossed.any() or needless.any()):
            break
        pinned[blocked], free, active = steps[blocked], free & ~blocked, (active & ~needless) | crossed
    return steps
