"""`python -m benchmarks.few_runs`: the tables of docs/measurements/few-runs.md."""

import functools
import json
import time
from pathlib import Path

import click
import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.indicators.hv import HV
from pymoo.optimize import minimize
from pymoo.problems import get_problem

from aega_core import Optimizer
from benchmarks.markdown import table
from benchmarks.search.page import estimate
from benchmarks.search.plan import FIRST_SEED

SUITES = {
    "designs": ["g1", "g4", "g6", "g8", "g9", "g16", "g18", "pressure_vessel"],
    "fronts": ["truss2d", "welded_beam", "carside", "osy", "kursawe", "zdt3", "dtlz2"],
}
_PROBLEM_OPTIONS = {"zdt3": {"n_var": 6}, "dtlz2": {"n_var": 6}}
_DESIGN_EVALUATIONS_PER_AXIS = 10
_FRONT_BUDGET = 80
_DIGIT_COUNT = 4
_REFERENCE_POINT = 1.1
# The population size and the number of generations of the NSGA-II run that gives a reference front.
_REFERENCE_EFFORT = 200


@functools.cache
def load_problem(name):
    """Return the pymoo problem, and its best known objectives with shape (n, objectives)."""
    problem = get_problem(name, **_PROBLEM_OPTIONS.get(name, {}))
    if problem.n_obj == 1:
        return problem, problem.pareto_front()
    return problem, minimize(problem, NSGA2(_REFERENCE_EFFORT), ("n_gen", _REFERENCE_EFFORT), seed=1).F


def compute_score(losses, reference):
    """Return the fraction of `_DIGIT_COUNT` digits, or of the hypervolume, that `losses` reach."""
    if losses.shape[1] == 1:
        gap = (losses.min() - reference.min()) / abs(reference.min())
        return -np.log10(np.clip(gap, 10.0**-_DIGIT_COUNT, 1)) / _DIGIT_COUNT
    ideal, ranges = reference.min(axis=0), np.ptp(reference, axis=0)
    hypervolume = HV(ref_point=np.full(len(ideal), _REFERENCE_POINT))
    return min(hypervolume((losses - ideal) / ranges) / hypervolume((reference - ideal) / ranges), 1)


def run_trial(name, seed):
    """Return the score, and the milliseconds of CPU time per evaluation."""
    problem, reference = load_problem(name)
    objectives = [f"f{index}" for index in range(problem.n_obj)]
    constraints = [f"g{index}" for index in range(problem.n_ieq_constr)]
    options = {"objectives": dict.fromkeys(objectives, "minimize"), "budget": _FRONT_BUDGET}
    if problem.n_obj == 1:
        budget = _DESIGN_EVALUATIONS_PER_AXIS * (problem.n_var + 1)
        options = {"value": "f0", "direction": "minimize", "budget": budget}
    if constraints:
        options["constraints"] = {f"limit_{output}": f"{output} <= 0" for output in constraints}
    start_time, feasible_losses = time.process_time(), []
    study = Optimizer(list(zip(problem.xl.tolist(), problem.xu.tolist(), strict=True)), seed=seed, **options)
    while not study.done:
        batch = study.ask(1)
        with np.errstate(all="ignore"):
            losses, excesses = problem.evaluate(batch.x[0], return_values_of=["F", "G"])
        study.tell(batch.ids, [dict(zip(objectives + constraints, [*losses, *excesses], strict=True))])
        feasible_losses += [losses] if (excesses <= 0).all() else []
    milliseconds = 1e3 * (time.process_time() - start_time) / options["budget"]
    return compute_score(np.array(feasible_losses), reference) if feasible_losses else 0.0, milliseconds


@click.command()
@click.argument("suites", nargs=-1, type=click.Choice(list(SUITES)))
@click.option("--seeds", "seed_count", type=click.IntRange(1), default=3, show_default=True)
@click.option("--tuning", is_flag=True, help="Use seeds from 0.")
def main(suites, seed_count, tuning):
    """Print a table for each of SUITES (default: all), with the peers' stored scores."""
    stored = json.loads(Path(__file__).with_name("peers.json").read_text())
    seeds = [FIRST_SEED * (not tuning) + index for index in range(seed_count)]
    for suite in suites or SUITES:
        names = SUITES[suite]
        peers = list(stored[names[0]])
        results = np.array([[run_trial(name, seed) for seed in seeds] for name in names])
        scores, milliseconds = results[..., 0], results[..., 1].mean(axis=1)
        peer_scores = np.array([[np.mean(stored[name][peer]) for peer in peers] for name in names])
        rows = [
            [name, estimate(own, 2), f"{duration:.0f}", *map("{:.2f}".format, others)]
            for name, own, duration, others in zip(
                [*names, "Mean"],
                [*scores, scores.mean(axis=0)],
                [*milliseconds, milliseconds.mean()],
                [*peer_scores, peer_scores.mean(axis=0)],
                strict=True,
            )
        ]
        click.echo(table([suite, "AEGA", "ms a run", *peers], rows))


if __name__ == "__main__":
    main()
