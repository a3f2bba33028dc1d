"""A derivative-free trust-region method on a Taylor model of the nearest evaluations."""

from aega_core.methods.memetic.solvers.trust_region.solver import TrustRegionSolver

__all__ = ["TrustRegionSolver"]
