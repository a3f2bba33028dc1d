"""The outputs of runs by name, and a local model of each."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from aega_core.arrays import Floats, Ints
from aega_core.results.neighbourhood import Neighbourhood, OutputModel
from aega_core.study.evaluation_table import EvaluationTable
from aega_core.study.history import History
from aega_core.study.outputs import columns_to_rows, select_output_rows


def read_told_result(runs: History | EvaluationTable, run_id: int) -> dict[str, Any]:
    """The `value` and `residuals` of a run, which a formula can name like outputs."""
    result: dict[str, Any] = {"value": float(runs.values[run_id])}
    return result if runs.residuals is None else result | {"residuals": runs.residuals[run_id]}


def read_run_outputs(runs: History | EvaluationTable, ids: Ints) -> list[dict[str, Any]]:
    """Per run, its outputs and `read_told_result`."""
    rows = columns_to_rows(select_output_rows(runs.outputs, ids), len(ids))
    return [
        read_told_result(runs, run_id) | outputs for run_id, outputs in zip(ids.tolist(), rows, strict=True)
    ]


def fit_output(
    neighbourhood: Neighbourhood, rows: Sequence[Mapping[str, Any]], name: str, is_noisy: bool
) -> OutputModel | None:
    """Model the output `name` on the runs in which it is finite and has the first run's shape.

    Returns:
        None if the first run, which is the optimum's, lacks it, or too few others have it.
    """
    cells = [row.get(name, np.nan) for row in rows]
    is_usable = np.array([np.shape(cell) == np.shape(cells[0]) and np.isfinite(cell).all() for cell in cells])
    usable = replace(
        neighbourhood, ids=neighbourhood.ids[is_usable], offsets=neighbourhood.offsets[is_usable]
    )
    if not (usable.has_enough_runs and is_usable[0] and np.size(cells[0])):
        return None
    table: Floats = np.array([np.ravel(cells[index]) for index in np.flatnonzero(is_usable)], dtype=float)
    return usable.fit_model(table, is_noisy=is_noisy)
