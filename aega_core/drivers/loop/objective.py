"""Calling the user's function, in this process or another."""

import dataclasses
import itertools
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from aega_core.arrays import Floats, Ints
from aega_core.drivers.loop.circuit_breaker import CallFailure
from aega_core.drivers.loop.returns import check_has_return_value
from aega_core.methods.default import Memetic
from aega_core.problem.formulas.complex_parts import get_joined_names
from aega_core.study.answers import NOT_FINITE, Answers, apply_formulas, read_answer
from aega_core.study.current_run import CurrentRun, set_current_run
from aega_core.study.settings import Settings

_NO_ANSWER_PREFIXES = (NOT_FINITE, "the answer was None")  # how `read_answer` begins such reasons


@dataclass(frozen=True, eq=False)
class FunctionCall:
    """One call of the function.

    Attributes:
        turn: its index in the circuit breaker.
        ids: those of the rows of `x`; none for a control, whose result is not told.
        repeated_id: for a control, the id of the evaluation that it repeats, if that is known.
    """

    turn: int
    ids: Ints
    x: Floats
    repeated_id: int = 0


@dataclass(frozen=True)
class CallOutcome:
    """The result of one call. An exception is stored as text, since not every one can be pickled.

    Attributes:
        answers: with the study's formulas applied.
        failure: set if no point succeeded.
    """

    answers: Answers
    failure: CallFailure | None

    @classmethod
    def from_answers(cls, settings: Settings, x: Floats, returned: Any, given: Answers) -> Self:
        """The outcome of a call that has `returned` what `read_answer` read as `given`."""
        answers = apply_formulas(settings, x, given)
        if not np.isnan(answers.values).all():
            return cls(answers, None)
        reason = answers.get_reasons()[0] or NOT_FINITE
        unanswered = reason.startswith(_NO_ANSWER_PREFIXES) or _lacks_only_numbers(settings, returned, given)
        return cls(answers, CallFailure(reason, unanswered))

    @classmethod
    def from_error(cls, settings: Settings, count: int, error: BaseException, reason: str = "") -> Self:
        """The outcome of a call on `count` points that raised."""
        reason = reason or f"{type(error).__name__}: {error}"
        traceback_text = "".join(traceback.format_exception(error)) if error.__traceback__ else None
        unanswered, is_setup = (
            getattr(error, attribute, False) is True for attribute in ("no_answer", "is_setup")
        )
        failure = CallFailure(reason, unanswered, traceback_text, is_setup)
        return cls(Answers.create_failures(settings, [reason] * count), failure)


class ObjectiveFunction:
    """Gives `f` its points in the form in which the space was described, and reads its answer."""

    def __init__(
        self, f: Callable[[Any], Any], settings: Settings, takes_dict: bool, vectorized: bool
    ) -> None:
        self._f, self._takes_dict, self.vectorized = f, takes_dict, vectorized
        # This object is pickled for other processes, and a method may hold functions that cannot be.
        self.settings = dataclasses.replace(settings, method=Memetic(), start=())

    def __call__(self, call: FunctionCall) -> CallOutcome:
        # With the turn among the arguments, Dask cannot mistake a repeat for a cached call.
        count = len(call.x)
        try:
            run_id = int(call.ids[0]) if len(call.ids) else call.repeated_id
            run = CurrentRun(self.settings, call.x[0], run_id, is_control=not len(call.ids))
            with set_current_run(None if self.vectorized else run):
                returned = self._f(self._build_argument(call.x))
            if returned is None:
                check_has_return_value(self._f)
            given = read_answer(self.settings, returned, count if self.vectorized else None)
        except Exception as error:
            return CallOutcome.from_error(self.settings, count, error)
        return CallOutcome.from_answers(self.settings, call.x, returned, given)

    def _build_argument(self, x: Floats) -> Any:
        if not self._takes_dict:
            return (x if self.vectorized else x[0]).copy()  # f may write to it
        if not self.vectorized:
            return self.settings.space.to_params(x)[0]
        space = self.settings.space
        columns = space.nest_vectors(space.to_columns(x))
        return {name: _to_column(values, name in space.vectors) for name, values in columns.items()}


def _lacks_only_numbers(settings: Settings, returned: Any, given: Answers) -> bool:
    """Whether a failed answer has all required outputs, and only their values are invalid."""
    required_outputs = set(settings.formulas.outputs) if settings.formulas else set()
    if isinstance(returned, Mapping) and any(
        returned.get(name, 0) is None for name in {"value", *required_outputs}
    ):
        return True
    return bool(required_outputs) and required_outputs <= get_joined_names(given.outputs)


def _to_column(values: list[Any], is_vector: bool) -> Any:
    """An array of shape (n,), or (n, size) from a vector's list of columns."""
    entries = itertools.chain.from_iterable(values) if is_vector else values
    # NumPy would turn the choices [1, "a"] into ["1", "a"].
    return np.array(values, dtype=object if len(set(map(type, entries))) > 1 else None).T
