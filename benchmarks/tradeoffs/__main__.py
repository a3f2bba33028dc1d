"""`python -m benchmarks.tradeoffs`: the tables of docs/measurements/tradeoffs.md."""

import functools
import os
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import click
import numpy as np

from aega_core import find_optima
from benchmarks.markdown import table
from benchmarks.search.page import estimate
from benchmarks.search.plan import FIRST_SEED
from benchmarks.tradeoffs.peers import PEERS
from benchmarks.tradeoffs.problems import SUITES

_SCORES = ["Volume", "Covered", "Behind", "IGDX"]


def front(problem, seed, **options):
    """AEGA's rows."""
    names = [f"f{place}" for place in range(problem.objectives + problem.limits)]
    return find_optima(
        lambda x: dict(zip(names, problem.function(x), strict=True)),
        problem.bounds,
        objectives=dict.fromkeys(names[: problem.objectives], "minimize"),
        constraints={f"keep_{name}": f"{name} <= 0" for name in names[problem.objectives :]},
        **{"budget": problem.budget, "peaks": "best", "seed": seed, "progress": False} | options,
    )


def _trial(suite, peers, job):
    problem, seed, began = SUITES[suite]()[job[0]], job[1], time.process_time()
    optima = front(problem, seed)
    cost, shown = 1e3 * (time.process_time() - began) / problem.budget, _shown(suite)
    scores = [problem.scores([o.x for o in optima])[place] for place in shown]
    rivals = [problem.scores(PEERS[peer](problem, seed)) for peer in peers]
    own = [len(optima), len({o.family for o in optima}), cost]
    return [*scores, *own, *(rival[place] for rival in rivals for place in shown[:2])]


def _shown(suite):
    return [3] if suite == "mmf" else [0, 1, 2]


@click.command()
@click.argument("suites", nargs=-1, type=click.Choice(list(SUITES)))
@click.option("--seeds", type=click.IntRange(1), default=5, show_default=True)
@click.option("--peer", "peers", multiple=True, type=click.Choice(list(PEERS)), help="Repeatable.")
@click.option("--tuning", is_flag=True, help="Use seeds from 0.")
def main(suites, seeds, peers, tuning):
    """Print a table for each of SUITES (default: all)."""
    os.environ["OMP_NUM_THREADS"] = "1"
    for suite in suites or SUITES:
        names, titles = list(SUITES[suite]()), [_SCORES[place] for place in _shown(suite)]
        jobs = [(name, FIRST_SEED * (not tuning) + seed) for seed in range(seeds) for name in names]
        with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
            rows = np.array(list(pool.map(functools.partial(_trial, suite, peers), jobs))).reshape(
                seeds, len(names), -1
            )
        digits = [2 + (suite == "mmf")] * rows.shape[2]
        digits[len(titles) : len(titles) + 3] = 0, 1, 1
        lines = [
            [name, *map("{:.{}f}".format, row, digits, strict=False)]
            for name, row in zip(names, rows.mean(axis=0), strict=True)
        ]
        lines.append(["Mean", *map(estimate, rows.mean(axis=1).T, digits, strict=False)])
        others = [f"{peer}: {title}" for peer in peers for title in titles[:2]]
        click.echo(table([suite, *titles, "Rows", "Families", "ms a run", *others], lines))


if __name__ == "__main__":
    # Workers find `_trial` only under the module's real name.
    from benchmarks.tradeoffs.__main__ import main as command

    command()
