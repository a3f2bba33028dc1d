"""One evaluation: whatever a user's function does, it ends in a result that a server accepts."""

import functools
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from aega_client import limits
from aega_client.connection import log
from aega_client.errors import EvaluationFailed, SetupFailed
from aega_core.arrays import Floats
from aega_core.drivers.loop.circuit_breaker import CallFailure
from aega_core.drivers.loop.objective import CallOutcome
from aega_core.drivers.loop.returns import check_has_return_value
from aega_core.problem.formulas.complex_parts import get_joined_names
from aega_core.study.answers import Answers, read_answer
from aega_core.study.current_run import CurrentRun, set_current_run
from aega_core.study.outputs import columns_to_rows
from aega_core.study.settings import Settings

Evaluate = Callable[[dict[str, Any]], Any]


@dataclass(frozen=True)
class Result:
    """A point and what came of it. If it failed, `value` is None and `reason` says why."""

    id: int
    params: dict[str, Any]
    value: float | None
    constraints: list[float]
    reason: str | None
    outputs: dict[str, Any] = field(default_factory=dict)


class EvaluationRequest(NamedTuple):
    """A point to evaluate.

    Attributes:
        turn: its sequence number in the circuit breaker.
        id: None for a control, whose result is not told.
        repeats: the id of the run that a control repeats, if that is known.
    """

    sequence_number: int
    id: int | None
    x: Floats
    params: dict[str, Any]
    repeats: int = 0


@dataclass(frozen=True)
class Evaluation:
    """A finished job.

    Attributes:
        to_tell: one row, as the function gave it: the server applies the formulas itself.
        final: the same with the formulas applied.
    """

    job: EvaluationRequest
    to_tell: Answers
    final: Answers
    failure: CallFailure | None
    ended_at: float = field(default_factory=time.monotonic)

    def to_result(self) -> Result:
        """The form that users see."""
        assert self.job.id is not None
        final, outputs = self.final, columns_to_rows(self.final.outputs, 1)[0]
        if self.failure:
            return Result(self.job.id, self.job.params, None, [], self.failure.reason, outputs)
        value, constraints = float(final.values[0]), final.constraints[0].tolist()
        return Result(self.job.id, self.job.params, value, constraints, None, outputs)


def evaluate_request(evaluate: Evaluate, job: EvaluationRequest, settings: Settings) -> Evaluation:
    """Call `evaluate`. This raises only KeyboardInterrupt and SetupFailed, which are no results."""
    try:
        with set_current_run(
            CurrentRun(settings, job.x, job.repeats if job.id is None else job.id, job.id is None)
        ):
            returned = evaluate(dict(job.params))
        if returned is None:
            check_has_return_value(evaluate)
        given = _drop_oversized_outputs(read_answer(settings, returned), settings)
        outcome = CallOutcome.from_answers(settings, job.x[None], returned, given)
    except KeyboardInterrupt, SetupFailed:
        raise
    except BaseException as error:  # sys.exit in a model must not leave its point running for ever
        outcome = CallOutcome.from_error(
            settings, 1, error, str(error) if isinstance(error, EvaluationFailed) else ""
        )
    return Evaluation(job, outcome.answers if outcome.failure else given, outcome.answers, outcome.failure)


def _drop_oversized_outputs(answers: Answers, settings: Settings) -> Answers:
    """Rather than lose a result that a server would refuse, leave out the outputs that no formula needs."""
    try:
        limits.check_outputs(answers.outputs)
    except ValueError as error:
        needed = set(settings.formulas.outputs if settings.formulas else ())
        answers = replace(
            answers,
            outputs={name: c for name, c in answers.outputs.items() if get_joined_names([name]) & needed},
        )
        limits.check_outputs(answers.outputs)
        _warn_once(f"{error}: only the outputs that formulas need are stored")
    return answers


@functools.lru_cache
def _warn_once(message: str) -> None:
    log.warning("%s", message)
