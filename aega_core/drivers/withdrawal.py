"""Withdrawing results that a `Program` returned and later found unreliable, as after a preemption."""

import logging
from collections.abc import Callable
from typing import Any

import numpy as np

from aega_core.arrays import Floats, Ints
from aega_core.study.answers import Answers

_log = logging.getLogger("aega_core")


def finish_evaluator(evaluator: Any, study: Any, amend: Callable[[Ints, Floats, Answers], None]) -> None:
    """Run the evaluator's final checks, and refund and retry its invalid runs. A plain function has none.

    Args:
        study: an `Optimizer` or a remote study.
        amend: replaces results of `study`.

    Raises:
        OSError: the final checks found unreliable results.
    """
    if not isinstance(invalid_ids := getattr(evaluator, "invalid_run_ids", None), set):
        return
    try:
        evaluator.finish()
    finally:
        if invalid_ids:
            history, ids = study.history(), np.array(sorted(invalid_ids))
            if len(ids := ids[(history.order[ids] >= 0) & ~history.void[ids]]):
                reasons = ["withdrawn: the answer proved unreliable"] * len(ids)
                amend(ids, history.x[ids], Answers.create_failures(history.settings, reasons))
                study.retry(ids)
                _log.warning("Withdrew %d unreliable results, at no cost to the budget.", len(ids))
            invalid_ids.clear()
