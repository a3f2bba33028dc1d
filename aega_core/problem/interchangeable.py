"""Reads and validates the setting `interchangeable`."""

import dataclasses
from collections import Counter
from collections.abc import Mapping
from typing import Any

from aega_core.problem.spelling import format_suggestion
from aega_core.problem.variables import Variable
from aega_core.problem.vectors import Vectors, is_sequence

# The members of a set, each with the names of its variables.
Members = tuple[tuple[str, ...], ...]
# A set as declared: its members, or the names of vectors whose elements at one index form a member.
DeclaredSet = Members | tuple[str, ...]

_EXPECTED = 'sets of variable names, such as [["a", "b", "c"]] or [[["x1", "y1"], ["x2", "y2"]]]'


def parse_sets(given: Any, vectors: Vectors) -> tuple[DeclaredSet, ...]:
    """Normalize the setting. A flat list of names is one set, and a vector's name alone is a set too."""
    if given is None:
        return ()

    def to_tuple(entry: Any) -> tuple[Any, ...]:
        if not (isinstance(entry, str) or is_sequence(entry)):
            raise ValueError(f"interchangeable must be {_EXPECTED}, not {given!r}")
        return (entry,) if isinstance(entry, str) else tuple(entry)

    entries = to_tuple(given)
    if entries and all(isinstance(entry, str) for entry in entries):
        entries = (entries,)
    sets: list[DeclaredSet] = []
    for entry in map(to_tuple, entries):
        members = tuple(map(to_tuple, entry))
        if not all(members) or not all(isinstance(name, str) for member in members for name in member):
            raise ValueError(f"interchangeable must be {_EXPECTED}, not {given!r}")
        is_short_form = all(isinstance(member, str) and member in vectors for member in entry)
        sets.append(entry if is_short_form else members)
    return tuple(sets)


def resolve_members(
    sets: tuple[DeclaredSet, ...], variables: Mapping[str, Variable], vectors: Vectors
) -> list[Members]:
    """Return each set's members as column names.

    Raises:
        ValueError: a name is unknown or repeated, or the members of a set differ in bounds, kind or `when`.
    """
    resolved = [_expand_set(declared, vectors) for declared in sets]
    counts = Counter(name for members in resolved for member in members for name in member)
    for name, count in counts.items():
        if name not in variables:
            hint = format_suggestion(name, [*variables, *vectors])
            raise ValueError(f"interchangeable names {name}, which is no variable{hint}")
        if count > 1:
            raise ValueError(f"interchangeable names {name} {count} times: a variable can be in one member")
    for declared, members in zip(sets, resolved, strict=True):
        if len(members) < 2:
            raise ValueError(f"interchangeable: a set needs at least 2 members, not {list(declared)}")
        for member in members[1:]:
            _check_swappable(members[0], member, variables)
    return resolved


def _expand_set(declared: DeclaredSet, vectors: Vectors) -> Members:
    if vector_names := [entry for entry in declared if isinstance(entry, str)]:
        sizes = {name: len(vectors[name]) for name in vector_names}
        if len(set(sizes.values())) > 1:
            raise ValueError(f"interchangeable: the vectors of one set must have one size, not {sizes}")
        return tuple(zip(*(vectors[name] for name in vector_names), strict=True))
    return tuple(
        tuple(element for name in member for element in vectors.get(name, (name,))) for member in declared
    )


def _check_swappable(
    first: tuple[str, ...], other: tuple[str, ...], variables: Mapping[str, Variable]
) -> None:
    """Raise a ValueError unless swapping the two members maps the space onto itself."""
    if len(first) != len(other):
        raise ValueError(f"interchangeable: the members {list(first)} and {list(other)} differ in length")
    swap = dict(zip(first + other, other + first, strict=True))
    for name, variable in variables.items():
        if swap.keys() & (when := variable.when or {}):
            when = {swap.get(parent, parent): options for parent, options in when.items()}
            variable = dataclasses.replace(variable, when=when)
        counterpart = swap.get(name, name)
        if variable == variables[counterpart]:
            continue
        if counterpart == name:
            raise ValueError(
                f"interchangeable: the `when` of {name} tells {list(first)} and {list(other)} apart"
            )
        raise ValueError(
            f"interchangeable: {name} and {counterpart} must have the same kind, bounds and settings, "
            f"not {variables[name]} and {variables[counterpart]}"
        )
