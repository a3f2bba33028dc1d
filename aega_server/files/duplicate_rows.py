"""Which rows of a table a study holds already."""

from collections.abc import Iterable

import numpy as np

from aega_core.arrays import Floats, Ints
from aega_core.problem.formulas.tokens import format_excerpt
from aega_core.study.answers import Answers
from aega_core.study.history import History

NEW, REPEATED = -1, -2


def find_stored_ids(
    x: Floats,
    answers: Answers,
    pages: Iterable[tuple[int, History]],
    *,
    noisy: bool,
    only_added: bool = False,
) -> Ints:
    """Per row, the id under which the study has that point with that result; else `NEW` or `REPEATED`.

    A row that repeats an earlier one of the table is `REPEATED`, unless the study is noisy: there each
    repeat is a measurement, and is matched with a row of the study of its own.
    """
    ids, unmatched_rows = np.full(len(x), NEW), dict[bytes, list[int]]()
    for row, key in enumerate(make_row_keys(x, answers.values, answers.constraints)):
        if key in unmatched_rows and not noisy:
            ids[row] = REPEATED
        else:
            unmatched_rows.setdefault(key, []).append(row)
    for first, page in pages:
        rows = np.flatnonzero(page.kinds == "added" if only_added else (page.order >= 0) & ~page.void)
        keys = make_row_keys(page.x[rows], page.values[rows], page.constraints[rows])
        for row, key in zip(rows.tolist(), keys, strict=True):
            if unmatched_rows.get(key):
                ids[unmatched_rows[key].pop()] = first + row
    return ids


def make_row_keys(*columns: Floats) -> list[bytes]:
    """A key per row of the stacked `columns`, to the 15 digits that a spreadsheet keeps."""
    table = np.column_stack(columns) + 0.0
    row_format = b"%.15g," * table.shape[1]
    return [row_format % tuple(row) for row in table.tolist()]


def find_corrections(
    x: Floats, answers: Answers, pages: Iterable[tuple[int, History]]
) -> dict[int, tuple[int, str]]:
    """For each row that differs from all imported rows at its point: the id of one, and the difference."""
    rows_by_point, corrections, equal_rows = (
        dict[bytes, list[int]](),
        dict[int, tuple[int, str]](),
        set[int](),
    )
    for row, key in enumerate(make_row_keys(x)):
        rows_by_point.setdefault(key, []).append(row)
    for first, page in pages:
        added = np.flatnonzero(page.kinds == "added")
        for stored_row, key in zip(added.tolist(), make_row_keys(page.x[added]), strict=True):
            for row in rows_by_point.get(key, ()):
                if change := describe_difference(page, stored_row, answers, row):
                    corrections[row] = first + stored_row, change
                else:
                    equal_rows.add(row)
    return {row: corrections[row] for row in sorted(corrections.keys() - equal_rows)}


def describe_difference(page: History, stored_row: int, answers: Answers, row: int) -> str | None:
    """The first difference between a row of `answers` and a row of the history, or None."""
    assert page.settings
    pairs = [
        *(
            (name, page.outputs[name][stored_row] if name in page.outputs else None, column[row])
            for name, column in answers.outputs.items()
        ),
        ("value", page.values[stored_row], answers.values[row]),
        *zip(
            page.settings.constraint_names,
            page.constraints[stored_row],
            answers.constraints[row],
            strict=True,
        ),
    ]
    for name, before, now in pairs:
        if _format_numbers(before) != _format_numbers(now):
            now_text, before_text = (format_excerpt(_format_numbers(each)) for each in (now, before))
            return f"{name} is {now_text}, not {before_text}"
    return None


def _format_numbers(numbers: Floats | float | None) -> str:
    return " ".join(
        "empty" if n != n else f"{n:.15g}" for n in np.ravel(np.array(numbers, dtype=float)).tolist()
    )
