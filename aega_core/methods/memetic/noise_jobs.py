"""Jobs that measure a simulator's noise from a difference table (Moré and Wild, 2011).

A rugged but exact function does not fit a polynomial either, and must still be optimised to full precision.
So misfit counts as noise only if the perturbation test has shown the output to be inexact, or if bisection
finds a discontinuity, such as an adaptive solver produces.
"""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from aega_core.arrays import Floats
from aega_core.methods.memetic.basins.elite_update import update_threshold
from aega_core.methods.memetic.context import Job, SearchContext
from aega_core.methods.memetic.points import EvaluatedBatch, EvaluatedPoint
from aega_core.methods.memetic.solvers import LocalSearchJob
from aega_core.methods.protocol import Kind
from aega_core.models.noise_estimation import (
    CENTRE_DISTANCE,
    DEFAULT_HALF_LENGTH,
    LINE_POSITIONS,
    LINE_VANDERMONDE,
    draw_line_end,
    estimate_noise,
    get_line_points,
)
from aega_core.serialization import serializable

# The table's half-length is at most this fraction of the basin's width.
_MAX_WIDTH_FRACTION = 0.1
# Misfit below this fraction of an output's range is truncation error.
_TRUNCATION_FRACTION = 1e-5
# Misfit within this multiple of the known noise is that noise.
_SAME_NOISE_FACTOR = 20.0
# The function is continuous if bisection reduces the jump to this fraction.
_VANISHING_JUMP_FRACTION = 0.3
# A jump is real if it changes by at most this fraction over `_STABLE_HALVING_COUNT` halvings.
_STABLE_JUMP_TOLERANCE = 0.15
_STABLE_HALVING_COUNT = 4
# A bisection ends undecided after this many halvings.
_MAX_HALVING_COUNT = 12
# The standard deviation of a value, as a fraction of the jumps around it.
_DEVIATION_PER_JUMP = 1 / 3
# The remaining budget that a difference table requires.
_MIN_TABLE_BUDGET = 70
# The remaining budget that a bisection requires.
_MIN_BISECTION_BUDGET = 25
# The maximum number of difference tables per study.
_MAX_TABLE_COUNT = 3
# The maximum number of failed steps per study that are bisected.
_MAX_BISECTION_COUNT = 6


@serializable
@dataclass
class NoiseEstimationJob:
    """Evaluates a difference table along the line `center.u + t * direction`."""

    kind: ClassVar[Kind] = Kind.PROBE
    uses_models: ClassVar[bool] = False

    center: EvaluatedPoint
    direction: Floats
    points: Floats

    @classmethod
    def create_if_due(cls, context: SearchContext) -> Self | None:
        """A table beside the best elite, unless the noise was measured at about its fitness."""
        elites, estimate = context.elites, context.tolerances.noise_estimate
        if (
            estimate.table_count >= _MAX_TABLE_COUNT
            or not elites.size
            or context.task.noisy
            or context.progress.remaining_count < _MIN_TABLE_BUDGET
        ):
            return None
        best = elites.get_point(row := elites.get_ranked_rows()[0])
        if best.violation > 0 or (estimate.table_count and not estimate.is_stale(best.fitness)):
            return None
        estimate.table_count += 1
        axes, end = context.get_continuous_axes(best.u), np.zeros(context.dimensions)
        half_length = min(DEFAULT_HALF_LENGTH, _MAX_WIDTH_FRACTION * float(elites.width[row]))
        end[axes] = draw_line_end(context.rng, best.u[axes], half_length)
        direction, points = end / (CENTRE_DISTANCE + 1), get_line_points(best.u, end)
        center = best.with_coordinates(best.u + CENTRE_DISTANCE * direction)
        return cls(center, direction, points) if len(axes) and _need_no_repair(context, points) else None

    def process_results(self, context: SearchContext, results: EvaluatedBatch) -> Job | None:
        """Record the noise. Return a discontinuity test if a supposedly exact fitness shows misfit."""
        tolerances, estimate, fitness = (
            context.tolerances,
            context.tolerances.noise_estimate,
            self.center.fitness,
        )
        if (results.fitness <= tolerances.penalty_threshold).any():
            return None
        outputs = np.column_stack([results.fitness, results.constraints])
        misfits = estimate_noise(outputs)
        max_quantization = tolerances.get_quantization(float(np.abs(results.fitness).max()))
        if tolerances.digits.is_rounded and 0 < misfits[0] < max_quantization:
            # This is rounding error, which is smaller at the optimum if the values are smaller there.
            misfits[0] *= tolerances.get_quantization(fitness) / max_quantization
        max_noise = max(tolerances.get_plausible_noise(fitness), _SAME_NOISE_FACTOR * tolerances.error)
        misfits[0] *= misfits[0] < max_noise
        if estimate.is_inexact[0] and not estimate.has_jumps and misfits[0]:
            estimate.measurements.pop(0, None)
        known_noise = np.r_[tolerances.error, estimate.constraint_errors]
        is_noise = estimate.is_inexact | (misfits < _SAME_NOISE_FACTOR * known_noise)
        estimate.record_noise(misfits * is_noise, fitness)
        update_threshold(context)
        # An elite that converged under a far larger noise estimate needs another polish.
        elites, max_gap = (
            context.elites,
            _SAME_NOISE_FACTOR**2 * tolerances.get_convergence_tolerance(fitness),
        )
        is_premature = elites.converged & (elites.optimality_gap > max_gap) & (tolerances.error > 0)
        elites.converged[is_premature], elites.unpolished[is_premature] = False, True
        misfits *= misfits > _TRUNCATION_FRACTION * np.ptp(outputs, axis=0)
        if estimate.is_inexact[0] or misfits[0] <= _SAME_NOISE_FACTOR * known_noise[0]:
            return None
        return self._bracket_jump(results.fitness, misfits)

    def _bracket_jump(self, fitness: Floats, misfits: Floats) -> Job:
        """Bisect the interval in which a parabola plus a step function fits best."""
        designs = [
            np.column_stack([LINE_VANDERMONDE[:, -3:], position < LINE_POSITIONS])
            for position in LINE_POSITIONS[:-1]
        ]
        fits = [np.linalg.lstsq(design, fitness, rcond=None) for design in designs]
        index = int(np.argmin([fit[1].sum() for fit in fits]))
        trend, positions = fits[index][0][:-1], LINE_POSITIONS[index : index + 2]
        bracket = np.column_stack([positions, fitness[index : index + 2] - np.polyval(trend, positions)])
        jumps = [float(np.ptp(bracket[:, 1]))]
        return DiscontinuityTestJob(self.center, self.direction, trend, bracket, jumps, misfits, None)


