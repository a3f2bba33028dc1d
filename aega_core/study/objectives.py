"""A trade-off's objectives, which are computed from the stored outputs on demand."""

import numpy as np

from aega_core.arrays import Floats, Ints
from aega_core.study.evaluation_table import EvaluationTable
from aega_core.study.history import History
from aega_core.study.outputs import columns_to_rows, select_output_rows
from aega_core.study.settings import Settings


def compute_objective_table(settings: Settings, runs: History | EvaluationTable, ids: Ints) -> Floats:
    """Shape (ids, objectives), in the user's units; NaN where a run has failed or is pending."""
    assert settings.formulas
    table = np.full((len(ids), len(settings.objectives)), np.nan)
    for row, outputs in enumerate(columns_to_rows(select_output_rows(runs.outputs, ids), len(ids))):
        if not np.isnan(runs.values[ids[row]]):
            table[row] = settings.formulas.evaluate_objectives(runs.x[ids[row]], outputs)
    return table


def get_objective_signs(settings: Settings) -> Floats:
    """The factors that turn each objective into a fitness to maximise."""
    return np.array([1.0 if direction == "maximize" else -1.0 for direction in settings.objectives.values()])
