"""The functions that a formula can call.

Many points are computed at once, along the last axis: a number has shape () or (points,), and a vector has
shape (length, 1) or (length, points).
"""

import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from aega_core.arrays import Floats
from aega_core.problem.formulas.tokens import FormulaError

# `interp` accepts points beyond its table by this fraction of the range, since printed tables are rounded.
_EXTRAPOLATION_TOLERANCE = 1e-4
# The limits of `pairwise_distances`.
_MAX_PAIRED_POINTS = 1000
_MAX_COORDINATES = 10


class Function(NamedTuple):
    """How to compute a function, and how many arguments it takes.

    Attributes:
        gives: "each" works element by element; "number" makes one number of vectors; "first" has the length
            of its first argument, and "shorter" has one less; "pairs" has an element per pair of elements.
        on_complex: what it makes of complex numbers; None if it cannot take them.
    """

    compute: Callable[..., Any]
    min_arguments: int = 1
    max_arguments: int = 1
    result_shape: Literal["each", "number", "first", "shorter", "pairs"] = "each"
    on_complex: Literal["complex", "real"] | None = None


def check_lengths(*values: Floats) -> None:
    """Refuse vectors that cannot be paired element by element."""
    lengths = {len(value) for value in values if value.ndim == 2}
    if len(lengths) > 1:
        raise FormulaError(f"pairs vectors of different lengths: {' and '.join(map(str, sorted(lengths)))}")


def require_vector(value: Floats) -> Floats:
    """`value`, which must be a vector."""
    if value.ndim < 2:
        raise FormulaError("needs a vector, and got one number")
    return value


def _make_reduction(reduce: Callable[..., Any]) -> Function:
    return Function(lambda value: reduce(np.atleast_2d(value), axis=0), result_shape="number")


def _make_extremum(of_two: np.ufunc) -> Function:
    def compute(*values: Floats) -> Any:
        if len(values) == 1:
            return of_two.reduce(np.atleast_2d(values[0]))
        return functools.reduce(of_two, values)

    return Function(compute, max_arguments=10_000)


def _make_index_search(find: Callable[..., Any]) -> Function:
    return Function(
        lambda v: np.where(np.isnan(require_vector(v)).any(axis=0), np.nan, find(v, 0)), result_shape="number"
    )


def _compute_log(value: Floats, base: Floats | None = None) -> Any:
    return np.log(value) if base is None else np.log(value) / np.log(base)


def _round_to_digits(value: Floats, digits: Floats | None = None) -> Any:
    return np.rint(value) if digits is None else np.rint(value * 10.0**digits) / 10.0**digits


def _compute_dot(first: Floats, second: Floats) -> Any:
    check_lengths(first, second)
    return (require_vector(first) * require_vector(second)).sum(axis=0)


def _integrate_trapezoid(y: Floats, x: Floats) -> Any:
    check_lengths(require_vector(y), require_vector(x))
    return ((y[1:] + y[:-1]) / 2 * np.diff(x, axis=0)).sum(axis=0)


def _compute_differences(value: Floats) -> Any:
    if len(require_vector(value)) < 2:
        raise FormulaError("needs a vector of two or more numbers")
    return np.diff(value, axis=0)


def _compute_pairwise_distances(*coordinates: Floats) -> Any:
    """The Euclidean distances of the pairs (0, 1), (0, 2), …, (1, 2), …, in the order of SciPy's `pdist`."""
    check_lengths(*map(require_vector, coordinates))
    if not 2 <= (point_count := len(coordinates[0])) <= _MAX_PAIRED_POINTS:
        raise FormulaError(f"needs vectors of 2 to {_MAX_PAIRED_POINTS} numbers, not {point_count}")
    first, second = np.triu_indices(point_count, 1)
    return np.sqrt(sum((values[first] - values[second]) ** 2 for values in coordinates))


