"""Detection of rows that look like results and are none: summaries, and runs that did not finish."""

import math
import re
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from aega_client.program.text import quote_text, read_number
from aega_core.results.notes import format_ranges
from aega_server.files.columns import TableRow
from aega_server.files.decoding import normalize_text

_SUMMARY = re.compile(
    r"(grand |sub[ -]?|overall |column )?"
    r"(totals?|sums?|σ|means?|averages?|avg|median|std|variance|summary|st(d|andard)?\.?[ _]?(dev|err)\w*"
    r"|standardabw\w*|stabw|[eé]cart[ -]type"
    r"|summe|gesamt\w*|mittel\w*|durchschnitt|somme|moyenne|suma|promedio|totale|totaal|итого|合计|合計|平均)"
    r"( (of|over|for) .*| ?[(\[:=].*|\.)?"
)
# These also name real runs, and people.
_AMBIGUOUS_SUMMARY = re.compile(r"(min(imum)?|max(imum)?|best|worst|count|range|sd|sem|cv|media|\d+%)[:.]?")
_RUN_NUMBER_HEADER = re.compile(
    r"#|n[or]\.?|(id|run|case|trial|sample|experiment)([ _]?(id|n[or]\.?|#))?|number"
)
# A summary's figures may have been rounded to a few digits.
_SUMMARY_RELATIVE_TOLERANCE = 2e-3
_MIN_ROWS_FOR_UNLABELLED_SUM = 3

type RunStatus = Literal["finished", "failed", "unfinished"]

_HEADER_PATTERNS = {
    "status": re.compile(
        r"(((trial|run|job|solver|exit)[ _]?)?(state|status|outcome)|\w+[ _]status|statut|estado|stato"
        r"|success(ful)?|ok|valid)\??( ?\(.*\))?"
    ),
    "finished_flag": re.compile(r"(is[ _])?(finished|completed?|done)\??"),
    "failed_flag": re.compile(r"(is[ _])?(failed|aborted|crashed|invalid)\??"),
    "uninterpreted": re.compile(r"converged|pruned|error|(exit|return)[ _]?code"),
}
_STATUS_TOKENS: dict[RunStatus, str] = {
    "finished": "complete completed finished done ok okay success successful succeeded converged passed pass "
    "valid good terminated true yes",
    "failed": "fail failed failure error errored crashed diverged not_converged unconverged invalid false no",
    "unfinished": "pruned running waiting pending queued scheduled submitted started new candidate staged "
    "abandoned early_stopped stopped cancelled canceled killed aborted interrupted paused preempted "
    "timeout timed_out incomplete unfinished in_progress skipped",
}
_STATUS_BY_TOKEN = {token: status for status, tokens in _STATUS_TOKENS.items() for token in tokens.split()}
_FAILED_FLAGS = {"yes": "failed", "true": "failed", "x": "failed", "1": "failed"}
_FAILED_FLAGS |= {"no": "ok", "false": "ok", "0": "ok"}
# A column with more distinct values holds free text, not flags.
_MAX_FLAG_VALUES = 5
_MAX_TOKEN_LENGTH = 20


def is_summary_label(cell: Any, *, allow_ambiguous: bool = True) -> bool:
    """Whether `cell` is a label such as Total or Mean, or with `allow_ambiguous`, such as Max."""
    if not isinstance(cell, str) or (cell[-1:].isdigit() and cell[:1].isdigit()):  # most cells are numbers
        return False
    text = normalize_text(cell)
    return bool(_SUMMARY.fullmatch(text) or (allow_ambiguous and _AMBIGUOUS_SUMMARY.fullmatch(text)))


