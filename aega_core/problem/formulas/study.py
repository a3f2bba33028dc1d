"""All the formulas of one study."""

import contextlib
import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from aega_core.arrays import Floats
from aega_core.problem.formulas.complex_parts import join_complex
from aega_core.problem.formulas.constraint import Constraint, find_implicit_equalities
from aega_core.problem.formulas.curves import split_data_and_model
from aega_core.problem.formulas.derived import parse_derived
from aega_core.problem.formulas.known import KnownFormulas
from aega_core.problem.formulas.names import NameResolver
from aega_core.problem.formulas.nodes import NOT_COMPLEX, Call, Node, Output, Scope
from aega_core.problem.formulas.parser import parse_formula
from aega_core.problem.formulas.tokens import FormulaError, format_excerpt, label_errors
from aega_core.problem.space import Space
from aega_core.problem.spelling import format_suggestion
from aega_core.problem.variables import Real

_MAX_CHARACTERS = 50_000
# The operation limit grows by this count for each number in the outputs.
_OPERATIONS_PER_OUTPUT = 50
# An output is a copy of the derived name that it shares if they agree within this relative tolerance.
_DERIVED_TOLERANCE = 1e-5


class FormulaSource(NamedTuple):
    """The formulas as the user gave them. `residuals` may be a count, and `constraints` are in order."""

    value: str | None
    residuals: int | str
    constraints: tuple[tuple[str, str], ...]
    measurements: Mapping[str, tuple[float, ...]]
    derived: tuple[tuple[str, str], ...] = ()
    objectives: tuple[tuple[str, str], ...] = ()


class FormulaResult(NamedTuple):
    """What the formulas make of one run. A failure has NaN for its value, and a `reason`.

    Attributes:
        constraints: None also if the study's constraints have no names, and so come with the result.
    """

    value: float
    residuals: Floats | None = None
    constraints: Floats | None = None
    reason: str | None = None


