"""What distinguishes each family of a trade-off from the others."""

import math
from typing import Any, NamedTuple

import numpy as np

from aega_core.arrays import Floats
from aega_core.problem.variables import Variable, get_indexed_options
from aega_core.results.optima import format_cell
from aega_server.web.report_data import ReportData

_MAX_FEATURE_COUNT = 3
_MAX_LISTED_OPTIONS = 4
# A variable distinguishes a family if its mean overlap with the other families is at most this.
_MAX_OVERLAP = 0.5


class _Extent(NamedTuple):
    """The values of one variable within one family.

    Attributes:
        values: the distinct values, with NaN for inactive.
        low, high: the shortest interval that holds the active ones; `low > high` across a periodic seam.
    """

    values: Floats
    low: float
    high: float

    @classmethod
    def from_values(cls, variable: Variable, values: Floats) -> _Extent:
        values = np.unique(values)
        if not len(active := values[~np.isnan(values)]):
            return cls(values, math.nan, math.nan)
        start = 0
        if period := _get_period(variable):  # start after the largest gap
            start = int(np.diff(active, prepend=active[-1] - period).argmax())
        return cls(values, float(active[start]), float(active[start - 1]))

    def compute_overlap(self, variable: Variable, other: _Extent) -> float:
        """In [0, 1]: 0 if the extents are disjoint, and 1 if one contains the other."""
        return max(
            self._compute_coverage(variable, other.values), other._compute_coverage(variable, self.values)
        )

    def _compute_coverage(self, variable: Variable, values: Floats) -> float:
        if get_indexed_options(variable):
            is_inside = np.isin(values, self.values)
        elif self.low > self.high:
            is_inside = (values >= self.low) | (values <= self.high)
        else:
            is_inside = (values >= self.low) & (values <= self.high)
        return float(np.where(np.isnan(values), np.isnan(self.values).any(), is_inside).mean())

    def format_values(self, variable: Variable) -> str:
        """Such as "3.83 to 3.87", "steel" or "off"."""
        active = self.values[~np.isnan(self.values)]
        if options := get_indexed_options(variable):
            texts = [format_cell(options[int(index)]) for index in active[:_MAX_LISTED_OPTIONS]]
            texts += ["…"] * (len(active) > _MAX_LISTED_OPTIONS)
        elif len(active):
            digits = _count_digits(variable, max(abs(self.low), abs(self.high)))
            ends = (f"{float(f'{end:.{digits}g}'):.15g}" for end in (self.low, self.high))
            texts = [" to ".join(dict.fromkeys(ends))]
        else:
            texts = []
        return " or ".join(texts + ["off"] * (len(active) < len(self.values)))


def describe_families(report: ReportData) -> list[dict[str, Any]]:
    """Per family, its number, its color, and the variables in which it overlaps the others least."""
    if not report.settings.objectives:
        return []
    space, x = report.settings.space, report.mask_inactive(report.optimum_x)
    families = np.array([optimum.family for optimum in report.optima])
    extents = {
        family: {
            name: _Extent.from_values(variable, x[families == family, column])
            for column, (name, variable) in enumerate(space.variables.items())
        }
        for family in np.unique(families).tolist()
    }
    descriptions = []
    for family, own in extents.items():
        others = [other for other in extents.values() if other is not own]
        overlaps = {
            name: float(np.mean([own[name].compute_overlap(variable, other[name]) for other in others]))
            for name, variable in (space.variables.items() if others else ())
        }
        ranked = sorted(overlaps, key=overlaps.__getitem__)[:_MAX_FEATURE_COUNT]
        names = [name for name in ranked if overlaps[name] <= _MAX_OVERLAP] or ranked[:1]
        descriptions.append(
            {
                "number": family,
                "color": report.get_color(int((families == family).argmax())),
                "features": [
                    f"{format_cell(name)} {own[name].format_values(space.variables[name])}" for name in names
                ],
            }
        )
    return descriptions


def _get_period(variable: Any) -> float:
    return float(variable.high - variable.low) if getattr(variable, "periodic", False) else 0.0


def _count_digits(variable: Any, magnitude: float) -> int:
    """Three significant digits, and more where the variable's range is narrow and far from zero."""
    span = getattr(variable, "high", magnitude) - getattr(variable, "low", 0)
    return 3 + (max(0, math.ceil(math.log10(magnitude / span))) if magnitude > 0 < span else 0)
