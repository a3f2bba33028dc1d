"""Matching the headers of a user's table to a study's columns."""

import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from aega_client.program.text import quote_text
from aega_core.problem.spelling import format_suggestion
from aega_core.study.answers import STANDARD_ERROR
from aega_core.study.settings import Settings
from aega_core.study.trial_frames import map_result_columns
from aega_server.files.cells import ColumnHeaders, get_result_keys
from aega_server.files.decoding import normalize_text
from aega_server.files.workbook_xml import UncalculatedFormula

# As Optuna, scikit-learn, MLflow and Ray Tune write the name of a variable or an output.
_PREFIX = re.compile(r"^(params?[_.]|user_attrs_|metrics\.|config[/.])", re.IGNORECASE)
# Without brackets, only a sure unit is taken for one: x_max and x_m may be other quantities.
_BARE_UNIT = (
    r"(?i:[cmkunμ]m|[km]g|[mμu]s|sec|deg|degc|°c?|rad|[kmg]?hz|[kmg]?pa|bar|k[nwj]|m[vl]|k?ohms?|rpm|pct|%)"
)
_UNIT = re.compile(rf"(?<=\S)(\s*\(.*\)|\s*\[[^\[\]]*\]|\s*/\s*\S+|\s+in\s+\S+|,\s*\S+|[ _]{_BARE_UNIT})$")
_NUMBERED = re.compile(r"(.+?)[ _.\[]?(\d+)\]?")
# Longer text is matched only as it stands, since the two patterns above take quadratic time.
_MAX_HEADER_LENGTH = 200


class TableRow(NamedTuple):
    """One row of a table. Cells are text from CSV, and any value from JSON or a workbook.

    Attributes:
        cells: by the names of `ColumnMatcher`. A vector that spans several columns is a list.
        other_cells: the cells that the study does not read, by the file's headers.
        first_cell: the leftmost cell that is not empty.
        error: why the row does not fit the header, if it does not.
    """

    line: int
    cells: dict[str, Any]
    other_cells: dict[str, Any]
    first_cell: Any = None
    error: str | None = None

    def iterate_cells(self) -> Iterator[tuple[str, Any]]:
        """Each of `cells` with its name, and of a vector each element."""
        for name, cell in self.cells.items():
            yield from ((name, element) for element in (cell if isinstance(cell, list) else [cell]))

    def check_calculated(self) -> None:
        """Raise a ValueError if a cell that is read holds a formula without a result."""
        for _, cell in self.iterate_cells():
            if isinstance(cell, UncalculatedFormula):
                raise ValueError(
                    f"the formula in {cell} was never calculated: open the workbook in a spreadsheet, "
                    "recalculate it, and save it"
                )


class ColumnLayout(NamedTuple):
    """The index of each of the study's columns in a file, and of each other column by its header."""

    indices: dict[str, int | list[int]]
    other_indices: dict[str, int]

    @property
    def width(self) -> int:
        """The cell count up to the last column that the study reads."""
        return max(max(p) if isinstance(p, list) else p for p in self.indices.values()) + 1

    def make_row(self, line: int, cells: Sequence[Any], error: str | None = None) -> TableRow:
        """Name `cells`, which has one entry per header."""
        named_cells = {
            name: [cells[p] for p in index] if isinstance(index, list) else cells[index]
            for name, index in self.indices.items()
        }
        first = next((cell for cell in cells if cell != ""), None)
        return TableRow(
            line,
            named_cells,
            {header: cells[index] for header, index in self.other_indices.items()},
            first,
            error,
        )