def _interpolate_tables(at: Floats, xs: Floats, ys: Floats) -> Any:
    check_lengths(require_vector(xs), require_vector(ys))
    if np.iscomplexobj(at) or np.iscomplexobj(xs):
        raise FormulaError("reads a table at complex places")
    positions = np.atleast_2d(at)
    points = max(table.shape[1] for table in (positions, xs, ys))
    columns = (np.broadcast_to(table, (len(table), points)).T for table in (positions, xs, ys))
    read = np.array([_interpolate_table(*one) for one in zip(*columns, strict=True)]).T
    return read if at.ndim == 2 else read[0]


def _interpolate_table(at: Floats, xs: Floats, ys: Floats) -> Any:
    if xs[0] > xs[-1]:
        xs, ys = xs[::-1], ys[::-1]
    if not (np.diff(xs) >= 0).all():
        return np.full(len(at), np.nan)
    tolerance = _EXTRAPOLATION_TOLERANCE * (xs[-1] - xs[0])
    return np.where((at >= xs[0] - tolerance) & (at <= xs[-1] + tolerance), np.interp(at, xs, ys), np.nan)


_AS_IN_NUMPY = (
    *("abs", "sign", "floor", "ceil", "sqrt", "cbrt", "exp", "expm1", "log2", "log10", "log1p"),
    *("sin", "cos", "tan", "sinh", "cosh", "tanh", "degrees", "radians"),
)
_INVERSES = ("sin", "cos", "tan", "sinh", "cosh", "tanh")

FUNCTIONS: dict[str, Function] = {
    **{name: Function(getattr(np, name)) for name in _AS_IN_NUMPY},
    **{prefix + name: Function(getattr(np, f"arc{name}")) for name in _INVERSES for prefix in ("a", "arc")},
    **dict.fromkeys(("atan2", "arctan2"), Function(np.arctan2, 2, 2)),
    "ln": Function(np.log),
    "log": Function(_compute_log, max_arguments=2),
    "round": Function(_round_to_digits, max_arguments=2),
    "pow": Function(np.power, 2, 2),
    "hypot": Function(lambda *sides: functools.reduce(np.hypot, sides), 2, 10_000),
    "clip": Function(np.clip, 3, 3),
    "min": _make_extremum(np.minimum),
    "max": _make_extremum(np.maximum),
    "sum": _make_reduction(np.sum),
    "prod": _make_reduction(np.prod),
    "mean": _make_reduction(np.mean),
    "std": _make_reduction(np.std),
    "norm": _make_reduction(np.linalg.norm),
    "rms": _make_reduction(lambda value, axis: np.sqrt(np.mean(np.abs(value) ** 2, axis))),
    "argmin": _make_index_search(np.argmin),
    "argmax": _make_index_search(np.argmax),
    "len": Function(lambda value: float(len(require_vector(value))), result_shape="number"),
    "dot": Function(_compute_dot, 2, 2, "number"),
    "trapezoid": Function(_integrate_trapezoid, 2, 2, "number"),
    "cumsum": Function(lambda value: np.cumsum(require_vector(value), axis=0), result_shape="first"),
    "diff": Function(_compute_differences, result_shape="shorter"),
    "pairwise_distances": Function(_compute_pairwise_distances, 1, _MAX_COORDINATES, "pairs"),
    "interp": Function(_interpolate_tables, 3, 3, "first"),
    **{name: Function(getattr(np, name)) for name in ("real", "imag", "angle", "conj")},
}
for _name in ("abs", "real", "imag", "angle", "norm", "rms", "std", "len"):
    FUNCTIONS[_name] = FUNCTIONS[_name]._replace(on_complex="real")
for _name in (
    *("conj", "pow", "sqrt", "exp", "ln", "log", "log10", "sin", "cos", "tan", "sinh", "cosh", "tanh"),
    *("sum", "prod", "mean", "dot", "trapezoid", "cumsum", "diff", "interp"),
):
    FUNCTIONS[_name] = FUNCTIONS[_name]._replace(on_complex="complex")
