"""A named output, and where a program writes it."""

import json
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from aega_client.errors import EvaluationFailed, NoAnswer
from aega_client.program.answer import AnswerFormat
from aega_client.program.inputs import validate_relative_path
from aega_client.program.numerals import NumberNotation, find_leading_vector, split_tokens
from aega_client.program.output_files import TOO_LONG, TruncatedLines
from aega_client.program.patterns import (
    check_no_skipped_number,
    compile_pattern,
    extract_group_tokens,
    extract_trailing_text,
)
from aega_client.program.rows import LineClassifier, remove_page_headers
from aega_client.program.tables import Cell, find_table_columns
from aega_client.program.text import PAGE_BREAK, quote_text

type OutputEntry = str | Mapping[str, Any]

_KEY_TYPES = {
    "file": str,
    "pattern": str,
    "all": bool,
    "match": int,
    "column": int | str,
    "row": int,
    "key": str,
}
_EXCLUSIVE_KEYS = (("all", "match"), ("key", "column"), ("key", "pattern"))


class ExtractedOutput(NamedTuple):
    """An output's number or vector.

    Attributes:
        line_indices: of the lines that hold it.
        match_count: how many matches or tables there were to choose from.
    """

    value: float | list[float]
    line_indices: list[int]
    match_count: int = 1


@dataclass(frozen=True)
class OutputLocator:
    """Where to find one output. The attributes are the keys of an entry under `[outputs]`."""

    file: str | None = None
    pattern: re.Pattern[str] | None = None
    all: bool = False
    match: int | None = None
    column: int | str | None = None
    row: int | None = None
    key: str | None = None

    @classmethod
    def from_entry(cls, entry: OutputEntry) -> Self:
        """Validate a pattern or a table of keys. Raises a ValueError."""
        keys: dict[str, Any] = dict(entry) if isinstance(entry, Mapping) else {"pattern": entry}
        for key, value in keys.items():
            if not isinstance(value, _KEY_TYPES.get(key, ())):
                raise ValueError(f"{key} = {value!r} is not understood: the keys are {', '.join(_KEY_TYPES)}")
        if not keys:
            raise ValueError("say where to find it, with pattern, column, key or file")
        for key in ("all", "match"):
            if key in keys and not keys.keys() & {"pattern", "column"}:
                raise ValueError(f"{key} needs pattern or column")
        if "row" in keys and "column" not in keys:
            raise ValueError("row needs column")
        for key, other in _EXCLUSIVE_KEYS:
            if key in keys and other in keys:
                raise ValueError(f"{key} does not go with {other}: remove one")
        if isinstance(keys.get("column"), int) and keys["column"] < 1:
            raise ValueError("column counts from 1")
        for key in ("row", "match"):
            if keys.get(key) == 0:
                raise ValueError(f"{key} counts from 1, or from -1 for the last")
        if "file" in keys:
            keys["file"] = validate_relative_path("file", keys["file"])
        keys["pattern"] = compile_pattern("pattern", keys.get("pattern"))
        return cls(**keys)

    def extract_output(self, lines: Sequence[str], numbers: NumberNotation) -> ExtractedOutput:
        """Return the output in the lines of its file.

        Raises:
            EvaluationFailed: it is missing, or not finite.
        """
        if isinstance(lines, TruncatedLines) and not self._needs_only_tail(lines):
            raise EvaluationFailed(f"{TOO_LONG}, and this needs all of it: write it to a file of its own")
        if self.key is not None:
            return _extract_json_entry(self.key, lines, numbers)
        if self.column is not None:
            cells, match_count = self._extract_column(self.column, lines, numbers)
        elif self.pattern:
            cells, match_count = self._extract_matches(lines, numbers)
        else:
            last_line = [Cell(index, line) for index, line in enumerate(lines) if line.strip()][-1:]
            cells, match_count = [Cell(i, token) for i, line in last_line for token in split_tokens(line)], 1
        if not cells:
            raise EvaluationFailed("there is no number")
        values = [_parse_finite(cell.text, numbers) for cell in cells]
        is_vector = self.all or len(values) > 1 or (self.column is not None and self.row is None)
        return ExtractedOutput(
            values if is_vector else values[0], [cell.line_index for cell in cells], match_count
        )

    def _needs_only_tail(self, lines: Sequence[str]) -> bool:
        # The header at the top of a page may not be that at the top of the table.
        has_anchor = bool(self.pattern or isinstance(self.column, str)) and PAGE_BREAK not in lines
        return not self.all and (self.match or -1) < 0 and (self.column is None or has_anchor)

    def _select_matches[T](self, matches: list[T], default: T) -> list[T]:
        if self.match is None:
            return matches if self.all else [default]
        if abs(self.match) > len(matches):
            raise EvaluationFailed(f"there are {len(matches)} match(es), so no match {self.match}")
        return [matches[self.match - (self.match > 0)]]

    def _find_matches(self, lines: Sequence[str]) -> list[tuple[re.Match[str], int]]:
        """Return the pattern's matches, each with the index of the line on which it starts."""
        assert self.pattern
        text = "\n".join(lines)
        matches = list(self.pattern.finditer(text))
        needs_every_match = self.all or self.match not in (None, -1) or not matches
        check_no_skipped_number(self.pattern, text, 0 if needs_every_match else matches[-1].end())
        if not self.pattern.groups and self.column is None:
            matches = _prefer_whole_words(matches)
        if not matches:
            raise EvaluationFailed(f"nothing matches the pattern {quote_text(self.pattern.pattern)}")
        located, line_index, offset = [], 0, 0
        for match in matches:
            line_index, offset = line_index + text.count("\n", offset, match.start()), match.start()
            located.append((match, line_index))
        return located

    def _extract_matches(self, lines: Sequence[str], numbers: NumberNotation) -> tuple[list[Cell], int]:
        matches, cells = self._find_matches(lines), list[Cell]()
        for match, line_index in self._select_matches(matches, matches[-1]):
            if match.lastindex:
                start, tokens = match.start(match.lastindex), extract_group_tokens(match, numbers)
            else:
                text, start = extract_trailing_text(match, numbers, 1)
                vector = find_leading_vector(text)
                tokens = split_tokens(vector) if vector else split_tokens(text)[:1]
                if not vector and text.startswith("("):
                    tokens = [text]
            cells += [Cell(line_index + match.string.count("\n", match.start(), start), t) for t in tokens]
        return cells, len(matches)

    def _extract_column(
        self, column: int | str, lines: Sequence[str], numbers: NumberNotation
    ) -> tuple[list[Cell], int]:
        lines, anchors = remove_page_headers(lines), None
        if self.pattern:
            anchors = [index + match[0].rstrip().count("\n") for match, index in self._find_matches(lines)]
        tables = find_table_columns(LineClassifier(lines, numbers), column, anchors)
        default = tables[-1]
        if isinstance(column, int) and anchors is None:
            default = max(reversed(tables), key=lambda table: len(table.cells))
            tables = [table for table in tables if table.row_length == default.row_length]
        selected = self._select_matches(tables, default)
        return [cell for table in selected for cell in table.select_cells(self.row)], len(tables)


