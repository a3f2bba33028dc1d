"""The one reader of what a function returns."""

import reprlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from aega_core.study.answers.table import NOT_FINITE, Answers, Reasons, add_reason, is_computed
from aega_core.study.answers.validation import parse_results
from aega_core.study.outputs import parse_outputs
from aega_core.study.settings import Settings


def read_answer(settings: Settings, returned: Any, count: int | None = None) -> Answers:
    """Read what a function returned for one point, or for `count` points at once.

    It may be a value, residuals or a dict of outputs, alone or paired with the constraint values. An
    answer that is none of these is a failure, with the reason.
    """
    rows = 1 if count is None else count
    try:
        first, constraints, outputs = _split_answer(settings, returned, count is None)
        if first is None and outputs is None:
            return Answers.create_failures(settings, ["the answer was None"] * rows)
        if count is None:
            if np.ma.is_masked(first) and np.ma.getmaskarray(first).all():
                return Answers.create_failures(settings, [f"{NOT_FINITE}: it is masked"])
            if isinstance(first, float | np.floating) and not np.isfinite(first):
                return Answers.create_failures(settings, [f"{NOT_FINITE}: {first}"])
            is_number = not settings.residuals and not hasattr(first, "items")
            first = np.squeeze(first) if is_number else [_convert_series(first, settings)]
            outputs = outputs and [outputs]
        reasons = _explain_nan_outputs(settings, first, count)
        answers = parse_results(settings, rows, first, constraints, reasons, outputs)
    except ValueError as error:
        return Answers.create_failures(settings, [f"ValueError: {error}"] * rows)
    failed = np.isnan(answers.values)
    if is_computed(settings) or not failed.any():
        return answers
    reason = NOT_FINITE if count is not None else f"{NOT_FINITE}: {reprlib.repr(returned)}"
    return replace(answers, reasons=add_reason(answers.get_reasons(), failed, reason))


def _split_answer(settings: Settings, returned: Any, is_single: bool) -> tuple[Any, Any, Any]:
    """A function's answer as values, constraints and outputs."""
    if not isinstance(returned, tuple | list):
        return returned, None, None
    told_constraints = settings.constraints and not settings.named_constraints
    if len(returned) != 2:
        if told_constraints:
            raise ValueError(f"the answer must be (value, constraints), not {len(returned)} items")
        return returned, None, None
    first, second = returned
    if isinstance(returned, tuple) and isinstance(second, Mapping) and not isinstance(first, Mapping):
        return first, None, second
    if told_constraints:
        return first, second, None
    if is_single and not settings.residuals and (second is None or np.size(second) == 0):
        return first, None, None
    return returned, None, None


def _explain_nan_outputs(settings: Settings, values: Any, count: int | None) -> Reasons:
    """A reason for each row in which an output that a formula needs is NaN, rather than left out."""
    given = values[0] if count is None and isinstance(values, list) else values
    if settings.formulas is None or not isinstance(given, Mapping):
        return None
    needed = {
        name: [given[name]] if count is None else given[name]
        for name in settings.formulas.outputs
        if name in given
    }
    reasons: list[str | None] = [None] * (1 if count is None else count)
    for name, column in parse_outputs(len(reasons), needed).items():
        if not column.dtype.hasobject:
            reasons = add_reason(reasons, np.isnan(column), f"{NOT_FINITE}: the output {name} is NaN")
    return reasons


def _convert_series(answer: Any, settings: Settings) -> Any:
    """A series as the dict of outputs that it stands for; anything else as it is."""
    is_series = hasattr(answer, "items") and hasattr(answer, "dtype")
    if is_series and all(isinstance(name, str) for name in answer.index):
        return dict(answer) if settings.formulas or "value" in answer else answer
    return answer
