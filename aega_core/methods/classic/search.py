"""The main loop (section 3.6), as a cycle of stages that each evaluate one batch of points."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Self

import numpy as np

from aega_core.arrays import Bools, Floats, Ints
from aega_core.methods.classic import crossover, custom_operators, mutation, population_control, warm_start
from aega_core.methods.classic.enumeration import EnumerationTable
from aega_core.methods.classic.evaluated_points import EvaluatedPoints
from aega_core.methods.classic.families import FIRST_PAIR, OTHER_PAIRS, Families
from aega_core.methods.classic.metric import CustomMetric, DistanceMetric
from aega_core.methods.classic.parameters import Parameters
from aega_core.methods.classic.population import ClassicPopulation
from aega_core.methods.classic.stage_batch import StageBatch
from aega_core.methods.genetics.ranking import compute_violation
from aega_core.methods.protocol import Elites, Errors, Kind, Origin, Proposal, Task
from aega_core.serialization import serializable

# A stage: the kind of its points, the function that creates them, and the one that processes their results.
Stage = tuple[Kind, Callable[[], Floats], Callable[[EvaluatedPoints], None]]

# The default σs, as a fraction of the unit cube's diagonal.
_DEFAULT_THRESHOLD_FRACTION = 0.2
# An optimum ties with the best one within this fraction of the best fitness above the baseline.
_TIE_FRACTION = 0.01


@serializable
@dataclass
class ClassicState:
    """The mutable state of a search.

    Attributes:
        best_result: shape (1,), or (0,) before the first successful evaluation. It may be a probe.
        parents: the row indices of the current offspring's parents, shape (n, 1) or (n, 2).
        families: the families that the current stage classifies.
        enumeration: all results of a small finite space, or None for other spaces.
        initial_fitnesses: the first N feasible fitnesses. Their median is the baseline of β.
        batch: the current stage's points, or None between stages.
        stage: an index into the search's stages.
    """

    rng: np.random.Generator
    population: ClassicPopulation
    best_result: EvaluatedPoints
    parents: Ints
    families: Families
    enumeration: EnumerationTable | None
    initial_fitnesses: list[float] = field(default_factory=list)
    batch: StageBatch | None = None
    stage: int = 0
    generation: int = 0
    improvements: int = 0

    @classmethod
    def create_initial(cls, task: Task, rng: np.random.Generator) -> Self:
        """Create the state before the first proposal."""
        population = ClassicPopulation.create_empty(task.space.dimensions)
        no_rows = np.zeros((0, 1), dtype=np.int64)
        no_points = population.get_points(no_rows)
        families = Families.from_members(no_points, no_points, no_rows, DistanceMetric(task.space.geometry))
        return cls(
            rng,
            population,
            population.get_points(no_rows[:, 0]),
            no_rows,
            families,
            EnumerationTable.from_task(task),
        )


class ClassicSearch:
    """A search with the printed operators. It implements `protocol.Search`.

    Each stage calls the custom functions before it modifies the population, so after an exception in one
    of
    them, the next `propose` repeats the stage.
    """

    def __init__(self, parameters: Parameters, task: Task, state: ClassicState) -> None:
        self.parameters, self.task, self.state = parameters, task, state
        threshold = parameters.distance_threshold or _DEFAULT_THRESHOLD_FRACTION * math.sqrt(
            task.space.dimensions or 1
        )
        self.geometry = task.space.geometry
        self.metric = DistanceMetric(self.geometry, threshold)
        if parameters.distance is not None:
            self.metric = CustomMetric(
                self.geometry,
                threshold,
                partial(custom_operators.apply_distance, parameters.distance, task.space),
            )
        self._stages: list[Stage] = [
            (Kind.INITIAL, self._sample_initial_points, self._add_initial_points),
            *self._get_crossover_stages(),
            (Kind.MUTATION, self._run_mutation, self._form_families),
            (Kind.PROBE, partial(self._get_probes, FIRST_PAIR), self._classify_offspring),
            (Kind.PROBE, partial(self._get_probes, FIRST_PAIR), self._end_generation),
        ]

    @property
    def improvements(self) -> int:
        """The number of new best results, plus the improvements of bracketed individuals."""
        return self.state.improvements

    def propose(self, count: int | None, remaining: int) -> Proposal:
        """Propose points of the current batch: none if all are proposed and some results are pending."""
        state = self.state
        while state.batch is None or state.batch.is_complete:
            if state.batch is None:
                kind, create_points, _ = self._stages[state.stage]
                state.batch = StageBatch.from_points(self._snap_to_grid(create_points()), kind)
            else:
                self._end_stage(state.batch)
        return state.batch.propose_points(min(count or remaining, remaining))

    def receive(
        self, tickets: Ints, fitness: Floats, constraints: Floats, residuals: Floats | None = None
    ) -> None:
        """Store results of the current batch, in any order. `residuals` is not used."""
        batch = self.state.batch
        assert batch is not None, "results arrived while no batch was open"
        self._record_results(batch.store_results(tickets, fitness, compute_violation(fitness, constraints)))
        if batch.is_complete:
            self._end_stage(batch)

    def observe(
        self,
        u: Floats,
        fitness: Floats,
        constraints: Floats,
        residuals: Floats | None = None,
        origin: Origin = "added",
    ) -> None:
        """Add each start point, or the local bests among other results, to the population."""
        state, results = self.state, EvaluatedPoints(u, fitness, compute_violation(fitness, constraints))
        self._record_results(results)
        if origin == "start":
            state.population.add_points(results[np.isfinite(fitness)], state.generation)
        else:
            warm_start.add_local_bests(
                state.population, results, self.metric, state.generation, origin == "own"
            )

    def adopt(self, elites: Elites, constraints: Floats) -> None:
        """Restore the reported population, and skip the random initial points."""
        if len(elites.u):
            self.state.population.restore_elites(elites, self.geometry)
            self.state.generation += 1

    def errors(self) -> Errors:
        """Return zero errors: this method treats every result as exact."""
        return Errors(0.0, np.zeros(self.task.constraints))

    def elites(self) -> Elites:
        """Report the population."""
        state, reported = self.state, self.state.population
        if state.enumeration and state.enumeration.is_known.all():
            reported = reported.copy()
            grid_metric = DistanceMetric(self.geometry, 1.01 / self.geometry.levels.max(initial=1))
            warm_start.add_local_bests(reported, state.enumeration.results, grid_metric, state.generation)
        return reported.get_elites(
            state.best_result, self.task, _TIE_FRACTION * self._get_best_above_baseline()
        )

    def _get_crossover_stages(self) -> list[Stage]:
        return [
            (Kind.CROSSOVER, self._run_crossover, self._form_crossover_families),
            (Kind.PROBE, partial(self._get_probes, FIRST_PAIR), self._classify_parents),
            (Kind.PROBE, partial(self._get_probes, OTHER_PAIRS), self._end_crossover),
        ]

    def _end_stage(self, batch: StageBatch) -> None:
        state = self.state
        self._stages[state.stage][2](batch.points)
        state.batch, state.stage = None, (state.stage + 1) % len(self._stages)

    def _snap_to_grid(self, u: Floats) -> Floats:
        """Snap points to the grid, so that distances are those between the evaluated points."""
        return self.geometry.snapped(u)

    def _record_results(self, results: EvaluatedPoints) -> None:
        """Update the enumeration table, the baseline and the best result."""
        state = self.state
        if state.enumeration:
            state.enumeration.store_results(results, self.geometry)
        if (missing_count := self.parameters.population_size - len(state.initial_fitnesses)) > 0:
            state.initial_fitnesses += results.fitness[results.violation <= 0][:missing_count].tolist()
        best = results[results.argsort_best_first()[:1]]
        if (
            np.isfinite(best.fitness).any()
            and best[: len(state.best_result)].is_better_than(state.best_result).all()
        ):
            state.best_result = best
            state.improvements += 1

    def _get_best_above_baseline(self) -> float:
        """Return the best feasible fitness minus the baseline."""
        state = self.state
        return (
            float(state.best_result.fitness[0] - np.median(state.initial_fitnesses))
            if state.initial_fitnesses
            else 0.0
        )

    def _sample_initial_points(self) -> Floats:
        """Sample up to N random points in the first generation, and whenever the population is empty."""
        state, current_count = self.state, len(self.state.population.get_rows())
        missing_count = (
            0
            if state.generation and current_count
            else max(0, self.parameters.population_size - current_count)
        )
        points = state.rng.random((missing_count, self.task.space.dimensions))
        return self.task.known.repaired(points) if self.task.known and missing_count else points

    def _add_initial_points(self, results: EvaluatedPoints) -> None:
        if len(results):
            self.state.population.add_points(results[np.isfinite(results.fitness)], self.state.generation)
            self.state.population.update_brackets(results, self.geometry)

    def _run_crossover(self) -> Floats:
        """Select pairs of parents, and return their offspring, shape (n, 2, dimensions)."""
        state, parameters, rows = self.state, self.parameters, self.state.population.get_rows()
        pairs = self._draw_pairs(state.population.u[rows])
        state.parents = rows[pairs[state.rng.random(len(pairs)) < parameters.crossover_probability]]
        parents = state.population.u[state.parents]
        if parameters.crossover is None or not len(parents):
            return self._create_children(parents)
        return custom_operators.apply_crossover(parameters.crossover, self.task.space, parents, state.rng)

    def _draw_pairs(self, u: Floats) -> Ints:
        if self.parameters.pairing == "random":
            return crossover.draw_random_pairs(len(u), self.state.rng)
        return crossover.draw_neighbour_pairs(u, self.metric, self.state.rng)

    def _create_children(self, parents: Floats) -> Floats:
        return crossover.blend_parents(parents, self.geometry, self.state.rng)

    def _form_families(self, offspring: EvaluatedPoints) -> None:
        state = self.state
        parents = state.population.get_points(state.parents)
        state.families = Families.from_members(parents, offspring, state.parents, self.metric)

    def _form_crossover_families(self, offspring: EvaluatedPoints) -> None:
        self._form_families(offspring)
        # Flat families are classified by distance alone (section 3.3).
        self.state.families.is_undecided &= ~self.state.families.get_flat_mask()

    def _get_probes(self, pairs: Ints) -> Floats:
        return self.state.families.get_reference_points(pairs, self.parameters.probe_step, self.geometry)

    def _classify_families(self, pairs: Ints, probe_results: EvaluatedPoints) -> Families:
        return self.state.families.classify_by_directions(pairs, probe_results)

    def _classify_parents(self, probe_results: EvaluatedPoints) -> None:
        self.state.families = self._classify_families(FIRST_PAIR, probe_results)

    def _end_crossover(self, probe_results: EvaluatedPoints) -> None:
        families = self._classify_families(OTHER_PAIRS, probe_results)
        self._apply_survivors(families, crossover.select_survivors(families, self.state.rng))

    def _apply_survivors(self, families: Families, survivors: Ints) -> None:
        """Replace each parent by its survivor, and delete the parents that have none."""
        population = self.state.population
        self._move_to_survivors(families, survivors)
        family, deleted = np.nonzero(survivors < 0)
        deleted_rows, kept_rows = families.rows[family, deleted], families.rows[family, 1 - deleted]
        population.visits[kept_rows] += population.visits[deleted_rows]
        population.remove_rows(deleted_rows)

    def _move_to_survivors(self, families: Families, survivors: Ints) -> None:
        """Move each parent to the member that `survivors` indexes, unless that index is -1."""
        family, parent = np.nonzero(survivors >= 0)
        if len(family):
            rows, members = families.rows[family, parent], families.members
            new_points = members[family, survivors[family, parent]]
            self.state.improvements += self.state.population.move_to_survivors(
                rows, new_points, members[family], self.geometry
            )

    def _run_mutation(self) -> Floats:
        """Select parents, and return their mutants, shape (n, 1, dimensions)."""
        state, parameters, space = self.state, self.parameters, self.task.space
        rows = state.population.get_rows()
        shape = len(rows), (space.dimensions or 1) if parameters.mutation is None else 1
        # Without crossover, one mutation is forced so that the generation is not empty.
        is_forced = len(rows) > 0 and not len(state.parents)
        gene_mask = mutation.draw_gene_mask(shape, parameters.mutation_probability, is_forced, state.rng)
        is_mutated = gene_mask.any(axis=1)
        parents = state.population.u[rows[is_mutated]]
        if parameters.mutation is None or not len(parents):
            mutants = self._create_mutants(parents, gene_mask[is_mutated])
        else:
            mutants = custom_operators.apply_mutation(parameters.mutation, space, parents, state.rng)
        state.parents = rows[is_mutated, None]
        return mutants[:, None]

    def _create_mutants(self, parents: Floats, gene_mask: Bools) -> Floats:
        mutation_range = self.parameters.mutation_range
        return self.geometry.clip_to_cube(
            mutation.displace_genes(parents, gene_mask, mutation_range, self.state.rng)
        )

    def _classify_offspring(self, probe_results: EvaluatedPoints) -> None:
        """Replace a parent by a better similar offspring, and make dissimilar offspring candidates."""
        state, families = self.state, self._classify_families(FIRST_PAIR, probe_results)
        parents, offspring = families.members[:, 0], families.members[:, 1]
        is_candidate = families.is_dissimilar & np.isfinite(offspring.fitness)
        state.families = self._pair_with_competitors(offspring[is_candidate], families.rows[is_candidate, 0])
        self._move_to_survivors(
            families, (~families.is_dissimilar & offspring.is_better_than(parents)).astype(np.int64)[:, None]
        )

    def _pair_with_competitors(self, candidates: EvaluatedPoints, parents: Ints) -> Families:
        """Pair each candidate with its competitor (section 3.4). One without any is on a new peak."""
        population, rows = self.state.population, self.state.population.get_rows()
        competitors = self._find_competitors(
            candidates, np.searchsorted(rows, parents), population.get_points(rows)
        )
        opponents = np.where(competitors < 0, parents, rows[competitors])[:, None]
        families = Families.from_members(
            population.get_points(opponents), candidates[:, None], opponents, self.metric
        )
        families.is_dissimilar, families.is_undecided = competitors < 0, competitors >= 0
        return families

    def _find_competitors(
        self, candidates: EvaluatedPoints, parents: Ints, population: EvaluatedPoints
    ) -> Ints:
        matches = mutation.make_competitor_predicate(candidates, parents, population)
        return self.metric.find_nearest_match(candidates.u, population.u, matches)

    def _add_candidates(self, probe_results: EvaluatedPoints) -> None:
        """Add the candidates that are dissimilar from their competitors."""
        families = self._classify_families(FIRST_PAIR, probe_results)
        self.state.population.add_points(families.members[families.is_dissimilar, 1], self.state.generation)

    def _end_generation(self, probe_results: EvaluatedPoints) -> None:
        """Add the remaining candidates, and apply the population control constraints (section 3.5)."""
        state, parameters, population = self.state, self.parameters, self.state.population
        self._add_candidates(probe_results)
        if parameters.fitness_threshold and state.initial_fitnesses:
            min_fitness = (
                state.best_result.fitness[0]
                - (1 - parameters.fitness_threshold) * self._get_best_above_baseline()
            )
            population_control.remove_unfit(
                population, state.generation - parameters.grace_generations, min_fitness
            )
        if parameters.growth_limit > 1:
            size = parameters.population_size
            population_control.truncate_population(
                population, parameters.growth_limit * size, parameters.shrink_to * size
            )
        population.drop_removed_rows()
        state.generation += 1
