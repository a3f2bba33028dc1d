"""The local solvers, and the statuses after which each may start."""

from aega_core.methods.memetic.context import SearchContext
from aega_core.methods.memetic.solvers.cma_es.noisy_solver import NoisyCmaEsSolver
from aega_core.methods.memetic.solvers.cma_es.solver import CmaEsSolver
from aega_core.methods.memetic.solvers.gp_trust_region.solver import GpTrustRegionSolver
from aega_core.methods.memetic.solvers.noise_detection.solver import NoiseDetectionTest
from aega_core.methods.memetic.solvers.nonsmooth_bfgs.solver import NonsmoothBfgsSolver
from aega_core.methods.memetic.solvers.protocol import Handover, LocalSolver, SolverStatus
from aega_core.methods.memetic.solvers.quasi_newton.solver import BfgsSolver
from aega_core.methods.memetic.solvers.sqp.solver import SqpSolver
from aega_core.methods.memetic.solvers.subspace import Subspace
from aega_core.methods.memetic.solvers.trust_region.solver import TrustRegionSolver

# In order of priority: the first solver whose `try_start` accepts takes over.
SOLVERS: tuple[tuple[type[LocalSolver], set[SolverStatus]], ...] = (
    (NoisyCmaEsSolver, {"start"}),
    (CmaEsSolver, {"start"}),
    (NoiseDetectionTest, {"start"}),
    (GpTrustRegionSolver, {"start", "smooth"}),
    (SqpSolver, {"start", "smooth", "constrained", "slow", "converged", "rough", "flat"}),
    (TrustRegionSolver, {"start", "smooth"}),
    (BfgsSolver, {"start", "smooth"}),
    (NonsmoothBfgsSolver, {"nonsmooth", "rough"}),
    (CmaEsSolver, {"rough", "no kink", "rugged", "flat"}),
)


def start_solver(context: SearchContext, subspace: Subspace, handover: Handover) -> LocalSolver | None:
    """Start the first registered solver that accepts `handover`, or return None if none does."""
    for solver_class, statuses in SOLVERS:
        if handover.status in statuses and (solver := solver_class.try_start(context, subspace, handover)):
            return solver
    return None
