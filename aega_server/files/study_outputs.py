"""The inputs of a study file's formulas, beside the variables: `[outputs]` and `measurements`."""

import difflib
import logging
import re
from collections.abc import Collection
from typing import Any

from aega_client.program.outputs import OutputLocator
from aega_core.problem.spelling import is_typo
from aega_core.study.settings import Settings
from aega_server.files.measurements import MeasurementFile
from aega_server.files.toml_table import BOOLEAN, TEXT, Expected, TomlTable

_log = logging.getLogger(__name__)

_OUTPUT_KEYS = {
    "file": TEXT,
    "pattern": TEXT,
    "all": BOOLEAN,
    "match": Expected(int, "a number from 1, or -1 for the last"),
    "column": Expected(int | str, "a title, or a number from 1"),
    "row": Expected(int, "a number from 1, or -1 for the last"),
    "key": TEXT,
}
_MEASUREMENT_KEYS = {"file": TEXT, "column": _OUTPUT_KEYS["column"], "decimal_comma": BOOLEAN}
_NAMED_TABLES = ("variables", "outputs", "derived")
# Names at least this similar are one name misspelt, rather than an output and a key of a JSON answer.
_MISSPELT_RATIO = 0.75


def read_outputs(outputs: TomlTable, reserved_names: Collection[str]) -> dict[str, Any]:
    """Return the entries as `Program` takes them, or raise a FileError."""
    entries = {}
    for name, entry in outputs.entries.items():
        if name in reserved_names:
            raise outputs.create_error(
                name, f"{name} is also a variable, a measurement or derived: rename one of them"
            )
        if not isinstance(entry, str | dict):
            raise outputs.create_error(
                name, f'{name} must be a pattern in quotes, or a table such as {{ file = "f" }}'
            )
        table = outputs.get_subtable(name, entry if isinstance(entry, dict) else {"pattern": entry})
        entries[name] = table.validate_entries(_OUTPUT_KEYS)
        try:
            OutputLocator.from_entry(entries[name])
        except ValueError as error:
            raise table.create_error(None, error) from None
    return entries


def read_measurements(
    root: TomlTable, definition: str | dict[str, Any], formulas: str
) -> dict[str, list[Any]]:
    """Return the columns of a file that `formulas` name, or every entry of a table."""
    if isinstance(definition, dict):
        return {
            name: _read_measurement(root.get_subtable("measurements", definition), name)
            for name in definition
        }
    file = MeasurementFile.read(root.path.parent / definition)
    names = dict.fromkeys(filter(None, [*file.headers, *file.names]))
    used = [name for name in names if re.search(rf"(?<![\w.]){re.escape(name)}(?![\w(])", formulas)]
    written = set(re.findall(r"(?<![`\w])\w+", formulas))
    for word in sorted(written.difference(names, *(root.entries.get(key, ()) for key in _NAMED_TABLES))):
        for name in [name for name in names if name not in used]:
            is_other_case = word.casefold() == name.casefold()
            if not (is_other_case or is_typo(word, name)):
                continue
            if is_other_case and is_typo(word, name):  # a short one may be another quantity, as T and t are
                used.append(word)
                break
            raise root.create_error(
                "measurements",
                f"a formula uses {word}, but the column in {definition} is {name}. "
                f"For an output, write `{word}`",
            )
    if not used:
        titles = ", ".join(filter(None, file.names)) or "no titles"
        raise root.create_error(
            "measurements",
            f"no formula uses a column of {definition}, which has {titles}. Name one in a formula, "
            f'or write measurements.measured = {{ file = "{definition}", column = 2 }}',
        )
    return {name: file.get_column(name) for name in used}


def check_names(settings: Settings, output_names: Collection[str]) -> None:
    """Raise a ValueError if a formula misspells a name. Any other may be a key of a JSON answer."""
    if not settings.formulas or not output_names:
        return
    unknown_names = [
        name for name in settings.formulas.outputs if name not in (*output_names, "value", "residuals")
    ]
    misspelt = [
        name
        for name in unknown_names
        if any(_is_similar_name(name, other) for other in output_names)
        or any(_differs_by_one_letter(name, other) for other in settings.space.names)
    ]
    try:
        settings.formulas.check_outputs({*output_names, *settings.formulas.outputs}.difference(misspelt))
    except ValueError as error:
        fix = "".join(
            f'. For a key of a JSON answer, add {n} = {{ key = "{n}" }}' for n in sorted(misspelt)[:1]
        )
        raise ValueError(f"{error}{fix}") from None
    if unknown_names:
        _log.warning("Not under [outputs], so expected in a JSON answer: %s.", ", ".join(unknown_names))


def _is_similar_name(name: str, other: str) -> bool:
    name, other = name.casefold(), other.casefold()
    is_in_series = name.rstrip("0123456789") == other.rstrip("0123456789")
    ratio = difflib.SequenceMatcher(None, name, other).ratio()
    return is_in_series or is_typo(name, other) or ratio >= _MISSPELT_RATIO


def _differs_by_one_letter(name: str, other: str) -> bool:
    """Return whether they differ in case or by an added letter. A changed letter may be meant."""
    short, long = sorted((name.casefold(), other.casefold()), key=len)
    return short == long or (
        len(short) > 2 and any(long[:at] + long[at + 1 :] == short for at in range(len(long)))
    )


def _read_measurement(measurements: TomlTable, name: str) -> list[Any]:
    entry = measurements.entries[name]
    if isinstance(entry, list):
        return entry
    if not isinstance(entry, str | dict):
        raise measurements.create_error(
            name, f"{name} must be a list of numbers, a file, or a table with file"
        )
    table = measurements.get_subtable(name, entry if isinstance(entry, dict) else {"file": entry})
    keys = table.validate_entries(_MEASUREMENT_KEYS, required=["file"])
    file = MeasurementFile.read(table.path.parent / keys["file"], keys.get("decimal_comma"))
    return file.get_column(keys.get("column", name if name in file.names else None))
