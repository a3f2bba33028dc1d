"""What writing and reading a table agree on: its columns, and how text and choices are spelled."""

import json
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Self

from aega_core.problem.variables import Option
from aega_core.study.frames import make_unique_names
from aega_core.study.settings import Settings
from aega_server.files.decoding import normalize_text

# A spreadsheet that splits at semicolons starts a new cell after each, and ignores our quotes.
_CELL_START = r"(^|[;\t\r\n])"
_FORMULA = r"""(?=[ "]*[-=+@'\t\r＝＋－＠])"""
_ESCAPE_POSITION = re.compile(_CELL_START + _FORMULA + "|^(?= )")
_ESCAPE = re.compile(_CELL_START + "'" + _FORMULA + "|^'(?= )")


def escape_formulas(text: str) -> str:
    """`text` with an apostrophe wherever a spreadsheet might see a formula, and before a leading space."""
    return _ESCAPE_POSITION.sub(r"\1'", text)


def unescape_formulas(cell: str) -> str:
    """Reverse `escape_formulas`."""
    return _ESCAPE.sub(r"\1", cell)


@dataclass(frozen=True)
class ColumnHeaders:
    """The headers of a study's columns. A built-in one, such as `value`, yields to a variable's name.

    Attributes:
        outputs: name → header, for the outputs that the study's formulas need.
        derived: the same for its derived names.
    """

    value: str
    outputs: dict[str, str]
    derived: dict[str, str]
    constraints: list[str]
    _reserved: frozenset[str]

    @classmethod
    def from_settings(cls, settings: Settings) -> Self:
        names = settings.space.names
        value = _make_unique("value", set(map(normalize_text, names)))
        needed = sorted(
            set(settings.formulas.outputs if settings.formulas else ()) - set(get_result_keys(settings))
        )
        unique_names = make_unique_names([*names, value, *needed, *settings.derived])[len(names) + 1 :]
        outputs, derived = unique_names[: len(needed)], unique_names[len(needed) :]
        reserved, constraints = set(map(normalize_text, [*names, value, *outputs, *derived])), []
        for number, name in enumerate(settings.constraint_names, 1):
            constraints.append(
                _make_unique(name if settings.named_constraints else f"constraint_{number}", reserved)
            )
            reserved.add(normalize_text(constraints[-1]))
        return cls(
            value,
            dict(zip(needed, outputs, strict=True)),
            dict(zip(settings.derived, derived, strict=True)),
            constraints,
            frozenset(reserved),
        )

    def get_unique(self, name: str) -> str:
        """The header of another built-in column, such as `reason`."""
        return _make_unique(name, self._reserved)

    def get_output_headers(self, names: Collection[str], other_headers: Iterable[str]) -> list[str]:
        """A header for each output, in a table that also has `other_headers`."""
        reserved = self._reserved | set(map(normalize_text, other_headers))
        headers = self.outputs | self.derived
        return make_unique_names(headers.get(name) or _make_unique(name, reserved) for name in names)


def get_result_keys(settings: Settings) -> list[str]:
    """What a result has besides its outputs: "value", "residuals", or with a formula, neither."""
    if settings.value is not None or settings.residual_formula is not None:
        return []
    return ["residuals" if settings.residuals else "value"]


def _make_unique(name: str, reserved: Collection[str]) -> str:
    while normalize_text(name) in reserved:
        name += "_"
    return name


def format_options(options: Sequence[Option]) -> list[str]:
    """A different cell for each option. Text is put in quotes only to tell "1" from 1."""
    others = {json.dumps(option) for option in options if not isinstance(option, str)}
    has_collision = not others.isdisjoint(options)
    return [
        escape_formulas(option) if isinstance(option, str) and not has_collision else json.dumps(option)
        for option in options
    ]
