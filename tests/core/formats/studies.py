"""The studies in this folder's checkpoints. Run with a released aega on the path, it writes them."""

import json
import sys
import zlib
from pathlib import Path

import numpy as np

from aega_core import Choice, Classic, Integer, Optimizer, Ordered, Real

SQUARE = [(-6, 6), (-6, 6)]
MIXED = {"x": Real(-6, 6), "y": Real(0.1, 6, log=True), "n": Integer(0, 4), "c": Choice(["a", "b"])}


def himmelblau(x):
    return (x[:, 0] ** 2 + x[:, 1] - 11) ** 2 + (x[:, 0] + x[:, 1] ** 2 - 7) ** 2


def plain(ids, x):
    return himmelblau(x), None


def rounded(ids, x):
    return himmelblau(x).round(2), None


def noisy(ids, x):
    draws = [zlib.crc32(str(point).encode()) / 2**31 - 1 for point in ids]
    return himmelblau(x) + 0.3 * np.array(draws), None


def mixed(ids, x):
    values = himmelblau(x) + 10 * (x[:, 2] - 2) ** 2 + 10 * x[:, 3]
    return np.where(x[:, 0] < -5.5, np.nan, values), x[:, :1] - 2.5


def decay(ids, x):
    return [{"y": (size * np.exp(-rate * np.arange(4))).tolist()} for size, rate in x], None


def limited(ids, x):
    return [
        {"cost": value, "sway": point[0] * point[1]} for value, point in zip(himmelblau(x), x, strict=True)
    ], None


def switched(ids, x):
    return np.cos(np.radians(2 * x[:, 0])) + np.log(x[:, 1] / 150) ** 2 + x[:, 2] * (
        x[:, 3] / 1500 - 1
    ) ** 2 - x[:, 2], None


def two_objectives(ids, x):
    return [{"near": a**2 + b**2, "far": (a - 2) ** 2 + (b - 1) ** 2} for a, b in x], None


def offset(ids, x):
    return [{"offset": 1e-4 * (a - 1.5), "cost": a + b**2} for a, b in x], None


TRADEOFF = {"direction": None, "objectives": {"near": "minimize", "far": "minimize"}}
EQUALITY = {"value": "2 * cost", "constraints": {"centred": "offset == 0"}, "derived": {"twice": "2 * x0"}}
FIT = {"residuals": "y - seen", "measurements": {"seen": [2.02, 1.19, 0.75, 0.44]}}
LIMITS = {"value": "cost", "constraints": {"calm": "sway <= 5", "near": "x0 + x1 <= 4.5"}}
SWITCHED = {
    "angle": Real(-180, 180, periodic=True),
    "ohms": Ordered([100, 120, 150, 180]),
    "cool": Choice(["none", "fan"]),
    "speed": Real(500, 3000, step=100, when={"cool": ["fan"]}),
}

# Name → the space, the function, and the other settings.
STUDIES = {
    "plain": (SQUARE, plain, {"budget": 400}),
    "rounded": (SQUARE, rounded, {"budget": 800}),
    "patient": (SQUARE, plain, {"budget": 5000, "patience": 120}),
    "noisy": (SQUARE, noisy, {"budget": 1200, "noisy": True}),
    "classic": (SQUARE, plain, {"budget": 1500, "method": Classic(population_size=16)}),
    "exhausted": ([Integer(-6, 6), Integer(-6, 6)], plain, {"budget": 400, "method": "classic"}),
    "mixed": (MIXED, mixed, {"budget": 800, "constraints": 1}),
    "unfinished": (SQUARE, plain, {"budget": 400, "peaks": 2}),
    # Since format 2:
    "fit": ([Real(0.1, 5), Real(0.01, 2, log=True)], decay, {"budget": 120, **FIT}),
    "limited": (SQUARE, limited, {"budget": 300, "start": [[0, 0]], "within": 50, **LIMITS}),
    "switched": (SWITCHED, switched, {"budget": 200, "resolution": 1e-3}),
    "edited": (SQUARE, plain, {"budget": 200}),
    # Since format 3:
    "tradeoff": (SQUARE, two_objectives, {"budget": 120, **TRADEOFF}),
    "pending": (SQUARE, noisy, {"budget": 200, "noisy": True}),
    "revised": (SQUARE, plain, {"budget": 200}),
    "equality": (SQUARE, offset, {"budget": 80, **EQUALITY}),
}


def listing(study):
    """What a study shows, as JSON data."""
    fields = ("params", "value", "converged", "feasible", "visits", "standard_error")
    optima, population = (
        [[optimum.x.tolist(), *(getattr(optimum, field) for field in fields)] for optimum in rows]
        for rows in (study.optima(), study.population())
    )
    history, trace = study.history(), study.trace()
    columns = history.x, history.kinds.astype("S"), history.values, history.constraints, history.order
    return {
        "counts": [study.evaluations, study.pending, study.done],
        "optima": optima,
        "population": population,
        "trace": [trace.evaluations.tolist(), trace.optima.tolist(), trace.population.tolist()],
        "history": [zlib.crc32(column.tobytes()) for column in columns],
    }


def write(name, number):
    space, f, options = STUDIES[name]
    study = Optimizer(space, **{"direction": "minimize", "seed": 2, **options})
    if name == "unfinished":
        study.add([[3.0, 2.0], [0.1, 1 / 3]], [0.0, 163.4])
    if name == "edited":
        study.tell(study.ask(2).ids, [None, None], reasons=["licence", "mesh"])
        study.retry(reason="licence")
        study.withdraw(study.add([[0.0, 0.0], [1.0, 1.0]], [-50.0, 106.0])[:1])
    while not study.done:
        batch = study.ask(8)
        if name in ("unfinished", "pending") and study.evaluations >= 100:
            break
        study.tell(batch.ids, *f(batch.ids, batch.x))
        if name == "revised" and study.done and not study.set_aside:
            study = study.revised(space=[(0, 6), (-6, 6)], budget=64)
    path = Path(__file__).with_name(f"{name}-{number}.npz")
    study.save(path)
    path.with_suffix(".json").write_text(json.dumps(listing(study)) + "\n")


if __name__ == "__main__":
    for name in STUDIES:
        write(name, sys.argv[1])
