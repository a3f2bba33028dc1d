"""What a study has shown outlives its method's saved state. formats/README.md describes the files."""

import copy
import json
from pathlib import Path

import numpy as np
import pytest

from aega_core import Optimizer
from aega_core import optimizer as optimizer_module
from tests.core.formats.studies import STUDIES, listing

FORMATS = Path(__file__).parents[1] / "formats"
CHECKPOINTS = sorted(FORMATS.glob("*.npz"))


def run_until_done(study, f, until=np.inf):
    history = study.history()
    pending = np.flatnonzero(history.order < 0)
    study.tell(pending, *f(pending, history.x[pending]))
    while not study.done and study.evaluations < until:
        batch = study.ask(8)
        study.tell(batch.ids, *f(batch.ids, batch.x))
    return study


def solve_study(name, until=np.inf):
    space, f, options = STUDIES[name]
    return run_until_done(Optimizer(space, direction="minimize", seed=2, **options), f, until)


def keeps_optima(study, earlier):
    """Whether each earlier optimum is still listed, or has moved up its own peak."""
    now = np.array([optimum.x for optimum in study.optima()])
    return all(np.abs(now - optimum.x).max(axis=1).min() < 0.5 for optimum in earlier if optimum.converged)


@pytest.mark.parametrize("path", CHECKPOINTS, ids=lambda path: path.stem)
def test_a_released_checkpoint_shows_the_same_and_goes_on(path, tmp_path):
    name, expected = path.stem.rpartition("-")[0], json.loads(path.with_suffix(".json").read_text())
    study = Optimizer.load(path)
    assert listing(study) == expected
    study.save(tmp_path / "again.npz")
    study = Optimizer.load(tmp_path / "again.npz")
    assert listing(study) == expected

    earlier, spent = study.optima(), study.evaluations
    study.budget += 100
    assert study.done == (name == "exhausted")
    run_until_done(study, STUDIES[name][1], until=spent + 100)
    assert name == "exhausted" or study.evaluations >= spent + 100
    assert keeps_optima(study, earlier)
    assert study.trace().evaluations.tolist()[:5] == expected["trace"][0][:5]


@pytest.mark.parametrize("name", ["rounded", "patient", "noisy", "classic", "mixed"])
def test_a_later_release_shows_the_same_and_says_that_it_rebuilt(name, tmp_path, monkeypatch, caplog):
    study = solve_study(name, until=500)
    study.save(tmp_path / "study.npz")
    assert not Optimizer.load(tmp_path / "study.npz").rebuilt and not caplog.text
    monkeypatch.setattr(optimizer_module, "_SNAPSHOT_VERSION", 99)
    later = Optimizer.load(tmp_path / "study.npz")
    assert later.rebuilt and "rebuilding the search" in caplog.text
    assert (listing(later), later.errors, later.encode_reported_state()) == (
        listing(study),
        study.errors,
        study.encode_reported_state(),
    )
    later.ask(5)
    assert listing(later)["population"] == listing(study)["population"]


@pytest.fixture(scope="module")
def patient():
    return solve_study("patient")


def test_the_snapshot_and_what_was_shown_stand_in_for_each_other(patient, monkeypatch):
    settings, history, snapshot = patient.settings, patient.history(), patient.encode_snapshot()
    assert listing(
        Optimizer.restore(settings, history, b"damaged", patient.encode_reported_state())
    ) == listing(patient)
    monkeypatch.setattr(optimizer_module, "_SNAPSHOT_VERSION", 99)
    assert Optimizer.resume(settings, history, snapshot) is None
    for damaged in (None, "{", "[]", '{"format": 1}'):
        assert listing(Optimizer.restore(settings, history, snapshot, damaged)) == listing(patient)


def test_what_was_shown_earlier_is_kept_and_patience_stays_out(patient):
    earlier = solve_study("patient", until=patient.evaluations - 40)
    restored = Optimizer.restore(patient.settings, patient.history(), None, earlier.encode_reported_state())
    assert restored.done and keeps_optima(restored, earlier.optima())
    assert restored.trace().evaluations[-1] == patient.evaluations


def test_the_stored_form_of_what_was_shown_stays_readable():
    study = Optimizer([(0, 1)], direction="minimize", budget=9, patience=2, constraints=1)
    study.tell(study.ask(3).ids, [5.0, 4.0, 3.0], [-1, -1, 1])
    elites = {"ids": [1, 2], "values": [4.0, 3.0], "violation": [0.0, 1.0], "converged": [True, False]}
    elites |= {"wanted": [True, False], "visits": [7, 1], "error": [0.0, 0.0]}
    stored = {"format": 1, "results": 3, "void": 0, "elites": elites, "errors": [0.5, 0.25]}
    stored |= {"trace": [[1, 1, 1]], "improved_at": 1, "remarks": {"0": "text"}, "before_adding": None}
    study = Optimizer.restore(study.settings, study.history(), None, json.dumps(stored))
    assert [(optimum.value, optimum.visits) for optimum in study.optima()] == [(4, 7)]
    assert (study.done, study.remarks, study.errors) == (True, ["text"], (0.5, {"constraint_1": 0.25}))
    assert json.loads(study.encode_reported_state()).items() >= stored.items()


def test_what_was_shown_of_a_later_moment_is_ignored(patient):
    earlier = solve_study("patient", until=16)
    restored = Optimizer.restore(
        earlier.settings, earlier.history(), patient.encode_snapshot(), patient.encode_reported_state()
    )
    assert restored.optima()[0].value == earlier.history().values.min()


def test_runs_that_format_3_set_aside_return_in_a_wider_space():
    study = Optimizer.load(FORMATS / "revised-3.npz")
    assert study.set_aside
    widened = study.revised(space=STUDIES["revised"][0]).history()
    assert not widened.void.any()
    assert widened.values == pytest.approx(STUDIES["revised"][1](None, widened.x)[0])


def test_notes_survive_a_checkpoint_a_copy_and_a_revision(tmp_path):
    study = Optimizer([(0, 1)], direction="minimize", budget=9)
    study.notes["objective"] = "digest"
    study.save(tmp_path / "study.npz")
    for other in (Optimizer.load(tmp_path / "study.npz"), copy.deepcopy(study), study.revised(budget=5)):
        assert other.notes == {"objective": "digest"}
