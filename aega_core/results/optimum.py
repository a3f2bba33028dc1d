"""One row of a study's result.

A field is declared here alone. The printed table, pandas, exports and the page take it from `columns.py`,
and the proto conversion from the field of the same name in `message Optimum`.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from aega_core.arrays import Floats


class ColumnFormat(NamedTuple):
    """How a field of `Optimum` appears in tables. A dict gives a column per key.

    Attributes:
        label: its header in the printed table, or None to leave it out. A dict's keys follow the label.
        prefix: what precedes a dict's keys in the column names of frames and exports.
        is_required: whether exports have the column even if every row holds the default.
        is_lazy: whether it is computed on first access, because that needs a model.
    """

    label: str | None = None
    prefix: str = ""
    is_required: bool = False
    is_lazy: bool = False


def _describe_column(label: str | None = None, **options: Any) -> dict[type, ColumnFormat]:
    return {ColumnFormat: ColumnFormat(label, **options)}


@dataclass(frozen=True, eq=False)
class Optimum:
    """The best point known on one peak.

    Attributes:
        converged: whether the local search has converged.
        feasible: always true in `optima()`; `population()` may hold infeasible elites.
        visits: how many independent starts have led to this peak.
        standard_error: the uncertainty of `value` in a noisy study, or NaN while that is unknown; otherwise
            0.
        outputs: by name, the outputs of its evaluation and the study's derived names.
        constraints: by name; each is met at 0 or below, an equality near 0.
        at_limit: the active constraints.
        on_bound: the variables that sit on a bound.
        flat: the variables that can change, alone or together, without changing the value.
        flat_group: a number that the optima on one level ridge share; 0 if none is flat.
        id: the evaluation that it shows, a row of the history. With noise, the first at its point.
        tied_with_best: in a noisy study, whether its value cannot be told from the best one.
        values: in a trade-off, the objectives by name. `value` is then the first of them.
        family: in a trade-off, a number from 1 that the rows on one connected set of designs share.
        prices: by constraint, how much the value improves for each unit by which that limit is eased. It is 0
            where the limit does not bind, and missing where that is not known.
        bound_prices: the same for the variables that are `on_bound`, per unit of a wider range.
        equivalent_count: how many of the optima found this row stands for, under `interchangeable` and
            `distinct_by`. The others are in `population()`.
    """

    x: Floats
    params: dict[str, Any] = field(metadata=_describe_column(""))
    value: float = field(metadata=_describe_column("value", is_required=True))
    converged: bool = field(metadata=_describe_column(is_required=True))
    feasible: bool = field(default=True, metadata=_describe_column())
    visits: int = field(default=1, metadata=_describe_column(is_required=True))
    standard_error: float = field(default=0.0, metadata=_describe_column("±"))
    outputs: dict[str, float | list[float]] = field(default_factory=dict, metadata=_describe_column(""))
    constraints: dict[str, float] = field(default_factory=dict, metadata=_describe_column(""))
    at_limit: list[str] = field(default_factory=list, metadata=_describe_column())
    on_bound: list[str] = field(default_factory=list, metadata=_describe_column())
    flat: list[str] = field(default_factory=list, metadata=_describe_column(is_lazy=True))
    flat_group: int = field(default=0, metadata=_describe_column(is_lazy=True))
    id: int | None = field(default=None, metadata=_describe_column())
    tied_with_best: bool = field(default=False, metadata=_describe_column())
    values: dict[str, float] = field(default_factory=dict, metadata=_describe_column(""))
    family: int = field(default=0, metadata=_describe_column("family"))
    prices: dict[str, float] = field(
        default_factory=dict, metadata=_describe_column(prefix="price_", is_lazy=True)
    )
    bound_prices: dict[str, float] = field(
        default_factory=dict, metadata=_describe_column(prefix="bound_price_", is_lazy=True)
    )
    equivalent_count: int = field(default=1, metadata=_describe_column("equivalents"))


class MeasuredErrors(NamedTuple):
    """The measured noise of the results, as standard deviations. 0 means that none was detected."""

    value: float
    constraints: dict[str, float]
