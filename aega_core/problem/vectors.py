"""Vectors of variables. Each element is a column of its own, named `t[0]`, `t[1]` and so on."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from aega_core.problem.variables import Variable

# A vector's name → the names of its elements.
Vectors = Mapping[str, tuple[str, ...]]


def format_element_name(vector_name: str, index: int) -> str:
    return f"{vector_name}[{index}]"


def is_sequence(value: object) -> bool:
    """Whether `value` holds several entries, as opposed to a number or an option."""
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping) and np.iterable(value)


def flatten_params(params: Mapping[str, Any]) -> dict[str, Any]:
    """Return `params` with one entry per column.

    >>> flatten_params({"t": [1, 2], "metal": "steel"})
    {'t[0]': 1, 't[1]': 2, 'metal': 'steel'}
    """
    flat: dict[str, Any] = {}
    for name, value in params.items():
        if isinstance(value, list):
            flat |= {format_element_name(name, index): element for index, element in enumerate(value)}
        else:
            flat[name] = value
    return flat


def expand_vectors(
    entries: Mapping[str, Any], vectors: Vectors, label: str, *, broadcast: bool
) -> dict[str, Any]:
    """Replace the entry of each vector by one per element.

    With `broadcast`, a single value applies to every element that has no entry of its own.

    Raises:
        ValueError: starting with `label`, if a length is wrong or an element is given twice.
    """
    flat = {}
    for name, value in entries.items():
        if (elements := vectors.get(name)) is None:
            flat[name] = value
        elif broadcast and not is_sequence(value):
            flat |= {element: value for element in elements if element not in entries}
        elif not is_sequence(value) or len(value := list(value)) != len(elements):
            raise ValueError(f"{label}: {name} must be a list of {len(elements)} values, not {value!r}")
        elif repeated := [element for element in elements if element in entries]:
            raise ValueError(f"{label}: {repeated[0]} is given twice, alone and in {name}")
        else:
            flat |= dict(zip(elements, value, strict=True))
    return flat


def expand_variables(declared: Mapping[str, Variable]) -> tuple[dict[str, Variable], Vectors]:
    """Return one variable per column, and the vectors among them.

    A `when` that names a vector of the same size applies element by element.
    """
    vectors = {
        name: tuple(format_element_name(name, index) for index in range(variable.size))
        for name, variable in declared.items()
        if variable.size is not None
    }
    columns = {}
    for name, variable in declared.items():
        for parent in variable.when or ():
            if parent in vectors and len(vectors[parent]) != variable.size:
                raise ValueError(
                    f"variable {name}: when names the vector {parent} of size {len(vectors[parent])}: "
                    f"give {name} that size, or name one element, such as {vectors[parent][0]}"
                )
        if name not in vectors:
            columns[name] = variable
        for index, element in enumerate(vectors.get(name, ())):
            if element in declared:
                raise ValueError(f"variable {element} is also an element of the vector {name}: rename one")
            when = {
                vectors[parent][index] if parent in vectors else parent: options
                for parent, options in (variable.when or {}).items()
            }
            columns[element] = dataclasses.replace(variable, size=None, when=when or None)
    return columns, vectors
