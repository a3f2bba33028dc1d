"""Fit errors, prices, margins and yields beside those from exact derivatives and from sampling."""

import warnings

import numpy as np
from scipy.optimize import least_squares, nnls

from aega_core import Optimizer
from aega_core.estimates import fit_statistics, peak_widths, yields
from benchmarks.designs.cutest import BOXES, Problem
from benchmarks.estimates.spread import format_percent
from benchmarks.markdown import table
from benchmarks.search.suites.costly import printed

# NIST's reference fits, as CUTEst has them. The certified deviations are those of the exact Jacobian.
_NIST = (
    "MISRA1A MISRA1B MISRA1C MISRA1D CHWIRUT2 DANIWOOD BOXBOD "
    "RAT42 RAT43 ECKERLE4 MGH09 ROSZMAN1 THURBER LANCZOS3 OSBORNE1"
)
_BUILDS, _SCATTER = 600, 0.005
_BREACH = 1e-4  # of the ranges


def _run_study(space, answer, **options):
    study = Optimizer(space, direction="minimize", **options)
    while not study.done:
        batch = study.ask(1)
        study.tell(batch.ids, **answer(batch.x[0]))
    return study


def _measure_fit_errors(name, seed, digits):
    """Per parameter, the estimate over the truth; nothing if the certified fit is not reached."""
    from optiprofiler.problem_libs.s2mpj import s2mpj_load

    source = s2mpj_load(name)
    true = least_squares(
        source.ceq, source.x0, source.jceq, x_scale="jac", ftol=1e-14, xtol=1e-14, max_nfev=3000
    )
    variance, inverse = 2 * true.cost / (len(true.fun) - len(true.x)), np.linalg.pinv(true.jac)
    ends = np.array([source.x0, true.x / 2, 2 * true.x])

    def answer(x):
        residuals = source.ceq(x)
        return {"values": [[printed(r, digits) for r in residuals] if digits else residuals]}

    space, budget = list(zip(ends.min(axis=0), ends.max(axis=0), strict=True)), 50 * (len(true.x) + 1)
    study = _run_study(space, answer, budget=budget, seed=seed, start=[source.x0], residuals=len(true.fun))
    best, errors = study.optima()[0], np.sqrt(variance * (inverse**2).sum(axis=1))
    is_reached = (np.abs(best.x - true.x) < 0.1 * errors).all()
    return fit_statistics(study).standard_errors[0] / errors if is_reached else np.zeros(0)


def _run_design_study(problem, seed, digits, margins=0.0):
    def answer(x):
        value, limits = problem.run(x)
        if digits:
            value, limits = printed(value, digits), limits.round(digits)
        return {"values": [value], "constraints": [limits + margins]}

    space = list(zip(problem.low, problem.x(1), strict=True))
    return _run_study(
        space,
        answer,
        budget=problem.budget,
        seed=seed,
        start=[problem.x(problem.start)],
        constraints=len(problem.sizes),
    )


def _measure_prices(problem, best):
    """Per limit that has a price and cannot be stood in for, the estimate over the truth."""
    u, names = (best.x - problem.low) / problem.width, list(best.constraints)
    jacobian = problem.jacobian(u) / problem.sizes[:, None]
    binds = -problem.run(best.x)[1] < 1e-3 * np.linalg.norm(jacobian, axis=1)
    axes, value_gradient = np.eye(len(u)), -problem.source.grad(best.x) * problem.width
    normals = np.vstack([jacobian[binds], axes[u > 1 - 1e-6], -axes[u < 1e-6]])
    lengths = np.linalg.norm(normals, axis=1)
    if not binds.any() or np.linalg.matrix_rank(normals / lengths[:, None], 1e-3) < len(normals):
        return np.zeros(0)
    true = nnls(normals.T, value_gradient)[0]
    matters = true * lengths > 0.02 * np.linalg.norm(value_gradient)
    return np.array(
        [
            best.prices.get(names[limit], np.nan) / true[k]
            for k, limit in enumerate(np.flatnonzero(binds))
            if matters[k]
        ]
    )


def _sample_yield(problem, x, seed):
    builds = x + _SCATTER * np.abs(x) * np.random.default_rng(seed).normal(size=(_BUILDS, len(x)))
    return np.mean([problem.run(build)[1].max() <= 0 for build in builds])


def _measure_violations(problem, study):
    """Per end of a held interval of the best optimum, how far it lies beyond a limit."""
    widths, x = peak_widths(study), study.optima()[0].x
    jacobian = (
        np.linalg.norm(problem.jacobian((x - problem.low) / problem.width), axis=1) / problem.sizes + 1e-12
    )
    ends = [
        np.where(np.arange(len(x)) == axis, side[0], x)
        for side in (widths.low, widths.high)
        for axis in range(len(x))
    ]
    return np.array(
        [max((problem.run(end)[1] / jacobian).max(), 0) if np.isfinite(end).all() else np.nan for end in ends]
    )


def _measure_design(name, seed, digits):
    """The errors of the prices, of the intervals, of the yield, and of the yield that the margins give."""
    problem = Problem("limits", name)
    study = _run_design_study(problem, seed, digits)
    if not (optima := study.optima()) or optima[0].value > problem.best + problem.margin:
        return [np.zeros(0)] * 4
    found = yields(study, dict.fromkeys(study.settings.space.names, f"{100 * _SCATTER}%"))
    shortfall = []
    if margins := list(found.margins[0].values()):
        safer = _run_design_study(problem, seed, digits, np.array(margins)).optima()
        shortfall = [max(0, found.wanted - _sample_yield(problem, best.x, seed)) for best in safer[:1]]
    return (
        _measure_prices(problem, optima[0]) - 1,
        _measure_violations(problem, study),
        np.array([found.share[0] - _sample_yield(problem, optima[0].x, seed)]),
        np.array(shortfall),
    )


def _format_row(title, by_seed, allowed):
    known = [errors[~np.isnan(errors)] for errors in by_seed]
    unknown = format_percent([np.isnan(errors).mean() for errors in by_seed])
    return [
        title,
        str(sum(map(len, by_seed))),
        unknown,
        f"{allowed:g}",
        format_percent([(np.abs(errors) <= allowed).mean() for errors in known]),
    ]


def main(seeds: range) -> None:
    """Print a row per estimate, with exact outputs and with six digits."""
    warnings.simplefilter("ignore")
    rows = []
    for digits, kind in ((None, ""), (6, ", six digits")):
        fits = [
            np.concatenate([_measure_fit_errors(name, seed, digits) for name in _NIST.split()]) - 1
            for seed in seeds
        ]
        rows.append(_format_row(f"Standard errors{kind}", fits, 0.1))
        designs = [
            list(zip(*(_measure_design(name, seed, digits) for name in BOXES["limits"]), strict=True))
            for seed in seeds
        ]
        titles = {
            "Prices": 0.05,
            "Ends of held intervals": _BREACH,
            "Yields": 0.05,
            "Yields after the margins": 0.05,
        }
        for index, (title, allowed) in enumerate(titles.items()):
            rows.append(
                _format_row(title + kind, [np.concatenate(errors[index]) for errors in designs], allowed)
            )
    print(table(["Estimate", "Cases", "Unknown", "Error allowed", "Of the others, within it"], rows))