class SummaryRowDetector:
    """Tells a summary from a run, by its label and by the arithmetic of the runs above it.

    Args:
        id_header: the header of the study's own `id` column.
    """

    def __init__(self, id_header: str) -> None:
        self._id_header = id_header
        self._run_count = 0
        self._sums: list[float] = []
        # The minima and maxima of the columns, and the runs with the least and the greatest result.
        self._extremes: list[list[float]] = []
        self._numeric_headers: set[str] | None = None
        self._previous_is_summary = False
        self._suspect_lines: dict[str, list[int]] = {}
        self._unlabelled_sum_line: int | None = None

    def classify_broken_row(self, row: TableRow) -> bool:
        """Whether a row that cannot be read as a run is a summary. If not, it is an error."""
        is_labelled = self._find_label(row) is not None or is_summary_label(
            row.first_cell, allow_ambiguous=False
        )
        if not is_labelled and is_summary_label(row.first_cell):
            is_in_data_column = row.first_cell not in row.other_cells.values()
            is_labelled = bool(
                row.error or is_in_data_column or self._previous_is_summary or self._has_text_for_number(row)
            )
        self._previous_is_summary = is_labelled and not self.has_run_number(row)
        return self._previous_is_summary

    def classify_row(self, row: TableRow, numbers: list[float]) -> bool:
        """Whether a row whose variables and result are `numbers` is a summary. If not, it counts as a run."""
        numeric_headers = {header for header, cell in row.other_cells.items() if _is_number(cell)}
        self._previous_is_summary = self._is_summary(row, numbers, numeric_headers)
        if self._previous_is_summary:
            return True
        if self._has_text_for_number(row):
            self._suspect_lines.setdefault("a word stands for the run's number", []).append(row.line)
        elif label := self._find_label(row):
            self._suspect_lines.setdefault(f"a cell says {quote_text(label)}", []).append(row.line)
        is_sum = self._run_count > 1 and any(numbers) and self._equals_scaled_sums(numbers, 1)
        self._unlabelled_sum_line = row.line if is_sum else None
        if not math.isnan(numbers[-1]):
            self._accumulate_run(numbers)
        is_first = self._numeric_headers is None
        self._numeric_headers = (
            numeric_headers if is_first else numeric_headers & (self._numeric_headers or set())
        )
        return False

    def has_run_number(self, row: TableRow) -> bool:
        """Whether a column such as `id` or `run` holds a whole number in this row."""
        cells = [
            cell
            for header, cell in row.other_cells.items()
            if _RUN_NUMBER_HEADER.fullmatch(normalize_text(header))
        ]
        return any(str(cell).strip().isdecimal() for cell in [row.cells.get(self._id_header), *cells])

    def get_warnings(self) -> list[str]:
        """A warning for each kind of row that counts as a run, but may be none."""
        lines_by_cause = dict(self._suspect_lines)
        if self._unlabelled_sum_line:
            lines_by_cause["it holds the sums of the rows above"] = [self._unlabelled_sum_line]
        return [
            f"Line {format_ranges(lines)} counts as a run, though {cause}."
            for cause, lines in lines_by_cause.items()
        ]

    def _accumulate_run(self, numbers: list[float]) -> None:
        self._run_count += 1
        self._sums = [a + b for a, b in zip(self._sums or [0.0] * len(numbers), numbers, strict=True)]
        minima, maxima, lowest, highest = self._extremes or [numbers] * 4
        self._extremes = [
            list(map(min, minima, numbers, strict=True)),
            list(map(max, maxima, numbers, strict=True)),
            numbers if numbers[-1] < lowest[-1] else lowest,
            numbers if numbers[-1] > highest[-1] else highest,
        ]

    def _find_label(self, row: TableRow) -> str | None:
        """The first unambiguous label in a cell that the study does not read."""
        cells = [row.cells.get(self._id_header), *row.other_cells.values()]
        return next((cell for cell in cells if is_summary_label(cell, allow_ambiguous=False)), None)

    def _has_text_for_number(self, row: TableRow) -> bool:
        """Whether the first cell is text, in the `id` column or one that had a number in every run."""
        if not isinstance(row.first_cell, str) or _is_number(row.first_cell):
            return False
        cells = [row.other_cells.get(header) for header in self._numeric_headers or ()]
        is_id_label = row.cells.get(self._id_header) == row.first_cell and is_summary_label(row.first_cell)
        return is_id_label or row.first_cell in cells

    def _is_summary(self, row: TableRow, numbers: list[float], numeric_headers: set[str]) -> bool:
        # Statistics come in blocks, under more labels than any list holds.
        if self._previous_is_summary and self._has_text_for_number(row):
            return True
        # Such as a column of run numbers, which has text or a gap in this row.
        lacks_number = bool((self._numeric_headers or set()) - numeric_headers)
        is_sum = self._run_count > 1 and self._equals_scaled_sums(numbers, 1)
        is_mean = self._run_count > 1 and self._equals_scaled_sums(numbers, self._run_count)
        if label := self._find_label(row):
            is_marked = label == row.first_cell or lacks_number or self._previous_is_summary
            return is_sum or is_mean or (is_marked and not self.has_run_number(row))
        if is_summary_label(row.first_cell) and self._run_count:
            if self._has_text_for_number(row):
                return True
            if row.first_cell in row.other_cells.values():
                is_extreme = self._previous_is_summary or numbers in self._extremes
                return is_extreme and not self.has_run_number(row)
        if is_sum:
            has_enough_rows = self._run_count >= _MIN_ROWS_FOR_UNLABELLED_SUM
            is_unnumbered = not numeric_headers and not self.has_run_number(row)
            return lacks_number or (has_enough_rows and is_unnumbered and any(numbers[:-1]))
        return lacks_number and is_mean

    def _equals_scaled_sums(self, numbers: Sequence[float], divisor: int) -> bool:
        tolerance = _SUMMARY_RELATIVE_TOLERANCE
        if not math.isclose(
            numbers[-1], self._sums[-1] / divisor, rel_tol=tolerance
        ):  # the fast, common exit
            return False
        return np.allclose(numbers, np.divide(self._sums, divisor), rtol=tolerance, atol=0)


