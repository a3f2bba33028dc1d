"""The two population control constraints (section 3.5)."""

import numpy as np

from aega_core.methods.classic.population import ClassicPopulation


def remove_unfit(population: ClassicPopulation, max_birth_generation: int, min_fitness: float) -> None:
    """Apply constraint i: delete old individuals that are infeasible or have too low a fitness.

    Args:
        population: modified in place.
        max_birth_generation: younger individuals are exempt.
        min_fitness: the fitness threshold.
    """
    # Skip the best individual: it can be below the threshold if the best result is a probe.
    rows = population.get_ranked_rows()[1:]
    is_unfit = (population.fitness[rows] < min_fitness) | (population.violation[rows] > 0)
    population.remove_rows(rows[(population.birth_generation[rows] <= max_birth_generation) & is_unfit])


def truncate_population(population: ClassicPopulation, max_size: float, reduced_size: float) -> None:
    """Apply constraint ii: at `max_size` (λN) individuals, keep only the best `reduced_size` (μN)."""
    # Without rounding, 1.1 × 50 would exceed 55.
    if np.count_nonzero(population.is_alive) >= round(max_size, 9):
        population.remove_rows(population.get_ranked_rows()[max(1, round(reduced_size)) :])
