"""Several objectives, on a problem whose front two families reach: y = 1 and y = -1, with x from 0 to 1."""

import numpy as np
import pytest

from aega_core import Choice, Classic, Integer, Optimizer, find_optima
from aega_core.estimates import outlook

SPACE = {"x": (0, 1), "y": (-2, 2)}
OBJECTIVES = {"cost": "minimize", "gain": "maximize"}


def outputs(x, y, **_):
    return {"cost": x + (y * y - 1) ** 2, "gain": x**0.5 - (y * y - 1) ** 2}


def run(study, function=outputs, workers=1, until=None):
    while not study.done and study.evaluations != until:
        batch = study.ask(workers)
        study.tell(batch.ids[::-1], [function(**params) for params in batch.params][::-1])
    return study


def new(space=SPACE, **options):
    return Optimizer(space, **{"objectives": OBJECTIVES, "budget": 300, "seed": 1, "peaks": "best"} | options)


def assert_both_families(optima, end=1.0):
    families = {side: [o for o in optima if np.sign(o.params["y"]) == side] for side in (-1, 1)}
    assert len({o.family for o in optima}) == 2
    for side, rows in families.items():
        assert len({o.family for o in rows}) == 1
        assert np.mean([abs(o.params["y"] - side) < 0.06 for o in rows]) > 0.9
        assert np.diff([0, *sorted(o.params["x"] for o in rows), end]).max() < 0.15


@pytest.fixture(scope="module")
def finished():
    return run(new())


def test_both_families_are_covered_and_each_row_is_a_run(finished):
    assert_both_families(finished.optima())
    for optimum in finished.optima():
        assert optimum.values == outputs(**optimum.params) and optimum.value == optimum.values["cost"]
    assert outlook(finished).verdict == "unlikely"


def test_a_long_stretch_that_buys_next_to_nothing_has_few_rows_and_keeps_its_end():
    def saturating(x):
        return {"cost": x, "gain": min(x, 0.3) + 0.002 * x}

    costs = np.array([o.value for o in run(new({"x": (0, 1)}, budget=150), saturating).optima()])
    assert (costs < 0.31).sum() > 15 and 1 <= (costs > 0.35).sum() <= 4 and costs.max() > 0.95


def test_a_shortlist_has_the_ends_and_both_families(finished):
    short = finished.optima().shortlist(4)
    costs = [o.value for o in short]
    assert len(short) == 4 and {o.family for o in short} == {1, 2}
    assert min(costs) < 0.02 and max(costs) > 0.97


def test_with_eight_workers_rounded_outputs_and_failures():
    def rough(x, y):
        return np.nan if y > 1.6 else {name: round(n, 5) for name, n in outputs(x, y).items()}

    assert_both_families(run(new(budget=400), rough, workers=8).optima())


def test_a_limit_ends_the_front():
    optima = run(new(constraints={"cheap": "cost <= 0.5"})).optima()
    assert max(o.value for o in optima) <= 0.5
    assert_both_families(optima, end=0.5)


def test_choices_and_whole_numbers():
    def mixed(n, kind):
        return {"cost": n + (kind == "poor"), "gain": n**0.5}

    optima = run(new({"n": Integer(1, 8), "kind": Choice(["a", "poor", "b"])}, budget=60), mixed).optima()
    assert {tuple(o.params.values()) for o in optima} == {(n, kind) for n in range(1, 9) for kind in "ab"}


@pytest.mark.parametrize("count", [3, 4])
def test_the_front_of_several_distances_lies_between_their_centres(count):
    corners = np.array([[0, 0], [1, 0], [0, 1], [1, 1]][:count])
    optima = find_optima(
        lambda x: dict(zip("abcd", ((x - corners) ** 2).sum(axis=1), strict=False)),
        [(-2, 2)] * 2,
        objectives=dict.fromkeys("abcd"[:count], "minimize"),
        budget=300,
        seed=1,
        progress=False,
    )
    x = np.array([o.x for o in optima])
    assert np.mean((np.abs(x - 0.5) < 0.6).all(axis=1)) > 0.9
    assert np.linalg.norm(x[:, None] - corners, axis=2).min(axis=0).max() < 0.2


def test_a_checkpoint_goes_on_with_the_same_points(finished, tmp_path):
    run(new(), until=120).save(tmp_path / "half")
    assert run(Optimizer.load(tmp_path / "half")).history().x.tolist() == finished.history().x.tolist()


def test_a_study_is_revised_into_a_trade_off_and_back():
    single = run(Optimizer(SPACE, direction="minimize", value="cost", budget=80, seed=1))
    both = run(single.revised(objectives=OBJECTIVES, budget=250, peaks="best"))
    assert both.history().x[:80].tolist() == single.history().x.tolist()
    assert_both_families(both.optima())
    back = both.revised(objectives=None, direction="maximize", value="gain", budget=20)
    assert back.optima()[0].value == pytest.approx(1, abs=0.01) and not back.optima()[0].family


def test_patience_ends_a_study_whose_front_stands_still():
    study = run(new(budget=3000, patience=100))
    assert study.evaluations < 1500
    assert_both_families(study.optima())


@pytest.mark.parametrize(
    "change",
    [
        {"method": Classic()},
        {"residuals": 3},
        {"noisy": True},
        {"value": "cost"},
        {"objectives": {"cost": "minimize"}},
    ],
)
def test_what_cannot_go_with_objectives_is_refused_by_name(change):
    with pytest.raises(ValueError, match=next(iter(change))):
        new(**change)


def winding(x, y):
    return {"cost": abs(x - 0.5), "gain": abs(x - 0.5) ** 0.5 - 4 * (y - np.sin(6 * np.pi * x)) ** 2}


def rippled(x, y):
    return {"cost": x, "gain": x**0.5 - 4 * (y - x**0.5) ** 2 + 4 * np.cos(20 * (y - x**0.5))}


@pytest.mark.parametrize(
    ("function", "floor", "budget"),
    [(winding, lambda x: np.sin(6 * np.pi * x), 600), (rippled, np.sqrt, 400)],
)
def test_a_narrow_valley_is_traced_from_end_to_end(function, floor, budget):
    def covered(seed):
        rows = np.array([o.x for o in run(new(budget=budget, seed=seed), function).optima()])
        x = np.linspace(0.02, 1, 100)
        gaps = (np.abs(np.column_stack([x, floor(x)])[:, None] - rows) / [1, 4]).max(axis=2).min(axis=1)
        return np.mean(gaps < 0.05)

    # Among ripples, about one seed in three never meets the right valley.
    assert any(covered(seed) > 0.9 for seed in range(1, 7))
