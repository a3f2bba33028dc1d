"""Substituting a point's values into arguments and templates."""

import json
import logging
import math
import re
from collections.abc import Collection, Iterable, Mapping
from decimal import Decimal
from typing import Any

from aega_client.errors import NoAnswer
from aega_core.study.current_run import current_run

_log = logging.getLogger(__name__)

_ANY_PLACEHOLDER = re.compile(r"(?<![{$])\{(?P<name>\w+)(?:\[(?P<index>\d+)\])?(?::(?P<format>[^{}\n]*))?\}")
# Below this magnitude a number is written with an exponent.
_MIN_POSITIONAL = 1e-12


def fill_placeholders(text: str, fields: Mapping[str, Any], decimal_comma: bool = False) -> str:
    """Replace `{name}`, `{name[index]}` and `{name:format}`. Other braces stay; `{{name}}` gives `{name}`.

    A vector's elements are separated by spaces.

    Raises:
        ValueError: a format or an index does not suit its value.
        NoAnswer: a derived name has no value at this point.
    """
    pattern = _compile_placeholder(fields)
    return pattern.sub(lambda match: " ".join(_format_elements(match, fields, decimal_comma)), text)


def fill_argument(argument: str, fields: Mapping[str, Any], decimal_comma: bool) -> list[str]:
    """As `fill_placeholders`, but a vector that is the whole argument gives one argument per element."""
    if match := _compile_placeholder(fields).fullmatch(argument):
        return _format_elements(match, fields, decimal_comma)
    return [fill_placeholders(argument, fields, decimal_comma)]


def get_run_fields() -> dict[str, Any]:
    """Return the placeholders beside the variables. Outside a study, the id is 0 and the seed is 1."""
    if (run := current_run.get()) is None:
        return {"run.id": 0, "run.seed": 1}
    return run.derived | {"run.id": run.id, "run.seed": run.seed}


def get_run_environment(fields: Mapping[str, Any]) -> dict[str, str]:
    """Return the run's id and seed as environment variables."""
    return {"AEGA_RUN_ID": str(fields["run.id"]), "AEGA_RUN_SEED": str(fields["run.seed"])}


def check_placeholders(
    arguments: list[str], templates: Iterable[str], params: Mapping[str, Any], other_names: Collection[str]
) -> None:
    """Raise a ValueError for a misspelt placeholder, and warn of a variable that has none.

    Braces also occur in scripts and input files, so an unknown name counts as misspelt only if it is
    a whole argument, or if a variable lacks its placeholder.
    """
    text, names = "\n".join([*arguments, *templates]), [*params, *other_names]
    for name in re.findall(r"(?<![{$])\{(run\.\w+)", text):
        if name not in names:
            raise ValueError(f"{{{name}}} is no placeholder: use {{run.id}} or {{run.seed}}")
    unused = _find_unused_variables(text, params, names)
    whole_arguments = (one for one in arguments if re.fullmatch(r"(\S+=)?\{\w+(\[\d+\])?\}", one))
    for match in _ANY_PLACEHOLDER.finditer(text if unused else " ".join(whole_arguments)):
        if (name := match["name"]) not in names:
            raise ValueError(
                f"{{{name}}} is not a variable: use one of {', '.join(names)}, "
                f"or write {{{match[0]}}} for the braces themselves"
            )
    if unused:
        _log.warning("No placeholder passes %s to the program.", ", ".join(unused))


def find_placeholders(text: str) -> list[tuple[str, int | None, str]]:
    """Return the name, the index and the format of all that looks like a placeholder."""
    matches = (match for match in _ANY_PLACEHOLDER.finditer(text) if match["name"].isidentifier())
    return [(m["name"], int(m["index"]) if m["index"] else None, m["format"] or "") for m in matches]


def _find_unused_variables(text: str, params: Mapping[str, Any], names: Collection[str]) -> list[str]:
    """Return the variables and elements without a placeholder; none if no variable has one, as with JSON."""
    matches = (match for match in _compile_placeholder(names).finditer(text) if match["name"])
    used = {match["name"] + (f"[{int(match['index'])}]" if match["index"] else "") for match in matches}
    if (run := current_run.get()) and (formulas := run.settings.formulas):
        for name in {name.partition("[")[0] for name in used}.intersection(run.derived):
            used.update(run.settings.space.names[column] for column in formulas.get_derived_columns(name))
    elements = {
        element: name in used or element in used
        for name, value in params.items()
        for element in ([f"{name}[{i}]" for i in range(len(value))] if isinstance(value, list) else [name])
    }
    return [element for element, is_used in elements.items() if not is_used] if any(elements.values()) else []


def _compile_placeholder(names: Iterable[str]) -> re.Pattern[str]:
    name = "|".join(map(re.escape, names))
    return re.compile(
        rf"\{{(?P<escaped>\{{(?:{name}|\w+)(?:\[\d+\])?\}})\}}"
        rf"|(?<!\$)\{{(?P<name>{name})(?:\[(?P<index>-?\d+)\])?(?::(?P<format>[^{{}}\n]*))?\}}"
    )


def _format_elements(match: re.Match[str], fields: Mapping[str, Any], decimal_comma: bool) -> list[str]:
    if match["escaped"]:
        return [match["escaped"]]
    name, value = match["name"], fields[match["name"]]
    elements = value if isinstance(value, list) else [value]
    if match["index"]:
        if not isinstance(value, list):
            raise ValueError(f"{match[0]} has an index, but {name} is not a vector")
        if not 0 <= (index := int(match["index"])) < len(value):
            raise ValueError(f"{match[0]} is out of range: {name} has {name}[0] to {name}[{len(value) - 1}]")
        elements = [value[index]]
    texts = []
    for element in elements:
        if isinstance(element, float) and not math.isfinite(element):
            raise NoAnswer(f"derived {name} has no value at this point")
        try:
            text = format(element, match["format"]) if match["format"] else _format_exactly(element)
        except (TypeError, ValueError) as error:
            raise ValueError(f"cannot write {element!r} as {match[0]}: {error}") from None
        texts.append(text.replace(".", ",") if decimal_comma and isinstance(element, float) else text)
    return texts


def _format_exactly(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, float) and _MIN_POSITIONAL < abs(value) < 1:
        # Argument parsers take -1e-05 for an option, but -0.00001 for a number.
        return format(Decimal(repr(float(value))), "f")
    return json.dumps(value)