class ColumnMatcher:
    """The columns that a study reads, and how the headers of a file were matched to them.

    Args:
        overrides: a column's name → the file's header for it.
        kept, dropped: the headers of further columns to store as outputs, and of columns not to read.
        skip_constraints: whether constraint values that the study does not have are ignored, not refused.

    Attributes:
        id, kind, value, standard_error, reason: the names of these columns, which yield to a variable's name.
        required: the columns that a table must have.
        result_headers: the column of the value or the residuals, unless a formula gives them.
        required_outputs, outputs: column → output name, for those that formulas need, and for all that
            are read.
        conditional: the variables that have a `when`.
        constraints: the columns of the constraint values, unless formulas give them.
        ignored: the file's headers that matched no column.
        unit_matches: column → the file's header, where the two differ by a unit.
    """

    def __init__(
        self,
        settings: Settings,
        overrides: Mapping[str, str] | None = None,
        kept: Collection[str] = (),
        dropped: Collection[str] = (),
        *,
        skip_constraints: bool = False,
    ) -> None:
        self.settings, self._skip_surplus = settings, skip_constraints
        space, headers = settings.space, ColumnHeaders.from_settings(settings)
        self.value, self.reason = headers.value, headers.get_unique("reason")
        self._residuals = headers.get_unique("residuals")
        self.result_headers = [
            self.value if name == "value" else self._residuals for name in get_result_keys(settings)
        ]
        self.required_outputs = {header: name for name, header in headers.outputs.items()}
        self.outputs = dict(self.required_outputs)
        self.skips_constraints = skip_constraints or (
            settings.formulas is not None and bool(settings.named_constraints or not settings.constraints)
        )
        self.conditional = [name for name, variable in space.variables.items() if variable.when]
        self.constraints = [] if settings.named_constraints else headers.constraints
        free = [space.names[column] for column in space.free]
        self.required = [*free, *self.result_headers, *self.outputs, *self.constraints]
        self._surplus_constraint = headers.get_unique(f"constraint_{len(self.constraints) + 1}")
        self.id, self.kind = headers.get_unique("id"), headers.get_unique("kind")
        self._exported = [self.id, self.kind, self.reason]
        optional = [*space.names, *self._exported, self._surplus_constraint, self.value, *headers.constraints]
        self.standard_error = headers.outputs.get(STANDARD_ERROR) or headers.get_unique(STANDARD_ERROR)
        self._known = dict.fromkeys(
            [*self.required, *optional, self.standard_error, *headers.derived.values()]
        )
        self._by_normalized: dict[str, list[str]] = {}
        for name in self._known:
            self._by_normalized.setdefault(_normalize_header(name), []).append(name)
        self._vectors = {_normalize_header(header): header for header in self.outputs}
        if settings.residuals and self.result_headers:
            self._vectors |= dict.fromkeys(["residual", "residuals"], self._residuals)
        self.outputs[self.standard_error] = STANDARD_ERROR
        self._overrides = dict(overrides or {})
        for name in self._overrides:
            if name not in self._known:
                hint = format_suggestion(name, self._known) or f": it reads {', '.join(self.required)}"
                raise ValueError(f"the study has no column {name}{hint}")
        self._kept, self._dropped = list(kept), set(map(_normalize_header, dropped))
        self.ignored: dict[str, None] = {}
        self.unit_matches: dict[str, str] = {}

    def get_result_cells(self, row: TableRow) -> list[Any]:
        """The cells that make up the row's result, with a vector's elements one by one."""
        names = {*self.result_headers, *self.required_outputs, *self.constraints} or {self.value}
        return [cell for name, cell in row.iterate_cells() if name in names]

    def count_required(self, headers: Sequence[str]) -> int:
        """How many of the required columns are among `headers`."""
        return len(self._match_headers(headers).keys() & self.required)

    def get_layout(self, headers: Sequence[str], outputs: Mapping[str, str] | None = None) -> ColumnLayout:
        """Find the study's columns, or raise a ValueError if one is missing or duplicated.

        Args:
            outputs: header → name, for those that the file itself marks as outputs.
        """
        aliases = self._get_optuna_aliases(headers)
        matched, indices = self._match_headers(headers, aliases), dict[str, int | list[int]]()
        self._check_required(matched.keys(), headers)
        for name, matches in matched.items():
            if isinstance(matches, dict):
                indices[name] = [matches[number] for number in sorted(matches)]
                continue
            if len(matches) > 1:
                both = " and ".join(quote_text(headers[index]) for index in matches[:2])
                raise ValueError(f"there are two columns for {name}, {both}: remove one, or pass --column")
            indices[name] = matches[0]
            header = headers[matches[0]]
            is_exact = _normalize_header(_PREFIX.sub("", header)) == _normalize_header(name)
            if not (is_exact or name in self._overrides or name in aliases):
                self.unit_matches[name] = header.strip()
        used = {p for index in indices.values() for p in (index if isinstance(index, list) else [index])}
        others = {header.strip(): index for index, header in enumerate(headers) if index not in used}
        others = {
            header: index
            for header, index in others.items()
            if _normalize_header(header) not in self._dropped
        }
        kept = {header: _PREFIX.sub("", header) for header in self._find_output_headers(others, indices)}
        for header, name in {**kept, **(outputs or {})}.items():
            if header in others:
                indices[header], self.outputs[header] = others.pop(header), name
        self.ignored |= dict.fromkeys(others)
        return ColumnLayout(indices, others)

    def _get_optuna_aliases(self, headers: Sequence[str]) -> dict[str, str]:
        """Column → header, for the values and constraints in a table of Optuna's trials."""
        columns = {name: column for column, name in self.required_outputs.items()}
        headers = [header for header in headers if _normalize_header(header) not in self._dropped]
        pairs = map_result_columns(self.settings, headers).items()
        aliases = {
            self.value if name == "value" else columns.get(name, name): header for header, name in pairs
        }
        return {column: header for column, header in aliases.items() if column in self.required}

    def _find_output_headers(self, others: dict[str, int], indices: dict[str, int | list[int]]) -> list[str]:
        """The headers that `kept` names, and those that `aega export` wrote for outputs."""
        kept = []
        for requested in self._kept:
            if self._match_plain(requested) == self.standard_error and self.standard_error in indices:
                continue
            if not (
                matches := [
                    header for header in others if _normalize_header(header) == _normalize_header(requested)
                ]
            ):
                hint = format_suggestion(requested, others)
                raise ValueError(f"there is no unused column {quote_text(requested)} to keep{hint}")
            kept.append(matches[0])
        first, kind, _ = (indices.get(header) for header in self._exported)
        if first == 0 and isinstance(kind, int) and self.reason in indices:
            kept += [header for header, index in others.items() if index < kind and "residual_" not in header]
        return kept

    def _check_required(self, names: Collection[str], headers: Sequence[str]) -> None:
        if missing := [name for name in self.required if name not in names]:
            first, available = missing[0], quote_text(", ".join(headers))
            if first in self._overrides:
                raise ValueError(
                    f"there is no column {quote_text(self._overrides[first])} for {first}, only {available}"
                )
            option = "--value TITLE" if first == self.value else f"--column {first}=TITLE"
            raise ValueError(
                f"there is no column for {', '.join(missing)}, only {available}: name it with {option}"
            )
        if self._surplus_constraint in names and not self._skip_surplus:
            raise ValueError(
                f"there is a column {self._surplus_constraint}, "
                f"but the study has constraints = {len(self.constraints)}"
            )

    def _match_headers(
        self, headers: Sequence[str], aliases: Mapping[str, str] | None = None
    ) -> dict[str, list[int] | dict[int, int]]:
        """Column → the indices of its headers, or for a vector, number → index. The most exact match wins."""
        overrides = {**(aliases or {}), **self._overrides}
        matched: dict[str, list[int] | dict[int, int]] = {}
        unmatched = {
            p: header for p, header in enumerate(headers) if _normalize_header(header) not in self._dropped
        }
        for column_name, requested in overrides.items():
            for spelling in (str, _normalize_header, lambda header: _normalize_header(_strip_unit(header))):
                if matches := [
                    p for p, header in unmatched.items() if spelling(header) == spelling(requested)
                ]:
                    matched[column_name] = matches
                    unmatched = {p: header for p, header in unmatched.items() if p not in matches}
                    break
        for match in (self._match_plain, self._match_prefixed, self._match_numbered, self._match_with_unit):
            resolved = {*matched, *overrides}
            for index, header in list(unmatched.items()):
                if (name := match(header)) and name not in resolved:
                    del unmatched[index]
                    if match == self._match_numbered:
                        number = int(re.findall(r"\d+", header)[-1])
                        matched.setdefault(name, {})[number] = index
                    else:
                        matched.setdefault(name, []).append(index)  # type: ignore[union-attr]
        return matched

    def _match_plain(self, header: str) -> str | None:
        """The same text, or else the only column that differs in case or spacing."""
        for spelling in (header, header.strip()):
            if spelling in self._known:
                return spelling
        names = self._by_normalized.get(_normalize_header(header), [])
        return names[0] if len(names) == 1 else None

    def _match_prefixed(self, header: str) -> str | None:
        return self._match_data_column(_PREFIX.sub("", header.strip()))

    def _match_with_unit(self, header: str) -> str | None:
        return self._match_data_column(
            _strip_unit(_PREFIX.sub("", unicodedata.normalize("NFKC", header).strip()))
        )

    def _match_data_column(self, header: str) -> str | None:
        name = self._match_plain(header)
        return None if name in self._exported else name

    def _match_numbered(self, header: str) -> str | None:
        numbered = len(header) <= _MAX_HEADER_LENGTH and _NUMBERED.fullmatch(header.strip())
        return self._vectors.get(_normalize_header(numbered[1])) if numbered else None


def _strip_unit(header: str) -> str:
    return _UNIT.sub("", header.strip()) if len(header) <= _MAX_HEADER_LENGTH else header


def _normalize_header(header: str) -> str:
    return re.sub(r"(?<=\S)[ _-](?=\S)", "", normalize_text(header).lstrip("# "))
