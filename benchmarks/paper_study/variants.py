"""The classic method as a generator like the baselines, and the ablations that it is compared with."""

import sys
from dataclasses import replace
from functools import partial

import numpy as np

from aega_core import Classic
from aega_core.methods.classic.inferred import InferredSearch
from aega_core.methods.classic.search import ClassicSearch, ClassicState
from aega_core.methods.classic.stepwise import StepwiseSearch
from aega_core.methods.protocol import Task
from aega_core.problem.space import Space


def make_settings(setup, **options):
    """Return the `Classic` settings of `setup`."""
    control = zip(
        ("grace_generations", "fitness_threshold", "growth_limit", "shrink_to"), setup.control, strict=True
    )
    return Classic(
        population_size=setup.size,
        crossover_probability=setup.crossover_probability,
        mutation_probability=setup.mutation_probability,
        distance_threshold=setup.radius,
        **dict(control),
        **options,
    )


def run_classic(setup, evaluate, rng, variant=InferredSearch, **options):
    """Yield the population after each generation.

    No `Optimizer` caches results here, so a repeated point costs an evaluation, as it does for the
    baselines.
    """
    task = Task(Space([(0, 1)] * setup.dimensions), setup.problem.peaks, constraints=0, noisy=False)
    state = ClassicState.create_initial(task, rng)
    search = variant(make_settings(setup, **options), task, state)
    while True:
        generation = state.generation
        proposal = search.propose(None, sys.maxsize)
        if state.generation > generation:
            yield state.population.u[state.population.get_rows()]
        generation = state.generation
        search.receive(proposal.tickets, evaluate(proposal.u), np.zeros((len(proposal.u), 0)))
        if state.generation > generation:
            yield state.population.u[state.population.get_rows()]


def _mutate_at_every_scale(parents, rng):
    """Apply Mühlenbein's mutation: one variable, and a step that is halved up to 15 times."""
    count, dimensions = parents.shape
    steps = rng.uniform(-0.5, 0.5, (count, 1)) * 2.0 ** -rng.integers(16, size=(count, 1))
    return parents + np.eye(dimensions)[rng.integers(dimensions, size=count)] * steps


def _run_with_multiscale_mutation(setup, evaluate, rng):
    setup = replace(setup, mutation_probability=1)
    return run_classic(setup, evaluate, rng, ClassicSearch, mutation=_mutate_at_every_scale)


class _Equation3(InferredSearch):
    _create_children = ClassicSearch._create_children


class _UnprobedChildren(InferredSearch):
    _get_crossover_stages, _draw_pairs = ClassicSearch._get_crossover_stages, ClassicSearch._draw_pairs
    _end_crossover = ClassicSearch._end_crossover


class _BackToBack(InferredSearch):
    _form_families, _get_probes = ClassicSearch._form_families, ClassicSearch._get_probes
    _classify_families, _find_competitors = ClassicSearch._classify_families, ClassicSearch._find_competitors
    _form_crossover_families, _draw_pairs = ClassicSearch._form_crossover_families, ClassicSearch._draw_pairs


class _ClippedMutants(InferredSearch):
    _create_mutants = ClassicSearch._create_mutants


VARIANTS = {
    "printed": partial(run_classic, variant=ClassicSearch),
    "printed, but everyone mutates, at every scale": _run_with_multiscale_mutation,
    "inferred, but equation 3": partial(run_classic, variant=_Equation3),
    "inferred, but the printed dissimilarity": partial(run_classic, variant=_BackToBack),
    "inferred, but a better child is not probed": partial(run_classic, variant=_UnprobedChildren),
    "inferred, but mutants are clipped": partial(run_classic, variant=_ClippedMutants),
    "inferred, but random pairs": partial(run_classic, pairing="random"),
}


class _Unspaced(StepwiseSearch):
    _find_competitors = InferredSearch._find_competitors


STAIRCASE_VARIANTS = {
    "classic": run_classic,
    "stepwise, first rule only": partial(run_classic, variant=_Unspaced),
    "stepwise": partial(run_classic, variant=StepwiseSearch),
}
