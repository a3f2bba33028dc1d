"""The ask/tell interface."""

import logging
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self, Unpack

import numpy as np
from numpy.typing import ArrayLike

from aega_core.arrays import Floats, Ints
from aega_core.locking import Lockable, synchronized
from aega_core.methods.protocol import Method
from aega_core.problem.space import SpaceLike
from aega_core.problem.variables import validate_integer
from aega_core.results.from_listing import Description
from aega_core.results.optima import Optima
from aega_core.results.optimum import MeasuredErrors
from aega_core.storage import checkpoint, snapshots
from aega_core.study.answers import (
    MASKED,
    Answers,
    Constraints,
    OutputsLike,
    Reasons,
    StandardErrors,
    Values,
    apply_formulas,
    check_known_ids,
    fail_excess_masks,
    parse_additions,
    parse_ids,
    parse_results,
)
from aega_core.study.contradictions import describe_outside_runs, detect_undeclared_noise
from aega_core.study.evaluation_table import EvaluationTable
from aega_core.study.history import Batch, History, Trace
from aega_core.study.options import expose_options
from aega_core.study.restriction import Restriction
from aega_core.study.revision import derive_revision, revise_settings
from aega_core.study.settings import Direction, Options, Settings
from aega_core.study.state import StudyState
from aega_core.study.symmetry_remarks import find_symmetry_remarks
from aega_core.study.told_runs import Run

log = logging.getLogger("aega_core")

# Raise this when saved method state keeps its fields but changes its meaning.
_SNAPSHOT_VERSION = 5


