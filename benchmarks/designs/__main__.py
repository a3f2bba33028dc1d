"""`python -m benchmarks.designs`: the tables of docs/measurements/designs.md."""

import functools
import os
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import click
import numpy as np

from benchmarks.designs import peers
from benchmarks.designs.trial import problems, trial
from benchmarks.markdown import table
from benchmarks.search.page import estimate
from benchmarks.search.plan import FIRST_SEED


@click.command()
@click.argument("suites", nargs=-1, type=click.Choice(list(peers.PEERS)))
@click.option("--seeds", type=click.IntRange(1), default=3, show_default=True)
@click.option(
    "--digits", type=click.IntRange(1), help="Round as a program would print, and leave the peers out."
)
@click.option("--no-peers", is_flag=True)
@click.option("--tuning", is_flag=True, help="Use seeds from 0.")
def main(suites, seeds, digits, no_peers, tuning):
    """Print, for SUITES (default: all), the share of problems solved."""
    os.environ["OMP_NUM_THREADS"] = "1"
    for suite in suites or peers.PEERS:
        names, rivals = problems(suite), () if no_peers or digits else peers.PEERS[suite]
        jobs = [(name, FIRST_SEED * (not tuning) + seed) for seed in range(seeds) for name in names]
        with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
            rows = np.array(list(pool.map(functools.partial(trial, suite, digits, rivals), jobs)), float)
        rows = rows.reshape(seeds, len(names), -1)
        solved = np.delete(rows, [1, 2, 3], axis=2)
        lines = [
            [name, *(f"{share:.2f}" for share in shares)]
            for name, shares in zip(names, solved.mean(axis=0), strict=True)
        ]
        lines.append(["Mean", *(estimate(shares, 2) for shares in solved.mean(axis=1).T)])
        click.echo(table([suite, "AEGA", *rivals], lines))
        checked, false = rows[..., 1].sum(), rows[..., 2].sum()
        click.echo(
            f"False rows: {false:.0f} of {checked:.0f}. Own time: {rows[..., 3].mean():.1f} ms a run.\n"
        )


if __name__ == "__main__":
    main()
