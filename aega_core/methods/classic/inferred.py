"""The search with the operators that the paper's results imply. docs/classic.md lists the differences."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from aega_core.arrays import Bools, Floats, Ints
from aega_core.methods.classic import crossover, mutation, single_probe
from aega_core.methods.classic.evaluated_points import EvaluatedPoints
from aega_core.methods.classic.families import FIRST_PAIR, OTHER_PAIRS, PAIR_COLUMNS, Families
from aega_core.methods.classic.search import ClassicSearch, ClassicState, Stage
from aega_core.methods.protocol import Kind
from aega_core.serialization import serializable

# The number of nearest individuals searched for a candidate's competitor. It bounds the work on plateaus.
_MAX_COMPETITOR_NEIGHBOURS = 64


@serializable
@dataclass
class InferredState(ClassicState):
    """A `ClassicState` whose `stage` indexes the stages of `InferredSearch`."""


class InferredSearch(ClassicSearch):
    """A search with multiscale crossover for refinement, and a single-probe dissimilarity test."""

    def _get_crossover_stages(self) -> list[Stage]:
        """Add two stages that test an improved child like a mutant, as it may be on another peak."""
        get_probes = partial(self._get_probes, FIRST_PAIR)
        return [
            *super()._get_crossover_stages(),
            (Kind.PROBE, get_probes, self._classify_offspring),
            (Kind.PROBE, get_probes, self._add_candidates),
        ]

    def _draw_pairs(self, u: Floats) -> Ints:
        """Pair a single individual with itself, so that crossover still refines the only optimum."""
        return np.zeros((1, 2), dtype=np.int64) if len(u) == 1 else super()._draw_pairs(u)

    def _create_children(self, parents: Floats) -> Floats:
        return crossover.draw_multiscale_offspring(parents, self.metric, self.state.rng)

    def _create_mutants(self, parents: Floats, gene_mask: Bools) -> Floats:
        displaced = mutation.displace_genes(
            parents, gene_mask, self.parameters.mutation_range, self.state.rng
        )
        return mutation.reflect_into_cube(displaced, self.geometry)

    def _form_families(self, offspring: EvaluatedPoints) -> None:
        """Mark every mutant for probing at any distance, unless its evaluation failed."""
        super()._form_families(offspring)
        families = self.state.families
        families.is_dissimilar = np.isinf(families.members.fitness[:, 1])
        families.is_undecided = ~families.is_dissimilar

    def _form_crossover_families(self, offspring: EvaluatedPoints) -> None:
        super()._form_families(offspring)
        families = self.state.families
        is_flat, is_self_paired = families.get_flat_mask(), families.rows[:, 0] == families.rows[:, 1]
        families.is_dissimilar = (is_flat & families.is_dissimilar) | is_self_paired
        families.is_undecided = ~(is_flat | is_self_paired)

    def _get_probes(self, pairs: Ints) -> Floats:
        return single_probe.get_probes(self.state.families, pairs, self.parameters.probe_step, self.metric)

    def _classify_families(self, pairs: Ints, probe_results: EvaluatedPoints) -> Families:
        return single_probe.classify_families(
            self.state.families, pairs, probe_results, self.metric.threshold
        )

    def _end_crossover(self, probe_results: EvaluatedPoints) -> None:
        families = self._classify_families(OTHER_PAIRS, probe_results)
        members, survivors = families.members, crossover.select_survivors(families, self.state.rng)
        improved = families.is_dissimilar[:, None] & members[:, 2:].is_better_than(members[:, :2])
        # A self-paired individual can be replaced only by the better of its two children.
        self_paired = np.flatnonzero(families.rows[:, 0] == families.rows[:, 1])
        survivors[self_paired] = 0
        worse_child = members[self_paired, 2].is_better_than(members[self_paired, 3]).astype(np.int64)
        improved[self_paired, worse_child] = False
        family, parent = np.nonzero(improved)
        survivors[family, parent] = parent
        self._apply_survivors(families, survivors)

        distances = families.distances[family, PAIR_COLUMNS[parent, parent + 2], None]
        rows, is_undecided = families.rows[family, parent, None], np.ones(len(family), dtype=bool)
        parent_and_child = members[family[:, None], parent[:, None] + [0, 2]]
        self.state.families = Families(parent_and_child, rows, distances, ~is_undecided, is_undecided)

    def _find_competitors(
        self, candidates: EvaluatedPoints, parents: Ints, population: EvaluatedPoints
    ) -> Ints:
        matches = mutation.make_competitor_predicate(candidates, parents, population)
        return self.metric.find_nearest_match(candidates.u, population.u, matches, _MAX_COMPETITOR_NEIGHBOURS)
