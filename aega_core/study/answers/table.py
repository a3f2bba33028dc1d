"""Checked results, a row per point."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from aega_core.arrays import Bools, Floats, Ints
from aega_core.study.outputs import (
    Output,
    Outputs,
    columns_to_rows,
    merge_outputs,
    rows_to_columns,
    select_output_rows,
    write_outputs,
)
from aega_core.study.settings import Settings

Reasons = Sequence[str | None] | None

# How the reason begins where a function gave NaN or infinity: it has no answer there, but is not broken.
NOT_FINITE = "the answer is not finite"
# The output that counts a result's masked residuals.
MASKED = "masked_residuals"
# The output that holds the standard deviation of a result's value, if the user knows it.
STANDARD_ERROR = "standard_error"


@dataclass(frozen=True, eq=False)
class Answers:
    """Checked results. A failed one has NaN for its value, constraints and residuals, but keeps its outputs.

    Until `apply_formulas`, what formulas are to give may be NaN too, and a failure is known by its reason.
    """

    values: Floats
    constraints: Floats
    reasons: Reasons
    residuals: Floats | None = None
    outputs: Outputs = field(default_factory=dict)

    @classmethod
    def create_failures(cls, settings: Settings, reasons: Sequence[str]) -> Self:
        """One failed result per reason."""
        count = len(reasons)
        residuals = np.full((count, settings.residuals), np.nan) if settings.residuals else None
        return cls(
            np.full(count, np.nan), np.full((count, settings.constraints), np.nan), list(reasons), residuals
        )

    @classmethod
    def concatenate(cls, parts: Sequence[Answers]) -> Self:
        """The rows of one or more, in turn."""
        ends = np.cumsum([len(part.values) for part in parts])
        rows = [np.arange(end - len(part.values), end) for end, part in zip(ends, parts, strict=True)]
        residuals = [part.residuals for part in parts if part.residuals is not None]
        reasons = [reason for part in parts for reason in part.get_reasons()]
        return cls(
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.constraints for part in parts]),
            reasons if any(reasons) else None,
            np.concatenate(residuals) if residuals else None,
            merge_outputs(zip(rows, (part.outputs for part in parts), strict=True), int(ends[-1])),
        )

    @property
    def told(self) -> Floats:
        """What `tell` takes as `values`."""
        return self.values if self.residuals is None else self.residuals

    def get_reasons(self) -> list[str | None]:
        """A reason or None per row."""
        return [None] * len(self.values) if self.reasons is None else list(self.reasons)

    def select_rows(self, rows: Ints | Sequence[int] | slice) -> Self:
        """Some of the rows."""
        rows = rows if isinstance(rows, slice) else np.asarray(rows, dtype=np.int64)
        reasons = None if self.reasons is None else np.array(self.reasons, dtype=object)[rows].tolist()
        residuals = None if self.residuals is None else self.residuals[rows]
        return type(self)(
            self.values[rows],
            self.constraints[rows],
            reasons,
            residuals,
            select_output_rows(self.outputs, rows),
        )


def apply_formulas(settings: Settings, x: Floats, answers: Answers) -> Answers:
    """Work out the values, residuals and constraints of the points `x` that the study's formulas give."""
    if settings.formulas is None:
        return answers
    values, constraints, reasons = answers.values.copy(), answers.constraints.copy(), answers.get_reasons()
    residuals = None if answers.residuals is None else answers.residuals.copy()
    kept: dict[int, dict[str, Output]] = {}
    for row, outputs in enumerate(columns_to_rows(answers.outputs, len(x))):
        if np.isnan(values[row]):
            if reasons[row] or not is_computed(settings):
                continue
        elif residuals is not None:
            outputs.setdefault("residuals", residuals[row])
        else:
            outputs.setdefault("value", float(values[row]))
        outcome = settings.formulas.evaluate_run(x[row], outputs)
        if outcome.reason and not is_computed(settings):  # a corrected formula needs these
            kept[row] = {name: outputs[name] for name in ("value", "residuals") if name in outputs}
        values[row], reasons[row] = outcome.value, outcome.reason
        if outcome.constraints is not None:
            constraints[row] = outcome.constraints
        if residuals is not None and outcome.residuals is not None:
            residuals[row] = outcome.residuals
    columns = {name: column.copy() for name, column in answers.outputs.items()} if kept else answers.outputs
    write_outputs(columns, len(x), np.array(list(kept), dtype=np.int64), rows_to_columns(list(kept.values())))
    return clear_failed_rows(np.isnan(values), Answers(values, constraints, reasons, residuals, columns))


def is_formula_failure(reason: str) -> bool:
    """Whether a run with this reason has given its outputs, and failed only in a formula."""
    return bool(
        re.match(rf"(value|residuals|(constraint|objective) [^:]+): |{NOT_FINITE}: the output ", reason)
    )


def fail_excess_masks(answers: Answers, earlier: Floats) -> Answers:
    """Fail the results that mask more residuals than another does, as that alone would make them fit better.

    Args:
        earlier: how many each earlier result has masked.
    """
    masked, succeeded = np.nan_to_num(answers.outputs[MASKED]), ~np.isnan(answers.values)
    min_masked = np.concatenate([earlier, masked[succeeded]]).min(initial=np.inf)
    failed = succeeded & (masked > min_masked)
    reason = f"{NOT_FINITE}: more residuals are masked than the {min_masked:.0f} of other runs"
    return clear_failed_rows(
        failed, replace(answers, reasons=add_reason(answers.get_reasons(), failed, reason))
    )


def is_computed(settings: Settings) -> bool:
    """Whether a formula gives the value."""
    return settings.value is not None or settings.residual_formula is not None


def clear_failed_rows(failed: Bools, answers: Answers) -> Answers:
    """Blank the numbers in the rows that have failed."""
    if not failed.any():
        return answers
    answers.values[failed] = answers.constraints[failed] = np.nan
    if answers.residuals is not None:
        answers.residuals[failed] = np.nan
    return answers


def add_reason(reasons: list[str | None], rows: Bools, reason: str) -> list[str | None]:
    """The reasons, with this one in each of `rows` that has none yet."""
    return [
        given or (reason if chosen else None) for given, chosen in zip(reasons, rows.tolist(), strict=True)
    ]
