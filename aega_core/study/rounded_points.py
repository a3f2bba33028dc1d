"""Points that were written with few digits, and violate a known constraint only by their rounding."""

from decimal import Decimal

import numpy as np

from aega_core.arrays import Bools, Floats
from aega_core.problem.formulas.known import KnownFormulas
from aega_core.study.settings import Settings

# The largest relative change of a number. A run cannot have been meant to miss an equality, so two digits
# will do for that. An inequality may really have been violated, so it takes about three.
_MAX_CHANGE_FOR_EQUALITY, _MAX_CHANGE_FOR_INEQUALITY = 0.05, 0.003
# In units of the last digit. Just under a half, so that the result rounds to the given number.
_MAX_ROUNDING_ERROR = 0.499
# Rows with only longer numbers are passed over at once, which keeps a large table quick.
_MAX_ROUNDED_DIGITS = 8
# How far inside an inequality a point is put, as a fraction of what rounding can change in it.
_INEQUALITY_MARGIN = 1e-6


def get_last_digit_unit(number: float) -> float:
    """The unit of a finite number's last nonzero decimal, or 1 for a whole number.

    >>> get_last_digit_unit(33.3), get_last_digit_unit(1200.0)
    (0.1, 1.0)
    """
    exponent = Decimal(f"{number:.15g}").normalize().as_tuple().exponent
    return float(f"1e{min(int(exponent), 0)}")


def snap_to_constraints(settings: Settings, x: Floats) -> Floats:
    """Move each row of `x` (n, variables) that meets the known constraints to its digits onto them.

    Under `a + b + c == 100`, the row (33.3, 33.3, 33.3) becomes three times 33.333…. Only continuous
    variables move, and each still rounds to the given number. Other rows are unchanged.
    """
    known = settings.formulas.known if settings.formulas else None
    if known is None or not len(rows := np.flatnonzero(~known.is_feasible(x))):
        return x
    space, snapped = settings.space, x.copy()
    tolerances = settings.tolerances[known.columns[known.columns < settings.constraints]]
    is_continuous = np.isin(np.arange(x.shape[1]), space.free[space.levels == 0])
    is_short = _has_few_digits(x[rows][:, is_continuous]).any(axis=1)
    for row in rows[np.isfinite(x[rows]).all(axis=1) & is_short]:
        is_movable = (
            is_continuous & space.get_active_mask(x[row, None])[0] & ~space.get_outside_mask(x[row, None])[0]
        )
        point = _find_unrounded_point(known, tolerances, x[row], is_movable, (space.low, space.high))
        if point is not None and known.is_feasible(point[None])[0]:
            snapped[row] = point
    return snapped


def _has_few_digits(numbers: Floats) -> Bools:
    with np.errstate(all="ignore"):
        scaled = numbers * 10.0 ** (_MAX_ROUNDED_DIGITS - np.ceil(np.log10(np.abs(numbers))))
        return np.asarray(np.abs(scaled - np.rint(scaled)) < 1e-6)


def _find_unrounded_point(
    known: KnownFormulas, tolerances: Floats, point: Floats, is_movable: Bools, bounds: tuple[Floats, Floats]
) -> Floats | None:
    """The nearest point that rounds to `point` and meets the constraints, or None if there can be none."""

    def evaluate(points: Floats) -> Floats:
        return known.evaluate_edges(points)[:, : len(tolerances)] + tolerances

    is_equality, values = tolerances > 0, evaluate(point[None])[0]
    violations = np.where(is_equality, np.abs(values), values) - tolerances
    if not np.isfinite(violations).all():
        return None
    is_violated = violations > 0
    max_change = _MAX_CHANGE_FOR_EQUALITY if is_equality[is_violated].any() else _MAX_CHANGE_FOR_INEQUALITY
    units = np.array([get_last_digit_unit(number) for number in point.tolist()])
    radii = np.minimum(_MAX_ROUNDING_ERROR * units, max_change * np.abs(point)) * is_movable
    jacobian = np.nan_to_num(evaluate(point + np.diag(radii)) - values, posinf=0)
    is_involved = jacobian[:, is_violated].any(axis=1)
    # A spreadsheet drops trailing zeros: beside 19.5, the number 50 stands for 50.0.
    if (has_decimals := is_involved & (units < 1)).any():
        radii = np.minimum(radii, _MAX_ROUNDING_ERROR * units[has_decimals].max())
    radii *= is_involved
    # The most that rounding can change each constraint. The factor 2 allows for curvature.
    reach = np.abs(np.nan_to_num(evaluate(point + np.diag(radii)) - values, posinf=0)).sum(axis=0)
    if (violations > 2 * reach).any():
        return None

    from scipy.optimize import Bounds, minimize  # slow to import, and rarely needed

    columns = np.flatnonzero(radii)

    def apply_step(step: Floats) -> Floats:
        moved = point.copy()
        moved[columns] += step * radii[columns]
        return np.clip(moved, np.minimum(bounds[0], point), np.maximum(bounds[1], point))

    def make_constraint(kind: str, mask: Bools, margin: float) -> dict[str, object]:
        return {
            "type": kind,
            "fun": lambda step: -evaluate(apply_step(step)[None])[0, mask] / reach[mask] - margin,
        }

    groups = [
        ("eq", is_equality & (reach > 0), 0.0),
        ("ineq", ~is_equality & (reach > 0), _INEQUALITY_MARGIN),
    ]
    solution = minimize(
        lambda step: (step @ step, 2 * step),
        np.zeros(len(columns)),
        jac=True,
        method="SLSQP",
        bounds=Bounds(-1, 1),
        constraints=[make_constraint(*group) for group in groups if group[1].any()],
        tol=1e-10,
    )
    return apply_step(np.clip(solution.x, -1, 1))