class Optimizer(Lockable):
    """Finds the distinct optima of a function that the caller evaluates.

    >>> optimizer = Optimizer([(-2, 2)], direction="minimize", budget=200, seed=1)
    >>> while not optimizer.done:
    ...     batch = optimizer.ask()
    ...     optimizer.tell(batch.ids, (batch.x[:, 0] ** 2 - 1) ** 2)
    >>> sorted(round(optimum.params["x0"], 3) for optimum in optimizer.optima())
    [-1.0, 1.0]

    Several threads may share one.

    Args:
        space: a list of (low, high), or a dict of name → `Real`, `Integer`, `Ordered` or `Choice`.
        direction: "minimize" or "maximize", unless there are `objectives`.
        budget: the most points ever handed out.
        options: the other settings, which `Options` lists.

    Attributes:
        rebuilt: whether it was restored without its method's saved state.
        set_aside: id → a run of an earlier revision that this one cannot use, as a dict.
        notes: key → text that a driver stores with the study, such as its objective's fingerprint.

    Raises:
        ValueError: naming the argument that is wrong.
    """

    _state: StudyState

    @expose_options
    def __init__(
        self, space: SpaceLike, *, direction: Direction | None = None, budget: int, **options: Unpack[Options]
    ):
        settings = Settings.from_arguments(space, direction=direction, budget=budget, **options)
        self._initialize_state(StudyState.from_table(settings, EvaluationTable(settings)), rebuilt=False)

    @property
    def settings(self) -> Settings:
        """The arguments of this study, with the current budget."""
        return self._state.settings

    @property
    def budget(self) -> int:
        """The most points ever handed out. Assign a larger number to go on."""
        return self.settings.budget

    @budget.setter
    def budget(self, budget: int) -> None:
        with self._lock:
            self._state.set_budget(
                validate_integer("budget", budget, max(1, self.evaluations + self.pending))
            )

    @property
    @synchronized
    def evaluations(self) -> int:
        """How many results were told, failures included. Added points and retried failures do not count."""
        return self._state.evaluation_table.evaluations

    @property
    @synchronized
    def pending(self) -> int:
        """How many points were handed out and not yet told."""
        return self._state.evaluation_table.pending

    @property
    @synchronized
    def done(self) -> bool:
        """Whether patience has run out, or all that the budget and the space allow is told."""
        state = self._state
        return state.out_of_patience or not (state.evaluation_table.pending or state.dispatcher.remaining)

    @property
    @synchronized
    def errors(self) -> MeasuredErrors:
        """The measured error of the value and of each constraint."""
        value, *constraints = self._state.get_reported().errors
        return MeasuredErrors(value, dict(zip(self.settings.constraint_names, constraints, strict=True)))

    @property
    @synchronized
    def remarks(self) -> list[str]:
        """What the user should know, such as that measurements are missing, or added points proved wrong."""
        settings, state = self.settings, self._state
        first = [state.progress.revision] if state.progress.revision else []
        return [
            *first,
            *settings.remarks,
            *state.progress.remarks.values(),
            *describe_outside_runs(state.evaluation_table, np.arange(state.evaluation_table.size)),
            *detect_undeclared_noise(settings, state.evaluation_table),
            *find_symmetry_remarks(settings, state.evaluation_table, state.get_reported()),
        ]

    @synchronized
    def ask(
        self,
        n: int | None = None,
        *,
        fixed_params: Mapping[str, Any] | None = None,
        shared_variables: Sequence[str] | None = None,
        rounded: bool = False,
    ) -> Batch:
        """Give points to evaluate, without waiting for any result.

        The default method gives exactly `n` while the budget and the space last. Without `n`,
        the method picks the size.

        Args:
            fixed_params: variable → the value that it has in all these points.
            shared_variables: variables that have one value in all these points, which the search picks.
            rounded: give continuous variables few digits, for a person to set.

        Raises:
            ValueError: a name or a value is not of the space, or a known constraint rules the values out.
        """
        start = self._state.evaluation_table.size
        restriction = None
        if fixed_params is not None or shared_variables is not None:
            restriction = Restriction.parse_arguments(self.settings.space, fixed_params, shared_variables)
        self._state.issue_points(None if n is None else validate_integer("n", n, 0), restriction, rounded)
        return self.get_points(np.arange(start, self._state.evaluation_table.size))

    @synchronized
    def tell(
        self,
        ids: ArrayLike,
        values: Values = None,
        constraints: Constraints = None,
        *,
        reasons: Reasons = None,
        outputs: OutputsLike = None,
        standard_errors: StandardErrors = None,
    ) -> None:
        """Report results for any pending ids, in any order. A second tell changes nothing.

        Args:
            ids: shape (n,).
            values: shape (n,) or (n, 1); residuals (n, m); or a dict of outputs per point. None, NaN
                or ±inf marks a failed evaluation.
            constraints: shape (n, constraints), unless they are formulas; a failure's row may be None.
            reasons: per point, why it failed, or None.
            outputs: named numbers and vectors to keep: a dict per point, or a dict of columns.
            standard_errors: shape (n,), each value's standard deviation. It is the output `standard_error`.

        Raises:
            ValueError: an id is unknown or a shape is wrong. Nothing of the call is applied.
        """
        settings, table, points = self.settings, self._state.evaluation_table, parse_ids(ids)
        answers = parse_results(
            settings, len(points), values, constraints, reasons, outputs, standard_errors=standard_errors
        )
        check_known_ids(points, table.size)
        if settings.formulas is not None:
            answers = apply_formulas(settings, table.x[points], answers)
        _warn_of_remarks(self._state.record_results(points, self.screen_answers(answers)))

    @synchronized
    def add(
        self,
        x: ArrayLike | Sequence[Mapping[str, Any]],
        values: Values = None,
        constraints: Constraints = None,
        *,
        reasons: Reasons = None,
        outputs: OutputsLike = None,
        standard_errors: StandardErrors = None,
    ) -> Ints:
        """Warm-start from points evaluated elsewhere, and return their ids. They cost no budget.

        A point off a grid or beyond a bound informs the models, but is never listed.

        Args:
            x: shape (n, variables), a dict of params per point, or a frame. The rest is as in `tell`.

        Raises:
            ValueError: a shape or an option is wrong, or a number is not finite. Nothing is applied.
        """
        settings = self.settings
        points, answers = parse_additions(
            settings, x, values, constraints, reasons, outputs, standard_errors=standard_errors
        )
        ids, remarks = self._state.add_results(points, apply_formulas(settings, points, answers))
        _warn_of_remarks(remarks)
        return ids

    @synchronized
    def retry(self, ids: ArrayLike | None = None, *, reason: str | None = None) -> Ints:
        """Give back the budget that failures took, and return their ids.

        Their points are the next that `ask` gives, under new ids.

        Args:
            ids: only these; by default, all. One that is not a failure of this study's own is ignored.
            reason: only those whose reason contains this text.
        """
        return self._void_rows(self.history().get_failure_ids(reason), ids)

    @synchronized
    def withdraw(self, ids: ArrayLike) -> Ints:
        """Take back added points, and return the ids of those that were still there.

        Raises:
            ValueError: an id is not that of an added point. Nothing is withdrawn.
        """
        return self._void_rows(self.history().get_added_ids(parse_ids(ids)), None)

    def revised(
        self, *, was: Mapping[str, Any] | None = None, new_simulator: bool = False, **changes: Any
    ) -> Self:
        """A new study with some arguments changed, which starts from every run that still says something.

        Those count as added points, so the budget is for new runs. This study is untouched.

        Args:
            was: the value that an added variable had in the old runs, or that a removed one has from now on.
            new_simulator: carry no value over, and take the optima as guesses.
            changes: `space`, `budget` or any other argument of `Optimizer`.
        """
        settings = revise_settings(self.settings, changes)
        with self._lock:
            guesses = [optimum.id or 0 for optimum in self.optima()] if new_simulator else None
            result = derive_revision(self.history(), self.set_aside, settings, was, guesses)
        study = self.from_revision(result.history.settings or settings, result.history, result.summary)
        study.set_aside, study.notes = result.records, dict(self.notes)
        return study

    @synchronized
    def optima(self) -> Optima:
        """The distinct feasible peaks that `peaks` asks for, best first.

        Points that are not yet at an optimum are left out, except the best point so far.
        """
        return self._get_description().optima()

    @synchronized
    def population(self) -> Optima:
        """Every current elite, best first, including those of running local searches."""
        return self._get_description().population()

    @synchronized
    def history(self, rows: slice | None = None) -> History:
        """Every point and result so far, or a run of them. Reasons keep their ids."""
        return self._state.evaluation_table.to_history(self.settings, rows)

    @synchronized
    def trace(self) -> Trace:
        """The numbers of optima and elites against evaluations, up to now."""
        return Trace(*np.array(self._state.get_trace(), dtype=np.int64).T)

    @synchronized
    def save(self, path: checkpoint.PathLike) -> None:
        """Write a checkpoint atomically. Pending ids survive it."""
        contents = (
            self.settings,
            self.history(),
            self.encode_snapshot(),
            self.encode_reported_state(),
            self.set_aside,
            self.notes,
        )
        checkpoint.write_checkpoint(path, checkpoint.Checkpoint(*contents))

    @classmethod
    def load(cls, path: checkpoint.PathLike, *, method: Method | None = None) -> Self:
        """Read a checkpoint. Pass `method` again if it is your own or holds functions, which are not saved.

        Raises:
            ValueError: the file is not a checkpoint, is damaged, or comes from a newer release.
        """
        saved = checkpoint.read_checkpoint(path, method)
        study = cls.restore(saved.settings, saved.history, saved.snapshot, saved.shown)
        study.set_aside, study.notes = saved.aside, saved.notes
        return study

    # The rest is for a store that keeps the history itself.

    @synchronized
    def get_points(self, ids: Ints) -> Batch:
        """The points of known ids."""
        table = self._state.evaluation_table
        return Batch(ids, table.x[ids], table.get_kind_names(ids).tolist(), self.settings.space)

    @synchronized
    def screen_answers(self, answers: Answers) -> Answers:
        """These results, with those failed that only the earlier ones show to be unusable."""
        if MASKED not in answers.outputs:
            return answers
        table = self._state.evaluation_table
        masked = table.outputs.get(MASKED, np.zeros(table.size))[: table.size]
        return fail_excess_masks(answers, np.nan_to_num(masked[~np.isnan(table.values[: table.size])]))

    @synchronized
    def record_results(self, ids: Ints, answers: Answers) -> None:
        """As `tell`, for known ids and results that `apply_formulas` has given."""
        self._state.record_results(ids, answers)

    @synchronized
    def record_added(self, x: Floats, answers: Answers) -> Ints:
        """As `add`, for checked points and results that `apply_formulas` has given."""
        return self._state.add_results(x, answers)[0]

    @synchronized
    def amend(self, ids: Ints, x: Floats, answers: Answers) -> None:
        """Replace the points and results of told ids, with results that `apply_formulas` has given."""
        self._state = self._state.amend_rows(ids, x, answers)

    @classmethod
    def from_revision(cls, settings: Settings, history: History, summary: str) -> Self:
        """A study whose search starts now, from the history of a revision."""
        state = StudyState.from_table(settings, EvaluationTable.from_history(settings, history))
        state.progress.revision = summary
        return cls.__new__(cls)._initialize_state(state, rebuilt=False)

    @synchronized
    def encode_snapshot(self) -> bytes:
        """The method's state, which only this release may be able to read."""
        return snapshots.encode_snapshot(self._state, _SNAPSHOT_VERSION)

    @synchronized
    def encode_reported_state(self) -> str:
        """The elites, trace, patience, errors and remarks, as JSON that every later release reads."""
        return self._state.get_reported().to_json()

    @classmethod
    def resume(cls, settings: Settings, history: History, snapshot: bytes) -> Self | None:
        """Carry on exactly from a history and the snapshot taken with it; None if that cannot be done."""
        try:
            state = snapshots.resume_state(
                settings, EvaluationTable.from_history(settings, history), snapshot, _SNAPSHOT_VERSION
            )
        except snapshots.UnusableSnapshot:
            return None
        return cls.__new__(cls)._initialize_state(state, rebuilt=False)

    @classmethod
    def restore(
        cls, settings: Settings, history: History, snapshot: bytes | None = None, shown: str | None = None
    ) -> Self:
        """As `resume`, or else rebuild the method from the history and what was shown, and log that.

        If `shown` or the snapshot is up to date, the study reports just the same until its
        next result. If they are older, it starts from the elites of then.
        """
        table = EvaluationTable.from_history(settings, history)
        try:
            state, rebuilt = (snapshots.resume_state(settings, table, snapshot, _SNAPSHOT_VERSION), False)
        except snapshots.UnusableSnapshot as error:
            earlier = snapshots.find_last_reported(settings, table, snapshot, shown)
            if table.results:
                source = "its evaluations and the optima it showed" if earlier else "its evaluations alone"
                log.warning("rebuilding the search from %s: %s", source, error)
            state, rebuilt = StudyState.from_table(settings, table, earlier), True
        return cls.__new__(cls)._initialize_state(state, rebuilt)

    @classmethod
    def from_reported_state(cls, settings: Settings, history: History, shown: str) -> Self | None:
        """For reading: a study that shows what is stored, with no search run. None if that is damaged."""
        table = EvaluationTable.from_history(settings, history)
        if (stored := snapshots.find_last_reported(settings, table, None, shown)) is None:
            return None
        return cls.__new__(cls)._initialize_state(
            StudyState.from_table(settings, table, stored.advance_to(table)), rebuilt=True
        )

    @synchronized
    def __reduce__(self) -> tuple[Any, ...]:
        attributes = {"set_aside": self.set_aside, "notes": self.notes}
        return self.restore, (self.settings, self.history(), self.encode_snapshot()), attributes

    def _initialize_state(self, state: StudyState, rebuilt: bool) -> Self:
        super().__init__()
        self._state, self.rebuilt = state, rebuilt
        self.set_aside: dict[int, Run] = {}
        self.notes: dict[str, str] = {}
        self._description: Description | None = None
        return self

    def _get_description(self) -> Description:
        shown = self._state.get_reported()
        if self._description is None or self._description.shown is not shown:
            self._description = Description(
                shown,
                replace(self.settings, noisy=self._state.evaluation_table.noisy),
                self._state.evaluation_table,
            )
        return self._description

    def _void_rows(self, candidates: Ints, ids: ArrayLike | None) -> Ints:
        if ids is not None:
            check_known_ids(chosen := parse_ids(ids), self._state.evaluation_table.size)
            candidates = np.intersect1d(candidates, chosen)
        if len(candidates):
            self._state = self._state.void_rows(candidates)
        return candidates


def _warn_of_remarks(remarks: list[str]) -> None:
    if remarks:
        more = f" See `remarks` for {len(remarks) - 1} more." if len(remarks) > 1 else ""
        warnings.warn(remarks[0] + more, RuntimeWarning, stacklevel=4)