class StatusColumnParser:
    """Reads the columns in which people and other tools say how a run ended.

    Attributes:
        parsed_headers: the columns in which a token was recognised.
    """

    def __init__(self) -> None:
        self.parsed_headers: set[str] = set()
        self._roles: dict[str, str] = {}
        self._unknown_cells: dict[str, tuple[int, str]] = {}
        self._suspect_headers: set[str] = set()
        self._flag_values: dict[str, set[str]] = {}
        self._blank_lines: dict[str, list[int]] = {}

    def parse_status(self, row: TableRow) -> tuple[RunStatus, str]:
        """How the run ended, and unless it finished, the cell that says so, as "header = text"."""
        for header, cell in row.other_cells.items():
            if not (role := self._get_role(header)):
                continue
            if cell is None or not (text := str(cell).strip()):
                if role != "failed_flag":
                    self._blank_lines.setdefault(header, []).append(row.line)
                continue
            token = re.sub(r"[ -]", "_", normalize_text(text).removeprefix("trialstate.").rstrip(".!"))
            token = _FAILED_FLAGS.get(token, token) if role == "failed_flag" else token
            if role == "uninterpreted" or token not in _STATUS_BY_TOKEN:
                self._record_unknown(header, role, row.line, text, token)
                continue
            self.parsed_headers.add(header)
            if (status := _STATUS_BY_TOKEN[token]) != "finished":
                return "unfinished" if role == "finished_flag" else status, f"{header} = {text}"
        return "finished", ""

    def find_unknown_status(self) -> tuple[int, str] | None:
        """The line and the message for an unrecognised status that sets its row apart from the others."""
        for header, (line, text) in self._unknown_cells.items():
            if (
                header in self.parsed_headers
                or header in self._blank_lines
                or header in self._suspect_headers
            ):
                return line, (
                    f"{header}: {quote_text(text)} does not say whether the run finished: "
                    f"write complete, failed or pruned, or pass --ignore {header}"
                )
        return None

    def get_warnings(self) -> list[str]:
        """A warning for each column that seems to set some runs apart, in a way that is not recognised."""
        blank_warnings = [
            f"Line {format_ranges(lines)} counts as a run, though its {header} is empty."
            for header, lines in self._blank_lines.items()
            if header in self.parsed_headers
        ]
        return blank_warnings + self.get_variation_warnings()

    def get_variation_warnings(self) -> list[str]:
        """Those of the warnings that are about unrecognised tokens."""
        return [
            f"The column {header} varies, but every row counts as a result. Remove any that is none."
            for header, tokens in self._flag_values.items()
            if 1 < len(tokens) <= _MAX_FLAG_VALUES
        ]

    def _record_unknown(self, header: str, role: str, line: int, text: str, token: str) -> None:
        self._flag_values.setdefault(header, set()).add(token if len(token) < _MAX_TOKEN_LENGTH else "")
        if role == "uninterpreted":
            return
        words = re.findall(r"[a-z]+", token)
        # As in "aborted, the pump broke". It is not taken for a failure, since "no error" is none.
        if header not in self._suspect_headers and any(
            _STATUS_BY_TOKEN.get(w, "finished") != "finished" for w in words
        ):
            self._suspect_headers.add(header)
            self._unknown_cells[header] = line, text
        self._unknown_cells.setdefault(header, (line, text))

    def _get_role(self, header: str) -> str:
        if header not in self._roles:
            roles = (
                role
                for role, pattern in _HEADER_PATTERNS.items()
                if pattern.fullmatch(normalize_text(header))
            )
            self._roles[header] = next(roles, "")
        return self._roles[header]


def _is_number(cell: Any) -> bool:
    if not isinstance(cell, str):
        return isinstance(cell, int | float)
    return cell.isdigit() or read_number(cell.replace(",", ".")) is not None
