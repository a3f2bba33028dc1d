"""AEGA as a generator of the gest-api standard, for libEnsemble, Xopt and the like."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from aega_core.optimizer import Optimizer
from aega_core.problem.variables import Choice, Integer, Ordered, Real, Variable, is_number, validate_integer
from aega_core.results.optima import Optima
from aega_core.study.answers import STANDARD_ERROR
from aega_core.study.settings import UNKNOWN_BUDGET, Direction, Options

try:
    from gest_api import Generator
    from gest_api import vocs as gest
except ImportError as error:
    raise ImportError("aega_core.gest needs the gest extra: pip install gest-api") from error

__all__ = ["AegaGenerator"]


class AegaGenerator(Generator):  # type: ignore[misc]
    """Suggests points and ingests their results, in any order.

    >>> vocs = gest.VOCS(variables={"x": [-2, 2]}, objectives={"f": "MINIMIZE"})
    >>> generator = AegaGenerator(vocs, budget=200, seed=1)
    >>> while points := generator.suggest():
    ...     generator.ingest([{**point, "f": (point["x"] ** 2 - 1) ** 2} for point in points])
    >>> sorted(round(optimum.params["x"], 2) for optimum in generator.optima())
    [-1.0, 1.0]

    Args:
        vocs: one to four objectives to minimise or maximise, variables (scalars or vectors), and any
            constraints, constants and observables.
        budget: the most points ever suggested. By default the framework decides when to stop, and the
            search plans for a short study that it widens as it goes.
        options: as for `Optimizer`. `start` holds dicts like those that `suggest` gives, and with
            `residuals=m` the objective is m numbers. Formulas can use any field of a result; named
            `constraints` come on top of those in `vocs`.

    Attributes:
        optimizer: the study, to save or to report on. Unless it has formulas, it knows a discrete
            variable of numbers by the index of its value in rising order.

    Raises:
        ValueError: naming the part of `vocs` or the argument that is wrong.
    """

    returns_id = True

    def __init__(self, vocs: gest.VOCS, *, budget: int | None = None, **options: Unpack[Options]) -> None:
        super().__init__(vocs)
        self.vocs = vocs
        directions: dict[str, Direction] = {
            name: "maximize" if isinstance(objective, gest.MaximizeObjective) else "minimize"
            for name, objective in vocs.objectives.items()
        }
        self._objective = next(iter(directions))
        if len(directions) > 1:
            options["objectives"] = directions
        named = options.get("constraints", {})
        if not isinstance(named, Mapping):
            raise ValueError(
                f"constraints must be a dict of formulas, since vocs has the others, not {named!r}"
            )
        has_formulas = (
            named
            or len(directions) > 1
            or options.get("derived")
            or options.get("value")
            or isinstance(options.get("residuals"), str)
        )
        self._levels = {
            name: sorted(variable.values)
            for name, variable in vocs.variables.items()
            if _is_numeric_set(variable) and not has_formulas and not _get_shape(variable)
        }
        self._bounds = [
            (name, *bound)
            for name, constraint in vocs.constraints.items()
            for bound in _get_bounds(constraint)
        ]
        options["constraints"] = self._build_constraint_formulas(named) if named else len(self._bounds)
        if (start := options.get("start")) is not None:
            guesses: Any = [start] if isinstance(start, Mapping) else start
            options["start"] = [self._encode_levels(guess) for guess in guesses]
        self.optimizer = Optimizer(
            {name: self._convert_variable(name, variable) for name, variable in vocs.variables.items()},
            direction=None if len(directions) > 1 else directions[self._objective],
            budget=UNKNOWN_BUDGET if budget is None else budget,
            **options,
        )
        self._buffered_points: list[dict[str, Any]] = []  # asked for by a suggest that then had too few

    def _validate_vocs(self, vocs: gest.VOCS) -> None:
        directions = list(vocs.objectives.values())
        if not directions or not all(
            isinstance(objective, gest.MinimizeObjective | gest.MaximizeObjective) for objective in directions
        ):
            raise ValueError("vocs must have at least one objective, and each is to MINIMIZE or MAXIMIZE")
        for name, variable in vocs.variables.items():
            if isinstance(variable, gest.ContextualVariable) or len(_get_shape(variable)) > 1:
                raise ValueError(
                    f"variable {name} is contextual or has several dimensions: neither is supported"
                )

    def suggest(self, num_points: int | None = None) -> list[dict[str, Any]]:
        """Exactly `num_points` points, or as many as the method chooses: none once it is done.

        Raises:
            ValueError: the budget, the space or the method has fewer than `num_points` to give.
        """
        count = None if num_points is None else validate_integer("num_points", num_points, 0)
        batch = self.optimizer.ask(None if count is None else max(count - len(self._buffered_points), 0))
        constants = {name: constant.value for name, constant in self.vocs.constants.items()}
        self._buffered_points += [
            {**self._decode_levels(params), **constants, "_id": point}
            for point, params in zip(batch.ids.tolist(), batch.params, strict=True)
        ]
        if count is not None and len(self._buffered_points) < count:
            raise ValueError(
                f"num_points is {count}, but only {len(self._buffered_points)} points can be given now"
            )
        points, self._buffered_points = (
            self._buffered_points[:count],
            [] if count is None else self._buffered_points[count:],
        )
        return points

    def ingest(self, results: list[dict[str, Any]]) -> None:
        """Take results. One without `_id` was evaluated elsewhere; one without a number has failed.

        Raises:
            ValueError: an `_id` is unknown, or a point is invalid.
        """
        told = [result for result in results if "_id" in result]
        added = [result for result in results if "_id" not in result]
        x = self.optimizer.settings.space.validate_points(
            [self._encode_levels(result) for result in added], allow_outside=True
        )
        if told:
            self.optimizer.tell([result["_id"] for result in told], **self._build_tell_arguments(told))
        if added:
            self.optimizer.add(x, **self._build_tell_arguments(added))

    def optima(self) -> Optima:
        """As `Optimizer.optima`, with `params` in the terms of the VOCS."""
        optima = self.optimizer.optima()
        optima[:] = [replace(best, params=self._decode_levels(best.params)) for best in optima]
        return optima

    def _build_constraint_formulas(self, named: Mapping[str, str]) -> dict[str, str]:
        formulas = dict(named)
        for name, sign, bound in self._bounds:
            constraint_name, relation = (f"{name}_max", "<=") if sign > 0 else (f"{name}_min", ">=")
            if constraint_name in formulas:
                raise ValueError(f"constraints: the name {constraint_name} is taken by a constraint of vocs")
            formulas[constraint_name] = f"`{name}` {relation} {float(bound)!r}"
        return formulas

    def _convert_variable(self, name: str, variable: Any) -> Variable:
        if name in self._levels:
            return Integer(0, len(self._levels[name]) - 1)
        (size,) = _get_shape(variable) or (None,)
        if _is_numeric_set(variable):
            return Ordered(sorted(variable.values), size=size)
        if isinstance(variable, gest.DiscreteVariable):
            return Choice(
                sorted(variable.values, key=repr), size=size
            )  # a set's order differs from run to run
        if np.dtype(variable.dtype).base.kind in "iu":
            return Integer(*variable.domain, size=size)
        return Real(*variable.domain, size=size)

    def _decode_levels(self, params: dict[str, Any]) -> dict[str, Any]:
        return params | {name: levels[params[name]] for name, levels in self._levels.items()}

    def _encode_levels(self, result: Mapping[str, Any]) -> dict[str, Any]:
        if not isinstance(result, Mapping):
            raise ValueError(f"a point must be a dict from the variables' names to values, not {result!r}")
        params = {name: result[name] for name in self.vocs.variables if name in result}
        for name in self._levels.keys() & params.keys():
            if params[name] not in self._levels[name]:
                raise ValueError(f"{name} = {params[name]} is not one of {self._levels[name]}")
            params[name] = self._levels[name].index(params[name])
        return params

    def _build_tell_arguments(self, results: list[dict[str, Any]]) -> dict[str, Any]:
        """The results as arguments of `tell`."""
        settings = self.optimizer.settings
        required_outputs = settings.formulas.outputs if settings.formulas else ()
        distinct_outputs = [name for name in settings.distinct_by if name not in self.vocs.variables]
        names = dict.fromkeys(
            [
                *self.vocs.observables,
                *self.vocs.constraints,
                *sorted(required_outputs),
                *distinct_outputs,
                STANDARD_ERROR,
            ]
        )
        outputs = [{name: result[name] for name in names if name in result} for result in results]
        is_computed = settings.value or settings.residual_formula
        values = [None if is_computed else result.get(self._objective) for result in results]
        excess = [
            sign * (np.array([result.get(name) for result in results], dtype=float) - bound)
            for name, sign, bound in self._bounds
        ]
        constraints = np.reshape(excess, (len(excess), len(results))).T
        return {"values": values, "constraints": constraints, "outputs": outputs}


def _get_shape(variable: Any) -> tuple[int, ...]:
    """The shape of a variable whose dtype is like `(float, (8,))`, or () for a scalar."""
    return np.dtype(variable.dtype).shape if isinstance(variable.dtype, tuple) else ()


def _is_numeric_set(variable: Any) -> bool:
    return isinstance(variable, gest.DiscreteVariable) and all(map(is_number, variable.values))


def _get_bounds(constraint: Any) -> list[tuple[int, float]]:
    """Pairs (sign, bound) such that a value satisfies the constraint when each sign × (value − bound) ≤ 0."""
    if isinstance(constraint, gest.BoundsConstraint):
        return [(-1, constraint.range[0]), (1, constraint.range[1])]
    return [(1 if isinstance(constraint, gest.LessThanConstraint) else -1, constraint.value)]
