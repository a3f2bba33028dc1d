"""Estimated peak widths beside the true ones, which are measured on the function itself."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from aega_core import Optimizer
from aega_core.arrays import Floats
from aega_core.estimates import peak_widths
from benchmarks.estimates.problems import WIDTH_PROBLEMS, WidthProblem
from benchmarks.estimates.spread import format_percent

_STEPS = np.geomspace(1e-7, 1, 1500)
_MAX_CHECKED_COUNT = 5
_LONGEST_STRIDE = 0.05
_FEW_VARIABLES = 5
_HARDER = [("Up to 5 variables", 100, None), ("Up to 5 variables, five digits", 300, 5)]


def compute_held_ratios(problem: WidthProblem, optimizer: Optimizer) -> Floats:
    """Estimate over truth for each optimum and ordered variable; NaN where the estimate is unknown."""
    space, widths = optimizer.settings.space, peak_widths(optimizer)
    estimates = widths.share[:, space.high > space.low]
    ratios = [
        estimates[peak, axis] / _measure_held_fraction(problem, optimizer, optimum.x, axis, widths.tolerance)
        for peak, optimum in enumerate(optimizer.optima())
        for axis in np.flatnonzero(~space.unordered)
    ]
    return np.array(ratios)


def _measure_held_fraction(
    problem: WidthProblem, optimizer: Optimizer, x: Floats, axis: int, tolerance: float
) -> float:
    """Walk both ways along one axis until the value or the constraint gives way."""
    space, total = optimizer.settings.space, 0.0
    centre = space.to_unit(x[None])
    for bound_distance in (-centre[0, axis], 1 - centre[0, axis]):
        u = np.repeat(centre, len(_STEPS), axis=0)
        u[:, axis] += bound_distance * _STEPS
        walk = space.from_unit(u)
        fine = problem.function(walk) <= problem.function(x[None]) + tolerance
        if problem.constraint:
            fine &= problem.constraint(walk) <= 0
        total += abs(bound_distance) * (1 if fine.all() else _STEPS[fine.argmin()])
    return total


def compute_following_ratios(problem: WidthProblem, optimizer: Optimizer) -> Floats:
    """The same where the other variables follow, for the best few optima and the first few variables."""
    space, widths = optimizer.settings.space, peak_widths(optimizer)
    estimates, axes = (
        widths.following_share[:, space.free],
        np.flatnonzero(space.levels == 0)[:_MAX_CHECKED_COUNT],
    )
    return np.array(
        [
            estimate / _measure_following_fraction(problem, optimizer, optimum.x, axis, widths.tolerance)
            for peak, optimum in enumerate(optimizer.optima()[:_MAX_CHECKED_COUNT])
            for axis, estimate in zip(axes, estimates[peak, axes], strict=True)
        ]
    )


def _measure_following_fraction(
    problem: WidthProblem, optimizer: Optimizer, x: Floats, axis: int, tolerance: float
) -> float:
    """Push one variable both ways with SLSQP, in steps too short to leap to another peak."""
    space, level = optimizer.settings.space, problem.function(x[None])[0] + tolerance
    centre, real = space.to_unit(x[None])[0], space.levels == 0
    stride = real * max(
        _measure_held_fraction(problem, optimizer, x, other, tolerance) for other in np.flatnonzero(real)
    )
    stride = np.minimum(stride / 2, _LONGEST_STRIDE)

    def margins(u: Floats) -> Floats:
        points = space.from_unit(np.atleast_2d(u))
        limits = [-problem.constraint(points)] if problem.constraint else []
        return np.array([(level - problem.function(points)) / tolerance, *limits])

    def slopes(u: Floats) -> Floats:
        steps = np.where(u > 0.5, -1e-8, 1e-8)
        return (margins(u + np.diag(steps)) - margins(u)) / steps

    limits, ends = {"type": "ineq", "fun": lambda u: margins(u)[:, 0], "jac": slopes}, []
    for down in np.eye(len(centre))[axis] * [[1], [-1]]:
        u, gain = centre, np.inf
        while gain > 1e-3 * stride[axis]:
            box = np.column_stack([u - stride, u + stride]).clip(0, 1)
            end = minimize(
                lambda u, down: (down @ u, down),
                u,
                (down,),
                "SLSQP",
                True,
                bounds=box,
                constraints=limits,
                tol=1e-9,
            ).x
            gain = down @ (u - end) * (margins(end) > -1e-3).all()
            u = end if gain > 0 else u
        ends.append(u[axis])
    return max(ends[1] - ends[0], _measure_held_fraction(problem, optimizer, x, axis, tolerance))


def main(seeds: range) -> None:
    """Print one row per problem at its own budget, then all problems together under harder conditions."""
    titles = "Unknown | Median error | Within a factor of 2"
    print(f"| Problem | Budget | Held: widths | {titles} | Following: widths | {titles} |\n|{'---|' * 10}")
    rows = []
    for name, problem in WIDTH_PROBLEMS.items():
        rows.append(_measure_problem(problem, seeds))
        print(f"| {name} | {problem.budget:,} | {_format_cells(rows[-1:])} |", flush=True)
    print(f"| All | As above | {_format_cells(rows)} |", flush=True)
    for name, budget, digits in _HARDER:
        problems = [
            replace(problem, budget=budget, digits=digits)
            for problem in WIDTH_PROBLEMS.values()
            if len(problem.space) <= _FEW_VARIABLES
        ]
        cells = _format_cells([_measure_problem(problem, seeds) for problem in problems])
        print(f"| {name} | {budget} | {cells} |", flush=True)


def _measure_problem(problem: WidthProblem, seeds: range) -> list[list[Floats]]:
    """Held and following, the ratios of each seed."""
    runs = [problem.run_study(problem.create_study(problem.budget, seed)) for seed in seeds]
    return [
        [ratios_of(problem, run) for run in runs]
        for ratios_of in (compute_held_ratios, compute_following_ratios)
    ]


def _format_cells(problems: list[list[list[Floats]]]) -> str:
    cells = []
    for kind in zip(*problems, strict=True):
        by_seed = [np.concatenate(ratios) for ratios in zip(*kind, strict=True)]
        cells += [
            f"{sum(map(len, by_seed)):,}",
            *map(format_percent, zip(*map(_summarize_ratios, by_seed), strict=True)),
        ]
    return " | ".join(cells)


def _summarize_ratios(ratios: Floats) -> tuple[float, float, float]:
    """The share unknown, and among the others, the median error and the share within a factor of 2."""
    with np.errstate(divide="ignore"):
        factors = np.exp(np.abs(np.log(ratios[~np.isnan(ratios)])))
    if not len(factors):
        return 1.0, np.nan, np.nan
    return np.isnan(ratios).mean(), np.median(factors) - 1, (factors <= 2).mean()