def _prefer_whole_words(matches: list[re.Match[str]]) -> list[re.Match[str]]:
    """The label "f1" never matches "f10", and "stress" matches "max_stress" only if nothing else."""

    def splits_word(match: re.Match[str], offset: int, character_class: str) -> bool:
        return offset > 0 and bool(re.fullmatch(character_class * 2, match.string[offset - 1 : offset + 1]))

    matches = [match for match in matches if not splits_word(match, match.end(), r"\d")]
    whole = [match for match in matches if not any(splits_word(match, end, r"\w") for end in match.span())]
    return whole or matches


def _parse_finite(token: str, numbers: NumberNotation) -> float:
    number = numbers.parse_number(token, "the number")
    if number is None:
        raise EvaluationFailed(f"{quote_text(token)} is not a number")
    if math.isnan(number):
        raise NoAnswer(f"{quote_text(token)} is not finite")
    return number


def _extract_json_entry(key: str, lines: Sequence[str], numbers: NumberNotation) -> ExtractedOutput:
    try:
        entry = json.loads("\n".join(lines))
    except ValueError, RecursionError:
        entry = AnswerFormat().find_json(lines)  # after log lines
    if entry is None:
        raise EvaluationFailed("there is no JSON object")
    path = [key] if isinstance(entry, dict) and key in entry else key.split(".")
    for component in path:
        try:
            entry = entry[int(component) if isinstance(entry, list) else component]
        except LookupError, TypeError, ValueError:
            known = f", only {quote_text(', '.join(entry))}" if isinstance(entry, dict) else ""
            raise EvaluationFailed(f"the JSON has no key {quote_text(component)}{known}") from None
    items = entry if isinstance(entry, list) else [entry]
    numbers = NumberNotation(spice_suffixes=numbers.spice_suffixes)  # JSON always has decimal points
    values = [_parse_finite(item if isinstance(item, str) else json.dumps(item), numbers) for item in items]
    line_indices = [index for index, line in enumerate(lines) if f'"{path[-1]}"' in line]
    return ExtractedOutput(
        values if isinstance(entry, list) else values[0], line_indices * (len(line_indices) == 1)
    )
