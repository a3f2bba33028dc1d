"""Counters of the evaluations and the computation that a study has used."""

from dataclasses import dataclass

from aega_core.arrays import Floats
from aega_core.serialization import serializable


@serializable
@dataclass
class SearchProgress:
    """The counters, as of the latest `propose`.

    Attributes:
        issued_count, remaining_count, pending_count: points issued, left in the budget, and awaited.
        worker_count: `pending_count` plus the number of points requested.
        last_success_at: `issued_count` when a qualifying optimum was last found.
        last_resumption_at: `issued_count` when `emitters.resumption` last started or ended a job.
        local_search_cost: exponential moving average of the evaluations per local search.
        local_model_seconds, surrogate_seconds: time spent on local models and on the global surrogate.
            Both are estimated from matrix sizes, so that the search is deterministic.
        model_failure_excess: how much more often the local Gaussian process has failed than succeeded.
        log_length_scales: (d,) moving average over the local Gaussian processes so far.
    """

    issued_count: int = 0
    remaining_count: int = 0
    pending_count: int = 0
    worker_count: int = 1
    last_success_at: int = 0
    last_resumption_at: int = 0
    local_search_cost: float = 0.0
    local_model_seconds: float = 0.0
    surrogate_seconds: float = 0.0
    model_failure_excess: int = 0
    log_length_scales: Floats | None = None

    @property
    def budget(self) -> int:
        """The total number of evaluations of the study."""
        return self.issued_count + self.remaining_count

    @property
    def batch_count(self) -> float:
        """The number of sequential batches in the whole study, at the current number of workers."""
        return self.budget / max(self.pending_count, 1)
