"""How far each variable can move from an optimum, alone, before a constraint is broken."""

import numpy as np

from aega_core.arrays import Bools, Floats
from aega_core.results.neighbourhood import Neighbourhood
from aega_core.study.constraint_parts import ConstraintParts
from aega_core.study.history import History
from aega_core.study.settings import Settings

# The first pass tests these fractions of each distance. Each refinement divides one gap into equal parts.
_INITIAL_FRACTIONS = np.r_[0, np.geomspace(1e-3, 0.1, 10)[:-1], np.linspace(0.1, 1, 19)]
_REFINEMENT_COUNT, _PART_COUNT = 2, 12
# A modelled increase is none within this many standard deviations, if it is also below this fraction of
# the constraint's typical slope. A variable that a constraint ignores shows such an increase.
_MAX_CHANCE_DEVIATIONS, _MAX_CHANCE_SLOPE = 4.0, 0.01
_CONFIDENT_DEVIATIONS = 2.0


class FeasibleRange:
    """Constraints on the variables are computed, and the others modelled.

    Distances are in the unit cube, with shape (2, axes) for down and up.

    Attributes:
        is_complete: whether every constraint is computed or modelled.
    """

    def __init__(self, x: Floats, settings: Settings, history: History, parts: ConstraintParts) -> None:
        self._space, self._known = settings.space, settings.formulas.known if settings.formulas else None
        exact = settings.stored_columns[self._known.columns] if self._known else ()
        is_modelled, ids = (
            ~np.isin(parts.get_constraint_indices(settings), exact),
            np.flatnonzero(np.isfinite(history.values)),
        )
        self._neighbourhood = neighbourhood = Neighbourhood.select_runs(settings.space, x, history.x, ids)
        self._models, self.is_complete = [], not is_modelled.any()
        if self.is_complete or settings.noisy or not neighbourhood.has_enough_runs:
            return
        self.is_complete, distances = True, np.linalg.norm(neighbourhood.offsets[1:], axis=1) + 1e-300
        for values in np.unique(
            parts.compute_columns(settings, history, neighbourhood.ids)[:, is_modelled], axis=1
        ).T:
            if not np.ptp(values):
                continue
            if model := neighbourhood.fit_model(values[:, None]):
                self._models.append((model, values[0], np.median(np.abs(values[1:] - values[0]) / distances)))
            else:
                self.is_complete = False

    def cut_distances(self, distances: Floats) -> Floats:
        """Cut each of `distances` where a constraint is no longer met by one standard deviation."""
        fractions = _INITIAL_FRACTIONS[:, None, None] * np.ones_like(distances)
        for _ in range(1 + _REFINEMENT_COUNT):
            is_met = self.is_feasible(fractions[1:] * distances, deviation_count=1)
            count = np.logical_and.accumulate(is_met).sum(axis=0, keepdims=True)
            last_met = np.take_along_axis(fractions, count, axis=0)[0]
            first_broken = np.take_along_axis(fractions, np.minimum(count + 1, len(is_met)), axis=0)[0]
            fractions = np.linspace(last_met, first_broken, _PART_COUNT + 1)
        return np.asarray(distances * last_met)

    def find_misjudged(self, points: Floats) -> Bools:
        """Which of the infeasible runs at `points` the models are confident of, as beyond a jump."""
        is_met = self._known.is_feasible(points) if self._known else np.ones(len(points), dtype=bool)
        offsets = self._neighbourhood.to_offsets(np.vstack([self._neighbourhood.x, points]))
        for model, value, _ in self._models:
            means, deviations = model.predict(offsets)
            is_met &= value + means[1:, 0] - means[0, 0] + _CONFIDENT_DEVIATIONS * deviations[1:] < 0
        return is_met & self.is_complete

    def is_feasible(self, distances: Floats, deviation_count: float) -> Bools:
        """For `distances` (…, 2, axes), whether each end is feasible by this many standard deviations."""
        neighbourhood, space = self._neighbourhood, self._space
        steps = (np.nan_to_num(distances) * [[-1], [1]])[..., None] * np.eye(space.dimensions)
        u = space.to_unit(neighbourhood.x[None]) + steps.reshape(-1, space.dimensions)
        points = space.from_unit(space.geometry.clip_to_cube(u))
        is_met = self._known.is_feasible(points) if self._known else np.ones(len(points), dtype=bool)
        offsets = neighbourhood.to_offsets(np.vstack([neighbourhood.x, points]))
        lengths = np.linalg.norm(offsets[1:], axis=1)
        for model, value, slope in self._models:
            means, deviations = model.predict(offsets)
            increases, deviations = means[1:, 0] - means[0, 0], deviations[1:]
            chance = np.minimum(_MAX_CHANCE_DEVIATIONS * deviations, _MAX_CHANCE_SLOPE * slope * lengths)
            is_unchanged = (increases <= chance) & (deviations <= slope * lengths)
            is_met &= (value + increases + deviation_count * deviations <= 0) | is_unchanged
        return is_met.reshape(distances.shape)
