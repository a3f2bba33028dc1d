"""A saved study keeps the operators that it was started with."""

import shutil

import numpy as np
import pytest

from aega_core import Classic, Optimizer, find_optima
from tests.core.formats.studies import SQUARE, himmelblau
from tests.core.storage.test_upgrades import FORMATS

# The settings of classic-1.npz and classic-2.npz, but for the method.
RELEASED = {"direction": "minimize", "seed": 2}


def run_to_completion(study, budget):
    study.budget = budget
    while not study.done:
        batch = study.ask(8)
        study.tell(batch.ids, himmelblau(batch.x))
    return study


def run_new_study(operators, budget):
    method = Classic(population_size=16, operators=operators)
    return run_to_completion(Optimizer(SQUARE, budget=budget, method=method, **RELEASED), budget)


def test_the_printed_operators_give_the_points_of_the_released_study():
    released = Optimizer.load(FORMATS / "classic-2.npz").history().x
    np.testing.assert_allclose(run_new_study("printed", len(released)).history().x, released, atol=1e-9)


@pytest.mark.parametrize("name", ["classic-1", "classic-2", "exhausted-1", "exhausted-2"])
@pytest.mark.parametrize("method", [None, Classic()])
def test_a_released_checkpoint_has_the_printed_operators_also_once_saved_again(name, method, tmp_path):
    Optimizer.load(FORMATS / f"{name}.npz", method=method).save(tmp_path / "again.npz")
    assert Optimizer.load(tmp_path / "again.npz", method=method).settings.method.operators == "printed"


@pytest.mark.parametrize("number", [1, 2])
def test_a_released_study_that_is_rebuilt_continues_with_the_printed_operators(number):
    study = Optimizer.load(FORMATS / f"classic-{number}.npz")
    rebuilt = run_to_completion(Optimizer.restore(study.settings, study.history()), 1800).history().x

    def rebuild_with(operators):
        settings = run_new_study(operators, 1).settings
        return run_to_completion(Optimizer.restore(settings, study.history()), 1800).history().x

    np.testing.assert_array_equal(rebuilt, rebuild_with("printed"))
    assert not np.array_equal(rebuilt, rebuild_with("inferred"))


@pytest.mark.parametrize("number", [1, 2])
def test_the_program_that_wrote_a_released_checkpoint_resumes_it(number, tmp_path):
    path = shutil.copy(FORMATS / f"classic-{number}.npz", tmp_path)
    expected = run_to_completion(Optimizer.load(path), 1600).history().x
    method = Classic(population_size=16)
    find_optima(himmelblau, SQUARE, budget=1600, method=method, checkpoint=path, vectorized=True, **RELEASED)
    resumed = Optimizer.load(path)
    assert resumed.settings.method.operators == "printed"
    np.testing.assert_array_equal(resumed.history().x, expected)


@pytest.mark.parametrize(("saved", "other"), [("printed", "inferred"), ("inferred", "printed")])
def test_only_a_revision_that_names_other_operators_changes_them(saved, other, tmp_path):
    study = run_new_study(saved, 100)
    study.save(tmp_path / "study.npz")
    with pytest.raises(ValueError, match=f"operators must be '{saved}'"):
        Optimizer.load(tmp_path / "study.npz", method=Classic(operators=other))
    assert study.revised(method=Classic(population_size=9)).settings.method.operators == saved
    assert study.revised(method=Classic(operators=other)).settings.method.operators == other
