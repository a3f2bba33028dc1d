"""The default method, which picks the search that suits the task: memetic, for noise, or for trade-offs."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from aega_core.methods import noisy
from aega_core.methods.memetic.front_search import FrontSearch, FrontState
from aega_core.methods.memetic.search import MemeticSearch, MemeticState
from aega_core.methods.protocol import Search, Task


@dataclass(frozen=True)
class Memetic:
    """The default method. It has nothing to set: it learns its scales from the problem."""

    name: ClassVar[str] = "memetic"

    def to_dict(self) -> dict[str, Any]:
        """The settings as JSON data."""
        return {}

    def start(self, task: Task, rng: np.random.Generator) -> Search:
        """Begin a search."""
        if task.objectives:
            return FrontSearch(task, FrontState.create_initial(task, rng))
        if noisy.is_applicable(task):
            return noisy.NoisySearch(task, noisy.NoisyState.create_initial(task, rng))
        return MemeticSearch(task, MemeticState.create_initial(task, rng))

    def resume(self, task: Task, state: Any) -> Search:
        """Carry on from a saved state."""
        if isinstance(state, FrontState):
            return FrontSearch(task, state)
        if isinstance(state, noisy.NoisyState):
            return noisy.NoisySearch(task, state)
        return MemeticSearch(task, state)
