"""The kinds of variable that a search space is made of."""

import dataclasses
import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

Option = str | int | float | bool | None
# Another variable's name → its values for which this one is active. All entries must hold.
When = Mapping[str, Iterable[Option]]

# Points travel as doubles, which hold whole numbers exactly up to here.
_MAX_INTEGER = 2**52
# A step below this fraction of the bounds' magnitude would be lost to rounding.
_MIN_RELATIVE_STEP = 1e-14
# A range that is this close to a whole number of steps is that many, as with a step of 1 / 3.
_STEP_TOLERANCE = 1e-9
_MAX_VECTOR_SIZE = 100_000


def is_number(value: object) -> bool:
    """Whether `value` is a finite number, and no boolean."""
    try:
        return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    except OverflowError:
        return False


def validate_integer(name: str, value: Any, minimum: int) -> int:
    """Return `value` as an int, or raise a ValueError that names it. 1e5 counts as whole."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0 or value < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    return int(value)  # type: ignore[call-overload, no-any-return]


def find_option_index(options: tuple[Option, ...], value: object) -> int | None:
    """Where `value` stands among `options`. True stands for 1 only if there is no better match."""
    if isinstance(value, np.generic):
        value = value.item()
    if not isinstance(value, Option | numbers.Number):
        return None
    equal = [index for index, option in enumerate(options) if option == value]
    alike = [index for index in equal if isinstance(options[index], bool) == isinstance(value, bool)]
    return next(iter(alike or equal), None)


class _Variable:
    """What the kinds share: they show, and store, only the optional settings that were given."""

    def _set_fields(self, **values: object) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _get_settings(self) -> dict[str, Any]:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        given = [f.name for f in fields if not f.kw_only or getattr(self, f.name) != f.default]
        return {name: getattr(self, name) for name in given}

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in self._get_settings().items())
        return f"{type(self).__name__}({settings})"


@dataclass(frozen=True, repr=False)
class Real(_Variable):
    """A real variable in [low, high].

    Attributes:
        log: every factor of ten gets equal attention.
        periodic: the two bounds are the same point, which is reported as `low`.
        step: only `low` plus a whole number of steps.
        resolution: smaller differences do not matter, so a local search may stop there.
        when: it is active only for these values of other variables, and is `low` otherwise.
        size: makes it a vector of this many variables, which is a list in `params`.
    """

    low: float
    high: float
    log: bool = False
    _: KW_ONLY
    periodic: bool = False
    step: float | None = None
    resolution: float | None = None
    when: When | None = field(default=None, hash=False)
    size: int | None = None

    def __post_init__(self) -> None:
        _check_bounds(self.low, self.high)
        self._set_fields(low=float(self.low), high=float(self.high), log=bool(self.log))
        width = self.high - self.low
        if not math.isfinite(width):
            raise ValueError(f"the range from low ({self.low}) to high ({self.high}) is too wide")
        _check_log(self)
        self._set_fields(
            periodic=_validate_flag("periodic", self.periodic),
            step=_validate_length("step", self.step, width),
            resolution=_validate_length("resolution", self.resolution, width),
            when=_validate_when(self.when),
            size=_validate_size(self.size),
        )
        if self.periodic and self.log:
            raise ValueError("a variable cannot be both periodic and log")
        if self.step is None or not width:
            return
        if self.step < _MIN_RELATIVE_STEP * max(width, abs(self.low), abs(self.high)):
            raise ValueError(f"step ({self.step}) is too fine for numbers of this size: leave it out")
        if self.periodic and (count_whole_steps(width, self.step) or 0) < 2:
            raise ValueError(
                f"step ({self.step}) must divide a periodic range ({width}) into two or more equal parts"
            )


@dataclass(frozen=True, repr=False)
class Integer(_Variable):
    """A whole number from low to high, both included. The other settings are as for `Real`."""

    low: int
    high: int
    _: KW_ONLY
    step: int = 1
    log: bool = False
    resolution: float | None = None
    when: When | None = field(default=None, hash=False)
    size: int | None = None

    def __post_init__(self) -> None:
        _check_bounds(self.low, self.high)
        for name, bound in (("low", self.low), ("high", self.high)):
            if bound != int(bound) or abs(bound) > _MAX_INTEGER:
                raise ValueError(f"{name} must be a whole number within ±2**52, not {bound!r}")
            self._set_fields(**{name: int(bound)})
        width = self.high - self.low
        step = _validate_length("step", self.step, width) or 1
        if step % 1:
            raise ValueError(f"step must be a whole number, not {self.step!r}: use Real for a finer grid")
        self._set_fields(
            step=int(step),
            log=_validate_flag("log", self.log),
            resolution=_validate_length("resolution", self.resolution, width),
            when=_validate_when(self.when),
            size=_validate_size(self.size),
        )
        _check_log(self)


@dataclass(frozen=True, init=False, repr=False)
class Ordered(_Variable):
    """One entry of a catalogue in which neighbours are alike. Numbers are sorted; texts keep their order."""

    levels: tuple[Option, ...]
    when: When | None = field(default=None, hash=False, kw_only=True)
    size: int | None = field(default=None, kw_only=True)

    def __init__(
        self, levels: Iterable[Option], *, when: When | None = None, size: int | None = None
    ) -> None:
        self._set_fields(
            levels=_validate_options("levels", "a level", levels),
            when=_validate_when(when),
            size=_validate_size(size),
        )
        if self.numeric:
            if any(isinstance(level, int) and abs(level) > _MAX_INTEGER for level in self.levels):
                raise ValueError("levels that are whole numbers must lie within ±2**52")
            self._set_fields(levels=tuple(sorted(self.levels)))  # type: ignore[type-var]

    @property
    def numeric(self) -> bool:
        """Whether all levels are numbers. Then a row of numbers holds the level, otherwise its index."""
        return all(type(level) in (int, float) for level in self.levels)


@dataclass(frozen=True, init=False, repr=False)
class Choice(_Variable):
    """One of several unordered options: text, numbers, booleans or None."""

    choices: tuple[Option, ...]
    when: When | None = field(default=None, hash=False, kw_only=True)
    size: int | None = field(default=None, kw_only=True)

    def __init__(
        self, choices: Iterable[Option], *, when: When | None = None, size: int | None = None
    ) -> None:
        self._set_fields(
            choices=_validate_options("choices", "a choice", choices),
            when=_validate_when(when),
            size=_validate_size(size),
        )


Variable = Real | Integer | Ordered | Choice

_KINDS: dict[str, type[Variable]] = {"real": Real, "integer": Integer, "ordered": Ordered, "choice": Choice}


def get_indexed_options(variable: Variable) -> tuple[Option, ...] | None:
    """The options of a variable that a row of numbers holds as an index, or None if it holds the value."""
    if isinstance(variable, Choice):
        return variable.choices
    return variable.levels if isinstance(variable, Ordered) and not variable.numeric else None


def count_whole_steps(width: float, step: float) -> int | None:
    """How many steps make up `width`, or None if a part of one is left over."""
    count = round(width / step)
    return (
        count
        if math.isclose(width / step, count, rel_tol=_MIN_RELATIVE_STEP, abs_tol=_STEP_TOLERANCE)
        else None
    )


def variable_to_dict(variable: Variable) -> dict[str, Any]:
    """Describe a variable as JSON data, without the optional settings that are at their default."""
    data = {name: list(v) if isinstance(v, tuple) else v for name, v in variable._get_settings().items()}
    if variable.when:
        data["when"] = {name: list(options) for name, options in variable.when.items()}
    return {"type": next(name for name, kind in _KINDS.items() if isinstance(variable, kind)), **data}


def variable_from_dict(data: Mapping[str, Any]) -> Variable:
    """Reverse `variable_to_dict`. A key `name` is ignored.

    Raises:
        ValueError: the description is of no variable that this release has.
    """
    kind = data.get("type")
    if kind not in _KINDS:
        raise ValueError(f"a variable's type must be one of {', '.join(_KINDS)}, not {kind!r}")
    try:
        return _KINDS[kind](**{key: value for key, value in data.items() if key not in ("type", "name")})
    except TypeError as error:
        raise ValueError(str(error).replace(".__init__()", "")) from None


def _check_bounds(low: object, high: object) -> None:
    for name, bound in (("low", low), ("high", high)):
        if not is_number(bound):
            raise ValueError(f"{name} must be a finite number, not {bound!r}")
    if low > high:  # type: ignore[operator]
        raise ValueError(f"low ({low}) must not be above high ({high})")


def _validate_size(size: object) -> int | None:
    if size is None:
        return None
    if (count := validate_integer("size", size, 1)) > _MAX_VECTOR_SIZE:
        raise ValueError(f"size must be at most {_MAX_VECTOR_SIZE}, not {count}")
    return count


def _check_log(variable: Real | Integer) -> None:
    if variable.log and variable.low <= 0:
        raise ValueError(f"a log variable needs low above 0, not {variable.low}")


def _validate_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_ | int) or value not in (0, 1):
        raise ValueError(f"{name} must be true or false, not {value!r}")
    return bool(value)


def _validate_length(name: str, value: Any, width: float) -> float | None:
    if value is None:
        return None
    if not is_number(value) or value <= 0:
        raise ValueError(f"{name} must be a number above 0, not {value!r}")
    # Equal bounds fix a variable, whatever else is said of it.
    if width and value > width * (1 + _STEP_TOLERANCE):
        raise ValueError(f"{name} ({value}) must not be wider than the range ({width:.15g})")
    return float(value)


def _validate_options(name: str, one: str, given: object) -> tuple[Option, ...]:
    if isinstance(given, str | bytes | set | frozenset) or not isinstance(given, Iterable):
        raise ValueError(f"{name} must be a list of options, not {given!r}")
    options = tuple(option.item() if isinstance(option, np.generic) else option for option in given)
    if not options:
        raise ValueError(f"{name} must hold at least one option")
    seen = set()
    for option in options:
        if not isinstance(option, Option) or (isinstance(option, float) and not math.isfinite(option)):
            raise ValueError(f"{one} must be text, a finite number, a boolean or None, not {option!r}")
        key = (option, isinstance(option, bool))
        if key in seen:
            raise ValueError(f"{name} holds {option!r} twice")
        seen.add(key)
    return options


def _validate_when(when: object) -> When | None:
    if when is None:
        return None
    if not isinstance(when, Mapping) or not all(isinstance(name, str) for name in when):
        raise ValueError(f'when must map choices to their options, like {{"fin": ["pin"]}}, not {when!r}')
    condition = {}
    for name, options in when.items():
        if isinstance(options, Option | np.generic):
            options = [options]
        elif isinstance(options, set | frozenset):
            options = sorted(options, key=repr)
        condition[name] = _validate_options(f"when: {name}", f"when: an option of {name}", options)
    return condition or None
