"""The fraction of builds that meet the specification when their parts scatter.

The outputs are modelled, and the constraints' formulas are then applied to the modelled outputs. So `abs`,
`max` and the like add no kink to a model, and constraints on the variables alone are exact.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from aega_core.arrays import Bools, Floats, Ints
from aega_core.estimates.constraint_values import evaluate_constraint_parts
from aega_core.estimates.failure_boundary import SAMPLE_COUNT, FailureBoundary
from aega_core.estimates.readable import ReadableStudy
from aega_core.models.sampling import sample_halton
from aega_core.problem.formulas import Formulas
from aega_core.problem.formulas.complex_parts import get_joined_names
from aega_core.problem.formulas.tokens import FormulaError
from aega_core.problem.space import Space
from aega_core.problem.spelling import format_suggestion
from aega_core.problem.variables import get_indexed_options, is_number
from aega_core.results.neighbourhood import Neighbourhood, OutputModel, thin_ranks
from aega_core.results.optimum import Optimum
from aega_core.results.run_outputs import fit_output, read_run_outputs
from aega_core.study.history import History
from aega_core.study.settings import Settings

# A variable's standard deviation in its own unit, or as a percentage of its value, such as "1%".
Scatter = Mapping[str, float | str]

_BUILD_COUNT = 2048
# `Yields.uncertainty` covers this fraction of the models that agree with the runs.
_COVERAGE = 0.9
_MAX_UNCERTAINTY = 0.06
# Bounds the number of models drawn, if the outputs are long vectors.
_MAX_CELL_COUNT, _MIN_DRAW_COUNT = 4_000_000, 8
_MAX_CHECKED_COUNT, _BISECTION_COUNT = 100, 12

_TOO_FEW_RUNS = "too few runs lie around it"


@dataclass(frozen=True, eq=False)
class Yields:
    """One entry per optimum.

    Attributes:
        share: the fraction of its builds that do not fail and meet every constraint; NaN if unknown.
        margins: by constraint, in its own unit, how much tighter than the specification the search's limit
            must be for the `wanted` share. Empty if the share is unknown, or no margin can give it.
        uncertainty: the half-width of a 90% interval around `share`; NaN if that is unknown.
        reasons: why a share is unknown; "" if it is known.
    """

    share: Floats
    margins: list[dict[str, float]]
    wanted: float
    uncertainty: Floats
    reasons: list[str]


class _YieldEstimate(NamedTuple):
    share: float = np.nan
    uncertainty: float = np.nan
    margins: Mapping[str, float] = {}
    reason: str = ""


def yields(
    study: ReadableStudy,
    scatter: Scatter,
    wanted: float = 0.95,
    *,
    constraints: Mapping[str, str] | None = None,
) -> Yields:
    """Estimate the yield of each optimum under independent, normal scatter.

    Args:
        scatter: by variable, a standard deviation, or a percentage of its value such as "1%".
        wanted: the yield for which `margins` are computed.
        constraints: name → formula, all that a build must meet. The default is the study's `specification`,
            or else the constraints of its search.

    Raises:
        ValueError: naming the argument that is invalid.
    """
    estimate = estimate_yields(
        study.optima(), study.settings, history := study.history(), scatter, wanted, constraints
    )
    if constraints is not None and np.isfinite(history.values).any():
        study.settings.compile_constraints(constraints).check_outputs(_get_output_names(history))
    return estimate


def estimate_yields(
    optima: Sequence[Optimum],
    settings: Settings,
    history: History,
    scatter: Scatter,
    wanted: float = 0.95,
    constraints: Mapping[str, str] | None = None,
) -> Yields:
    """`yields` for a caller that has read the study already. A missing output makes a yield unknown."""
    from scipy.special import ndtri

    if not (is_number(wanted) and 0 < wanted < 1):
        raise ValueError(f"wanted must be a fraction between 0 and 1, not {wanted!r}")
    absolute, relative = parse_scatter(settings.space, scatter)
    if constraints is None:
        constraints = settings.specification or (settings.named_constraints or None)
    formulas = None if constraints is None else settings.compile_constraints(constraints)
    draws, is_scattered = np.zeros((_BUILD_COUNT, len(absolute))), absolute + relative > 0
    draws[:, is_scattered] = ndtri(sample_halton(int(is_scattered.sum()), 0, 0, _BUILD_COUNT))
    estimates = []
    for optimum in optima:
        deviations = (absolute + relative * np.abs(optimum.x)) * settings.space.get_active_mask(
            optimum.x[None]
        )[0]
        builds = np.vstack([optimum.x, optimum.x + draws * deviations])
        try:
            estimates.append(_estimate_yield(builds, settings, history, formulas, wanted))
        except (_UnknownYieldError, FormulaError) as error:
            estimates.append(_YieldEstimate(reason=str(error)))
    return Yields(
        np.array([estimate.share for estimate in estimates]),
        [dict(estimate.margins) for estimate in estimates],
        wanted,
        np.array([estimate.uncertainty for estimate in estimates]),
        [estimate.reason for estimate in estimates],
    )


def parse_scatter(space: Space, scatter: Scatter) -> tuple[Floats, Floats]:
    """Per variable, the standard deviation in its unit, and that as a fraction of its value."""
    if not isinstance(scatter, Mapping):
        raise ValueError(f'scatter must map variables to sizes, like {{"width": 0.05}}, not {scatter!r}')
    absolute, relative = np.zeros((2, len(space.names)))
    for name, size in space.expand_vectors(scatter).items():
        if name not in space.variables or get_indexed_options(space.variables[name]):
            raise ValueError(
                f"scatter: {name} is no variable that holds a number{format_suggestion(name, space.names)}"
            )
        if isinstance(size, str) and re.fullmatch(r"(\d+\.?\d*|\.\d+) ?%", size):
            relative[space.names.index(name)] = float(size[:-1]) / 100
        elif is_number(size) and 0 <= float(size) < np.inf:
            absolute[space.names.index(name)] = size
        else:
            raise ValueError(
                f'scatter: {name} needs a standard deviation, such as 0.05 or "1%", not {size!r}'
            )
    return absolute, relative


class _UnknownYieldError(Exception):
    """Its message is an entry of `Yields.reasons`."""


class _ConstraintModel:
    """The parts of each constraint around one optimum, from models of the outputs that they use."""

    def __init__(self, x: Floats, settings: Settings, history: History, formulas: Formulas | None) -> None:
        self._settings, self._history, self._formulas = settings, history, formulas
        self.neighbourhood = Neighbourhood.select_runs(
            settings.space, x, history.x, np.flatnonzero(np.isfinite(history.values))
        )
        self.names = list(formulas.constraints if formulas else settings.constraint_names)
        self._runs = self._read_runs(self.neighbourhood.ids)
        self.output_names = _select_needed_outputs(formulas, self._runs[0]) if formulas else self.names
        self.output_size = sum(np.size(self._runs[0][name]) for name in self.output_names)
        self._models = {}
        for name in self.output_names:
            if (model := fit_output(self.neighbourhood, self._runs, name, settings.noisy)) is None:
                raise _UnknownYieldError(_TOO_FEW_RUNS)
            self._models[name] = model

    def create_sampler(self, points: Floats) -> Callable[[np.random.Generator | None], list[Floats]]:
        """A function that draws each constraint's parts (parts, n) at `points`, the first being the optimum.

        Without a generator, it uses the outputs' means.
        """
        offsets, is_noisy = self.neighbourhood.to_offsets(points), self._settings.noisy
        samplers = {
            name: _create_output_sampler(model, self._runs[0][name], offsets, is_noisy)
            for name, model in self._models.items()
        }
        return lambda rng: self._evaluate(points, {name: sample(rng) for name, sample in samplers.items()})

    def check_runs(self, radius: float, tolerances: Floats) -> None:
        """Raise if the model misjudges a run within `radius`, by more than `tolerances` (constraints,).

        The model weighs near runs most, so it may explain away a jump that far ones show.
        """
        history, neighbourhood = self._history, self.neighbourhood
        ids = neighbourhood.filter_comparable(history.x, np.flatnonzero(np.isfinite(history.values)))
        distances = np.linalg.norm(neighbourhood.to_offsets(history.x[ids]), axis=1)
        ids = ids[np.argsort(distances, kind="stable")[: (distances <= radius).sum()]]
        ids = np.r_[neighbourhood.ids[0], thin_ranks(ids[::-1], _MAX_CHECKED_COUNT)]
        predicted = np.array([parts.max(axis=0) for parts in self.create_sampler(history.x[ids])(None)]).T
        for x, run, modelled in zip(history.x[ids], self._read_runs(ids), predicted, strict=True):
            if all(name in run for name in self.output_names):
                outputs = {name: np.asarray(run[name])[..., None] for name in self.output_names}
                actual = np.array([parts.max() for parts in self._evaluate(x[None], outputs)])
                if (((actual > 0) != (modelled > 0)) & (np.abs(actual - modelled) > tolerances)).any():
                    raise _UnknownYieldError("the runs around it show a jump in a constraint")

    def _read_runs(self, ids: Ints) -> list[dict[str, Any]]:
        if self._formulas:
            return read_run_outputs(self._history, ids)
        return [dict(zip(self.names, row, strict=True)) for row in self._history.constraints[ids]]

    def _evaluate(self, points: Floats, outputs: Mapping[str, Floats]) -> list[Floats]:
        if self._formulas:
            return evaluate_constraint_parts(self._formulas, points, outputs)
        return [outputs[name][None] for name in self.names]


def _estimate_yield(
    builds: Floats, settings: Settings, history: History, formulas: Formulas | None, wanted: float
) -> _YieldEstimate:
    """`builds` has shape (1 + builds, variables), and its first row is the optimum."""
    model = _ConstraintModel(builds[0], settings, history, formulas)
    neighbourhood, names = model.neighbourhood, model.names
    unvaried = np.setdiff1d(np.flatnonzero(np.ptp(builds, axis=0)), neighbourhood.columns)
    if model.output_size and len(unvaried):
        raise _UnknownYieldError(f"no run has varied {settings.space.names[unvaried[0]]}")
    offsets, sample_parts = neighbourhood.to_offsets(builds[1:]), model.create_sampler(builds)
    parts = sample_parts(None)
    if model.output_size and not settings.noisy:
        deviations = np.array([np.nan_to_num(part.max(axis=0)).clip(-1e100, 1e100).std() for part in parts])
        model.check_runs(float(np.linalg.norm(offsets, axis=1).max()), deviations)
    table = np.vstack([np.zeros((0, len(builds))), *parts])
    is_met, survives = (table[:, 1:] <= 0).all(axis=0), _sample_survival(neighbourhood, history, offsets)
    share = float(np.median((is_met & survives).mean(axis=1)))

    rng, draw_count = np.random.default_rng(0), 0
    if model.output_size:
        draw_count = np.clip(
            _MAX_CELL_COUNT // len(builds) // model.output_size, _MIN_DRAW_COUNT, SAMPLE_COUNT
        )
    drawn = [np.vstack(sample_parts(rng))[:, 1:].max(axis=0) <= 0 for _ in range(draw_count)]
    shares = (np.resize(drawn or [is_met], survives.shape) & survives).mean(axis=1)
    sampling_error = np.sqrt(share * (1 - share) / _BUILD_COUNT)
    uncertainty = float(np.hypot(np.quantile(np.abs(shares - share), _COVERAGE), sampling_error))
    if uncertainty > _MAX_UNCERTAINTY:
        is_failure_cause = np.ptp((is_met & survives).mean(axis=1)) > _MAX_UNCERTAINTY
        cause = (
            "runs fail nearby, and the edge of that region is not known"
            if is_failure_cause
            else _TOO_FEW_RUNS
        )
        raise _UnknownYieldError(cause)
    survival = float(np.median(survives.mean(axis=1)))
    if survival <= wanted:
        return _YieldEstimate(share, uncertainty)
    owners = np.repeat(np.arange(len(names)), np.array([len(part) for part in parts], dtype=np.int64))
    margins = _compute_margins(table.T, owners, len(names), wanted / survival)
    return _YieldEstimate(share, uncertainty, dict(zip(names, margins, strict=False)))


def _get_output_names(history: History) -> set[str]:
    return get_joined_names([*history.outputs, "value", *["residuals"] * (history.residuals is not None)])


def _select_needed_outputs(formulas: Formulas, outputs: Mapping[str, Floats]) -> list[str]:
    """Those of a run's `outputs` that the constraints use. A complex one is stored as two."""
    used = {name for constraint in formulas.constraints.values() for name in constraint.node.outputs}
    for name in sorted(used - get_joined_names(outputs)):
        raise _UnknownYieldError(f"its run has no output {name}{format_suggestion(name, outputs)}")
    return [name for name in outputs if get_joined_names([name]) & used]