@serializable
@dataclass
class DiscontinuityTestJob:
    """Bisects an interval of the line `origin.u + t * direction`, keeping the half with the larger jump.

    Attributes:
        trend: coefficients of a polynomial in t that is subtracted from the fitness.
        bracket: (2, 2); t and the detrended fitness at both ends.
        jumps: the difference between the ends after each halving.
        misfits: (1 + c,); these are noise if the jump is real.
        local_search: the job that continues afterwards.
    """

    kind: ClassVar[Kind] = Kind.PROBE
    uses_models: ClassVar[bool] = False

    origin: EvaluatedPoint
    direction: Floats
    trend: Floats
    bracket: Floats
    jumps: list[float]
    misfits: Floats
    local_search: LocalSearchJob | None

    @classmethod
    def create_after_step(cls, context: SearchContext, search: LocalSearchJob) -> Self | None:
        """A test of a short step whose fitness fell far more than predicted, if `search` has made one."""
        tolerances, estimate = context.tolerances, context.tolerances.noise_estimate
        if (
            (step := search.take_suspect_step()) is None
            or estimate.has_jumps
            or (estimate.is_inexact[0] and not (tolerances.error or tolerances.digits.is_rounded))
            or estimate.bisection_count >= _MAX_BISECTION_COUNT
            or context.progress.remaining_count < _MIN_BISECTION_BUDGET
        ):
            return None
        origin, trial = step
        decrease = origin.fitness - trial.fitness
        min_decrease = _SAME_NOISE_FACTOR * tolerances.get_noise_deviation(origin.fitness)
        if not min_decrease < decrease < tolerances.get_plausible_noise(origin.fitness):
            return None
        if not _need_no_repair(context, (origin.u + trial.u)[None] / 2):
            return None
        estimate.bisection_count += 1
        bracket, misfits = (
            np.array([[0, origin.fitness], [1, trial.fitness]]),
            np.zeros(len(estimate.is_inexact)),
        )
        return cls(origin, trial.u - origin.u, np.zeros(1), bracket, [decrease], misfits, search)

    @property
    def points(self) -> Floats:
        """The midpoint of the bracket."""
        return np.array([self.origin.u + self.bracket[:, 0].mean() * self.direction])

    def process_results(self, context: SearchContext, results: EvaluatedBatch) -> Job | None:
        """Halve the bracket. Once the test is decided, return `local_search`."""
        estimate, position = context.tolerances.noise_estimate, self.bracket[:, 0].mean()
        if results.fitness[0] <= context.tolerances.penalty_threshold:
            return self.local_search
        detrended = results.fitness[0] - np.polyval(self.trend, position)
        self.bracket[np.abs(self.bracket[:, 1] - detrended).argmin()] = position, detrended
        self.jumps.append(jump := float(np.ptp(self.bracket[:, 1])))
        if jump <= _VANISHING_JUMP_FRACTION * self.jumps[0] or len(self.jumps) > _MAX_HALVING_COUNT:
            return self.local_search
        recent = self.jumps[-1 - _STABLE_HALVING_COUNT :]
        if len(recent) <= _STABLE_HALVING_COUNT or np.ptp(recent) > _STABLE_JUMP_TOLERANCE * jump:
            return self
        self.misfits[0] = max(self.misfits[0], _DEVIATION_PER_JUMP * jump)
        estimate.is_inexact |= self.misfits > 0
        estimate.has_jumps = True
        estimate.record_noise(self.misfits, self.origin.fitness)
        update_threshold(context)
        if self.local_search is not None:
            self.local_search.restart_solver(context)
        return self.local_search


def _need_no_repair(context: SearchContext, points: Floats) -> bool:
    """Whether no known constraint would move these points (n, d) off their line."""
    return not context.has_known_constraints or np.array_equal(
        context.repair_points(points), context.geometry.snapped(points)
    )
