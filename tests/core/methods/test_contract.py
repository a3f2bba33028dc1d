"""What every method promises: both of ours, and the example in the manual."""

import re
from pathlib import Path

import numpy as np
import pytest

from aega_core import Choice, Classic, Integer, Memetic, Optimizer, Real
from tests.core.formats.studies import SQUARE, himmelblau, listing

PAGE = Path(__file__).parents[3] / "docs" / "own-method.md"
EXAMPLE = {}
exec(re.search(r"file=random_search.py\n(.*?)```", PAGE.read_text(), re.DOTALL)[1], EXAMPLE)
RandomSearch = EXAMPLE["RandomSearch"]


@pytest.fixture(params=[Memetic, Classic, RandomSearch], ids=lambda kind: kind.name)
def method(request):
    return request.param()


@pytest.fixture
def create(method):
    def create(space=SQUARE, **options):
        return Optimizer(
            space, **{"direction": "minimize", "budget": 120, "seed": 1, "method": method, **options}
        )

    return create


def finish(study, f=himmelblau, limits=lambda x: None):
    while not study.done:
        batch = study.ask(8)
        study.tell(batch.ids[::-1], f(batch.x[::-1]), limits(batch.x[::-1]))
    return study


def test_it_spends_the_budget_on_distinct_points_of_the_space(create):
    space = {"x": Real(-6, 6), "y": Real(0.1, 6, log=True), "n": Integer(0, 4), "c": Choice(["a", "b"])}
    study = finish(create(space))
    x = study.settings.space.validate_points(study.history().x)
    assert len(np.unique(x, axis=0)) == study.evaluations == 120


@pytest.mark.parametrize("direction", ["minimize", "maximize"])
def test_the_first_row_is_the_best_feasible_result(create, direction):
    def f(x):
        return np.where(x[:, 1] > 4, np.nan, himmelblau(x))

    study = finish(create(direction=direction, constraints=1), f, lambda x: x[:, :1] - 1)
    history = study.history()
    feasible = history.values[history.constraints[:, 0] <= 0]
    assert study.optima()[0].value == {"minimize": min, "maximize": max}[direction](feasible)


def test_looking_changes_nothing(create):
    watched = create()
    finish(watched, lambda x: (listing(watched), himmelblau(x))[1])
    assert listing(watched) == listing(finish(create()))


def test_a_checkpoint_goes_on_by_the_same_points(create, method, tmp_path):
    study = finish(create(budget=40))
    study.budget = 80
    pending = study.ask(3)
    study.save(tmp_path / "c")
    loaded = Optimizer.load(tmp_path / "c", method=method)
    for each in (study, loaded):
        each.tell(pending.ids, himmelblau(pending.x))
    assert not loaded.rebuilt and listing(finish(loaded)) == listing(finish(study))


def test_a_rebuilt_search_keeps_its_best_and_goes_on(create):
    study = finish(create())
    rebuilt = Optimizer.restore(study.settings, study.history(), None, study.encode_reported_state())
    assert listing(rebuilt) == listing(study)
    rebuilt.budget += 16
    assert finish(rebuilt).optima()[0].value <= study.optima()[0].value


def test_it_takes_added_points_and_a_study_of_failures(create):
    study = finish(create(budget=24), lambda x: np.full(len(x), np.nan))
    assert study.optima() == []
    study.add([[3, 2]], [0.0])
    assert study.optima()[0].x.tolist() == [3, 2]


def test_a_method_that_saves_no_state_is_rebuilt_when_loaded(tmp_path):
    class Forgetful(RandomSearch):
        def start(self, task, rng):
            search = super().start(task, rng)
            parts = {name: getattr(search, name) for name in dir(search) if not name.startswith("_")}
            return type("Search", (), parts | {"state": None})

    study = finish(Optimizer(SQUARE, direction="minimize", budget=9, method=Forgetful()))
    study.save(tmp_path / "c")
    loaded = Optimizer.load(tmp_path / "c", method=Forgetful())
    assert loaded.rebuilt and listing(loaded) == listing(study)
    with pytest.raises(ValueError, match="its own method, 'random'"):
        Optimizer.load(tmp_path / "c")


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (RandomSearch, r"write RandomSearch\(\)"),
        (type("Half", (), {"start": 1})(), "lacks name, to_dict, resume"),
    ],
)
def test_what_is_no_method_is_refused(given, cause):
    with pytest.raises(ValueError, match=cause):
        Optimizer(SQUARE, direction="minimize", budget=9, method=given)


def test_a_server_refuses_a_method_of_your_own(client):
    with pytest.raises(ValueError, match="runs no code of yours"):
        client.create_study("s", SQUARE, direction="minimize", budget=9, method=RandomSearch())
