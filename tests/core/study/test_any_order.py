"""Any sequence of calls keeps the books straight, and a restored twin does just the same."""

import numpy as np
import pytest

from aega_core import Choice, Integer, Optimizer, Ordered, Real

SPACES = [
    [Real(-2, 2), Real(0.1, 9, log=True)],
    [Integer(0, 4), Ordered([1, 2, 5])],
    {"x0": Real(0, 6, periodic=True), "c": Choice(["a", "b"]), "n": Integer(0, 9, when={"c": ["b"]})},
]
OPTIONS = [
    {},
    {"method": "classic"},
    {"noisy": True},
    {"residuals": 2, "patience": 25},
    {"constraints": {"known": "x0 <= 1.5", "told": "size >= -0.5"}, "peaks": "best"},
]


def compute_results(options, x, rng):
    residuals = np.column_stack([np.sin(2 * x[:, 0]), np.cos(x[:, -1])])
    residuals[rng.random(len(x)) < 0.2] = np.nan
    values = residuals if "residuals" in options else residuals.sum(axis=1)
    return {"values": values, "outputs": {"size": residuals[:, 1]}}


def step(study, options, seed):
    rng, history, space = np.random.default_rng(seed), study.history(), study.settings.space
    action = rng.choice(["ask", "tell", "add", "retry", "withdraw"], p=[0.38, 0.38, 0.1, 0.07, 0.07])
    if action == "ask":
        study.ask(int(rng.integers(1, 9)))
    elif action == "tell":
        ids = rng.permutation(np.flatnonzero(history.order < 0))[:12]
        study.tell(ids, **compute_results(options, history.x[ids], rng))
    elif action == "add":
        x = np.r_[space.from_unit(rng.random((2, space.dimensions))), history.x[-1:]]
        study.add(x, **compute_results(options, x, rng))
    elif action == "retry":
        study.retry(history.get_failure_ids()[::2])
    else:
        study.withdraw(np.flatnonzero(history.kinds == "added")[-rng.integers(1, 5) :])


@pytest.mark.filterwarnings("ignore:The added point")
@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("space", SPACES)
def test_the_books_stay_straight(space, options, seed=0):
    study, twin = (Optimizer(space, direction="minimize", budget=60, seed=seed, **options) for _ in range(2))
    for number in range(40):
        twin = Optimizer.resume(twin.settings, twin.history(), twin.encode_snapshot())
        for each in (study, twin):
            step(each, options, [seed, number])
        history = study.history()
        assert twin.encode_reported_state() == study.encode_reported_state()
        np.testing.assert_array_equal(twin.history().x, history.x)
        own = ~history.void & (history.kinds != "added")
        assert own.sum() == study.evaluations + study.pending <= 60
        assert "noisy" in options or len(np.unique(history.x[own], axis=0)) == own.sum()
        for optimum in study.population():
            rows = (history.x == optimum.x).all(axis=1) & np.isfinite(history.values)
            assert rows.any() and ("noisy" in options or optimum.value in history.values[rows])
    rebuilt = Optimizer.restore(study.settings, history, None, study.encode_reported_state())
    assert (rebuilt.encode_reported_state(), rebuilt.done) == (study.encode_reported_state(), study.done)
