"""A study's points as its user gets them: a batch to evaluate, the history, and the trace."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from aega_core.arrays import Bools, Floats, Ints
from aega_core.problem.space import Space
from aega_core.study.answers import Answers
from aega_core.study.frames import build_frame, get_variable_columns
from aega_core.study.outputs import (
    Outputs,
    columns_to_rows,
    create_blank_column,
    rows_to_columns,
    select_output_rows,
    write_outputs,
)
from aega_core.study.settings import Settings

# The kinds of the rows that no longer count.
RETRIED, WITHDRAWN, ASIDE, GUESS = VOID_KINDS = "retried", "withdrawn", "aside", "guess"
# Retrying a failure with this reason withdraws it, and does not send it out again.
GIVEN_UP = "given up by hand"
# A failure with this reason gets the kind `ASIDE`: a late result that a revision's settings cannot use.
SET_ASIDE = "set aside by a revision"


@dataclass(frozen=True, eq=False)
class Batch:
    """Points to evaluate.

    Attributes:
        ids: shape (n,); give them back to `tell`.
        x: shape (n, variables), in the user's units, with a `Choice` as its index.
        kinds: why each point was proposed.
    """

    ids: Ints
    x: Floats
    kinds: list[str]
    space: Space = field(repr=False)

    @cached_property
    def params(self) -> list[dict[str, Any]]:
        """One dict per point, from a variable's name to its value."""
        return self.space.to_params(self.x)

    def __len__(self) -> int:
        return len(self.ids)


@dataclass(frozen=True, eq=False)
class History:
    """Every point that was handed out or added. A point's id is its row.

    Attributes:
        x: shape (n, variables).
        kinds: shape (n,), text; `"added"` for points that cost no budget. A failure that was sent
            out again is `"retried"`, and an added point that was taken back is `"withdrawn"`. A run
            that a revision has set aside is `"aside"`, or `"guess"` if its point is to be run again.
        values: shape (n,); NaN if failed or pending.
        constraints: shape (n, constraints); NaN if failed or pending.
        order: shape (n,); a result's index in the order of arrival, or -1 if pending.
        reasons: id → why it failed, where that was told.
        residuals: shape (n, m), in a study that has any; NaN if failed or pending.
        outputs: name → shape (n,). Numbers are NaN where missing, and vectors None.
    """

    x: Floats
    kinds: NDArray[np.object_]
    values: Floats
    constraints: Floats
    order: Ints
    reasons: dict[int, str]
    residuals: Floats | None = None
    outputs: Outputs = field(default_factory=dict)
    settings: Settings | None = field(default=None, repr=False)

    @property
    def void(self) -> Bools:
        """Per row, whether it was retried, withdrawn or set aside, and so is in no count."""
        return np.asarray(np.any([self.kinds == kind for kind in VOID_KINDS], axis=0))

    @property
    def failed(self) -> Bools:
        """Per row, whether it is a failure that still stands."""
        return np.asarray((self.order >= 0) & np.isnan(self.values) & ~self.void)

    @cached_property
    def outside(self) -> Bools:
        """Per row, whether its point is off a grid or beyond a bound. Such a run is never listed."""
        if self.settings is None:
            return np.zeros(len(self.x), dtype=bool)
        return self.settings.space.find_outside_rows(self.x)

    def to_pandas(self) -> Any:
        """A DataFrame with a row per id: a column per variable, output and constraint, and `value`."""
        return _build_history_frame(self)

    def get_failure_ids(self, reason: str | None = None) -> Ints:
        """The ids of the study's own failures: all, or those whose reason contains this text."""
        ids = np.flatnonzero(self.failed & (self.kinds != "added"))
        if reason is None:
            return ids
        if not isinstance(reason, str):
            raise ValueError(f"reason must be text, not {reason!r}")
        return ids[[reason.casefold() in self.reasons.get(point, "").casefold() for point in ids.tolist()]]

    def get_added_ids(self, ids: Ints) -> Ints:
        """Those of `ids` that can still be withdrawn. Raises a ValueError if one was never an added point."""
        wrong = np.setdiff1d(ids, np.flatnonzero((self.kinds == "added") | (self.kinds == WITHDRAWN)))
        if len(wrong):
            raise ValueError(f"ids holds {wrong[0]}, which is not an added point")
        return np.unique(ids[self.kinds[ids] == "added"])

    def amend_rows(self, rows: Ints, x: Floats, answers: Answers, first: int = 0) -> Self:
        """This history with other points and results in rows that are told. Row 0 has the id `first`."""

        def changed(column: NDArray[Any], entries: Any) -> NDArray[Any]:
            column = column.copy()
            column[rows] = entries
            return column

        outputs = {
            name: changed(column, create_blank_column(1, column.dtype))
            for name, column in self.outputs.items()
        }
        write_outputs(outputs, len(self.x), rows, answers.outputs)
        reasons = self.reasons | dict(zip((first + rows).tolist(), answers.get_reasons(), strict=True))
        return replace(
            self,
            x=changed(self.x, x),
            values=changed(self.values, answers.values),
            constraints=changed(self.constraints, answers.constraints),
            reasons={point: reason for point, reason in reasons.items() if reason},
            residuals=None if self.residuals is None else changed(self.residuals, answers.residuals),
            outputs=outputs,
        )

    def void_rows(self, ids: Ints, first: int = 0) -> Self:
        """This history after `retry` or `withdraw` has taken these rows. Row 0 has the id `first`."""
        ids = ids[~self.void[ids]]
        added, kinds = ids[self.kinds[ids] == "added"], self.kinds.copy()
        kinds[ids], kinds[added] = RETRIED, WITHDRAWN
        for reason, kind in ((GIVEN_UP, WITHDRAWN), (SET_ASIDE, ASIDE)):
            kinds[[point for point in ids.tolist() if self.reasons.get(first + point) == reason]] = kind

        def blanked(column: NDArray[Any]) -> NDArray[Any]:
            if len(added):
                column = column.copy()
                column[added] = create_blank_column(1, column.dtype)
            return column

        return replace(
            self,
            kinds=kinds,
            values=blanked(self.values),
            constraints=blanked(self.constraints),
            residuals=None if self.residuals is None else blanked(self.residuals),
            outputs={name: blanked(column) for name, column in self.outputs.items()},
        )


