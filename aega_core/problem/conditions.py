"""`when`: which variables are active, given the values of the variables that they depend on."""

import graphlib
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from aega_core.arrays import Bools
from aega_core.problem.spelling import format_suggestion
from aega_core.problem.variables import (
    Integer,
    Option,
    Ordered,
    Real,
    Variable,
    find_option_index,
    get_indexed_options,
)

# Counting points is hard in general. With more cases than this, the space is treated as infinite.
_MAX_CASES = 10_000
_MAX_PARENT_VALUES = 1000


class ActivityCondition(NamedTuple):
    """`variable` is active only if `choice` is active and has a value whose index is `allowed`."""

    variable: int
    choice: int
    allowed: Bools


def parse_conditions(variables: Mapping[str, Variable]) -> list[ActivityCondition]:
    """All conditions, by column. Those on a choice come before those that depend on it.

    Raises:
        ValueError: a `when` names no choice or none of its options, forms a cycle, or can never hold.
    """
    columns = {name: column for column, name in enumerate(variables)}
    parents = {name: variable.when for name, variable in variables.items() if variable.when}
    try:
        order = [name for name in graphlib.TopologicalSorter(parents).static_order() if name in parents]
    except graphlib.CycleError as error:
        raise ValueError(f"when forms a cycle: {' → '.join(error.args[1])}") from None
    conditions = []
    needs: dict[str, dict[str, Bools]] = {}
    for name in order:
        needs[name] = {}
        for choice in parents[name]:
            allowed = _find_allowed_values(name, choice, variables)
            conditions.append(ActivityCondition(columns[name], columns[choice], allowed))
            for ancestor, options in [(choice, allowed), *needs.get(choice, {}).items()]:
                needs[name][ancestor] = options & needs[name].get(ancestor, True)
                if not needs[name][ancestor].any():
                    raise ValueError(f"variable {name}: when can never hold, as no option of {ancestor} fits")
    return conditions


def _find_allowed_values(name: str, parent_name: str, variables: Mapping[str, Variable]) -> Bools:
    """Per value of the parent variable, whether `name` is active."""
    parents = [other for other, variable in variables.items() if not isinstance(variable, Real)]
    if parent_name not in parents:
        what = "a real, not a choice, an integer or ordered" if parent_name in variables else "no variable"
        hint = format_suggestion(parent_name, parents)
        raise ValueError(f"variable {name}: when names {parent_name}, which is {what}{hint}")
    parent = variables[parent_name]
    if isinstance(parent, Integer):
        values = range(parent.low, parent.high + 1, parent.step)
        if len(values) > _MAX_PARENT_VALUES:
            raise ValueError(
                f"variable {name}: when names {parent_name}, which has {len(values)} values. "
                f"The limit is {_MAX_PARENT_VALUES}"
            )
        options: tuple[Option, ...] = tuple(values)
    else:
        options = parent.levels if isinstance(parent, Ordered) else get_indexed_options(parent) or ()
    allowed = np.zeros(len(options), dtype=bool)
    for option in (variables[name].when or {})[parent_name]:
        if (index := find_option_index(options, option)) is None:
            found = f"is {parent}" if isinstance(parent, Integer) else f"has {list(options)}"
            raise ValueError(f"variable {name}: when names the option {option!r}, but {parent_name} {found}")
        allowed[index] = True
    return allowed


def count_points(levels: Sequence[int], conditions: Sequence[ActivityCondition]) -> int | None:
    """The number of distinct points, where an inactive variable counts once."""
    dependents: dict[int, list[ActivityCondition]] = {}
    for condition in conditions:
        dependents.setdefault(condition.choice, []).append(condition)
    waiting = Counter(condition.variable for condition in conditions)
    ready = [axis for axis in range(len(levels)) if not waiting[axis]]
    # Each case is the set of variables ahead that are ruled out. Going depth first keeps the cases few.
    cases: Counter[frozenset[int]] = Counter({frozenset(): 1})
    while ready:
        axis, earlier, cases = ready.pop(), cases, Counter()
        own = dependents.get(axis, [])
        outcomes = Counter({frozenset[int](): levels[axis]})
        if own:
            outcomes = Counter(
                frozenset(c.variable for c in own if not c.allowed[option]) for option in range(levels[axis])
            )
        for ruled_out, points in earlier.items():
            if axis in ruled_out:
                cases[ruled_out - {axis} | {c.variable for c in own}] += points
                continue
            for outcome, options in outcomes.items():
                cases[ruled_out | outcome] += points * options
        if len(cases) > _MAX_CASES:
            return None
        for condition in own:
            waiting[condition.variable] -= 1
            if not waiting[condition.variable]:
                ready.append(condition.variable)
    return sum(cases.values())
