"""What defines a study, checked once and convertible to JSON data."""

import dataclasses
import logging
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self, Unpack

import numpy as np

from aega_core.arrays import Floats, Ints
from aega_core.methods.classic import Classic
from aega_core.methods.classic.parameters import PRINTED
from aega_core.methods.default import Memetic
from aega_core.methods.protocol import Method, Peaks, Task
from aega_core.problem.formulas import Formulas, FormulaSource
from aega_core.problem.formulas.symmetry_check import check_known_symmetry, find_asymmetry_remarks
from aega_core.problem.space import Space, SpaceLike
from aega_core.problem.spelling import format_suggestion, is_typo
from aega_core.problem.variables import is_number, validate_integer, variable_from_dict, variable_to_dict
from aega_core.study.options import INDEPENDENT_SETTINGS, SETTINGS, validate_independent_settings
from aega_core.study.options import Direction as Direction
from aega_core.study.options import Options as Options
from aega_core.study.result_settings import parse_objectives, parse_result_settings

# The budget of a study whose framework decides when it ends.
UNKNOWN_BUDGET = sys.maxsize

# A guess this near to the known constraints, in the cube, was only typed with too few digits.
_GUESS_ROUNDING_TOLERANCE = 1e-4

# The stored form has had these keys from the first release on. The others are left out at their default.
_ALWAYS_STORED = ("seed", "patience", "peaks", "noisy")
# Marks a stored study that has `equality_scales`. Those of format 3 and earlier lack it.
SCALES_KEY = "scales_equalities"

_METHODS: dict[str, Callable[..., Method]] = {"memetic": Memetic, "classic": Classic}


