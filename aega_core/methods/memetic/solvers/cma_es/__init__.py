"""CMA-ES, for functions that are rugged, discontinuous, piecewise constant or noisy."""

from aega_core.methods.memetic.solvers.cma_es.distribution import get_default_population_size

__all__ = ["get_default_population_size"]
