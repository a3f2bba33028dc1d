"""Adapters for custom crossover, mutation and distance functions, which work in the user's units."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aega_core.arrays import Floats
from aega_core.problem.space import Space

Crossover = Callable[[Floats, Floats, np.random.Generator], tuple[ArrayLike, ArrayLike]]
Mutation = Callable[[Floats, np.random.Generator], ArrayLike]
Distance = Callable[[Floats, Floats], ArrayLike]


def apply_crossover(crossover: Crossover, space: Space, parents: Floats, rng: np.random.Generator) -> Floats:
    """Apply a custom crossover. Parents and offspring have shape (n, 2, dimensions), in the unit cube."""
    first, second = space.from_unit(parents[:, 0]), space.from_unit(parents[:, 1])
    children = _validate_output("crossover", crossover(first, second, rng), (2, *first.shape))
    return np.stack([_map_to_cube(space, x) for x in children], axis=1)


def apply_mutation(mutation: Mutation, space: Space, parents: Floats, rng: np.random.Generator) -> Floats:
    """Apply a custom mutation. Parents and offspring have shape (n, dimensions), in the unit cube."""
    x = space.from_unit(parents)
    return _map_to_cube(space, _validate_output("mutation", mutation(x, rng), x.shape))


def apply_distance(distance: Distance, space: Space, first: Floats, second: Floats) -> Floats:
    """Apply a custom distance to corresponding rows of two (n, dimensions) arrays in the unit cube."""
    return _validate_output(
        "distance", distance(space.from_unit(first), space.from_unit(second)), (len(first),)
    )


def _map_to_cube(space: Space, x: Floats) -> Floats:
    """Wrap or clip points in the user's units to the bounds, and map them to the unit cube."""
    periodic = [getattr(variable, "periodic", False) for variable in space.variables.values()]
    return space.to_unit(np.where(periodic, space.normalize_points(x), np.clip(x, space.low, space.high)))


def _validate_output(name: str, output: Any, shape: tuple[int, ...]) -> Floats:
    """Convert what the custom function `name` returned to an array of `shape`, or raise ValueError."""
    requirement = f"Classic's {name} takes one point per row, and must return numbers of shape {shape}"
    try:
        array = np.asarray(output, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{requirement}: {error}") from None
    if array.shape != shape:
        raise ValueError(f"{requirement}, not {array.shape}")
    if np.isnan(array).any():
        raise ValueError(f"Classic's {name} returned NaN")
    return array
