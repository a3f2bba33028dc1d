"""Plans a batch with some axes fixed, on a model of all runs, whichever method the study has."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aega_core.arrays import Bools, Floats, Ints
from aega_core.methods.genetics.ranking import argsort_best_first, compute_violation
from aega_core.methods.noisy.model_optima import ModelOptima
from aega_core.methods.noisy.search import NoisySearch, NoisyState
from aega_core.methods.protocol import Kind, Task

# Of a longer history, the model gets the best half of this many runs, and a random sample of the others.
_MAX_TRAINING_SIZE = 1000
# Random points per missing point, for when the model's plan holds only known or infeasible ones.
_SAMPLES_PER_POINT = 32
# The weight of the sum in the augmented Chebyshev scalarization of a trade-off (Knowles, 2006).
_AUGMENTATION = 0.05


class Observations(NamedTuple):
    """A study's results, as in `Search.observe`. `objectives` is None except in a trade-off."""

    u: Floats
    fitness: Floats
    constraints: Floats
    standard_errors: Floats
    objectives: Floats | None
    is_inside: Bools


class RestrictedPlanner:
    """Applies the batch acquisition of `NoisySearch` to a slice of the cube.

    Arguments called `fixed` have shape (axes,): a coordinate, or NaN where the axis is free.
    """

    def __init__(self, task: Task, runs: Observations, pending: Floats, rng: np.random.Generator) -> None:
        self._task, self._rng, self._pending = task, rng, pending
        fitness = runs.fitness if runs.objectives is None else _scalarize_objectives(runs.objectives, rng)
        rows = argsort_best_first(fitness, compute_violation(fitness, runs.constraints))
        rows[_MAX_TRAINING_SIZE // 2 :] = rng.permutation(rows[_MAX_TRAINING_SIZE // 2 :])
        rows = rows[:_MAX_TRAINING_SIZE]
        self._state = NoisyState.create_initial(task, rng)
        self._state.append_runs(
            runs.u[rows], fitness[rows], runs.constraints[rows], runs.standard_errors[rows]
        )
        self._state.is_inside = runs.is_inside[rows]

    def add_pending(self, u: Floats) -> None:
        """Take these points into account as if they were being evaluated."""
        self._pending = np.vstack([self._pending, u])

    def plan_points(self, count: int, remaining: int, fixed: Floats) -> tuple[Floats, Ints]:
        """Return `count` points and their kinds. They may repeat runs, or break a known constraint."""
        if not np.isnan(fixed).any():
            return np.tile(fixed, (count, 1)), np.full(count, Kind.RESTRICTED)
        state = replace(self._state, pending=dict(enumerate(self._pending)), issued=len(self._pending))
        search = NoisySearch(replace(self._task, fixed=fixed), state)
        if state.has_enough_runs:
            search.update_model()
            self._state = replace(self._state, fits=state.fits)
        proposal = search.propose(count, remaining)
        self._state.sampled = state.sampled
        return proposal.u, np.where(proposal.kinds == Kind.INITIAL, Kind.INITIAL, Kind.RESTRICTED)

    def sample_points(self, count: int, fixed: Floats) -> tuple[Floats, Ints]:
        """As `plan_points`, but many more points, drawn at random."""
        u = self._rng.random((_SAMPLES_PER_POINT * count, len(fixed)))
        return replace(self._task, fixed=fixed).allowed(u), np.full(len(u), Kind.EXPLORE)

    def rank_anchors(self, count: int, remaining: int, fixed: Floats, is_shared: Bools) -> Floats:
        """Candidate points for the values of the shared axes, best first.

        They are the points of a batch that shares nothing. The initial sample puts untried values first,
        and the last batches the predicted optima. Otherwise the order is random, so that each value is
        chosen as often as the search would choose it.
        """
        u, kinds = self.plan_points(count, remaining, fixed)
        earlier = np.vstack([self._state.u, self._pending])
        if (kinds == Kind.INITIAL).all() and len(earlier):
            distances = self._task.space.geometry.compute_distances(u * is_shared, earlier * is_shared)
            return np.asarray(u[np.argsort(-distances.min(axis=1), kind="stable")])
        return u if remaining <= 2 * count else self._rng.permutation(u)

    def find_optima(self) -> ModelOptima | None:
        """The runs that lie at the model's maxima, for a study without noise."""
        return ModelOptima.from_runs(self._task, self._state)


def _scalarize_objectives(objectives: Floats, rng: np.random.Generator) -> Floats:
    """One fitness per run under random weights, so that each batch aims at another part of the front."""
    succeeded = np.isfinite(objectives).all(axis=1)
    fitness = np.full(len(objectives), -np.inf)
    if succeeded.any():
        gaps = objectives[succeeded].max(axis=0) - objectives[succeeded]
        gaps *= rng.dirichlet(np.ones(gaps.shape[1])) / np.maximum(gaps.max(axis=0), np.finfo(float).tiny)
        fitness[succeeded] = -gaps.max(axis=1) - _AUGMENTATION * gaps.sum(axis=1)
    return fitness
