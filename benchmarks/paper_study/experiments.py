"""Every row of the study, with run counts and caps that keep the whole to about 50 CPU-minutes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from benchmarks.paper_study import published
from benchmarks.paper_study.baselines import BASELINES
from benchmarks.paper_study.setups import STAIRCASE, TABLE_2, TABLE_4, Setup
from benchmarks.paper_study.trial import run_generations
from benchmarks.paper_study.variants import STAIRCASE_VARIANTS, VARIANTS, run_classic

FUNCTIONS = {**TABLE_2, **TABLE_4}
_CHEAP_FUNCTION_RUNS = dict.fromkeys(("f1", "f2", "f3"), 30)
_CLASSIC_RUNS = {**_CHEAP_FUNCTION_RUNS, "f5": 2, "f7": 10, "f8": 10, "f9-5": 2}
_OTHER_CLASSIC_RUNS = 3
_VARIANT_RUNS = {"f3": 10, "f7": 2, "f8": 2, "f9-3": 1}
# On these functions the baselines' published evaluations total 1.5 billion, so they get classic's budget.
_CAPPED_FUNCTIONS = ("f5", "f9-4", "f9-5")


@dataclass(frozen=True)
class Experiment:
    """One row of one table.

    Attributes:
        run: `(max_evaluations, seed)` → the metrics of one run.
        runs: the number of seeds.
        budget: the published number of evaluations, which no run exceeds.
        cap: a lower number of evaluations that saves time, or None.
    """

    table: str
    function: str
    label: str
    run: Callable[[int, int], dict]
    runs: int
    budget: float
    cap: int | None = None

    @property
    def key(self):
        return f"{self.table}: {self.function}: {self.label}"


def _make_experiment(table, label, method, setup, runs, budget, cap=None):
    return Experiment(
        table, setup.function, label, partial(run_generations, method, setup), runs, budget, cap
    )


def _make_stopping_experiment(table, label, method, setup, runs):
    run = partial(run_generations, method, setup, use_stopping_rule=True)
    return Experiment(table, setup.function, label, run, runs, float("inf"))


def _list_optima_experiments():
    for function, setup in FUNCTIONS.items():
        runs, count = _CLASSIC_RUNS.get(function, _OTHER_CLASSIC_RUNS), setup.problem.published_evaluations
        yield _make_experiment("optima", "classic", run_classic, setup, runs, count)


def _find_competitors():
    for function, setup in FUNCTIONS.items():
        cap = setup.problem.published_evaluations if function in _CAPPED_FUNCTIONS else None
        for label, method in BASELINES.items():
            count = published.TABLES_2_AND_4[function, label]["evaluations"]
            yield _make_experiment(
                "rivals", label, method, setup, _CHEAP_FUNCTION_RUNS.get(function, 1), count, cap
            )


def _list_variant_experiments():
    for label, method in VARIANTS.items():
        for function, runs in _VARIANT_RUNS.items():
            setup = FUNCTIONS[function]
            yield _make_experiment(
                "readings", label, method, setup, runs, setup.problem.published_evaluations
            )


def list_experiments():
    """Yield all experiments, in the order of the tables' rows."""
    yield from _list_optima_experiments()
    yield from _find_competitors()
    for label, method in BASELINES.items():
        yield _make_stopping_experiment("table 5", label, method, STAIRCASE, 3)
    # Classic keeps few individuals on the staircase, so its percentages need all 30 runs.
    for label, method in STAIRCASE_VARIANTS.items():
        yield _make_stopping_experiment("table 5", label, method, STAIRCASE, 30)
    for beta in published.TABLE_7:
        setup = replace(STAIRCASE, control=(5, beta, 1, 1))
        yield _make_stopping_experiment("table 7", str(beta), run_classic, setup, 5)
        yield _make_stopping_experiment(
            "table 7", f"{beta}, stepwise", STAIRCASE_VARIANTS["stepwise"], setup, 5
        )
    roots = Setup(
        "f3",
        2,
        0.1,
        min_generations=200,
        stall_generations=0,
        crossover_probability=1,
        mutation_probability=1,
    )
    for sigma in (0.1, 0.25, 0.5, 1, 1.5, 2):
        yield _make_stopping_experiment("figure 17", str(sigma), run_classic, replace(roots, sigma=sigma), 20)
    shubert = TABLE_4["f9-4"]
    for sigma, paper in published.TABLE_8.items():
        yield _make_experiment(
            "table 8", str(sigma), run_classic, replace(shubert, sigma=sigma), 1, paper["evaluations"]
        )
    for control, paper in published.TABLE_10.items():
        setup = replace(shubert, sigma=10, control=control)
        yield _make_experiment(
            "table 10", ", ".join(map(str, control)), run_classic, setup, 1, paper["evaluations"]
        )
    yield from _list_variant_experiments()
