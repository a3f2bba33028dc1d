"""Reading each kind of column that a user tells, in the many shapes that it comes in."""

import warnings
from typing import Any

import numpy as np

from aega_core.arrays import Bools, Floats, fill_masked
from aega_core.study.answers.table import NOT_FINITE
from aega_core.study.settings import Settings

_MISSING_DATA_HINT = (
    ". If the same residuals are NaN at every point, as for missing data, leave them out: "
    "give 0 for them, or return np.ma.masked_invalid(residuals)"
)


def parse_values(count: int, values: Any) -> Floats:
    """Shape (count,), from that or (count, 1)."""
    values = fill_masked(values)
    if isinstance(values, list | tuple) and any(value is None for value in values):
        values = [np.nan if value is None else np.squeeze(value) for value in values]
    numbers = np.atleast_1d(parse_floats("values", values))
    if numbers.shape not in ((count,), (count, 1)):
        raise ValueError(f"values must have shape ({count},), one per point, not {numbers.shape}")
    return numbers.reshape(count)


def parse_standard_errors(count: int, standard_errors: Any) -> Floats:
    """Shape (count,), from that or from one number for all. None and NaN mean unknown."""
    errors = parse_floats("standard_errors", standard_errors)
    if errors.shape not in ((), (count,), (count, 1)):
        raise ValueError(f"standard_errors must have shape ({count},), one per point, not {errors.shape}")
    errors = np.resize(errors, count)
    for row in np.flatnonzero((errors < 0) | np.isinf(errors)):
        raise ValueError(f"standard_errors[{row}] must be a finite number of at least 0, not {errors[row]}")
    return errors


def parse_reasons(count: int, reasons: Any) -> list[str | None] | None:
    if reasons is None:
        return None
    if isinstance(reasons, str):
        return [reasons] * count
    listed = [
        None if isinstance(reason, float) and np.isnan(reason) else reason for reason in reasons
    ]  # pandas has NaN for None
    if len(listed) != count or not all(isinstance(reason, str | None) for reason in listed):
        raise ValueError(f"reasons must be a list of {count} texts or None, one per point")
    return listed


def parse_residuals(count: int, width: int, values: Any, reasons: list[str | None]) -> tuple[Floats, Floats]:
    """Shape (count, width), and per row how many were masked. Those are 0, and so are left out of the fit.

    A row of another length is NaN, and gets its reason.
    """
    rows = values if isinstance(values, list | tuple) else np.atleast_1d(values)
    if count == 1 and len(rows) != 1:
        rows = [rows]
    if len(rows) != count:
        raise ValueError(f"values must have shape ({count}, {width}), a row of residuals per point")
    table, masked = np.full((count, width), np.nan), np.zeros(count)
    for row, given in enumerate(rows):
        residuals, zeroed = (_convert_to_real(fill_masked(given, blank), width) for blank in (np.nan, 0.0))
        if len(residuals) == width and not np.isnan(residuals).all():
            table[row], masked[row] = zeroed, np.isnan(residuals).sum() - np.isnan(zeroed).sum()
        elif len(residuals) != width and not (len(residuals) == 1 and np.isnan(residuals[0])):
            found = f"{len(residuals)} residual{'s' * (len(residuals) != 1)}"
            parts = ", counting real and imaginary parts," * np.iscomplexobj(given)
            reasons[row] = reasons[row] or f"the answer has {found}{parts} instead of {width}"
    return table, masked


def _convert_to_real(residuals: Any, width: int) -> Floats:
    """Complex residuals as real and then imaginary parts; or as moduli, if there are `width` of them."""
    if not np.iscomplexobj(residuals):
        return parse_floats("values", residuals).ravel()
    numbers = np.ravel(residuals)
    numbers = np.where(np.isnan(numbers), complex(np.nan, np.nan), numbers)
    if len(numbers) != width:
        return np.concatenate([numbers.real, numbers.imag]).astype(float)
    warnings.warn(
        f"only the moduli of the complex residuals fit into residuals={width}. "
        f"With residuals={2 * width} the search gets both parts, and needs far fewer runs",
        RuntimeWarning,
        stacklevel=1,
    )
    return np.asarray(np.abs(numbers), dtype=float)


def compute_sums_of_squares(residuals: Floats, reasons: list[str | None]) -> Floats:
    """One per row. A row with a number that is not finite gets its reason."""
    with np.errstate(over="ignore", invalid="ignore"):
        sums: Floats = np.array([np.square(row).sum() for row in residuals])
    for row in np.flatnonzero(~np.isfinite(sums)):
        bad = np.flatnonzero(~np.isfinite(residuals[row]))
        if not len(bad):
            reasons[row] = reasons[row] or f"{NOT_FINITE}: the residuals' squares overflow"
        elif not np.isnan(residuals[row]).all():
            what = "NaN" if np.isnan(residuals[row, bad[0]]) else "infinite"
            reason = f"{NOT_FINITE}: residual {bad[0] + 1} of {residuals.shape[1]} is {what}"
            reasons[row] = reasons[row] or reason + _MISSING_DATA_HINT * (what == "NaN")
    return sums


def order_by_name(constraints: Any, settings: Settings) -> Any:
    """Put a frame's columns, or a series' entries, in order, if they bear the constraints' names."""
    if hasattr(constraints, "loc") and set(constraints.keys()) == set(settings.constraint_names):
        return constraints[list(settings.constraint_names)]
    return constraints


def parse_constraints(width: int, constraints: Any, failed: Bools) -> Floats:
    """Shape (n, width). It may be left out if every row has `failed`."""
    if constraints is not None:
        return _parse_constraint_rows(len(failed), width, constraints)
    if width and not failed.all():
        raise ValueError(f"constraints are missing: each result of this study carries {width}")
    return np.full((len(failed), width), np.nan)


def parse_floats(name: str, data: Any) -> Floats:
    try:
        data = fill_masked(data)
        if np.asarray(data).dtype.kind in "USc":
            raise TypeError("they hold text or complex numbers")
        return np.array(data, dtype=float)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} must be real numbers, or None for a failure: {error}") from None


def _parse_constraint_rows(count: int, width: int, rows: Any) -> Floats:
    if isinstance(rows, list | tuple) and any(np.ndim(row) for row in rows):
        rows = [[np.nan] * width if row is None else row for row in rows]
    table = parse_floats("constraints", rows)
    if table.ndim < 2 and table.size == count * width and (min(count, width) <= 1):
        table = table.reshape(count, width)
    elif table.shape == (count,) and np.isnan(table).all():
        table = np.full((count, width), np.nan)
    if table.shape != (count, width):
        raise ValueError(f"constraints must have shape ({count}, {width}), not {table.shape}")
    return table