def _create_output_sampler(
    model: OutputModel, nominal: Floats | float, offsets: Floats, is_noisy: bool
) -> Callable[[np.random.Generator | None], Floats]:
    """A function that draws an output at `offsets` from its model, or without a generator its mean.

    The result has shape (n,) for a number, and (length, n) for a vector. `nominal` is the optimum's own.
    """
    means, deviations = model.predict(offsets)
    if not is_noisy:
        means += np.ravel(nominal) - means[0]
    variances, directions = np.linalg.eigh(model.gradient_covariance)
    linear_part = offsets @ directions * np.sqrt(np.abs(variances))
    remainder = np.sqrt(np.maximum(deviations**2 - (linear_part**2).sum(axis=1), 0))
    error_basis, shape = np.column_stack([linear_part, remainder]).T, (*np.shape(nominal), len(offsets))

    def sample_output(rng: np.random.Generator | None) -> Floats:
        if rng is None:
            return means.T.reshape(shape)
        factors = model.amplitudes[:, None] * rng.normal(size=(len(model.amplitudes), len(error_basis)))
        return np.reshape(means.T + factors @ error_basis, shape)

    return sample_output


def _sample_survival(neighbourhood: Neighbourhood, history: History, offsets: Floats) -> Bools:
    """Shape (samples, builds): whether each build would run without failing."""
    successes, failures = (
        neighbourhood.to_offsets(history.x[neighbourhood.filter_comparable(history.x, np.flatnonzero(rows))])
        for rows in (np.isfinite(history.values), history.failed)
    )
    radius = float(np.linalg.norm(offsets, axis=1).max())
    boundary = FailureBoundary.fit(successes, failures, radius)
    if (np.linalg.norm(boundary.sporadic, axis=1) <= radius).any():
        raise _UnknownYieldError("runs around it fail and succeed side by side")
    survives = boundary.compute_ratios(offsets) <= 1
    # In half of the samples, a group too small to be a region for certain is none.
    survives[::2] = boundary.compute_ratios(offsets, boundary.is_region)[::2] <= 1
    return survives


def _compute_margins(values: Floats, owners: Ints, constraint_count: int, wanted: float) -> list[float]:
    """Give every part the same risk, and bisect that risk until all together leave the `wanted` yield.

    Args:
        values: shape (1 + builds, parts), the optimum first.
        owners: shape (parts,), the constraint of each.
    """
    nominal, increases = values[0], np.nan_to_num(values[1:] - values[0], nan=1e300, posinf=1e300)
    low, high, margins = wanted, 1.0, np.zeros(constraint_count)
    is_too_low = (values[1:] <= 0).all(axis=1).mean() < wanted
    for _ in range(_BISECTION_COUNT * int(is_too_low)):
        required = np.quantile(increases, level := (low + high) / 2, axis=0)
        candidate = np.zeros(constraint_count)
        np.maximum.at(candidate, owners, np.where(nominal + required > 0, required, 0))
        if (np.minimum(nominal, -candidate[owners]) + increases <= 0).all(axis=1).mean() >= wanted:
            high, margins = level, candidate
        else:
            low, margins = level, margins if high < 1 else candidate
    return list(map(float, margins))