class Formulas:
    """Turns a point and its outputs into a value, residuals and constraints.

    Without a formula for it, the value is the output `value`, or the residuals are the output `residuals`.

    Attributes:
        outputs: the names of the outputs that it uses.
        residuals: how many there are, or 0.
        constraints: name → the named constraint.
        tolerances: per named constraint; above 0 for an equality.
        unscaled_equalities: the names of the constraints that have `Constraint.needs_scale`.
        known: what needs no run, or None.

    Raises:
        ValueError: naming the formula that cannot be read, and why.
    """

    def __init__(self, space: Space, sign: float, source: FormulaSource) -> None:
        self.source = source
        value, residuals, measurements = source.value, source.residuals, source.measurements
        constraints = dict(source.constraints)
        formula = residuals if isinstance(residuals, str) else value
        if (
            sum(map(len, [formula or "", *constraints.values(), *dict(source.derived).values()]))
            > _MAX_CHARACTERS
        ):
            raise ValueError(f"the formulas of a study must not be longer than {_MAX_CHARACTERS} characters")
        self._names, constants = (
            NameResolver(space, measurements, list(dict(source.derived))),
            Scope(np.zeros((0, 1))),
        )
        self._derived = parse_derived(dict(source.derived), self._names, constants)
        self._is_integer = [not isinstance(variable, Real) for variable in space.variables.values()]
        self._label = "residuals" if isinstance(residuals, str) or residuals else "value"
        self._objectives = {}
        for name, _ in source.objectives:
            with label_errors("objectives", name):
                node = self._objectives[f"objective {name}"] = self._names.require_numeric(
                    self._names.resolve_name(name, quoted=False)
                )
                if node.length > 1 or node.is_complex or not (node.outputs or node.columns):
                    raise FormulaError("it must be one real number that depends on the point")
        self._label = next(iter(self._objectives), self._label)
        with label_errors(self._label, formula or ""):
            self._result = (
                Output(self._label) if formula is None else parse_formula(formula, self._names, constants)
            )
            self.residuals = _count_residuals(self._result) if isinstance(residuals, str) else residuals
            if self._result.length > 1 and not self.residuals:
                raise FormulaError("it gives a vector: make one number of it with sum, mean, max or norm")
            if self._result.is_complex and not self.residuals:
                raise FormulaError(f"a value {NOT_COMPLEX}")
        self.constraints = {}
        for name, text in constraints.items():
            with label_errors(f"constraint {name}", text):
                self.constraints[name] = Constraint(parse_formula(text, self._names, constants), space)
        self.constraints |= find_implicit_equalities(self.constraints, space)
        self._uses: dict[str, Node] = {self._label: self._result, **self._objectives}
        self._uses |= {f"constraint {name}": constraint.node for name, constraint in self.constraints.items()}
        self.outputs = tuple(sorted({name for node in self._uses.values() for name in node.outputs}))
        self.tolerances = np.array([constraint.tolerance for constraint in self.constraints.values()])
        self.unscaled_equalities = [
            name for name, constraint in self.constraints.items() if constraint.needs_scale
        ]
        known_value = None if self._result.outputs or self.residuals or self._objectives else self._result
        self.known = None
        if known_value or any(constraint.known for constraint in self.constraints.values()):
            self.known = KnownFormulas(space, sign, known_value, self.constraints)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Formulas) and self.source == other.source

    @property
    def reductions(self) -> list[Call]:
        """The calls that reduce a vector to a number, such as min(gain) or sum(r^2)."""
        nodes = (
            node for root in [*self._uses.values(), *self._derived.values()] for node in root.iterate_nodes()
        )
        return [node for node in nodes if isinstance(node, Call) and node.is_reduction]

    @property
    def remarks(self) -> list[str]:
        """On measurements that are missing."""
        if not (gaps := self._names.count_missing()):
            return []
        listed = ", ".join(f"{count:,} in {name}" for name, count in gaps.items())
        effect = "the formulas pass over them"
        if (missing := self._result.missing) is not None:
            effect = f"{missing.sum():,} of {len(missing):,} residuals are left out"
        return [f"Measurements are missing ({listed}), so {effect}."]

    def evaluate_run(self, x: Floats, outputs: Mapping[str, Any]) -> FormulaResult:
        """The outcome at the point `x` (variables,), whose run gave `outputs`. It never raises."""
        try:
            with np.errstate(all="ignore"):
                return self._compute_result(self._create_scope(x, outputs), outputs)
        except FormulaError as error:
            return FormulaResult(math.nan, reason=str(error))

    def evaluate_constraint_parts(
        self, x: Floats, outputs: Mapping[str, Any], values: Floats, of_known: bool
    ) -> list[Floats]:
        """For a successful run, the smooth parts of each constraint, whose `values` are given.

        One that needs no run stays whole, unless `of_known`.
        """
        scope, pairs = (
            self._create_scope(x, outputs),
            zip(self.constraints.values(), values.tolist(), strict=True),
        )
        with np.errstate(all="ignore"):
            return [
                constraint.evaluate_parts(scope, value)
                if of_known or not constraint.known
                else np.array([value])
                for constraint, value in pairs
            ]

    def evaluate_data_and_model(self, x: Floats, outputs: Mapping[str, Any]) -> tuple[Floats, Floats] | None:
        """For a successful run of a fit, the two sides of its residuals, if the formula shows them."""
        with np.errstate(all="ignore"), contextlib.suppress(FormulaError):
            pair = (
                None
                if self._result.is_complex
                else split_data_and_model(self._result, self._create_scope(x, outputs))
            )
            return pair if pair and len(pair[0]) == len(pair[1]) == self.residuals else None
        return None

    def select_residual_rows(self, column: Floats) -> Floats:
        """A column of measurements, without the rows for which there is no residual."""
        missing = self._result.missing
        return column if missing is None or len(missing) != len(column) else column[~missing.ravel()]

    def evaluate_objectives(self, x: Floats, outputs: Mapping[str, Any]) -> list[float]:
        """The objectives of a successful run."""
        scope = self._create_scope(x, outputs)
        with np.errstate(all="ignore"):
            return [node.evaluate(scope).item() for node in self._objectives.values()]

    def evaluate_derived_inputs(self, x: Floats) -> dict[str, float | list[float]]:
        """At one point, the derived names that use no output. One that has no result there is NaN."""
        scope, inputs = Scope(np.asarray(x, dtype=float)[:, None]), {}
        for name, node in self._derived.items():
            if not (node.outputs or node.is_complex):
                with np.errstate(all="ignore"):
                    numbers = np.ravel(node.evaluate(scope)).tolist()
                if all(self._is_integer[column] for column in node.columns):
                    numbers = [int(number) if number.is_integer() else number for number in numbers]
                inputs[name] = numbers if node.length else numbers[0]
        return inputs

    def evaluate_derived(self, x: Floats, outputs: Mapping[str, Any]) -> dict[str, float | list[float]]:
        """The real-valued derived names of one run. One that has no finite result there is left out."""
        results: dict[str, float | list[float]] = {}
        for name, node in sorted(self._derived.items()):
            with np.errstate(all="ignore"), contextlib.suppress(FormulaError):
                value = node.drop_missing(node.evaluate(self._create_scope(x, outputs, node.outputs)))
                if not np.iscomplexobj(value) and np.isfinite(value).all():
                    results[name] = np.ravel(value).tolist() if value.ndim == 2 else value.item()
        return results

    def get_derived_columns(self, derived: str) -> frozenset[int]:
        """The columns that a derived name is computed from."""
        return self._derived[derived].columns

    def check_outputs(self, available: Collection[str]) -> None:
        """Raise a ValueError, with a suggestion, if a formula needs an output that is not `available`."""
        for label, node in self._uses.items():
            for name in sorted(node.outputs.difference(available)):
                hint = format_suggestion(name, [*available, *self._names.declared])
                raise ValueError(f"{label} uses {name}, which is no variable and no output{hint}")
        for name in self._derived.keys() & set(available):
            raise _create_name_clash_error(name)
        self._check_shadowed_outputs(available)

    def check_spelling(self) -> None:
        """Raise a ValueError for a name that is all but surely a misspelt variable, and no output."""
        self._names.check_spelling()

    def _check_shadowed_outputs(self, outputs: Collection[str]) -> None:
        for name in self._names.constants.intersection(outputs):
            raise FormulaError(
                f"{name} is an output, but has a meaning of its own in formulas: "
                f"write `{name}` in backticks for the output, or rename it"
            )

    def _create_scope(
        self, x: Floats, outputs: Mapping[str, Any], names: Collection[str] | None = None
    ) -> Scope:
        self._check_shadowed_outputs(outputs)
        scope = Scope(np.asarray(x, dtype=float)[:, None])
        for name in self.outputs if names is None else names:
            if (output := join_complex(outputs, name)) is not None:
                numbers = _parse_output(name, output)
                if numbers.ndim or not np.isnan(numbers):
                    scope.outputs[name] = numbers
                    scope.max_operations += _OPERATIONS_PER_OUTPUT * numbers.size
        for name in self._derived.keys() & outputs.keys() if names is None else ():
            # An optimum's outputs include its derived names, and may be passed back.
            derived = self.evaluate_derived(x, outputs).get(name, math.nan)
            given = _parse_output(name, outputs[name]).ravel()
            if np.size(derived) != len(given) or not np.allclose(given, derived, _DERIVED_TOLERANCE, 0):
                raise _create_name_clash_error(name)
        return scope

    def _compute_result(self, scope: Scope, outputs: Collection[str]) -> FormulaResult:
        label = self._label
        try:
            result = _require_finite(
                self._result.drop_missing(self._result.evaluate(scope)), self._result, scope
            ).ravel()
            if self._result.is_complex:
                result = np.concatenate([result.real, result.imag])
            elif np.iscomplexobj(result):
                raise FormulaError("an output is complex: take its abs, real or imag, or measure both parts")
            if len(result) != (self.residuals or 1):
                raise FormulaError(f"got {len(result)} numbers in place of {self.residuals or 1}")
            value = float(result @ result if self.residuals else result[0])
            if not math.isfinite(value):
                raise FormulaError("their sum of squares is too large")
            for label in self._objectives:
                node = self._uses[label]
                if (
                    number := _require_finite(node.evaluate(scope), node, scope)
                ).size != 1 or np.iscomplexobj(number):
                    raise FormulaError(
                        "it is not one real number: make one of it under derived, as with max or abs"
                    )
            constraint_values = []
            for name, constraint in self.constraints.items():
                label = f"constraint {name}"
                constraint_values.append(
                    _require_finite(constraint.evaluate(scope), constraint.node, scope).item()
                )
        except FormulaError as error:
            cause = str(error)
            for name in sorted(self._uses[label].outputs.difference(scope.outputs))[:1]:
                others = [*(str(o) for o in outputs if o not in self.outputs), *self._names.declared]
                hint = " or NaN" if name in outputs else format_suggestion(name, others)
                cause = f"the output {name} is missing{hint}"
            raise FormulaError(f"{label}: {cause}") from None
        return FormulaResult(
            value,
            result.copy() if self.residuals else None,
            np.array(constraint_values) if constraint_values else None,
        )


