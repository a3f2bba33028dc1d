"""The textbook solvers, with restarts, and libEnsemble's APOSMM. Slopes are forward differences."""

import contextlib

import numpy as np
from scipy.optimize import least_squares, minimize

from aega_core.problem.space import Space
from benchmarks.designs.cutest import Runs, Spent

PEERS = {
    "limits": ("SLSQP", "COBYQA", "APOSMM"),
    "fits": ("least_squares", "DFO-LS", "APOSMM"),
    "valleys": ("L-BFGS-B", "BOBYQA", "APOSMM"),
    "stock": ("CMA-ES",),
}
# APOSMM takes no constraints, so a violation costs it so many times the first value's size.
_APOSMM_PENALTY = 100.0


def solves(problem, peer, seed):
    """Whether it reaches the goal, from the collection's guess and then from random points."""
    goal = problem.best + problem.margin
    runs, rng, u = Runs(problem, problem.budget, goal), np.random.default_rng(seed), problem.start
    np.random.seed(seed)
    with contextlib.suppress(Spent):
        if peer == "APOSMM":
            _aposmm(runs, u, rng, seed)
        for _ in range(problem.budget * (peer != "APOSMM")):
            with contextlib.suppress(ValueError, np.linalg.LinAlgError):
                _descend(peer, runs, u)
            u = rng.random(len(u))
    return runs.best() <= goal


def _descend(peer, runs, u):
    cube, size = [(0, 1)] * len(u), abs(runs(u)[0]) + 1e-12
    value, limits = lambda u: runs(u)[0] / size, [{"type": "ineq", "fun": lambda u: -runs(u)[1]}]
    if peer == "SLSQP":
        minimize(
            value, u, method=peer, bounds=cube, constraints=limits, options={"ftol": 1e-10, "maxiter": 999}
        )
    elif peer == "COBYQA":
        minimize(value, u, method=peer, bounds=cube, constraints=limits, options={"initial_tr_radius": 0.1})
    elif peer == "L-BFGS-B":
        minimize(value, u, method=peer, bounds=cube, options={"ftol": 1e-15, "gtol": 1e-12})
    elif peer == "least_squares":
        least_squares(lambda u: runs(u)[1], u, bounds=(0, 1), ftol=1e-10, xtol=1e-12, gtol=None)
    elif peer == "DFO-LS":
        import dfols

        bounds = np.transpose(cube).astype(float)
        dfols.solve(lambda u: runs(u)[1], u, bounds=bounds, rhobeg=0.1, rhoend=1e-10, do_logging=False)
    else:
        import nlopt

        solver = nlopt.opt(nlopt.LN_BOBYQA, len(u))
        solver.set_lower_bounds(0)
        solver.set_upper_bounds(1)
        solver.set_initial_step(0.1)
        solver.set_xtol_abs(1e-9)
        solver.set_min_objective(lambda u, _gradient: float(value(u)))
        with contextlib.suppress(nlopt.RoundoffLimited):
            solver.optimize(u)


def _aposmm(runs, guess, rng, seed):
    """With BOBYQA for its local runs, one at a time, after a sample that holds the guess."""
    import libensemble.gen_funcs
    from gest_api.vocs import VOCS

    libensemble.gen_funcs.rc.aposmm_optimizers = "nlopt"
    from libensemble.gen_classes import APOSMM

    names, size = [f"x{axis}" for axis in range(len(guess))], abs(runs(guess)[0]) + 1e-12
    on_cube = [f"{name}_on_cube" for name in names]

    def told(point):
        value, rest = runs(np.array([point[name] for name in names]))
        violation = np.maximum(rest, 0).sum() if runs.problem.suite == "limits" else 0.0
        return point | {"f": value / size + _APOSMM_PENALTY * violation}

    sample = np.vstack([guess.clip(1e-6, 1 - 1e-6), rng.random((2 * len(guess), len(guess)))])
    generator = APOSMM(
        VOCS(variables={name: [0, 1] for name in names + on_cube}, objectives={"f": "MINIMIZE"}),
        max_active_runs=1,
        initial_sample_size=len(sample),
        sample_points=sample,
        localopt_method="LN_BOBYQA",
        xtol_abs=1e-9,
        ftol_abs=1e-15,
        random_seed=seed,
        variables_mapping={"x": names, "x_on_cube": on_cube, "f": ["f"]},
    )
    try:
        generator.ingest([told(point) for point in generator.suggest(len(sample))])
        for _ in range(2 * runs.budget):
            generator.ingest([told(point) for point in generator.suggest(1)])
    finally:
        generator.finalize()


def cma_es(design, seed):
    """The best value that pycma finds, with its handling of integers and a penalty for broken constraints."""
    import cma

    space = Space(design.space)
    stepped = np.flatnonzero(space.levels)
    tops, best, spent = np.where(space.levels > 0, space.levels - 1, 100), np.inf, 0
    options = {
        "bounds": [-0.49 + 0 * tops, tops + 0.49],
        "CMA_stds": tops / 4,
        "integer_variables": stepped.tolist(),
    }
    while spent < design.budget:
        strategy = cma.CMAEvolutionStrategy(
            tops / 2, 1, {**options, "seed": 1 + seed + 100 * spent, "verbose": -9}
        )
        while spent < design.budget and not strategy.stop():
            points, merits = strategy.ask(), []
            z = np.clip(points, 0, tops)
            for x in space.from_unit(space.geometry.move_to_indices(z / 100, np.rint(z))):
                value, limits = design.function(x)
                merits.append(value / design.best + 3 * np.maximum(limits, 0).sum())
                best, spent = min(best, value) if max(limits) <= 0 else best, spent + 1
            strategy.tell(points, merits)
    return best
