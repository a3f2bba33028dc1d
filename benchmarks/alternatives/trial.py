"""One study of one problem, scored."""

import json
import time
import warnings
from pathlib import Path

import numpy as np

from aega_core import Optimizer, Real
from benchmarks.alternatives import solvers
from benchmarks.alternatives.problems import PROBLEMS

PEERS = {"least_squares": solvers.run_least_squares, "SLSQP": solvers.run_slsqp}
# Per problem, from 400 polished restarts: the value up to which a minimum is good, and their number.
_REFERENCES = json.loads(Path(__file__).with_name("references.json").read_text())
# Finding this many good minima is a full score.
_MAX_GOOD_COUNT = 10


def run_aega(problem, seed, workers):
    """The optima of a study in batches of `workers`."""
    space = {f"x{i}": Real(*ends, periodic=problem.is_periodic) for i, ends in enumerate(problem.bounds)}
    output_count = len(problem.simulate(problem.map_from_cube(np.linspace(0.1, 0.9, len(space)))))
    settings = {"residuals": output_count} if problem.is_least_squares else {"constraints": output_count - 1}
    if problem.members:
        settings["interchangeable"] = [[[f"x{i}" for i in member] for member in problem.members]]
    study = Optimizer(space, direction="minimize", budget=problem.budget, seed=seed, **settings)
    while not study.done:
        batch = study.ask(workers)
        outputs = np.array([problem.simulate(x) for x in batch.x])
        if problem.is_least_squares:
            study.tell(batch.ids, outputs)
        else:
            study.tell(batch.ids, outputs[:, 0], outputs[:, 1:] if output_count > 1 else None)
    return study.optima()


def count_distinct(problem, minima):
    """Copies count once: those of an exact solution by its canonical form, and others by their value."""
    kept = []
    for x in minima:
        form = problem.canonicalize(x) if problem.canonicalize else 20 * np.log(abs(problem.compute_value(x)))
        if all(np.abs(form - other).max() > 2e-3 for other in kept):
            kept.append(form)
    return len(kept)


def run_trial(name, method, seed, workers):
    """The share of the good minima, the false and all converged rows, and the milliseconds per run."""
    warnings.simplefilter("ignore")
    problem, reference, start_time = PROBLEMS[name], _REFERENCES[name], time.process_time()
    if method == "least_squares" and not problem.is_least_squares:
        return np.nan, 0, 0, 0
    if method == "AEGA":
        rows = [(optimum.x, optimum.converged) for optimum in run_aega(problem, seed, workers)]
    else:
        rows = [(x, False) for x in solvers.run_restarts(problem, PEERS[method], seed)]
    milliseconds = 1e3 * (time.process_time() - start_time) / problem.budget
    good_minima, false_count = [], 0
    for x, is_converged in rows:
        minimum = solvers.polish_point(problem, x)
        value = problem.compute_value(minimum)
        gain, allowed_gain = problem.compute_value(x) - value, problem.tolerance * abs(value) + 1e-6
        false_count += is_converged and gain > 10 * allowed_gain
        if gain <= allowed_gain and value <= reference["level"]:
            good_minima.append(minimum)
    share = min(count_distinct(problem, good_minima) / min(reference["good_count"], _MAX_GOOD_COUNT), 1)
    return share, false_count, sum(is_converged for _, is_converged in rows), milliseconds
