"""The constraint columns that a method gets.

A result holds one number per constraint, the worst of its parts: the members of a truss, say. That number has
a kink wherever two parts are equal, which is just where optima lie. So the default method gets the
parts themselves. Only a result tells how many there are.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from aega_core.arrays import Floats, Ints
from aega_core.methods.default import Memetic
from aega_core.methods.protocol import Task
from aega_core.study.evaluation_table import EvaluationTable
from aega_core.study.history import History
from aega_core.study.outputs import columns_to_rows, select_output_rows
from aega_core.study.settings import Settings

# In a study with more parts than this, neighbouring parts share a column.
_MAX_PARTS = 200


@dataclass(frozen=True)
class ConstraintParts:
    """A constraint's first part takes its column of `Settings.to_inequalities`, and the others follow those.

    Attributes:
        counts: per constraint, how many columns it has.
        is_open: whether the first result may yet change that.
        of_known: whether constraints that need no run are split too.
    """

    counts: tuple[int, ...]
    is_open: bool = False
    of_known: bool = False

    @classmethod
    def for_method(cls, settings: Settings, runs: EvaluationTable) -> Self:
        """Those that the study's method gets."""
        if runs.noisy or not isinstance(settings.method, Memetic):
            return cls((1,) * settings.constraints)
        return cls._count_parts(settings, runs, runs.size, of_known=False)

    @classmethod
    def for_estimates(cls, settings: Settings, results: EvaluationTable | History) -> Self:
        """Those for estimates, whatever the method."""
        size = results.size if isinstance(results, EvaluationTable) else len(results.values)
        return cls._count_parts(settings, results, size, of_known=True)

    @classmethod
    def _count_parts(
        cls, settings: Settings, results: EvaluationTable | History, size: int, of_known: bool
    ) -> Self:
        """Count the parts in the first successful result."""
        whole = (1,) * settings.constraints
        if not settings.named_constraints:
            return cls(whole)
        if not len(succeeded := np.flatnonzero(~np.isnan(results.values[:size]))):
            return cls(whole, is_open=True)
        [parts] = _evaluate_parts(settings, results, succeeded[[results.order[succeeded].argmin()]], of_known)
        counts = np.array([len(part) for part in parts])
        max_count = max(
            n for n in range(1, _MAX_PARTS + 1) if n == 1 or counts.clip(max=n).sum() <= _MAX_PARTS
        )
        return cls(tuple(counts.clip(max=max_count).tolist()), of_known=of_known)

    @property
    def extra_columns(self) -> Ints:
        """For each column after those of `Settings.to_inequalities`, the constraint that it comes from."""
        return np.repeat(np.arange(len(self.counts)), np.array(self.counts, dtype=np.int64) - 1)

    def get_constraint_indices(self, settings: Settings) -> Ints:
        """For each column, the constraint that it comes from."""
        return np.concatenate([settings.stored_columns, self.extra_columns])

    def build_task(self, settings: Settings) -> Task:
        """What the method is told."""
        task = settings.task
        return replace(task, constraints=task.constraints + len(self.extra_columns))

    def compute_columns(self, settings: Settings, runs: EvaluationTable | History, ids: Ints) -> Floats:
        """Those of these results."""
        whole = settings.to_inequalities(runs.constraints[ids])
        if max(self.counts, default=1) == 1:
            return whole
        further, width = self.extra_columns, whole.shape[1]
        table, succeeded = (
            np.hstack([whole, whole[:, further]]),
            np.flatnonzero(~np.isnan(runs.values[ids])),
        )
        column_indices = [
            np.r_[one, width + np.flatnonzero(further == one)] for one in range(len(self.counts))
        ]
        for row, parts in zip(
            succeeded, _evaluate_parts(settings, runs, ids[succeeded], self.of_known), strict=True
        ):
            for columns, part in zip(column_indices, parts, strict=True):
                if len(columns) > 1 and len(part) > 1:
                    table[row, columns] = np.maximum.reduceat(
                        part, np.arange(len(columns)) * len(part) // len(columns)
                    )
        return table

    def merge_errors(self, settings: Settings, of_columns: Floats) -> Floats:
        """Per constraint, the largest of its columns' errors."""
        errors, further = of_columns[: settings.constraints].copy(), self.extra_columns
        np.maximum.at(errors, further, of_columns[len(of_columns) - len(further) :])
        return errors


def _evaluate_parts(
    settings: Settings, runs: EvaluationTable | History, ids: Ints, of_known: bool
) -> list[list[Floats]]:
    assert settings.formulas
    parts = []
    for point, outputs in zip(
        ids, columns_to_rows(select_output_rows(runs.outputs, ids), len(ids)), strict=True
    ):
        outputs.setdefault("value", float(runs.values[point]))
        if runs.residuals is not None:
            outputs.setdefault("residuals", runs.residuals[point])
        parts.append(
            settings.formulas.evaluate_constraint_parts(
                runs.x[point], outputs, runs.constraints[point], of_known
            )
        )
    return parts
