"""Allocation of evaluations to emitters by stride scheduling (Waldspurger and Weihl, 1995).

Each emitter's share adapts to its recent reward per evaluation.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from aega_core.serialization import serializable

# An emitter's share grows with this power of its relative reward rate.
_REWARD_EXPONENT = 1.5
# The pseudo-reward that shrinks every relative reward rate towards 1.
_PRIOR_REWARD = 0.5
# The fraction of its prior weight that an emitter always keeps.
_MIN_WEIGHT_FRACTION = 0.03
# Statistics decay over `_MEMORY_FRACTION * total_cost + _MIN_MEMORY` evaluations.
_MEMORY_FRACTION = 0.3
_MIN_MEMORY = 100
# The weight of the latest job in `mean_job_cost`.
_COST_SMOOTHING = 0.2


@serializable
@dataclass
class EmitterStatistics:
    """One emitter's record.

    Attributes:
        mean_job_cost: exponential moving average of the evaluations per job.
        share: its current fraction of the evaluations.
        cost, reward: exponentially decayed totals.
        virtual_time: advances by `cost / share`. The emitter with the earliest one goes next.
        running_count: its unfinished jobs.
    """

    mean_job_cost: float
    share: float = 0.0
    cost: float = 0.0
    reward: float = 0.0
    virtual_time: float = 0.0
    running_count: int = 0


@serializable
@dataclass
class StrideAllocator:
    """The statistics by emitter name."""

    statistics: dict[str, EmitterStatistics]
    total_cost: int = 0

    def rank_emitters(self, weights: Mapping[str, float], unbooked_costs: Mapping[str, int]) -> list[str]:
        """Update the shares, and return the emitters' names in the order in which they are due.

        Args:
            weights: prior shares, which hold if all emitters have the same reward rate.
            unbooked_costs: per emitter, the points issued to its unfinished jobs.
        """
        records = self.statistics
        mean_rate = sum([r.reward for r in records.values()]) / (1 + sum([r.cost for r in records.values()]))
        scores = {}
        for name, weight in weights.items():
            relative_rate = (records[name].reward + _PRIOR_REWARD) / (
                records[name].cost * mean_rate + _PRIOR_REWARD
            )
            scores[name] = weight * relative_rate**_REWARD_EXPONENT
        total_score, due_times = sum(scores.values()), {}
        for name, score in scores.items():
            record = records[name]
            record.share = score / total_score + _MIN_WEIGHT_FRACTION * weights[name]
            expected_cost = unbooked_costs.get(name, 0) + (record.running_count + 0.5) * record.mean_job_cost
            due_times[name] = record.virtual_time + expected_cost / record.share
        return sorted(due_times, key=due_times.__getitem__)

    def record_start(self, name: str) -> None:
        """Count a new job."""
        self.statistics[name].running_count += 1

    def record_skip(self, name: str) -> None:
        """Charge an emitter that had no job to offer for one mean job."""
        record = self.statistics[name]
        record.virtual_time += record.mean_job_cost / record.share

    def record_end(self, name: str, cost: int, reward: float) -> None:
        """Book a finished job that used `cost` evaluations."""
        self.total_cost += cost
        decay = math.exp(-cost / (_MEMORY_FRACTION * self.total_cost + _MIN_MEMORY))
        for record in self.statistics.values():
            record.cost *= decay
            record.reward *= decay
        record = self.statistics[name]
        record.running_count -= 1
        record.mean_job_cost += _COST_SMOOTHING * (cost - record.mean_job_cost)
        record.cost += cost
        record.reward += reward
        if record.share:
            record.virtual_time += cost / record.share