def _create_name_clash_error(name: str) -> FormulaError:
    return FormulaError(f"{name} is both derived and an output: rename one of them")


def _count_residuals(residuals: Node) -> int:
    if not residuals.columns and not residuals.outputs:
        raise FormulaError("it uses no variable or output; for a count, give a number in place of text")
    if not residuals.length and residuals.outputs:
        raise FormulaError(
            "nothing in it tells how many there are: subtract measurements, "
            "list them as in [a - 1, b - 2], or take a part as in y[:20]"
        )
    count = (residuals.length or 1) - (0 if residuals.missing is None else int(residuals.missing.sum()))
    if not count:
        raise FormulaError("each of them needs a measurement that is missing")
    return 2 * count if residuals.is_complex else count


def _parse_output(name: str, output: Any) -> Floats:
    try:
        numbers = np.asarray(output)
        if numbers.dtype.kind in "biufcO" and numbers.size and sum(n > 1 for n in numbers.shape) <= 1:
            return numbers.astype(complex if numbers.dtype.kind == "c" else float).reshape(
                (-1, 1) if numbers.ndim else ()
            )
    except TypeError, ValueError, OverflowError:
        pass
    raise FormulaError(
        f"the output {name} must be a number or a list of numbers, not {format_excerpt(repr(output))}"
    )


def _require_finite(value: Floats, node: Node, scope: Scope) -> Floats:
    if not np.isfinite(value).all():
        raise FormulaError(node.explain_non_finite(scope))
    return value
