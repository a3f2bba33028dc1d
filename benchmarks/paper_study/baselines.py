"""The paper's seven baselines, with classic's default crossover and mutation (section 4.1).

Each `run_*` function takes a `Setup`, an `evaluate` function to maximise over the unit cube and a random
generator, and yields its population, shape (n, dimensions), after every generation.
"""

import functools

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from aega_core.methods.classic import crossover, mutation
from aega_core.methods.classic.metric import DistanceMetric
from aega_core.problem.space import Space

SEQUENTIAL_RUN_GENERATIONS = 10
MUTATION_RANGE = 0.5
CLONES = 2
REPLACED_FRACTION = 0.1
_SEED_BLOCK = 64


def _sample_population(setup, evaluate, rng, size=None):
    u = rng.random((size or setup.size, setup.dimensions))
    return u, evaluate(u)


@functools.cache
def _get_unit_cube(dimensions):
    return Space([(0, 1)] * dimensions).geometry


def _create_offspring(pairs, setup, rng):
    """Return two children per pair of parents: shape (n, 2, dimensions) → (2 * n, dimensions)."""
    cube = _get_unit_cube(setup.dimensions)
    crossed = rng.random((len(pairs), 1, 1)) < setup.crossover_probability
    children = crossover.draw_multiscale_offspring(pairs, DistanceMetric(cube, setup.radius), rng)
    children = np.where(crossed, children, pairs).reshape(-1, setup.dimensions)
    genes = rng.random(children.shape) < setup.mutation_probability
    return mutation.reflect_into_cube(mutation.displace_genes(children, genes, MUTATION_RANGE, rng), cube)


def select_by_tournament(merit, count, rng):
    """Return the indices of the winners of `count` binary tournaments."""
    first, second = rng.integers(len(merit), size=(2, count))
    return np.where(merit[first] >= merit[second], first, second)


def _breed_generation(u, merit, setup, evaluate, rng):
    children = _create_offspring(u[select_by_tournament(merit, setup.size, rng).reshape(-1, 2)], setup, rng)
    return children, evaluate(children)


def find_species_seeds(u, fitness, radius):
    """Return the indices of the species seeds: best first, those at least `radius` from all earlier seeds."""
    remaining, found = np.argsort(-fitness, kind="stable"), []
    while len(remaining):
        block, remaining = remaining[:_SEED_BLOCK], remaining[_SEED_BLOCK:]
        is_distant, is_seed = cdist(u[block], u[block]) >= radius, np.ones(len(block), dtype=bool)
        np.fill_diagonal(is_distant, True)
        for row in np.flatnonzero(~is_distant.all(axis=1)):
            if is_seed[row]:
                is_seed &= is_distant[row]
        found.append(block[is_seed])
        remaining = remaining[cdist(u[block[is_seed]], u[remaining], "sqeuclidean").min(axis=0) >= radius**2]
    return np.concatenate(found)


def match_children(parents, children):
    """Return, per family, the order of the two children that matches each with the nearer parent."""
    straight = np.linalg.norm(parents - children, axis=2).sum(axis=1)
    crosswise = np.linalg.norm(parents - children[:, ::-1], axis=2).sum(axis=1)
    return np.where((straight <= crosswise)[:, None], [0, 1], [1, 0])


def _run_crowding(setup, evaluate, rng, child_wins):
    u, fitness = _sample_population(setup, evaluate, rng)
    floor = fitness.min()
    while True:
        pairs = crossover.draw_random_pairs(len(u), rng)
        children = _create_offspring(u[pairs], setup, rng).reshape(*pairs.shape, -1)
        children = children[np.arange(len(pairs))[:, None], match_children(u[pairs], children)].reshape(
            u.shape
        )
        parents, values = pairs.ravel(), evaluate(children)
        floor = min(floor, values.min())
        wins = child_wins(values - floor, fitness[parents] - floor)
        u[parents[wins]], fitness[parents[wins]] = children[wins], values[wins]
        yield u


def run_deterministic_crowding(setup, evaluate, rng):
    """Mahfoud: a child replaces the more similar parent if it is better."""
    return _run_crowding(setup, evaluate, rng, np.greater)


def draw_child_wins(child, parent, rng):
    """Return True with probability child / (child + parent), elementwise."""
    return rng.random(len(child)) * (child + parent) < child


def run_probabilistic_crowding(setup, evaluate, rng):
    """Mengshoel and Goldberg: a child replaces the nearer parent with fitness-proportional probability."""
    return _run_crowding(setup, evaluate, rng, lambda child, parent: draw_child_wins(child, parent, rng))


def derate_fitness(u, fitness, solutions, radius):
    """Return the fitness above the worst, times (distance / radius)² for each solution within `radius`."""
    return (fitness - fitness.min()) * np.minimum(cdist(solutions, u, "sqeuclidean") / radius**2, 1).prod(0)


