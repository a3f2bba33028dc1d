"""The peers for costly problems: a good local method, started at random until the budget is spent.

They work in the unit cube, rounded where a variable has steps. The best feasible point of every run counts.
"""

import contextlib
import warnings

import numpy as np

_FIRST_STEP = 0.1
_LAST_STEP = 1e-3
# For COBYLA's constraints, which it meets only in the limit.
_FEASIBLE = 1e-2


class _OutOfBudget(Exception):
    pass


class _Runs:
    """Evaluates points of the cube until the budget is spent, and notes the best one of each run."""

    def __init__(self, problem):
        self.problem, self.settings, self.spent, self.ends = problem, problem.settings, 0, []
        self._latest = self._best = None

    def each(self, seed, run):
        """Call `run(start)` again and again, and give the ends."""
        rng = np.random.default_rng(seed)
        while self.spent < self.problem.budget:
            self._latest = self._best = None
            with contextlib.suppress(_OutOfBudget):
                run(rng.random(self.settings.space.dimensions))
            if self._best:
                self.ends.append(self._best[1])
        return self.ends

    def __call__(self, u):
        """The value, the residuals and the constraints. The same point twice in a row counts once."""
        if self._latest is None or not np.array_equal(u, self._latest[0]):
            if self.spent == self.problem.budget:
                raise _OutOfBudget
            self.spent += 1
            self._latest = np.array(u), self._evaluated(self.settings.space.from_unit(np.array([u]))[0])
        return self._latest[1]

    def _evaluated(self, x):
        settings, answer, limits = self.settings, self.problem.function(x), np.zeros(0)
        if settings.formulas:
            outputs = answer if isinstance(answer, dict) else {"value": answer}
            value, _, limits, _ = settings.formulas.evaluate_run(x, outputs)
        else:
            value = float(np.sum(answer**2) if settings.residuals else answer)
        feasible = not len(limits) or settings.compute_excess(limits).max() <= _FEASIBLE
        if np.isfinite(value) and feasible and (self._best is None or value < self._best[0]):
            self._best = value, x
        return value, answer, limits


def _nlopt(problem, seed, algorithm):
    import nlopt

    runs, settings = _Runs(problem), problem.settings
    # On a grid the last step is a part of one cell.
    last_steps = np.minimum(_LAST_STEP * min(1, problem.within / 0.005), 0.25 / settings.space.levels.clip(1))

    def run(start):
        solver = nlopt.opt(getattr(nlopt, algorithm), len(start))
        solver.set_lower_bounds(0)
        solver.set_upper_bounds(1)
        solver.set_initial_step(_FIRST_STEP)
        solver.set_xtol_abs(last_steps)
        solver.set_maxeval(problem.budget - runs.spent)
        solver.set_min_objective(lambda u, _: float(np.nan_to_num(runs(u)[0], nan=1e3)))
        for column, tolerance in enumerate(settings.tolerances):
            add = solver.add_equality_constraint if tolerance else solver.add_inequality_constraint
            add(lambda u, _, column=column: float(runs(u)[2][column]))
        with contextlib.suppress(nlopt.RoundoffLimited):
            solver.optimize(start)

    return runs.each(seed, run)


def bobyqa(problem, seed):
    """NLopt's BOBYQA, which sees only the value."""
    return _nlopt(problem, seed, "LN_BOBYQA")


def dfols(problem, seed):
    """DFO-LS, which models each residual."""
    import dfols

    runs = _Runs(problem)

    def run(start):
        bounds = np.zeros(len(start)), np.ones(len(start))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            dfols.solve(lambda u: runs(u)[1], start, bounds=bounds, rhobeg=_FIRST_STEP, rhoend=_LAST_STEP)

    return runs.each(seed, run)


def fitting(problem, seed):
    """Whichever suits the problem: DFO-LS for residuals, NLopt's COBYLA for constraints, or BOBYQA."""
    if problem.settings.residuals:
        return dfols(problem, seed)
    return _nlopt(problem, seed, "LN_COBYLA") if problem.settings.constraints else bobyqa(problem, seed)


RESTARTS = {"BOBYQA restarts": bobyqa, "DFO-LS restarts": dfols, "local restarts": fitting}
