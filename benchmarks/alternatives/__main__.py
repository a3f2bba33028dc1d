"""`python -m benchmarks.alternatives`: the tables of docs/measurements/alternatives.md."""

import os
from concurrent.futures import ProcessPoolExecutor

import click
import numpy as np

from benchmarks.alternatives.problems import PROBLEMS
from benchmarks.alternatives.trial import PEERS, run_trial
from benchmarks.markdown import table
from benchmarks.search.page import estimate
from benchmarks.search.plan import FIRST_SEED


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(PROBLEMS)))
@click.option("--seeds", type=click.IntRange(2), default=8, show_default=True)
@click.option("--workers", type=click.IntRange(1), default=1, show_default=True, help="Points per batch.")
@click.option("--no-peers", is_flag=True)
@click.option("--tuning", is_flag=True, help="Use seeds from 0.")
def main(names, seeds, workers, no_peers, tuning):
    """Print, for the problems NAMES (default: all), the share of the good minima that is found."""
    os.environ["OMP_NUM_THREADS"] = "1"
    names, methods = names or list(PROBLEMS), ["AEGA", *([] if no_peers else PEERS)]
    seed_values = range(FIRST_SEED * (not tuning), FIRST_SEED * (not tuning) + seeds)
    with ProcessPoolExecutor() as pool:
        futures = [
            [
                [pool.submit(run_trial, name, method, seed, workers) for seed in seed_values]
                for method in methods
            ]
            for name in names
        ]
        scores = np.array([[[future.result() for future in row] for row in rows] for rows in futures])
    shares = scores[..., 0]
    header = ["Problem", *methods]
    if not no_peers:
        best_peers = 1 + np.nanargmax(shares[:, 1:].mean(axis=2), axis=1)
        shares = np.concatenate([shares, shares[np.arange(len(names)), best_peers][:, None]], axis=1)
        header.append("Better peer")
    lines = [
        [name, *("–" if np.isnan(row).any() else estimate(row, 2) for row in rows)]
        for name, rows in [*zip(names, shares, strict=True), ("Mean", shares.mean(axis=0))]
    ]
    click.echo(table(header, lines))
    false_count, converged_count = scores[:, 0, :, 1:3].sum(axis=(0, 1))
    click.echo(f"False rows: {false_count:.0f} of {converged_count:.0f} converged.")
    click.echo(f"Time, with the simulator's: {scores[:, 0, :, 3].mean():.1f} ms a run.")


if __name__ == "__main__":
    main()
