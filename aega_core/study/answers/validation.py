"""The checks of a `tell` and an `add`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aega_core.arrays import Bools, Floats, Ints
from aega_core.problem.formulas.complex_parts import get_joined_names
from aega_core.study.answers.columns import (
    compute_sums_of_squares,
    order_by_name,
    parse_constraints,
    parse_floats,
    parse_reasons,
    parse_residuals,
    parse_standard_errors,
    parse_values,
)
from aega_core.study.answers.table import (
    MASKED,
    NOT_FINITE,
    STANDARD_ERROR,
    Answers,
    Reasons,
    add_reason,
    clear_failed_rows,
    is_computed,
)
from aega_core.study.outputs import Outputs, columns_to_rows, parse_outputs
from aega_core.study.rounded_points import snap_to_constraints
from aega_core.study.settings import Settings
from aega_core.study.trial_frames import is_trials_frame, split_trials_frame

OutputsLike = Sequence[Mapping[str, Any] | None] | Mapping[str, Any] | None
Values = ArrayLike | Sequence[float | None] | OutputsLike
StandardErrors = ArrayLike | Sequence[float | None] | None
Constraints = ArrayLike | Sequence[Sequence[float | None] | None] | None


def parse_ids(ids: ArrayLike) -> Ints:
    """Return `ids` as a flat array, or raise a ValueError."""
    array = np.atleast_1d(ids)
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise ValueError(f"ids must be a flat list of the whole numbers that ask gave, not {ids!r}")
    return array.astype(np.int64, copy=False)


def check_known_ids(ids: Ints, points: int) -> None:
    """Raise a ValueError unless all `ids` lie in range(`points`)."""
    unknown = ids[(ids < 0) | (ids >= points)]
    if len(unknown):
        raise ValueError(f"ids holds the unknown id {unknown[0]}, which ask never gave")


def parse_results(
    settings: Settings,
    count: int,
    values: Values = None,
    constraints: Constraints = None,
    reasons: Reasons = None,
    outputs: OutputsLike = None,
    *,
    standard_errors: StandardErrors = None,
) -> Answers:
    """Check the arguments of a `tell` of `count` results, or raise a ValueError. No formula is applied."""
    answers = _parse_values_and_outputs(settings, count, values, constraints, reasons, outputs)
    if standard_errors is None:
        return answers
    column = parse_standard_errors(count, standard_errors)
    if (told := answers.outputs.get(STANDARD_ERROR)) is not None and not told.dtype.hasobject:
        column = np.where(np.isnan(column), told, column)
    return replace(answers, outputs=answers.outputs | {STANDARD_ERROR: column})


def _parse_values_and_outputs(
    settings: Settings,
    count: int,
    values: Values,
    constraints: Constraints,
    reasons: Reasons,
    outputs: OutputsLike,
) -> Answers:
    if values is None and outputs is None and count > 1:
        raise ValueError(f"values must have shape ({count},), one per point, with None for a failure")
    if outputs is None and not (settings.residuals or settings.formulas or _holds_outputs(values, settings)):
        return parse_plain_results(
            count, settings.constraints, values, order_by_name(constraints, settings), reasons
        )
    columns, row_reasons = parse_outputs(count, outputs), parse_reasons(count, reasons) or [None] * count
    has_dict = np.zeros(count, dtype=bool)
    if _holds_outputs(values, settings):
        told, (values, has_dict, given) = values, _split_outputs(count, values)
        columns |= given
        if settings.residuals and not is_computed(settings) and (own := _extract_raw_residuals(count, told)):
            values, has_dict = own, np.zeros(count, dtype=bool)
            columns = {
                name: column
                for name, column in columns.items()
                if "residuals" not in get_joined_names([name])
            }
    values = [None] * count if values is None else values

    if not is_computed(settings):
        name = "residuals" if settings.residuals else "value"
        if name in columns:
            values = _fill_missing_values(count, values, columns.pop(name), row_reasons)
        else:
            row_reasons = add_reason(row_reasons, has_dict, f'the output "{name}" is missing')
    residuals = None
    if settings.residuals:
        residuals, masked = parse_residuals(count, settings.residuals, values, row_reasons)
        columns |= {MASKED: masked} if masked.any() else {}
    numbers = (
        parse_values(count, values) if residuals is None else compute_sums_of_squares(residuals, row_reasons)
    )
    failed = ~np.isfinite(numbers)
    if is_computed(settings):
        failed = _find_failures_before_formulas(settings, numbers, columns, has_dict, row_reasons)

    if settings.named_constraints:
        constraint_values = np.full((count, settings.constraints), np.nan)
    else:
        if constraints is None and settings.constraints and "constraints" in columns:
            constraints = columns.pop("constraints").tolist()
        constraint_values = parse_constraints(
            settings.constraints, order_by_name(constraints, settings), failed
        )
        unmeasured = ~failed & ~np.isfinite(constraint_values).all(axis=1)
        row_reasons = add_reason(row_reasons, unmeasured, f"{NOT_FINITE}: a constraint has no value")
        failed |= unmeasured
    return clear_failed_rows(
        failed,
        Answers(numbers, constraint_values, row_reasons if any(row_reasons) else None, residuals, columns),
    )


def parse_additions(
    settings: Settings,
    x: Any,
    values: Values = None,
    constraints: Constraints = None,
    reasons: Reasons = None,
    outputs: OutputsLike = None,
    *,
    standard_errors: StandardErrors = None,
) -> tuple[Floats, Answers]:
    """The points and results of an `add`. Nothing has been spent, so this refuses more than a `tell`."""
    if values is None and outputs is None and is_trials_frame(x, settings):
        return parse_additions(settings, **split_trials_frame(x, settings))
    _check_rows_agree(
        x,
        values=values,
        constraints=constraints,
        reasons=reasons,
        outputs=outputs,
        standard_errors=standard_errors,
    )
    x = snap_to_constraints(settings, settings.space.validate_points(x, allow_outside=True))
    if values is None and outputs is None and reasons is None:
        raise ValueError("values are missing: give one per point, with None for a failure")
    answers = parse_results(
        settings, len(x), values, constraints, reasons, outputs, standard_errors=standard_errors
    )
    row_reasons = answers.get_reasons()
    miscounted = f" instead of {settings.residuals}"
    if (
        row_reasons
        and reasons is None
        and all(reason and reason.endswith(miscounted) for reason in row_reasons)
    ):
        raise ValueError(
            f"values must have shape ({len(x)}, {settings.residuals}), a row of residuals per point"
        )
    needed = set(settings.formulas.outputs if settings.formulas else ())
    missing = sorted(needed - {"value", "residuals", *get_joined_names(answers.outputs)})
    if missing and (np.isfinite(answers.values).any() or (is_computed(settings) and not all(row_reasons))):
        raise ValueError(f"outputs: the study's formulas need {', '.join(missing)} for each added point")
    return x, answers


def parse_plain_results(
    count: int, width: int, values: Values, constraints: Constraints, reasons: Reasons
) -> Answers:
    """Check `count` plain values with `width` constraints each, or raise a ValueError."""
    numbers, reasons = parse_values(count, values), parse_reasons(count, reasons)
    failed = ~np.isfinite(numbers)
    constraint_values = parse_constraints(width, constraints, failed)
    if width:
        failed |= ~np.isfinite(constraint_values).all(axis=1)
    return clear_failed_rows(failed, Answers(numbers, constraint_values, reasons))


def _check_rows_agree(x: Any, **results: Any) -> None:
    """Rows are paired by position, where a user of pandas may expect their labels to count."""
    for name, result in results.items():
        if hasattr(x, "columns") and hasattr(x, "iloc") and hasattr(result, "iloc"):
            labels, others = x.index, result.index
            if not labels.equals(others) and set(labels) == set(others):
                raise ValueError(
                    f"{name} has the rows of x in another order: pass {name}.loc[x.index] to pair them "
                    "by label, or an array to pair them by position"
                )


def _holds_outputs(values: Any, settings: Settings) -> bool:
    if isinstance(values, list | tuple):
        return any(issubclass(kind, Mapping) for kind in set(map(type, values)))
    if hasattr(values, "columns"):
        return any(
            name in values for name in ("value", "residuals", *getattr(settings.formulas, "outputs", ()))
        )
    return isinstance(values, Mapping)


def _split_outputs(count: int, values: Any) -> tuple[Any, Bools, Outputs]:
    """The plain values among dicts of outputs, which rows have a dict, and those outputs."""
    if not isinstance(values, list | tuple):
        return None, np.ones(count, dtype=bool), parse_outputs(count, values)
    dicts = [row if isinstance(row, Mapping) else None for row in values]
    if len(dicts) != count:
        raise ValueError(f"values must have {count} entries, one per point, not {len(dicts)}")
    plain = [None if isinstance(row, Mapping) else row for row in values]
    return plain, np.array([row is not None for row in dicts], dtype=bool), parse_outputs(count, dicts)


def _extract_raw_residuals(count: int, values: Any) -> list[Any] | None:
    """The residuals in dicts of outputs, if they are masked or complex, which no stored output can be."""
    if isinstance(values, Mapping):
        rows = [values.get("residuals")] if count == 1 else list(values.get("residuals", ()))
    else:
        rows = [row.get("residuals") if isinstance(row, Mapping) else row for row in values]
    return rows if any(np.ma.is_masked(row) or np.iscomplexobj(np.asarray(row)) for row in rows) else None


def _fill_missing_values(count: int, values: Any, column: Any, reasons: list[str | None]) -> Any:
    """The values, with an output in place of those that are missing for no stated reason."""
    if not hasattr(values, "__len__") or len(values) != count:
        return values
    rows = zip(
        values if isinstance(values, list | tuple) else np.asarray(values), column, reasons, strict=True
    )
    return [output if not reason and _is_blank(told) else told for told, output, reason in rows]


def _is_blank(told: Any) -> bool:
    return bool(np.isnan(parse_floats("values", told)).all())


def _find_failures_before_formulas(
    settings: Settings, numbers: Floats, columns: Outputs, has_dict: Bools, reasons: list[str | None]
) -> Bools:
    """Which rows give the formulas nothing to work on. Each of them gets a reason."""
    assert settings.formulas is not None
    needed = settings.formulas.outputs
    if "value" in needed and not settings.residuals:
        columns.setdefault("value", np.where(np.isfinite(numbers), numbers, np.nan))
    stated = np.array(list(map(bool, reasons)), dtype=bool)
    if not needed:  # an empty dict is then a whole answer, and only a number can say so in a message
        numbers[has_dict & ~stated] = 0.0
    empty = np.array([not row for row in columns_to_rows(columns, len(numbers))], dtype=bool)
    failed: Bools = ~np.isfinite(numbers) & (stated | empty)
    numbers[np.isinf(numbers)] = np.nan
    lack = f"none of the outputs {', '.join(sorted(needed))}" if needed else "no outputs"
    reasons[:] = add_reason(reasons, failed, f"the answer has {lack}")
    return failed
