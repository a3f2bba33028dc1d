"""The rows of a JSON list, or of JSON Lines, with their params nested or not."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from aega_core.problem.vectors import expand_vectors
from aega_server.files.columns import ColumnLayout, ColumnMatcher, TableRow
from aega_server.files.decoding import FileError, normalize_text

_JSON_START = re.compile(r'\s*(\[\s*[{\]]|\{\s*")')
_BETWEEN_JSON_ENTRIES = re.compile(r"[\s,]*")


def is_json(path: Path, text: str) -> bool:
    """Whether to read the file as JSON."""
    return path.suffix.lower() in (".json", ".jsonl") or bool(_JSON_START.match(text))


def iterate_json_rows(path: Path, text: str, columns: ColumnMatcher) -> Iterator[TableRow]:
    """One row per entry."""
    layouts: dict[tuple[str, ...], ColumnLayout] = {}
    for line, entry in _iterate_entries(path, text):
        try:
            cells, outputs = _flatten_entry(entry, columns)
            if (headers := tuple(cells)) not in layouts:
                layouts[headers] = columns.get_layout(headers, outputs)
        except ValueError as error:
            raise FileError(path, line, error) from None
        yield layouts[headers].make_row(line, list(cells.values()))


def _iterate_entries(path: Path, text: str) -> Iterator[tuple[int, Any]]:
    text = text.rstrip()
    is_list = text.lstrip().startswith("[")
    position, line, counted_until = text.index("[") + 1 if is_list else 0, 1, 0
    decoder = json.JSONDecoder(object_pairs_hook=_reject_duplicate_keys)
    while True:
        position = _BETWEEN_JSON_ENTRIES.match(text, position).end()  # type: ignore[union-attr]
        if text[position : position + 2] == ("]" if is_list else ""):
            return
        line, counted_until = line + text.count("\n", counted_until, position), position
        try:
            entry, position = decoder.raw_decode(text, position)
        except json.JSONDecodeError as error:
            problem = "the file ends too early" if error.pos >= len(text) else error.msg
            raise FileError(path, error.lineno, f"this is not valid JSON: {problem}") from None
        except (ValueError, RecursionError) as error:
            raise FileError(path, line, error) from None
        yield line, entry


def _reject_duplicate_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    entries = dict(pairs)
    if len(entries) < len(pairs):
        raise ValueError("this entry has the same key twice: remove one")
    return entries


def _flatten_entry(entry: Any, columns: ColumnMatcher) -> tuple[dict[str, Any], dict[str, str]]:
    """An entry's cells by header, and header → name for those that it lists as outputs."""
    if not isinstance(entry, dict):
        raise ValueError('an entry must be an object, such as {"params": {"x": 1}, "value": 2}')
    cells, keys = dict(entry), {normalize_text(key): key for key in entry}

    def pop_entry(key: str, kind: type) -> Any:
        return cells.pop(keys[key]) if isinstance(entry.get(keys.get(key)), kind) else None

    params, outputs = pop_entry("params", dict), pop_entry("outputs", dict)
    constraints, named_constraints = pop_entry("constraints", list), pop_entry("constraints", dict)
    vectors = columns.settings.space.vectors
    if params is None:
        cells = expand_vectors(cells, vectors, "this entry", broadcast=False)
    else:
        params = expand_vectors(params, vectors, "params", broadcast=False)
        for key in ("id", "kind", "constraints", "outputs"):
            cells.pop(keys.get(key, key), None)
        renamed_keys = {"value": columns.value, "reason": columns.reason}
        cells = {renamed_keys.get(normalize_text(key), key): cell for key, cell in cells.items()}
        # A failure has neither constraints nor outputs, and a variable that is inactive may be absent.
        if columns.value in cells and cells[columns.value] is None:
            cells = (
                dict.fromkeys([*columns.result_headers, *columns.required_outputs, *columns.constraints])
                | cells
            )
        cells |= dict.fromkeys(name for name in columns.conditional if name not in params) | params
    if constraints is not None and not columns.skips_constraints:
        if len(constraints) != len(columns.constraints):
            count = len(columns.constraints)
            raise ValueError(f"constraints must be a list of {count}, as in the study, not {constraints}")
        cells |= dict(zip(columns.constraints, constraints, strict=True))
    headers = {name: header for header, name in columns.required_outputs.items()}
    output_names = {}
    for name, cell in (outputs or {}).items():
        if name in columns.settings.derived:
            continue  # it is computed anew
        cells[header := headers.get(name, f"outputs: {name}")] = cell
        output_names[header] = name
    return (named_constraints or {}) | cells, output_names