def run_sequential_fitness_sharing(setup, evaluate, rng):
    """Beasley, Bull and Martin: successive short runs, with fitness derated around earlier solutions."""
    solutions = np.zeros((0, setup.dimensions))
    while True:
        u, fitness = _sample_population(setup, evaluate, rng)
        for _ in range(SEQUENTIAL_RUN_GENERATIONS):
            yield np.vstack([solutions, u])
            merit = derate_fitness(u, fitness, solutions, setup.radius)
            best = u[merit.argmax()], fitness[merit.argmax()]
            u, fitness = _breed_generation(u, merit, setup, evaluate, rng)
            u[0], fitness[0] = best
        solutions = np.vstack([solutions, u[derate_fitness(u, fitness, solutions, setup.radius).argmax()]])


def clear_fitness(u, fitness, radius):
    """Return the fitness of each niche's best individual, and -inf for the others."""
    merit, winners = np.full(len(u), -np.inf), find_species_seeds(u, fitness, radius)
    merit[winners] = fitness[winners]
    return merit


def run_clearing(setup, evaluate, rng):
    """Pétrowski, elitist: the winners compete with the children for the next generation."""
    u, fitness = _sample_population(setup, evaluate, rng)
    merit = clear_fitness(u, fitness, setup.radius)
    while True:
        children, values = _breed_generation(u, merit, setup, evaluate, rng)
        winners = np.isfinite(merit)
        u, fitness = np.vstack([u[winners], children]), np.concatenate([fitness[winners], values])
        merit = clear_fitness(u, fitness, setup.radius)
        kept = np.argsort(-merit, kind="stable")[: setup.size]
        u, fitness, merit = u[kept], fitness[kept], merit[kept]
        yield u


def share_fitness_in_clusters(u, fitness, radius):
    """Return the fitness above the worst, over cluster size × (1 − distance to the centre / 2σs)."""
    cluster = KDTree(u[find_species_seeds(u, fitness, radius)]).query(u)[1]
    sizes = np.bincount(cluster)
    centres = np.column_stack([np.bincount(cluster, axis) / sizes for axis in u.T])
    distances = np.linalg.norm(u - centres[cluster], axis=1)
    return (fitness - fitness.min()) / (sizes[cluster] * (1 - distances / (2 * radius)))


def run_clustering_based_niching(setup, evaluate, rng):
    """Yin and Germay: fitness is shared within clusters."""
    u, fitness = _sample_population(setup, evaluate, rng)
    while True:
        u, fitness = _breed_generation(
            u, share_fitness_in_clusters(u, fitness, setup.radius), setup, evaluate, rng
        )
        yield u


def run_clonal_selection(setup, evaluate, rng):
    """De Castro and Von Zuben: the best clone replaces its parent, and random points replace the worst."""
    u, fitness = _sample_population(setup, evaluate, rng)
    replaced_count = round(REPLACED_FRACTION * setup.size)
    while True:
        for _ in range(CLONES):
            clones = _create_offspring(
                np.stack([u, u[select_by_tournament(fitness, len(u), rng)]], axis=1), setup, rng
            )[::2]
            values = evaluate(clones)
            wins = values > fitness
            u[wins], fitness[wins] = clones[wins], values[wins]
        worst = np.argsort(fitness)[:replaced_count]
        u[worst], fitness[worst] = _sample_population(setup, evaluate, rng, replaced_count)
        yield u


def conserve_seeds(seed_u, seed_fitness, u, fitness, radius):
    """Replace the worst of each species by its seed if that is better, or another if it is extinct."""
    distances, species = KDTree(seed_u).query(u)
    worst_first = np.argsort(fitness)
    members = worst_first[distances[worst_first] < radius]
    present, first = np.unique(species[members], return_index=True)
    indices = np.full(len(seed_u), -1)
    indices[present] = members[first]
    extinct = indices < 0
    indices[extinct] = worst_first[~np.isin(worst_first, indices)][: extinct.sum()]
    wins = extinct | (seed_fitness > fitness[indices])
    u[indices[wins]], fitness[indices[wins]] = seed_u[wins], seed_fitness[wins]


def run_species_conservation(setup, evaluate, rng):
    """Li, Balazs, Parks and Clarkson: a standard generation, into which each species' seed is copied."""
    u, fitness = _sample_population(setup, evaluate, rng)
    while True:
        rows = find_species_seeds(u, fitness, setup.radius)
        seed_u, seed_fitness = u[rows], fitness[rows]
        u, fitness = _breed_generation(u, fitness, setup, evaluate, rng)
        conserve_seeds(seed_u, seed_fitness, u, fitness, setup.radius)
        yield u


BASELINES = {
    "deterministic crowding": run_deterministic_crowding,
    "probabilistic crowding": run_probabilistic_crowding,
    "sequential fitness sharing": run_sequential_fitness_sharing,
    "clearing": run_clearing,
    "clustering-based niching": run_clustering_based_niching,
    "clonal selection": run_clonal_selection,
    "species conservation": run_species_conservation,
}
