"""The optional settings of a study, each described once.

A setting with a `validate` function needs only its line in `Options` and a field of the same name in
`Settings` and in the proto. The stored form, the study file's key and the conversion follow from those.
"""

import annotationlib
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, Literal, NamedTuple, TypedDict, get_type_hints

from numpy.typing import ArrayLike

from aega_core.methods.protocol import Method, Peaks
from aega_core.problem.space import Points
from aega_core.problem.variables import is_number, validate_integer
from aega_core.problem.vectors import is_sequence

Direction = Literal["minimize", "maximize"]


class Setting(NamedTuple):
    """How one setting is read.

    Attributes:
        file_types, item_types: the types that a study file may give it, and its items.
        expected: what a study file must give, for error messages.
        validate: (name, value) → the field of `Settings`, or a ValueError. None for a setting that
            depends on others, which `Settings` reads itself.
        default: its value when it is left out.
    """

    file_types: Any
    expected: str
    validate: Callable[[str, Any], Any] | None = None
    default: Any = None
    item_types: Any = object


def _validate_flag(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise ValueError(f"{name} must be true or false, not {value!r}")
    return bool(value)


def _validate_seed(name: str, value: Any) -> int | None:
    return None if value is None else validate_integer(name, value, 0)


def _validate_count(name: str, value: Any) -> int | None:
    return None if value is None else validate_integer(name, value, 1)


def _validate_peaks(name: str, value: Any) -> Any:
    if isinstance(value, str) and value not in ("all", "best"):
        raise ValueError(f'{name} must be "all", "best" or a number of peaks, not {value!r}')
    return value if isinstance(value, str) else validate_integer(name, value, 1)


def _validate_difference(name: str, value: Any) -> float | None:
    if value is not None and (not is_number(value) or value < 0):
        raise ValueError(f"{name} must be a difference in value, a number of at least 0, not {value!r}")
    return None if value is None else float(value)


def _validate_resolution(name: str, value: Any) -> float | None:
    return _validate_difference(name, value) or None


def validate_names(name: str, value: Any) -> tuple[str, ...]:
    """Return one name or a list of names as a tuple without duplicates, or raise a ValueError."""
    names = () if value is None else tuple(value) if is_sequence(value) else (value,)
    if not all(isinstance(entry, str) and entry for entry in names):
        raise ValueError(f"{name} must be a list of names, not {value!r}")
    return tuple(dict.fromkeys(names))


def _validate_specification(name: str, value: Any) -> dict[str, str]:
    if value is None:
        return {}
    if not isinstance(value, Mapping) or not all(
        isinstance(text, str) and text for entry in value.items() for text in entry
    ):
        raise ValueError(
            f'{name} must be names with their formulas, like {{"stiff": "f1 >= 80"}}, not {value!r}'
        )
    return dict(value)


_FLAG = Setting(bool, "true or false", _validate_flag, False)
_WHOLE_NUMBER = Setting(int | float, "a whole number")
_DIFFERENCE = Setting(int | float, "a difference in value", _validate_difference)


class Options(TypedDict, total=False):
    """The optional settings of a study, for other layers to pass on whole.

    Attributes:
        seed: the same seed and the same calls give the same points.
        patience: stop after this many evaluations without a new or better optimum.
        peaks: "all" (the default), "best" (all that tie with the best), or k for the k best.
        method: "memetic" (the default), "classic", a `Classic` with its settings, or any `Method`.
        constraints: name → formula; or how many numbers a result carries, all ≤ 0 where it is feasible.
        noisy: whether the same point can give different values.
        resolution: smaller differences in value do not matter.
        within: only optima within this much of the best are wanted.
        start: guesses, as rows or dicts. They are evaluated first, and each starts a local search.
        residuals: how many numbers a result is, or a formula for them. The value is their sum of squares.
        value: a formula over variables and outputs.
        measurements: name → numbers, for formulas to use. A frame will do.
        derived: name → formula, for other formulas to use. Those over variables alone are placeholders too.
        objectives: for a trade-off, two to four names with their directions, in place of `value` and
            `direction`.
        interchangeable: sets whose members may be permuted without changing the result. A member is a
            variable or a list of variables. A set of vectors has one member per index.
        distinct_by: optima that agree in the value and in these outputs, variables or derived names are
            one row.
        specification: name → formula; the constraints that yields are measured against.
        absolute_sigma: the residuals are already divided by known standard deviations, so the covariance
            of a fit is not scaled by χ².
    """

    seed: Annotated[int | None, _WHOLE_NUMBER._replace(validate=_validate_seed)]
    patience: Annotated[int | None, _WHOLE_NUMBER._replace(validate=_validate_count)]
    peaks: Annotated[Peaks, Setting(str | int, '"all", "best" or a number of peaks', _validate_peaks, "all")]
    method: Annotated[
        str | Method,
        Setting(str | dict, '"memetic", "classic" or a table with name and settings', default="memetic"),
    ]
    constraints: Annotated[
        int | Mapping[str, str],
        Setting(
            int | dict,
            'a table with lines such as stiff = "f1 >= 80", or how many constraint values an answer has',
            default=0,
        ),
    ]
    noisy: Annotated[bool, _FLAG]
    resolution: Annotated[float | None, _DIFFERENCE._replace(validate=_validate_resolution)]
    within: Annotated[float | None, _DIFFERENCE]
    start: Annotated[
        Points | None, Setting(list | dict, "guesses, each a [[start]] table with a value for every variable")
    ]
    residuals: Annotated[
        int | str | None, Setting(int | str, 'how many an answer has, or a formula such as "y - measured"')
    ]
    value: Annotated[str | None, Setting(str, 'a formula in quotes, such as "2 * area"')]
    measurements: Annotated[
        Mapping[str, ArrayLike] | None, Setting(str | dict, 'a file, such as "data.csv", or a table')
    ]
    derived: Annotated[
        Mapping[str, str] | None,
        Setting(dict, 'a [derived] table with lines such as inner = "outer - 2 * wall"', item_types=str),
    ]
    objectives: Annotated[
        Mapping[str, Direction] | None,
        Setting(dict, 'an [objectives] table with lines such as mass = "minimize"', item_types=str),
    ]
    interchangeable: Annotated[
        Sequence[Sequence[str | Sequence[str]]] | None,
        Setting(list | str, 'sets of variables, such as [["a", "b", "c"]]'),
    ]
    distinct_by: Annotated[
        Sequence[str] | None, Setting(list | str, 'a list such as ["mass", "f1"]', validate_names)
    ]
    specification: Annotated[
        Mapping[str, str] | None,
        Setting(
            dict, 'a [specification] table with lines such as stiff = "f1 >= 80"', _validate_specification
        ),
    ]
    absolute_sigma: Annotated[bool, _FLAG]


SETTINGS: dict[str, Setting] = {
    name: hint.__metadata__[0] for name, hint in get_type_hints(Options, include_extras=True).items()
}
# The settings that are validated on their own, and are fields of `Settings`.
INDEPENDENT_SETTINGS = tuple(name for name, setting in SETTINGS.items() if setting.validate)


def validate_independent_settings(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the fields of `Settings` for `INDEPENDENT_SETTINGS`."""
    return {
        name: setting.validate(name, options.get(name, setting.default))
        for name, setting in SETTINGS.items()
        if setting.validate
    }


def expose_options[F: Callable[..., Any]](function: F) -> F:
    """Show each of `Options` as a keyword in place of `**options`, for `help` and `inspect.signature`."""
    signature = inspect.signature(function, annotation_format=annotationlib.Format.FORWARDREF)
    named = [entry for entry in signature.parameters.values() if entry.kind != entry.VAR_KEYWORD]
    keywords = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=setting.default)
        for name, setting in SETTINGS.items()
        if name not in signature.parameters
    ]
    function.__signature__ = signature.replace(parameters=[*named, *keywords])  # type: ignore[attr-defined]
    return function
