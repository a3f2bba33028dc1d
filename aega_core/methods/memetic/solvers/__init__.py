"""Local search: from a start point to a local optimum.

A `LocalSearchJob` runs a `SolverChain` over the continuous axes. The chain runs one `LocalSolver` at a time,
and `registry.py` lists which solver may follow which status. The jobs in `discrete/` add moves on the
discrete axes.
"""

from aega_core.methods.memetic.context import SearchContext
from aega_core.methods.memetic.solvers.discrete.pattern_search import PatternSearchJob
from aega_core.methods.memetic.solvers.discrete.sequential_milp import SequentialMilpJob
from aega_core.methods.memetic.solvers.local_search import LocalSearchJob
from aega_core.methods.memetic.solvers.start import StartPoint
from aega_core.methods.memetic.solvers.trust_region.verification import verify_optimum

__all__ = ["LocalSearchJob", "StartPoint", "start_local_search", "verify_optimum"]


def start_local_search(context: SearchContext, start: StartPoint) -> LocalSearchJob:
    """Create the kind of local search that the space needs, with its first `points` set."""
    if not context.is_mixed:
        return LocalSearchJob.from_start(context, start)
    if not context.task.noisy and (start.point.violation > 0 or context.has_known_constraints):
        return SequentialMilpJob.from_start(context, start)
    return PatternSearchJob.from_start(context, start)