@dataclass(frozen=True, eq=False)
class Trace:
    """The numbers of optima and elites against the number of evaluations, sampled about every 4%."""

    evaluations: Ints
    optima: Ints
    population: Ints


def _compute_derived_columns(history: History, settings: Settings, ids: Ints) -> Outputs:
    """The derived names of these rows, except those that are stored as outputs."""
    if not settings.derived:
        return {}
    rows = zip(ids, columns_to_rows(select_output_rows(history.outputs, ids), len(ids)), strict=True)
    columns = rows_to_columns(
        [
            settings.evaluate_derived(history.x[row], {"value": history.values[row], **outputs})
            for row, outputs in rows
        ]
    )
    return {name: column for name, column in sorted(columns.items()) if name not in history.outputs}


def _build_history_frame(history: History) -> Any:
    """One row per point, indexed by its id. Retried and withdrawn points are left out."""
    if (settings := history.settings) is None:
        raise ValueError("this history has no settings to name its columns: take it from a study")
    ids = np.flatnonzero(~history.void)
    values, outputs = history.values[ids], {name: column[ids] for name, column in history.outputs.items()}
    if "value" in outputs and settings.value is None:
        del outputs["value"]
    if history.residuals is not None:
        outputs["residuals"] = np.fromiter(history.residuals[ids], object, len(ids))
    columns = [
        *get_variable_columns(settings.space, history.x[ids]),
        ("value", values),
        *outputs.items(),
        *_compute_derived_columns(history, settings, ids).items(),
        *zip(settings.constraint_names, history.constraints[ids].T, strict=True),
        ("kind", history.kinds[ids].tolist()),
        ("reason", [history.reasons.get(point) for point in ids.tolist()]),
        ("pending", history.order[ids] < 0),
    ]
    return build_frame(columns, "id", ids)
