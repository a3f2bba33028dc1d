"""`python -m benchmarks.sampler`: the time per trial of `AegaSampler`, beside Optuna's `GPSampler`."""

import time

import click
import numpy as np
import optuna

from aega_core.optuna import AegaSampler
from benchmarks.markdown import table

_FIRST_SEED = 1000
_VARIABLE_COUNT = 5
_SAMPLERS = {
    "AegaSampler": lambda seed: AegaSampler(seed=seed),
    "GPSampler": lambda seed: optuna.samplers.GPSampler(seed=seed, deterministic_objective=True),
}


def evaluate_styblinski_tang(trial):
    x = np.array([trial.suggest_float(f"x{index}", -5, 5) for index in range(_VARIABLE_COUNT)])
    return float((x**4 - 16 * x**2 + 5 * x).sum() / 2)


def measure_milliseconds(name, seed, trial_count, window):
    """The mean CPU time of the last `window` of `trial_count` trials.

    `GPSampler` keeps no state but the trials, and would take hours to get there. So its earlier trials
    are those of `AegaSampler`, and one trial before the window warms it up.
    """
    study = optuna.create_study(sampler=AegaSampler(seed=seed))
    study.optimize(evaluate_styblinski_tang, n_trials=trial_count - window - 1)
    if name != "AegaSampler":
        study.sampler = _SAMPLERS[name](seed)
    study.optimize(evaluate_styblinski_tang, n_trials=1)
    start = time.process_time()
    study.optimize(evaluate_styblinski_tang, n_trials=window)
    return 1e3 * (time.process_time() - start) / window


@click.command()
@click.option(
    "--sampler", "names", multiple=True, type=click.Choice(list(_SAMPLERS)), help="GPSampler needs torch."
)
@click.option("--trials", "trial_counts", multiple=True, type=click.IntRange(30), default=[100, 1000])
@click.option(
    "--window", type=click.IntRange(1, 28), default=20, help="How many of the last trials are timed."
)
@click.option("--seeds", type=click.IntRange(2), default=3, show_default=True)
def main(names, trial_counts, window, seeds):
    """Print the milliseconds per trial, with their standard error over the seeds."""
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    rows = []
    for name in names or _SAMPLERS:
        rows.append([f"`{name}`"])
        for count in trial_counts:
            times = [measure_milliseconds(name, _FIRST_SEED + seed, count, window) for seed in range(seeds)]
            rows[-1].append(f"{np.mean(times):,.0f} ± {np.std(times, ddof=1) / np.sqrt(seeds):,.0f}")
    click.echo(table(["Sampler", *(f"ms at {count:,} trials" for count in trial_counts)], rows))


if __name__ == "__main__":
    main()
