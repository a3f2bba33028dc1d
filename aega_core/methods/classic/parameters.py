"""The paper's parameters, and their validation."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

from aega_core.methods.classic.custom_operators import Crossover, Distance, Mutation

# The placeholder for a custom function in saved settings.
UNSAVED = "custom"
_FUNCTION_FIELDS = ("crossover", "mutation", "distance")
INFERRED, PRINTED, STEPWISE = "inferred", "printed", "stepwise"

_INTEGER_FIELDS = ("population_size", "grace_generations")
_VALID_RANGES: dict[str, tuple[str, Callable[[Any], bool]]] = {
    "population_size": ("a whole number from 1 to 10000", lambda n: 1 <= n <= 10_000 and n % 1 == 0),
    "crossover_probability": ("a number from 0 to 1", lambda p: 0 <= p <= 1),
    "mutation_probability": ("a number from 0 to 1", lambda p: 0 <= p <= 1),
    "mutation_range": ("a number above 0 and at most 1", lambda fraction: 0 < fraction <= 1),
    "distance_threshold": ("a number above 0, or None", lambda distance: 0 < distance < 1e300),
    "probe_step": ("a number above 0 and below 0.5", lambda fraction: 0 < fraction < 0.5),
    "grace_generations": ("a whole number from 0 to 1e9", lambda n: 0 <= n <= 1e9 and n % 1 == 0),
    "fitness_threshold": ("a number from 0 to 1", lambda fraction: 0 <= fraction <= 1),
    "growth_limit": ("a number from 1 to 1e9", lambda factor: 1 <= factor <= 1e9),
    "shrink_to": ("a number above 0 and at most 1", lambda fraction: 0 < fraction <= 1),
}


class _DefaultOperators(str):
    """The default value of `operators`, which a stored study's value overrides."""


@dataclass(frozen=True, kw_only=True)
class Parameters:
    """The fields of `Classic`, which documents them."""

    population_size: int = 100
    crossover_probability: float = 0.8
    mutation_probability: float = 0.1
    mutation_range: float = 0.5
    distance_threshold: float | None = None
    probe_step: float = 0.1
    grace_generations: int = 0
    fitness_threshold: float = 0.0
    growth_limit: float = 1.5
    shrink_to: float = 0.5
    pairing: Literal["nearest", "random"] = "nearest"
    crossover: Crossover | None = None
    mutation: Mutation | None = None
    distance: Distance | None = None
    operators: str = _DefaultOperators(INFERRED)

    def __post_init__(self) -> None:
        for name in _FUNCTION_FIELDS:
            _check_function(name, getattr(self, name))
        for name, (expected, is_valid) in _VALID_RANGES.items():
            value = getattr(self, name)
            if value is None and name == "distance_threshold":
                continue
            if isinstance(value, bool) or not isinstance(value, numbers.Real) or not is_valid(value):
                raise ValueError(f"{name} must be {expected}, not {value!r}")
            object.__setattr__(self, name, int(float(value)) if name in _INTEGER_FIELDS else float(value))
        if self.pairing not in ("nearest", "random"):
            raise ValueError(f'pairing must be "nearest" or "random", not {self.pairing!r}')
        if self.distance is not None and self.distance_threshold is None:
            raise ValueError("distance needs a distance_threshold in the same units")
        if self.operators not in (INFERRED, PRINTED, STEPWISE):
            raise ValueError(
                f'operators must be "{INFERRED}", "{PRINTED}" or "{STEPWISE}", not {self.operators!r}'
            )
        if not self._has_explicit_operators:
            # The inferred rules keep one individual per peak, and rely on the multiscale crossover to refine
            # it.
            is_custom = self.crossover is not None or self.mutation is not None
            object.__setattr__(self, "operators", _DefaultOperators(PRINTED if is_custom else INFERRED))

    @property
    def _has_explicit_operators(self) -> bool:
        """Whether `operators` was passed explicitly."""
        return not isinstance(self.operators, _DefaultOperators)

    def _with_stored_operators(self, operators: str) -> Self:
        """Return these settings with a stored study's `operators`, unless it was passed explicitly."""
        return self if self._has_explicit_operators else replace(self, operators=str(operators))


def _check_function(name: str, function: object) -> None:
    if isinstance(function, str) and function == UNSAVED:
        raise ValueError(
            f"this study's {name} is a Python function, which cannot be saved or sent to a server: run it "
            f"in an Optimizer, and resume with Optimizer.load(path, method=Classic({name}=..., ...))"
        )
    if function is not None and not callable(function):
        raise ValueError(f"{name} must be a Python function or None, not {function!r}")