@dataclass(frozen=True)
class Settings:
    """The arguments of `Optimizer`, which `Options` describes. Build one with `checked`.

    Attributes:
        constraints: how many there are, named or not.
        start: rows, as in `Batch.x`.
        residuals: how many there are, or 0.
        formulas: None unless the study has one.
        equality_scales: for each equality such as `offset == 0`, the typical magnitude of its term in the
            first runs, or 1 before any. Its tolerance is a fraction of that.
    """

    space: Space
    direction: Direction
    budget: int
    seed: int | None
    patience: int | None
    peaks: Peaks
    method: Method
    constraints: int
    noisy: bool
    resolution: float | None = None
    within: float | None = None
    start: tuple[tuple[float, ...], ...] = ()
    residuals: int = 0
    formulas: Formulas | None = field(default=None, repr=False)
    distinct_by: tuple[str, ...] = ()
    specification: Mapping[str, str] = field(default_factory=dict)
    absolute_sigma: bool = False
    equality_scales: Mapping[str, float] = field(default_factory=dict, compare=False, repr=False)

    @classmethod
    def from_arguments(
        cls, space: SpaceLike, *, direction: Direction | None = None, budget: int, **options: Unpack[Options]
    ) -> Self:
        """Check a user's arguments.

        Raises:
            ValueError: naming the argument and what it should be.
            TypeError: there is no such option.
        """
        for name in options.keys() - Options.__optional_keys__:
            raise TypeError(
                f"unexpected keyword argument {name!r}{format_suggestion(name, Options.__optional_keys__)}"
            )
        return cls._parse_arguments(space, direction, budget, options)._validate_new_study()

    @classmethod
    def from_dict(cls, data: Mapping[str, Any], method: Method | None = None, *, new: bool = False) -> Self:
        """Reverse `to_dict`. A given `method` stands in for the described one, of the same name.

        A `new` study gets every check. A stored one skips those that take a search or a
        guess, so that it opens in every release.
        """
        options = dict(data)
        space = {entry["name"]: variable_from_dict(entry) for entry in options.pop("space")}
        scales_equalities = options.pop(SCALES_KEY, False)
        described, direction, budget = (options.pop(key) for key in ("method", "direction", "budget"))
        if method is not None and method.name != described["name"]:
            raise ValueError(f"method must be {described['name']}, as it was saved, not {method.name}")
        if method is None and not new and described["name"] not in _METHODS:
            raise ValueError(f"this study has its own method, {described['name']!r}: pass it as `method`")
        for name in options.keys() - Options.__optional_keys__:
            raise ValueError(f"this release has no setting {name}: upgrade aega")
        if described["name"] == Classic.name and not new:
            described = {"operators": PRINTED, **described}  # earlier releases had no others
            method = method and _restore_operators(method, described["operators"])
        settings = cls._parse_arguments(
            space, direction, budget, options | {"method": method or create_method(**described)}
        )
        if new:
            return settings._validate_new_study()
        return settings if scales_equalities else dataclasses.replace(settings, equality_scales={})

    def inherit_from(self, stored: Settings) -> Self:
        """These settings for an existing study, which keeps its operators and its rule for equalities."""
        settings = self
        if stored.formulas and stored.formulas.unscaled_equalities and not stored.equality_scales:
            settings = dataclasses.replace(settings, equality_scales={})
        if isinstance(self.method, Classic) and isinstance(stored.method, Classic):
            settings = dataclasses.replace(
                settings, method=self.method._with_stored_operators(stored.method.operators)
            )
        return settings

    @property
    def arguments(self) -> dict[str, Any]:
        """The keyword arguments with which `checked`, `Optimizer` or `create_study` make these settings."""
        later = {
            "interchangeable": _convert_to_json(self.interchangeable) or None,
            "start": [list(row) for row in self.start] or None,
            "residuals": self.residual_formula or self.residuals or None,
            "value": None if self.objectives else self.value,
            "measurements": {name: list(column) for name, column in self.measurements.items()} or None,
            "derived": dict(self.derived) or None,
            "objectives": dict(self.objectives) or None,
        }
        defaults = validate_independent_settings({})
        return {
            **{name: getattr(self, name) for name in ("space", "direction", "budget", "method")},
            **{
                name: _convert_to_json(getattr(self, name))
                for name in INDEPENDENT_SETTINGS
                if name in _ALWAYS_STORED or getattr(self, name) != defaults[name]
            },
            **({"direction": None} if self.objectives else {}),
            "constraints": dict(self.named_constraints) or self.constraints,
            **{name: setting for name, setting in later.items() if setting is not None},
        }

    def to_dict(self) -> dict[str, Any]:
        """The settings as JSON data. This form is stored, so it may only gain optional keys."""
        return self.arguments | {
            "space": [{"name": name, **variable_to_dict(v)} for name, v in self.space.declared.items()],
            "method": {"name": self.method.name, **self.method.to_dict()},
            **({SCALES_KEY: True} if self.equality_scales else {}),
        }

    @property
    def interchangeable(self) -> tuple[Any, ...]:
        """The sets of interchangeable members, as declared. `space.symmetry` applies them."""
        return self.space.interchangeable

    def compile_constraints(self, constraints: Mapping[str, str]) -> Formulas:
        """This study's formulas with other named constraints, such as its `specification`."""
        source = self.formulas.source if self.formulas else FormulaSource(None, self.residuals, (), {})
        return Formulas(self.space, self.sign, source._replace(constraints=tuple(constraints.items())))

    def evaluate_derived(self, x: Floats, outputs: Mapping[str, Any]) -> dict[str, float | list[float]]:
        """The derived names of one run with these `outputs`. One that has no result there is left out."""
        return self.formulas.evaluate_derived(x, outputs) if self.formulas else {}

    @property
    def value(self) -> str | None:
        """The formula for the value, if there is one."""
        return self.formulas.source.value if self.formulas else None

    @property
    def residual_formula(self) -> str | None:
        """The formula for the residuals, if there is one."""
        given = self.formulas.source.residuals if self.formulas else None
        return given if isinstance(given, str) else None

    @property
    def named_constraints(self) -> Mapping[str, str]:
        """Name → formula, in column order."""
        return dict(self.formulas.source.constraints) if self.formulas else {}

    @property
    def objectives(self) -> Mapping[str, str]:
        """In a trade-off, name → direction. The first one is also its `value` and `direction`."""
        return dict(self.formulas.source.objectives) if self.formulas else {}

    @property
    def derived(self) -> Mapping[str, str]:
        """Name → formula."""
        return dict(self.formulas.source.derived) if self.formulas else {}

    @property
    def measurements(self) -> Mapping[str, tuple[float, ...]]:
        """The columns of numbers that formulas can use."""
        return self.formulas.source.measurements if self.formulas else {}

    @cached_property
    def remarks(self) -> list[str]:
        """What the user should know from the start."""
        if self.formulas is None:
            return []
        return [*self.formulas.remarks, *find_asymmetry_remarks(self.formulas, self.space)]

    @property
    def sign(self) -> float:
        """The factor that turns a user's value into a fitness to maximise, and back."""
        return 1.0 if self.direction == "maximize" else -1.0

    @property
    def constraint_names(self) -> tuple[str, ...]:
        """One per column. Those that the user did not name are numbered."""
        return tuple(
            self.named_constraints or (f"constraint_{column + 1}" for column in range(self.constraints))
        )

    @cached_property
    def tolerances(self) -> Floats:
        """Per constraint, how far from 0 an equality is still met. An inequality has 0."""
        if self.formulas is None or not self.formulas.source.constraints:
            return np.zeros(self.constraints)
        scales = [self.equality_scales.get(name, 1.0) for name in self.constraint_names]
        return self.formulas.tolerances * np.array(scales)

    def compute_excess(self, constraints: Floats) -> Floats:
        """By how much each of `constraints` (…, c) is broken: ≤ 0 where it is met, an equality too."""
        tolerances = self.tolerances
        return np.where(tolerances > 0, np.abs(constraints) - tolerances, constraints)

    def to_inequalities(self, constraints: Floats) -> Floats:
        """Results' `constraints` (n, c) as inequalities alone. The equalities' lower edges come last."""
        tolerances = self.tolerances
        if not tolerances.any():
            return constraints
        return np.hstack([constraints - tolerances, (-constraints - tolerances)[:, tolerances > 0]])

    @property
    def stored_columns(self) -> Ints:
        """For each column of `to_inequalities`, the constraint that it comes from."""
        return np.concatenate([np.arange(self.constraints), np.flatnonzero(self.tolerances)])

    @property
    def task(self) -> Task:
        """What the method is told."""
        equalities = np.flatnonzero(self.tolerances).tolist()
        return Task(
            self.space,
            self.peaks,
            self.constraints + len(equalities),
            self.noisy,
            equalities=tuple((upper, lower) for lower, upper in enumerate(equalities, self.constraints)),
            resolution=self.resolution or 0.0,
            within=self.within,
            residuals=self.residuals,
            known=self.formulas.known if self.formulas else None,
            objectives=len(self.objectives),
            guesses=len(self.start),
            budget=0 if self.budget == UNKNOWN_BUDGET else self.budget,
        )

    @classmethod
    def _parse_arguments(
        cls, variables: SpaceLike, direction: Any, budget: int, options: Mapping[str, Any]
    ) -> Self:
        space, start = Space(variables, options.get("interchangeable")), options.get("start")
        if objectives := parse_objectives(options, direction):
            direction = objectives[0][1]
        if direction not in ("minimize", "maximize"):
            found = "give it, or else objectives" if direction is None else f"not {direction!r}"
            raise ValueError(f'direction must be "minimize" or "maximize", {found}')
        guesses = space.validate_points(_reshape_guesses([] if start is None else start, space), "start")
        settings = cls(
            space=space,
            direction=direction,
            budget=validate_integer("budget", budget, 1),
            method=_parse_method(options.get("method", SETTINGS["method"].default)),
            **validate_independent_settings(options),
            start=_convert_to_tuples(guesses),
            **parse_result_settings(space, direction, options, objectives),
        )
        if objectives and not isinstance(settings.method, Memetic):
            raise ValueError(f"method {settings.method.name} takes no objectives: use the default method")
        if isinstance(settings.method, Classic):
            _check_classic_support(settings)
        if settings.formulas and settings.formulas.known:
            settings.formulas.known.set_guesses(guesses)
        unscaled = settings.formulas.unscaled_equalities if settings.formulas else ()
        return dataclasses.replace(settings, equality_scales=dict.fromkeys(unscaled, 1.0))

    def _validate_new_study(self) -> Self:
        """Refuse what would waste the budget, and put guesses exactly on the known constraints."""
        self._check_reporting_settings()
        if self.formulas is None:
            return self
        self.formulas.check_spelling()
        for remark in self.remarks:
            logging.getLogger("aega_core").warning("%s", remark)
        if (known := self.formulas.known) is None:
            return self
        start = np.array(self.start).reshape(-1, len(self.space.names))
        for row in np.flatnonzero(~known.is_feasible(start)):
            u = self.space.to_unit(start[row, None])
            repaired = known.repaired(u)
            if (
                not known.is_feasible_unit(repaired)[0]
                or np.abs(repaired - u).max(initial=0) > _GUESS_ROUNDING_TOLERANCE
            ):
                known.check_satisfiable()
                name = known.get_violated_names(start[row])[0]
                raise ValueError(f"start[{row}] breaks the constraint {name}: {self.named_constraints[name]}")
            start[row] = self.space.from_unit(repaired)[0]
        if not self.start:
            known.check_satisfiable()
        check_known_symmetry(self.formulas, self.space)
        return dataclasses.replace(self, start=_convert_to_tuples(start))

    def _check_reporting_settings(self) -> None:
        """Refuse a `specification`, `distinct_by` or `absolute_sigma` that cannot take effect."""
        if self.absolute_sigma and not self.residuals:
            raise ValueError("absolute_sigma applies to a fit: give residuals, or leave it out")
        declared = [*self.space.declared, *self.derived]
        for name in self.distinct_by:
            for other in declared if name not in declared else ():
                if is_typo(name, other):
                    raise ValueError(f"distinct_by has the unknown name {name} (did you mean {other}?)")
        try:
            if self.specification:
                self.compile_constraints(self.specification).check_spelling()
        except ValueError as error:
            raise ValueError(f"specification: {error}") from None


