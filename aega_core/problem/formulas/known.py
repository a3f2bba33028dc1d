"""What formulas over the variables alone tell without a run."""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

from aega_core.arrays import Bools, Floats
from aega_core.problem.formulas.constraint import Constraint
from aega_core.problem.formulas.nodes import Node, Scope
from aega_core.problem.formulas.repair import Repair, RepairProblem
from aega_core.problem.formulas.tokens import FormulaError
from aega_core.problem.space import Space

# Known formulas are computed at thousands of points for each run, so they are allowed less work.
_MAX_OPERATIONS = 300_000
# The number of intermediate values per block of points.
_BLOCK_SIZE = 2**21
# Each of these takes a search of its own, before a study is refused.
_MAX_ISOLATED_CONSTRAINTS = 2


class KnownFormulas:
    """The `Known` of a study. Arguments called `u` are rows of the cube, and `x` is in the user's units.

    A constraint that has no result at a point, such as the root of a negative number, is broken there.

    Attributes:
        columns: which of the method's constraint columns are known. See `Settings.to_inequalities`.
    """

    def __init__(
        self, space: Space, sign: float, value: Node | None, constraints: Mapping[str, Constraint]
    ) -> None:
        self._space, self._sign, self._value = space, sign, value
        self._constraints = {name: constraint for name, constraint in constraints.items() if constraint.known}
        self._tolerances = np.array([constraint.tolerance for constraint in self._constraints.values()])
        rules = list(constraints.values())
        edges = [*rules, *(constraint for constraint in rules if constraint.tolerance)]
        self.columns = np.flatnonzero([constraint.known for constraint in edges])
        self._operation_count = self._count_operations()
        self._guesses = np.zeros((0, space.dimensions))

    def constraints(self, u: Floats) -> Floats:
        """The values in `columns`, shape (n, columns): ≤ 0 where met, and infinite without a result."""
        return self.evaluate_edges(self._space.from_unit(u))

    def evaluate_edges(self, x: Floats) -> Floats:
        """As `constraints`, for rows in the user's units, which may lie beyond the bounds."""
        values, equal = self._compute_values(x), self._tolerances > 0
        edges = np.hstack([values - self._tolerances, (-values - self._tolerances)[:, equal]])
        return np.where(np.isfinite(edges), edges, np.inf)

    def fitness(self, u: Floats) -> Floats | None:
        """Shape (n,), and -inf where the formula has no result; or None if the value takes a run."""
        if (value := self._value) is None:
            return None
        values = self._evaluate_in_blocks(self._space.from_unit(u), lambda scope: [value.evaluate(scope)])[
            :, 0
        ]
        return np.where(np.isfinite(values), self._sign * values, -np.inf)

    def is_feasible_unit(self, u: Floats) -> Bools:
        """Whether each point meets all known constraints."""
        return self.is_feasible(self._space.from_unit(u))

    def is_feasible(self, x: Floats) -> Bools:
        """As `met`, for rows in the user's units."""
        return np.asarray(self._check_each_constraint(x).all(axis=1))

    def get_violated_names(self, x: Floats) -> list[str]:
        """The names of the known constraints that the one point `x` breaks."""
        met = self._check_each_constraint(np.asarray(x, dtype=float)[None])[0]
        return [name for name, holds in zip(self._constraints, met, strict=True) if not holds]

    def repaired(self, u: Floats) -> Floats:
        """Each point, or if it breaks a known constraint, a nearby one that does not."""
        broken = ~self.is_feasible_unit(u)
        if broken.any():
            u = u.copy()
            u[broken] = self._repair.repair_points(u[broken])
        return (
            self._repair.canonicalize_digits(u) if self._tolerances.any() and self._repair.fixes_reals else u
        )

    def repair_free_axes(self, u: Floats, is_fixed: Bools) -> Floats:
        """As `repaired`, without moving the fixed axes. A point may then still break a constraint."""
        if (broken := ~self.is_feasible_unit(u)).any():
            u = u.copy()
            u[broken] = self._repair.repair_along(u[broken], ~is_fixed)
        return u

    @property
    def example(self) -> Floats:
        """A point of the cube that meets all known constraints. It raises as `check_satisfiable` does."""
        self.check_satisfiable()
        return (
            np.asarray(self._repair.anchors[0]) if self._constraints else np.full(self._space.dimensions, 0.5)
        )

    def check_satisfiable(self) -> None:
        """Raise a ValueError, naming the constraints at fault, if no point is found that meets them all."""
        if not self._constraints or len(self._repair.anchors):
            return
        names = self.get_violated_names(self._space.from_unit(self._repair.closest[None])[0]) or list(
            self._constraints
        )
        alone = [name for name in names[:_MAX_ISOLATED_CONSTRAINTS] if self._is_unsatisfiable(name)]
        names = alone or names
        listed = " and ".join(f"{name} ({self._constraints[name].node.text})" for name in names)
        listed = f"the constraint{'s' * (len(names) > 1)} {listed}"
        listed += ", together with the others" * (not alone and len(names) < len(self._constraints))
        if self._repair.exhaustive:
            raise ValueError(f"no point within the bounds meets {listed}")
        raise ValueError(
            f"no point within the bounds was found to meet {listed}. If you know one, give it as start"
        )

    def set_guesses(self, x: Floats) -> None:
        """Take note of the user's guesses: a search may never find the region that they lie in."""
        self._guesses = self._space.to_unit(x)

    def _is_unsatisfiable(self, name: str) -> bool:
        """Whether nothing meets this constraint even without the others."""
        if len(self._constraints) == 1:
            return True
        return not len(
            KnownFormulas(self._space, self._sign, None, {name: self._constraints[name]})._repair.anchors
        )

    @cached_property
    def _repair(self) -> Repair:
        space = self._space
        used = np.isin(
            space.free,
            [column for constraint in self._constraints.values() for column in constraint.node.columns],
        )
        for condition in reversed(space.geometry.conditions):
            used[condition.choice] |= used[condition.variable]
        with np.errstate(all="ignore"):
            gaps = [
                g
                for constraint in self._constraints.values()
                for g in constraint.node.compute_gaps(Scope(space.low[:, None]))
            ]
        equal = np.concatenate([np.full(len(np.atleast_2d(gap.values)), gap.equal) for gap in gaps])
        zeros = space.to_unit(np.clip(0.0, space.low, space.high)[None])[0]
        nodes = sum(constraint.node.count for constraint in self._constraints.values())
        return Repair(
            RepairProblem(
                space.geometry,
                used,
                self.is_feasible_unit,
                self._compute_gaps,
                equal,
                zeros,
                self._operation_count,
                nodes,
            ),
            self._guesses,
        )

    def _compute_gaps(self, u: Floats) -> Floats:
        rules = self._constraints.values()
        x = self._space.from_unit(u)
        return self._evaluate_in_blocks(
            x,
            lambda scope: [gap.values for constraint in rules for gap in constraint.node.compute_gaps(scope)],
        )

    def _compute_values(self, x: Floats) -> Floats:
        if not self._constraints:
            return np.zeros((len(x), 0))
        return self._evaluate_in_blocks(
            x, lambda scope: [constraint.evaluate(scope) for constraint in self._constraints.values()]
        )

    def _check_each_constraint(self, x: Floats) -> Bools:
        values = self._compute_values(x)
        return np.isfinite(values) & (np.where(self._tolerances, np.abs(values), values) <= self._tolerances)

    def _evaluate_in_blocks(self, x: Floats, compute: Callable[[Scope], list[Floats]]) -> Floats:
        """One row per point, with a column for each number that `compute` gives."""
        if not len(x):
            return self._evaluate_in_blocks(self._space.low[None], compute)[:0]
        blocks, rows = [], max(1, _BLOCK_SIZE // self._operation_count)
        with np.errstate(all="ignore"):
            for start in range(0, len(x), rows):
                scope = Scope(np.ascontiguousarray(x[start : start + rows].T))
                spread = np.zeros((1, scope.x.shape[1]))
                blocks.append(np.concatenate([values + spread for values in compute(scope)]).T)
        return np.concatenate(blocks)

    def _count_operations(self) -> int:
        """The numbers computed per point. Computing them once also shows any lengths that do not fit."""
        scope = Scope(self._space.low[:, None], max_operations=_MAX_OPERATIONS)
        formulas = {
            f"constraint {name}": constraint.evaluate for name, constraint in self._constraints.items()
        }
        for label, compute in (formulas | ({"value": self._value.evaluate} if self._value else {})).items():
            try:
                with np.errstate(all="ignore"):
                    compute(scope)
            except FormulaError as error:
                raise ValueError(f"{label}: {error}") from None
        return scope.operation_count + len(self._space.names)
