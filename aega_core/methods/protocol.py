"""The contract between `Optimizer` and a search method.

A method works in the unit cube and maximises. It never sees ids, the user's direction or a
point twice: `Optimizer` answers a repeated proposal from the stored evaluations.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, ClassVar, Literal, NamedTuple, Protocol, runtime_checkable

import numpy as np

from aega_core.arrays import Bools, Floats, Ints
from aega_core.problem.space import Space

Peaks = Literal["all", "best"] | int


class Kind(IntEnum):
    """Why a point was proposed. Stored by name, so the numbers may change."""

    INITIAL = 0
    EXPLORE = 1
    CROSSOVER = 2
    MUTATION = 3
    PROBE = 4
    CLIMB = 5
    REPEAT = 6
    ADDED = 7
    START = 8
    RESTRICTED = 9


KIND_NAMES = tuple(kind.name.lower() for kind in Kind)


# Where results that a method did not ask for come from: a user's table, a user's guesses, or this study.
Origin = Literal["added", "start", "own"]


class Known(Protocol):
    """What formulas over the variables alone tell without a run. Points are rows of the cube."""

    @property
    def columns(self) -> Ints:
        """Which of a result's constraint values are known."""

    def constraints(self, u: Floats) -> Floats:
        """The values in those columns, shape (n, columns)."""

    def fitness(self, u: Floats) -> Floats | None:
        """Shape (n,), or None if the value takes a run."""

    def repaired(self, u: Floats) -> Floats:
        """Each point, or if it breaks a known constraint, a nearby one that does not."""

    def repair_free_axes(self, u: Floats, is_fixed: Bools) -> Floats:
        """As `repaired`, without moving the fixed axes. A point may then still break a constraint."""


@dataclass(frozen=True)
class Task:
    """What a method is told about the problem.

    Attributes:
        constraints: how many constraint values a result carries; all are ≤ 0 where it is feasible.
        equalities: for each equality, its two columns: the upper and the lower edge of its tolerance.
        resolution: smaller differences in fitness do not matter.
        within: only peaks this close to the best one's fitness are wanted.
        residuals: how many numbers a result carries whose sum of squares is minimised, or 0.
        known: a proposal that breaks a known constraint is never run. It is answered as failed.
        guesses: how many the user has given.
        budget: as it is now; 0 if it is not known.
        objectives: how many a trade-off has, or 0. The fitness in each then comes in place of residuals.
        fixed: for planning one restricted batch, each axis' coordinate, or NaN where it is free.
    """

    space: Space
    peaks: Peaks
    constraints: int
    noisy: bool
    equalities: tuple[tuple[int, int], ...] = ()
    resolution: float = 0.0
    within: float | None = None
    residuals: int = 0
    known: Known | None = None
    guesses: int = 0
    budget: int = 0
    objectives: int = 0
    fixed: Floats | None = None

    @property
    def known_equalities(self) -> list[tuple[int, int]]:
        """Those of `equalities` that take no run."""
        return [edges for edges in self.equalities if self.known and edges[0] in self.known.columns]

    def allowed(self, u: Floats) -> Floats:
        """For rows anywhere, nearby points of the space that break no known constraint."""
        if self.fixed is not None:
            is_fixed = ~np.isnan(self.fixed)
            u = self.space.geometry.snapped(np.where(is_fixed, self.fixed, u))
            return self.known.repair_free_axes(u, is_fixed) if self.known and len(self.known.columns) else u
        u = self.space.geometry.snapped(u)
        return self.known.repaired(u) if self.known and len(self.known.columns) else u


class Errors(NamedTuple):
    """The measured error of a result, as standard deviations. 0 means that none has shown."""

    value: float
    constraints: Floats


class Proposal(NamedTuple):
    """Points that a method wants. It picks the tickets, and gets them back with the results.

    A `REPEAT` of an added point is run, since the added result may be wrong.
    """

    tickets: Ints
    u: Floats
    kinds: Ints


class Elites(NamedTuple):
    """One row per elite, best first.

    Attributes:
        violation: 0 for a feasible elite, positive otherwise.
        converged: whether its local search has ended at an optimum.
        wanted: whether it is a distinct peak that `Task.peaks` asks for.
        visits: how many independent starts have led to it.
        error: the standard error of `fitness`; 0 without noise, and NaN if it is not known.
        constraints: estimates of the true ones, with NaN where the results themselves are to be shown.
        family: in a trade-off, a number from 1 that the rows on one connected set of designs share.
    """

    u: Floats
    fitness: Floats
    violation: Floats
    converged: Bools
    wanted: Bools
    visits: Ints
    error: Floats
    constraints: Floats | None = None
    family: Ints | None = None


class Search(Protocol):
    """A running method.

    In results, `fitness` is (n,), -inf if failed; `constraints` is (n, c); `residuals` is (n, m), and
    is given only if the task has any.

    Two extensions are optional:

    - `observe_outside(u, fitness, constraints, residuals)` takes runs that lie off a grid or beyond the cube,
      for models to learn from. They must never become elites. Without it, a search does not get them.
    - With `accepts_standard_errors = True`, each call with results also gets the keyword `standard_errors`:
      shape (n,), the standard deviation of each fitness, or NaN where the user has given none.
    """

    @property
    def state(self) -> Any:
        """All that changes, as plain data (see `serialization`). With None, a loaded study is rebuilt."""

    @property
    def improvements(self) -> int:
        """A count that rises whenever an optimum is found or bettered."""

    def propose(self, count: int | None, remaining: int) -> Proposal:
        """Give at most `count` points (None: any number), and never more than `remaining`."""

    def receive(
        self, tickets: Ints, fitness: Floats, constraints: Floats, residuals: Floats | None = None
    ) -> None:
        """Take results for proposed points: any subset, each ticket once."""

    def observe(
        self,
        u: Floats,
        fitness: Floats,
        constraints: Floats,
        residuals: Floats | None = None,
        origin: Origin = "added",
    ) -> None:
        """Take results that it did not ask for, perhaps a million at once. Each start is to be refined."""

    def adopt(self, elites: Elites, constraints: Floats) -> None:
        """In a rebuild, before it observes the history: take over the elites that the user was shown."""

    def errors(self) -> Errors:
        """How inexact the results have proved to be."""

    def elites(self) -> Elites:
        """Report the population, changing nothing."""


@runtime_checkable
class Method(Protocol):
    """A method's settings, which never change."""

    name: ClassVar[str]

    def to_dict(self) -> dict[str, Any]:
        """The settings as JSON data, which the class takes back as keyword arguments."""

    def start(self, task: Task, rng: np.random.Generator) -> Search:
        """Begin a search."""

    def resume(self, task: Task, state: Any) -> Search:
        """Carry on from a `Search.state`."""