def create_method(name: object, **options: Any) -> Method:
    """Build a method from its name and settings, or raise a ValueError."""
    if not isinstance(name, str) or name not in _METHODS:
        raise ValueError(f'method must be "memetic", "classic" or a Method object, not {name!r}')
    try:
        return _METHODS[name](**options)
    except TypeError as error:
        raise ValueError(f"method {name}: {error}") from None


def _parse_method(given: object) -> Method:
    if isinstance(given, type):
        raise ValueError(f"method must be an object, not a class: write {given.__name__}()")
    if isinstance(given, Method):
        return given
    missing = [part for part in ("name", "to_dict", "start", "resume") if not hasattr(given, part)]
    if "start" not in missing:
        raise ValueError(f"method {type(given).__name__} is no Method, as it lacks {', '.join(missing)}")
    return create_method(given)


def _restore_operators(method: Method, saved: str) -> Method:
    if not isinstance(method, Classic):
        return method
    if (kept := method._with_stored_operators(saved)).operators != saved:
        raise ValueError(f"operators must be {saved!r}, as they were saved: `revised` can change them")
    return kept


def _check_classic_support(settings: Settings) -> None:
    advice = "leave it out, or use the default method"
    if settings.resolution:
        raise ValueError(f"the classic method has no resolution, as it takes every value as exact: {advice}")
    for column in np.flatnonzero(settings.tolerances):
        name = settings.constraint_names[column]
        raise ValueError(
            f"the classic method cannot follow an equality, as the constraint {name} is: {advice}"
        )


def _convert_to_json(value: Any) -> Any:
    """Return a copy of `value` with lists in place of tuples."""
    if isinstance(value, tuple):
        return list(map(_convert_to_json, value))
    return dict(value) if isinstance(value, Mapping) else value


def _reshape_guesses(start: Any, space: Space) -> Any:
    """A flat list is one guess, or with a single variable, one guess per number."""
    start = [start] if is_number(start) else start
    flat = isinstance(start, list | tuple | np.ndarray) and getattr(start, "ndim", 1) == 1 and len(start)
    if not flat or not all(np.isscalar(cell) and not isinstance(cell, np.void) for cell in start):
        return start
    return [[cell] for cell in start] if len(space.names) == 1 else [start]


def _convert_to_tuples(x: Floats) -> tuple[tuple[float, ...], ...]:
    return tuple(map(tuple, x.tolist()))
