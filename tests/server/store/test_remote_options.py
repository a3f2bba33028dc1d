"""Restricted asks, error bars, runs outside the space and the newer settings, on a stored study."""

import numpy as np
import pytest

from aega_client.conversion import to_int_array
from aega_core import Choice, Optimizer, Real
from aega_core.study.answers import parse_results
from aega_server.rpc.server import open_private_client
from aega_server.store.studies import Studies
from tests.server.store.test_store import copy_as_crashed

OVEN = {"oven": Real(60, 120, step=1), "t": Real(0, 1, size=2), "lot": Choice(["A", "B"])}
OPTIONS = {"direction": "minimize", "budget": 40, "seed": 0}


@pytest.fixture
def study(client):
    return client.create_study("s", OVEN, **OPTIONS)


def test_a_restricted_ask_gives_the_points_of_a_local_optimizer(study):
    restriction = {"fixed_params": {"lot": "B", "t": [np.float64(0.5), 0.25]}, "shared_variables": None}
    local = Optimizer(OVEN, **OPTIONS)
    for options in (restriction, {"shared_variables": ["oven"], "rounded": True}):
        assert study.ask(4, **options).params == local.ask(4, **options).params


def test_a_restricted_ask_skips_released_points_and_is_replayed_after_a_crash(tmp_path, caplog):
    with Studies(tmp_path / "s.db") as studies:
        study = studies.create_study("s", OVEN, **OPTIONS)
        study.release_leases(study.lease_points(4, "w").ids.tolist(), "w")
        ids = study.ask_for_sheet(3, fixed_params={"lot": "B"}, shared_variables=["oven"])
        x = study.history().x[ids]
        assert (ids.tolist(), len(set(x[:, 0])), set(x[:, 3])) == ([4, 5, 6], 1, {1})
        with Studies(copy_as_crashed(tmp_path / "s.db", tmp_path / "copy.db")) as copies:
            np.testing.assert_equal(copies.study("s").lease_points(8, "w").x, study.lease_points(8, "w").x)
    assert not caplog.records


def test_an_invalid_restriction_is_refused_and_changes_nothing(tmp_path, caplog):
    with Studies(tmp_path / "s.db") as studies:
        study = studies.create_study("s", OVEN, constraints={"cool": "oven <= 100"}, **OPTIONS)
        for fixed_params in ({"lot": "C"}, {"oven": 110}):
            with pytest.raises(ValueError, match="fixed_params"):
                study.ask_for_sheet(2, fixed_params=fixed_params)
        assert study.ask_for_sheet(2).tolist() == [0, 1] and not caplog.records


def test_error_bars_and_runs_outside_the_space_survive_a_revision(study):
    study.add([[125, 0.5, 0.5, 0]], [-9.0], standard_errors=[0.1])
    study.tell(study.ask(1).ids, [3.0], standard_errors=[0.2])
    results = parse_results(study.settings, 1, [-8.0], standard_errors=[0.3])
    study.amend_results(to_int_array(study.ask_for_sheet(1)), np.array([[87.5, 0.5, 0.5, 1]]), results)
    assert study.history().outside.tolist() == [True, False, True] and "outside" in study.remarks[0]
    assert [optimum.id for optimum in study.population()] == [1]

    wider = study.revised(space=OVEN | {"oven": Real(60, 130)})
    assert wider.history().outputs["standard_error"].tolist() == [0.1, 0.2, 0.3]
    assert wider.history().x[[0, 2], 0].tolist() == [125, 87.5] and not wider.history().outside.any()


def test_equivalence_settings_survive_a_revision(client):
    study = client.create_study("s", OVEN, interchangeable=["t"], distinct_by=["oven"], **OPTIONS)
    revised = study.revised(space=OVEN | {"t": Real(0, 2, size=3)}, was={"t[2]": 0}).settings
    assert (revised.interchangeable, revised.distinct_by) == (
        study.settings.interchangeable,
        study.settings.distinct_by,
    )
    assert revised.space.symmetry and len(revised.space.names) == 5


def test_measured_equality_scales_reach_every_reader(tmp_path):
    with Studies(tmp_path / "s.db") as studies, open_private_client(studies) as client:
        study = client.create_study("s", [(0, 1)], constraints={"zero": "offset == 0"}, **OPTIONS)
        batch = study.ask(24)
        study.tell(batch.ids, [{"value": x, "offset": 1e-9 * (x - 0.5)} for (x,) in batch.x.tolist()])
        scales = study.settings.equality_scales
        assert scales["zero"] < 1e-9
    for read in (lambda s: s, lambda s: s.history(), lambda s: next(s.history_pages())[1]):
        with Studies(tmp_path / "s.db", read_only=True) as studies:
            assert read(studies.study("s")).settings.equality_scales == scales


def test_a_specification_changes_without_a_revision(client, study, caplog):
    held = study.ask(2)
    study.budget = 50
    client.create_study("s", OVEN, specification={"cool": "oven <= 100"}, **OPTIONS)
    study.tell(held.ids, [1.0, 2.0])
    assert client.study("s").settings.specification == {"cool": "oven <= 100"}
    assert (client.study_names(), study.budget, study.evaluations) == (["s"], 50, 2) and not caplog.records
