"""Which trials make up each part of the benchmarks."""

from itertools import product

from benchmarks.search.ablation import MECHANISMS
from benchmarks.search.peers import PEERS
from benchmarks.search.suites import COSTLY, messy, paper, shapes
from benchmarks.search.trials import Trial

# The search is tuned on lower seeds only.
FIRST_SEED = 1000
SEEDS = 10

CEC = [str(number) for number in range(1, 21)]
EVERYONE = ["AEGA", *PEERS]
CURVE = (0.125, 0.25, 0.5)
SMALL_CURVE = (0.25, 0.5, 1, 2)
SMALL_WORKERS = 8
COSTLY_PEERS = {
    **dict.fromkeys(("small", "jitter", "solver"), "BOBYQA restarts"),
    "residuals": "DFO-LS restarts",
    "inexact": "BOBYQA restarts",
    "kinds": "local restarts",
}
# For the ablation, a heading → the suite, its problems (None: all), the share of their budget, and the seeds.
# These still tell designs apart, at a cost that allows a dozen variants.
ABLATION = {
    "Small": ("small", None, 1, 5),
    "F6–F15 at 1%": ("cec", CEC[5:15], 0.01, 5),
    "F13, F15, F17 at 10%": ("cec", ["13", "15", "17"], 0.1, 5),
    "Five shapes at 30%": ("shapes", ["bowls-2d", "bowls-20d", "bowls-50d", "wells-30d", "bells-4d"], 0.3, 5),
    "f7, f8 at 1%": ("paper", ["f7", "f8"], 0.01, 5),
}


def paper_fraction(name):
    """The share of the published evaluations that a function gets."""
    return 1 / 3 if name in ("f3", "f8") else 0.1


def _grid(suite, problems, methods, fractions=(1,), seeds=SEEDS, workers=0):
    """Seed by seed, so that a part that is cut short still has whole seeds."""
    numbers, names = range(FIRST_SEED, FIRST_SEED + seeds), problems or COSTLY[suite]()
    return [
        Trial(suite, problem, method, fraction, workers, seed)
        for seed, problem, method, fraction in product(numbers, names, methods, fractions)
    ]


def _costly(suite, fractions=(1,)):
    return _grid(suite, None, ["AEGA", COSTLY_PEERS[suite]], fractions)


PARTS = {
    **{suite: _costly(suite) for suite in COSTLY},
    "small-workers": _grid("small", None, ["AEGA"], workers=SMALL_WORKERS),
    "small-curve": _costly("small", [fraction for fraction in SMALL_CURVE if fraction != 1]),
    "messy": _grid("messy", messy.PROBLEMS, ["AEGA"]),
    "cec-1": [
        *_grid("cec", CEC, ["AEGA", "multistart", "NicheGA"], [0.01]),
        *_grid("cec", CEC, ["shgo"], [0.01], 1),
    ],
    "shapes": [
        *_grid("shapes", shapes.PROBLEMS, ["AEGA", "multistart"]),
        *_grid("shapes", shapes.PROBLEMS, ["shgo"], seeds=1),
        *_grid("shapes", shapes.PROBLEMS, ["NicheGA"], seeds=3),
    ],
    "shapes-curve": [
        *_grid("shapes", shapes.PROBLEMS, ["AEGA", "multistart"], CURVE, 3),
        *_grid("shapes", shapes.PROBLEMS, ["shgo", "NicheGA"], CURVE, 1),
    ],
    "cec-10": [
        *_grid("cec", CEC, ["AEGA"], [0.1]),
        *_grid("cec", CEC, ["multistart", "NicheGA"], [0.1], 3),
        *_grid("cec", CEC, ["shgo"], [0.1], 1),
    ],
    "cec-workers": _grid("cec", CEC, ["AEGA"], [0.1], 3, workers=64),
    "cec-full": _grid("cec", CEC, ["AEGA"], seeds=5),
    "paper": sorted(
        (
            trial
            for name in paper.PROBLEMS
            for trial in _grid("paper", [name], ["AEGA"], [paper_fraction(name)])
        ),
        key=lambda trial: trial.seed,
    ),
}
# The whole search is run again only where no other part has it.
_MEASURED = {trial.row for part in PARTS.values() for trial in part}
PARTS["ablation"] = [
    trial
    for suite, problems, fraction, seeds in ABLATION.values()
    for trial in _grid(suite, problems, ["AEGA", *MECHANISMS], [fraction], seeds)
    if trial.row not in _MEASURED
]
