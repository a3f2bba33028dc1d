"""Inferring variables from trials, since an Optuna objective declares its parameters only as it runs."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.trial import FrozenTrial

from aega_core.problem.variables import Choice, Integer, Real, Variable

# A range that changes more often than this depends on other parameters. Fewer changes are the user's edits.
_MAX_RANGE_EDITS = 3
# An integer with more values than this is not considered as the condition of another parameter.
_MAX_CONDITION_VALUES = 64

type NumericDistribution = FloatDistribution | IntDistribution
# Parameter name → its entry in a point: its value, a category's index, or a fraction of a dynamic range.
type Coordinates = dict[str, float]


@dataclass(frozen=True)
class SearchSpace:
    """The variables for a study's parameters.

    Attributes:
        distributions: the latest distribution of each parameter whose range is fixed. The variable of any
            other parameter is its position within the trial's own range, from 0 to 1.
    """

    variables: dict[str, Variable]
    distributions: dict[str, BaseDistribution]

    @classmethod
    def from_trials(cls, trials: Sequence[FrozenTrial]) -> Self:
        """Infer the space from trials that have suggested all their parameters, oldest first."""
        variables, distributions = {}, {}
        for name in dict.fromkeys(name for trial in trials for name in trial.distributions):
            history = [trial.distributions[name] for trial in trials if name in trial.distributions]
            if sum(old != new for old, new in itertools.pairwise(history)) > _MAX_RANGE_EDITS:
                variable: Variable = Real(0, 1)
            elif history[-1].single():
                continue
            else:
                variable, distributions[name] = _convert_distribution(history[-1]), history[-1]
            variables[name] = variable
            if len(history) < len(trials):
                parents = {parent: distributions[parent] for parent in distributions if parent != name}
                variables[name] = dataclasses.replace(
                    variable, when=_infer_condition(name, trials, parents, variables)
                )
        return cls(variables, distributions)

    def encode_trial(self, trial: FrozenTrial) -> Coordinates:
        """The coordinates of the parameters that `trial` has suggested."""
        coordinates = {}
        for name in self.variables.keys() & trial.params.keys():
            distribution = trial.distributions[name]
            number = distribution.to_internal_repr(trial.params[name])
            coordinates[name] = number if name in self.distributions else _to_fraction(distribution, number)
        return coordinates

    def decode_value(self, name: str, coordinate: float, distribution: BaseDistribution) -> Any:
        """The value of parameter `name` at `coordinate`, in a trial where it has `distribution`."""
        if name not in self.distributions:
            return from_fraction(distribution, coordinate)
        if isinstance(distribution, FloatDistribution):
            return float(coordinate)
        return distribution.to_external_repr(coordinate)

    def matches_trial(self, coordinates: Coordinates, trial: FrozenTrial) -> bool:
        """Whether every parameter that `trial` has suggested has its value from `coordinates`."""
        return all(
            distribution.to_internal_repr(self.decode_value(name, coordinates[name], distribution))
            == distribution.to_internal_repr(trial.params[name])
            for name, distribution in trial.distributions.items()
            if name in coordinates
        )


def from_fraction(distribution: BaseDistribution, fraction: float) -> Any:
    """The quantile `fraction`, from 0 to 1, of a uniform sample of `distribution`."""
    if isinstance(distribution, CategoricalDistribution):
        count = len(distribution.choices)
        return distribution.choices[min(int(fraction * count), count - 1)]
    assert isinstance(distribution, FloatDistribution | IntDistribution)
    low, high = _get_scaled_bounds(distribution)
    number = low + fraction * (high - low)
    number = math.exp(number) if distribution.log else number
    if step := distribution.step:
        number = distribution.low + round((number - distribution.low) / step) * step
    return distribution.to_external_repr(min(max(float(number), distribution.low), distribution.high))


def _to_fraction(distribution: BaseDistribution, number: float) -> float:
    assert isinstance(distribution, FloatDistribution | IntDistribution)  # Optuna forbids dynamic choices
    low, high = _get_scaled_bounds(distribution)
    return ((math.log(number) if distribution.log else number) - low) / (high - low) if high > low else 0.0


def _get_scaled_bounds(distribution: NumericDistribution) -> tuple[float, float]:
    margin = (distribution.step or 0) / 2
    low, high = distribution.low - margin, distribution.high + margin
    return (math.log(low), math.log(high)) if distribution.log else (low, high)


def _convert_distribution(distribution: BaseDistribution) -> Variable:
    if isinstance(distribution, FloatDistribution):
        return Real(distribution.low, distribution.high, distribution.log, step=distribution.step)
    if isinstance(distribution, IntDistribution):
        return Integer(distribution.low, distribution.high, step=distribution.step, log=distribution.log)
    assert isinstance(distribution, CategoricalDistribution)
    try:
        return Choice(distribution.choices)
    except ValueError:  # Optuna also allows NaN, duplicates and arbitrary objects
        return Choice(range(len(distribution.choices)))


def _infer_condition(
    name: str,
    trials: Sequence[FrozenTrial],
    parents: Mapping[str, BaseDistribution],
    variables: Mapping[str, Variable],
) -> dict[str, list[Any]] | None:
    """A `when` for the first parent whose value decides, in every trial, whether `name` is suggested."""
    for parent, distribution in parents.items():
        options: dict[float, Any]
        match variables[parent]:
            case Choice(choices=choices):
                options = dict(enumerate(choices))
            case Integer(low=low, high=high, step=step) if (high - low) / step < _MAX_CONDITION_VALUES:
                options = {number: number for number in range(low, high + 1, step)}
            case _:
                continue
        present, absent = set[float | None](), set[float | None]()
        for trial in trials:
            number = distribution.to_internal_repr(trial.params[parent]) if parent in trial.params else None
            (present if name in trial.params else absent).add(number)
        # A value that no trial has had yet may need the parameter.
        allowed = [option for number, option in options.items() if number not in absent]
        if allowed and None not in present and present.isdisjoint(absent):
            return {parent: allowed}
    return None
