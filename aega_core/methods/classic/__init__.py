"""The adaptive elitist-population genetic algorithm of Liang and Leung (2011).

Section, equation and figure numbers in this package refer to that paper: "Genetic Algorithm with
adaptive elitist-population strategies for multimodal function optimization", Applied Soft Computing,
doi:10.1016/j.asoc.2010.06.017.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from aega_core.methods.classic.inferred import InferredSearch, InferredState
from aega_core.methods.classic.parameters import INFERRED, PRINTED, STEPWISE, UNSAVED, Parameters
from aega_core.methods.classic.search import ClassicSearch, ClassicState
from aega_core.methods.classic.stepwise import StepwiseSearch, StepwiseState
from aega_core.methods.protocol import Search, Task

_STATE_CLASSES = {PRINTED: ClassicState, INFERRED: InferredState, STEPWISE: StepwiseState}
_SEARCH_CLASSES = {ClassicState: ClassicSearch, InferredState: InferredSearch, StepwiseState: StepwiseSearch}


@dataclass(frozen=True, kw_only=True)
class Classic(Parameters):
    """The genetic algorithm of Liang and Leung, with the paper's symbols in brackets. See docs/classic.md.

    Args:
        population_size: [N] the number of random initial points.
        crossover_probability: [Pc] per pair and generation.
        mutation_probability: [Pm] per variable and generation; per individual with a custom `mutation`.
        mutation_range: [rm] the longest mutation step, as a fraction of a variable's range.
        distance_threshold: [σs] optima at least this far apart are distinct. Each variable's range
            counts as 1, unless `distance` is given. None is a fifth of the space's diagonal.
        probe_step: [δ] the distance of a reference point, as a fraction of that to the other point.
        grace_generations: [α] the generations that a new individual has to reach `fitness_threshold`.
        fitness_threshold: [β] a fraction of the interval from the median of the first N results to the
            best result. 0 disables it.
        growth_limit: [λ] the population is truncated when its size reaches λN. 1 disables truncation.
        shrink_to: [μ] truncation keeps the best μN individuals.
        pairing: whether mates are "nearest" neighbours, or "random".
        crossover: `(first, second, rng)` → two arrays of offspring. Replaces equation 3.
        mutation: `(parents, rng)` → an array of offspring. Replaces equation 4.
        distance: `(first, second)` → one distance per row. Replaces equation 2.
        operators: "inferred" from the paper's results, as "printed" in its text, or "stepwise", which
            adds rules for piecewise constant functions to the inferred ones. If omitted, a stored
            study keeps its own, and a new one gets "inferred", or "printed" with a custom `crossover`
            or `mutation`.

    The three functions take and return arrays of shape (n, variables) in the user's units, like `Batch.x`.

    Raises:
        ValueError: if a setting is invalid. The message names it.
    """

    name: ClassVar[str] = "classic"

    def to_dict(self) -> dict[str, Any]:
        """Return the settings as JSON data. A function becomes a placeholder, which `Classic` rejects."""
        settings = {name: UNSAVED if callable(value) else value for name, value in vars(self).items()}
        return settings | {"operators": str(self.operators)}

    def start(self, task: Task, rng: np.random.Generator) -> Search:
        """Start a search."""
        return self.resume(task, _STATE_CLASSES[self.operators].create_initial(task, rng))

    def resume(self, task: Task, state: Any) -> Search:
        """Resume a search from `state`, with the operators that produced it."""
        return _SEARCH_CLASSES[type(state)](self, task, state)
