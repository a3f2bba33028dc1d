"""The search under noise as `Optimizer` sees it: a sample, and then rounds that are planned on the model."""

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from aega_core.arrays import Bools, Floats, Ints
from aega_core.methods.genetics.ranking import argsort_best_first, compute_violation
from aega_core.methods.noisy import settings
from aega_core.methods.noisy.acquisition import BatchAcquisition
from aega_core.methods.noisy.listing import ModelRows
from aega_core.methods.noisy.peaks import ModelPeaks
from aega_core.methods.noisy.surrogate import NoisySurrogate, OutputFit, build_training_sets
from aega_core.methods.protocol import Elites, Errors, Kind, Origin, Proposal, Task
from aega_core.models.sampling import sample_halton
from aega_core.models.sparse_gp import TrainingSet
from aega_core.serialization import serializable

# One model plans at most this many points; further ones come from the sample.
_MAX_BATCH_SIZE = 200
# A larger warm start is thinned to this many runs.
_MAX_RUNS = 20_000


def is_applicable(task: Task) -> bool:
    """Whether this search is the one for a task."""
    return (
        task.noisy and task.budget <= settings.MAX_BUDGET and 0 < task.space.dimensions <= settings.MAX_AXES
    )


@serializable
@dataclass
class NoisyState:
    """All that the search remembers.

    Attributes:
        standard_errors: per run, as the user has told it; NaN if unknown.
        is_inside: per run, whether it is a point of the space, and so can be listed.
        pending: ticket → point.
        starts: ticket → point, for the runs of the sample and of exploration.
        planned: points that are yet to go out, each with its `Kind`.
        modelled: how many results the `fits`, `peaks` and `rows` rest on.
        is_last: the budget is handed out.
    """

    rng: np.random.Generator
    u: Floats
    fitness: Floats
    constraints: Floats
    standard_errors: Floats
    is_inside: Bools
    sample_seed: int
    sampled: int = 0
    issued: int = 0
    pending: dict[int, Floats] = field(default_factory=dict)
    starts: dict[int, Floats] = field(default_factory=dict)
    planned: list[tuple[Floats, int]] = field(default_factory=list)
    modelled: int = 0
    fits: list[OutputFit] = field(default_factory=list)
    peaks: ModelPeaks | None = None
    rows: ModelRows | None = None
    is_last: bool = False
    improvements: int = 0

    @classmethod
    def create_initial(cls, task: Task, rng: np.random.Generator) -> Self:
        """The state before any evaluation."""
        u, constraints = np.zeros((0, task.space.dimensions)), np.zeros((0, task.constraints))
        return cls(rng, u, np.zeros(0), constraints, np.zeros(0), np.zeros(0, bool), int(rng.integers(2**31)))

    @property
    def has_enough_runs(self) -> bool:
        """Whether a model can be fitted, and has a run to list."""
        succeeded = np.isfinite(self.fitness)
        return bool(
            succeeded.sum() >= self.u.shape[1] + settings.MIN_EXTRA_RUNS and self.is_inside[succeeded].any()
        )

    def append_runs(
        self, u: Floats, fitness: Floats, constraints: Floats, errors: Floats | None, is_inside: bool = True
    ) -> None:
        """Store results, thinned evenly to at most `_MAX_RUNS`."""
        rows = slice(None, None, 1 + len(u) // _MAX_RUNS)
        errors = np.full(len(u), np.nan) if errors is None else errors
        self.u, self.fitness = np.vstack([self.u, u[rows]]), np.r_[self.fitness, fitness[rows]]
        self.constraints = np.vstack([self.constraints, constraints[rows]])
        self.standard_errors = np.r_[self.standard_errors, errors[rows]]
        self.is_inside = np.r_[self.is_inside, np.full(len(u[rows]), is_inside)]


class NoisySearch:
    """Implements `Search`, with both of its extensions."""

    accepts_standard_errors = True

    def __init__(self, task: Task, state: NoisyState) -> None:
        self.state, self._task = state, task
        self._surrogate: NoisySurrogate | None = None

    @property
    def improvements(self) -> int:
        """A count that rises whenever an optimum is found or bettered."""
        return self.state.improvements

    @np.errstate(all="ignore")
    def propose(self, count: int | None, remaining: int) -> Proposal:
        """Hand out the planned round, and plan more if that is too short."""
        state = self.state
        count = min(count or len(state.planned) or self._batch_size, remaining)
        while len(state.planned) < count:
            missing = max(count - len(state.planned), self._batch_size)
            state.planned += self._plan_batch(min(missing, _MAX_BATCH_SIZE), remaining - len(state.planned))
        points, kinds = zip(*state.planned[:count], strict=True)
        tickets = np.arange(state.issued, state.issued + count)
        state.pending.update(zip(tickets.tolist(), points, strict=True))
        state.starts |= {
            ticket: u
            for ticket, u, kind in zip(tickets.tolist(), points, kinds, strict=True)
            if kind in (Kind.INITIAL, Kind.EXPLORE)
        }
        state.planned, state.issued, state.is_last = (
            state.planned[count:],
            state.issued + count,
            count == remaining,
        )
        return Proposal(tickets, np.array(points), np.array(kinds))

    def receive(
        self,
        tickets: Ints,
        fitness: Floats,
        constraints: Floats,
        residuals: Floats | None = None,
        standard_errors: Floats | None = None,
    ) -> None:
        """File results, and fit the model again if enough are new."""
        u = np.array([self.state.pending.pop(ticket) for ticket in tickets.tolist()])
        for ticket in tickets[~np.isfinite(fitness)].tolist():
            self.state.starts.pop(ticket, None)
        ran = np.ones(len(u), dtype=bool)
        if (known := self._task.known) and len(known.columns):
            ran = (known.constraints(u) <= 0).all(axis=1) | np.isfinite(fitness)
        errors = None if standard_errors is None else standard_errors[ran]
        self.observe(u[ran], fitness[ran], constraints[ran], standard_errors=errors)

    @np.errstate(all="ignore")
    def observe(
        self,
        u: Floats,
        fitness: Floats,
        constraints: Floats,
        residuals: Floats | None = None,
        origin: Origin = "added",
        standard_errors: Floats | None = None,
    ) -> None:
        """Take results, whoever asked for them."""
        state = self.state
        state.append_runs(u, fitness, constraints, standard_errors)
        # The search cannot tell when a batch that it has not proposed is complete, or is the last.
        new, has_ended = (
            len(state.u) - state.modelled,
            origin == "own" or (state.is_last and not state.pending),
        )
        if not state.has_enough_runs:
            state.improvements += bool(np.isfinite(fitness).any())
        elif new >= self._batch_size or (new and (has_ended or state.rows is None)):
            self.update_model()

    def observe_outside(
        self,
        u: Floats,
        fitness: Floats,
        constraints: Floats,
        residuals: Floats | None = None,
        standard_errors: Floats | None = None,
    ) -> None:
        """Take runs outside the space, which only the models use."""
        self.state.append_runs(u, fitness, constraints, standard_errors, is_inside=False)
        if self.state.has_enough_runs:
            self.update_model()

    def adopt(self, elites: Elites, constraints: Floats) -> None:
        """Nothing: the model finds the same peaks in the history."""

    def errors(self) -> Errors:
        """The standard deviation of one run, at the best row."""
        noise = self.state.rows.noise if self.state.rows else np.zeros(1 + self._task.constraints)
        return Errors(float(noise[0]), noise[1:].copy())

    def elites(self) -> Elites:
        """The model's rows, or before there is a model, the best run with an unknown error."""
        state = self.state
        if state.rows:
            return state.rows.to_elites()
        violation = compute_violation(state.fitness, state.constraints)
        rows = argsort_best_first(state.fitness, violation)
        rows = rows[(state.is_inside & np.isfinite(state.fitness))[rows]][:1]
        nothing, one = np.zeros(len(rows), dtype=bool), np.ones(len(rows), dtype=np.int64)
        return Elites(
            state.u[rows],
            state.fitness[rows],
            violation[rows],
            nothing,
            violation[rows] <= 0,
            one,
            np.full(len(rows), math.nan),
        )

    @property
    def _batch_size(self) -> int:
        return max(settings.MIN_BATCH_SIZE, int(settings.REFIT_FRACTION * self.state.modelled))

    def _build_training_sets(self) -> list[TrainingSet]:
        state, rows = self.state, slice(self.state.modelled)
        return build_training_sets(
            self._task,
            state.u[rows],
            state.fitness[rows],
            state.constraints[rows],
            state.standard_errors[rows],
        )

    @np.errstate(all="ignore")
    def update_model(self) -> None:
        """Fit the models to all runs, and find their peaks and rows."""
        state, before = self.state, self.state.rows
        state.modelled, state.planned = len(state.u), []
        outputs, earlier = self._build_training_sets(), dict(enumerate(state.fits))
        state.fits = [
            OutputFit.from_runs(
                runs,
                earlier.get(column),
                settings.MAX_CONSTRAINT_FIT_SIZE if column else settings.MAX_VALUE_FIT_SIZE,
                state.rng,
                is_value=not column,
            )
            for column, runs in enumerate(outputs)
        ]
        surrogate = self._surrogate = NoisySurrogate(self._task, outputs, state.fits)
        succeeded = state.u[np.isfinite(state.fitness)]
        starts = [u for ticket, u in state.starts.items() if ticket not in state.pending]
        inside = state.u[np.isfinite(state.fitness) & state.is_inside]
        seeds = inside if self._task.fixed is None else surrogate.allowed(inside)
        state.peaks = ModelPeaks.from_surrogate(
            surrogate, succeeded, seeds, np.reshape(starts, (-1, succeeded.shape[1])), state.peaks, state.rng
        )
        rows = state.rows = ModelRows.from_peaks(self._task, surrogate, state.peaks, inside, state.rng)
        state.improvements += bool(
            before is None
            or rows.wanted.sum() > before.wanted.sum()
            or rows.fitness[0] > before.fitness[0] + settings.TIE_STANDARD_ERRORS * before.error[0]
        )

    def _plan_batch(self, count: int, remaining: int) -> list[tuple[Floats, int]]:
        state = self.state
        unmodelled = [*state.u[state.modelled :], *state.pending.values(), *(u for u, _ in state.planned)]
        spent, axes = state.modelled + len(unmodelled), self._task.space.dimensions
        sample = min(settings.SAMPLE_FRACTION * (spent + remaining), settings.SAMPLE_PER_AXIS * axes)
        if (
            not (state.peaks and state.rows)
            or spent + count / 2 < sample
            or len(unmodelled) >= _MAX_BATCH_SIZE
        ):
            return [(u, int(Kind.INITIAL)) for u in self._sample_initial(count)]
        self._surrogate = self._surrogate or NoisySurrogate(
            self._task, self._build_training_sets(), state.fits
        )
        is_ending = remaining <= 2 * count
        is_unvisited = state.rows.shortfalls > (settings.LAST_UNVISITED if is_ending else settings.UNVISITED)
        is_unvisited &= state.peaks.prominence >= settings.MIN_PROMINENCE * (0.6 if is_ending else 0.8)
        is_unvisited &= (
            self._surrogate.predict_mean(state.peaks.maxima)
            + self._surrogate.predict_noise(state.peaks.maxima)
            >= state.rows.threshold
        )
        order = [peak for peak in np.argsort(-state.rows.shortfalls, kind="stable") if is_unvisited[peak]]
        maxima = [
            maximum
            for maximum in state.peaks.maxima[order]
            if not any((maximum == u).all() for u in unmodelled)
        ]
        points = [(maximum, int(Kind.CLIMB)) for maximum in maxima[: count if is_ending else count // 2]]
        pending = np.reshape([*unmodelled, *(u for u, _ in points)], (-1, axes))
        plan = BatchAcquisition(self._surrogate, state.peaks, pending, state.rows.threshold, state.rng)
        fraction = (
            settings.EXPLORATION_FRACTION
            if spent < settings.LATE_PHASE_START * (spent + remaining)
            else settings.LATE_EXPLORATION_FRACTION
        )
        for place in range(spent + len(points), spent + count):
            u, kind = (
                plan.select_exploration()
                if not is_ending and place * fraction % 1 + fraction >= 1
                else plan.select_refinement()
            )
            points.append((u.copy(), int(kind)))
        return points

    def _sample_initial(self, count: int) -> Floats:
        state = self.state
        state.sampled += count
        return self._task.allowed(
            sample_halton(self._task.space.dimensions, state.sample_seed, state.sampled - count, count)
        )
