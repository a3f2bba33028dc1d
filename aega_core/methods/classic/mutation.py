"""The elitist mutation (section 3.4): gene selection, displacement, and the competitors of an offspring."""

from collections.abc import Callable

import numpy as np

from aega_core.arrays import Bools, Floats, Ints
from aega_core.methods.classic.evaluated_points import EvaluatedPoints
from aega_core.methods.genetics.ranking import is_better
from aega_core.problem.geometry import Geometry


def draw_gene_mask(
    shape: tuple[int, int], probability: float, at_least_one: bool, rng: np.random.Generator
) -> Bools:
    """Return a mask of the genes that mutate, each with the given `probability`.

    Args:
        shape: (individual_count, gene_count).
        probability: Pm.
        at_least_one: whether to select one random gene if none was drawn.
        rng: draws the mask.
    """
    gene_mask = rng.random(shape) < probability
    if at_least_one and not gene_mask.any():
        gene_mask.flat[rng.integers(gene_mask.size)] = True
    return gene_mask


def displace_genes(
    parents: Floats, gene_mask: Bools, mutation_range: float, rng: np.random.Generator
) -> Floats:
    """Apply equation 4 to the genes in `gene_mask`. All arrays have shape (n, dimensions).

    The equation's λ is symmetric about 0, so its sign needs no separate variate.
    """
    return parents + gene_mask * rng.uniform(-1, 1, parents.shape) * mutation_range


def reflect_into_cube(u: Floats, geometry: Geometry) -> Floats:
    """Reflect points into the unit cube. Clipping would put a quarter of all mutants on a bound."""
    return geometry.clip_to_cube(np.where(geometry.periodic, u, np.minimum(np.abs(u), 2 - u)))


def make_competitor_predicate(
    candidates: EvaluatedPoints, parents: Ints, population: EvaluatedPoints
) -> Callable[[Ints, Ints], Bools]:
    """Return a predicate for `find_nearest_match`: the individual is better, and not the parent.

    Args:
        candidates: offspring that may join the population, shape (n,).
        parents: each candidate's parent, as an index into `population`, shape (n,).
        population: the current individuals.
    """

    def is_competitor(indices: Ints, rows: Ints) -> Bools:
        results = population.fitness[rows], population.violation[rows]
        is_superior = is_better(*results, candidates.fitness[indices], candidates.violation[indices])
        return np.where(rows == parents[indices], False, is_superior)

    return is_competitor
