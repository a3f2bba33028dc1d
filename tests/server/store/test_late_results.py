"""Open points survive a revision, and no result is lost or stored at another point."""

import shutil

import numpy as np
import pytest

from aega_client import Client, limits
from aega_client.conversion import to_int_array
from aega_client.generated import study_service_pb2 as pb
from aega_core import Choice
from aega_core.study.answers import parse_results
from aega_server.rpc.server import Server, open_private_client
from aega_server.store.studies import Studies
from tests.server.store.test_formats import extract_store
from tests.server.store.test_store import run_sql

WIDER = {"space": {"y": (0, 1), "x": (0, 2)}, "was": {"y": 0.5}}


@pytest.fixture
def old(client):
    return client.create_study("s", {"x": (0, 1)}, direction="minimize", budget=9, seed=0)


def amend_values(study, ids, values, x=None, **options):
    ids = to_int_array(ids)
    x = study.history().x[ids] if x is None else np.array(x, dtype=float)
    study.amend_results(ids, x, parse_results(study.settings, len(ids), values), **options)


def list_runs(study):
    """Return the point and the value of each run that counts."""
    history = study.history()
    rows = np.isfinite(history.values) & ~history.void
    return sorted(np.column_stack([history.x, history.values])[rows].tolist())


def test_late_results_reach_the_current_revision(client, old):
    batch = old.ask(4)
    old.tell([0], [1.0])
    new = old.revised(**WIDER).revised(value="10 * value")
    assert (old.name, new.earlier_revisions, new.pending) == ("s@1", ["s@2", "s@1"], 3)

    old.tell([1], [2.0])
    client._connection.call_with_retry(
        "Tell", pb.TellRequest(study="s", ids=[2], values=[3.0])
    )  # without a uid
    new.tell([3], [4.0])
    old.tell([1, 3], [7.0, 7.0])

    assert list_runs(new) == sorted([0.5, x, 10 * (row + 1)] for row, (x,) in enumerate(batch.x.tolist()))
    assert (new.pending, new.evaluations, new.ask(1).ids.tolist()) == (0, 3, [4])
    assert old.progress().superseded and old.done and not len(old.ask())


def test_leases_continue_in_the_new_revision_also_after_a_restart(tmp_path, clock):
    with Studies(tmp_path / "s.db", clock=clock) as studies:
        old = studies.create_study("s", {"x": (0, 1)}, direction="minimize", budget=9)
        old.lease_points(4, "old worker")
        old.release_leases([3], "old worker")
        old.revise_settings(old.settings, {}, new_simulator=False)
    with Studies(tmp_path / "s.db", clock=clock) as studies:
        old, new = studies.get_revisions("s")
        assert new.pending == 3
        old.release_leases([2], "old worker")
        clock.now += 50
        assert old.renew_leases([0], "old worker") == []
        clock.now += 50
        assert new.lease_points(3, "new worker").ids.tolist() == [2, 1, 4]
        assert [new.find_asking_revision(to_int_array([point])) for point in (0, 1, 4)] == [old, new, new]


def test_a_late_result_that_the_settings_cannot_use_waits_for_a_later_revision(old):
    batch = old.ask(1)
    new = old.revised(value="mass")
    old.tell(batch.ids, [2.0])
    assert (new.history().kinds.tolist(), new.pending, new.evaluations) == (["aside"], 0, 0)
    assert list_runs(new.revised(value=None)) == [[batch.x[0, 0], 2.0]]


def test_a_late_result_of_the_old_simulator_never_counts(old):
    batch = old.ask(1)
    new = old.revised(new_simulator=True)
    old.tell(batch.ids, [2.0])
    assert list_runs(new) == [] and "1 of an earlier simulator" in new.revised().remarks[0]


def test_a_sheet_is_told_corrected_and_cancelled_through_either_revision(old):
    old.ask_for_sheet(5)
    new = old.revised(**WIDER)
    assert new.get_sheet_ids().tolist() == [0, 1, 2, 3, 4]

    amend_values(old, [0], [1.0], x=[[0.25]])
    amend_values(new, [1], [2.0], x=[[0.5, 0.75]])
    old.cancel_points([2])
    new.cancel_points([3])
    assert old.get_sheet_ids().tolist() == new.get_sheet_ids().tolist() == [4]
    with pytest.raises(ValueError, match="id 1 was told before"):
        amend_values(old, [4, 1], [5.0, 9.0], x=[[0.1], [0.75]])
    with pytest.raises(ValueError, match="id 3 was given up"):
        amend_values(old, [3], [9.0])
    amend_values(old, [1], [2.0], x=[[0.75]])
    amend_values(old, [0], [1.5], correct=True)

    assert list_runs(new) == [[0.5, 0.25, 1.5], [0.5, 0.75, 2.0]]
    assert (new.evaluations, new.pending, new.progress().on_sheets) == (2, 1, 1)


def test_an_open_point_that_left_the_space_is_stored_once_when_it_fits_again(client):
    space = {"x": (0, 1), "lot": Choice(["a"])}
    old = client.create_study("s", space, direction="minimize", budget=9)
    old.ask_for_sheet(1)
    narrow = old.revised(space=space | {"lot": Choice(["b"])})
    assert (narrow.pending, old.get_sheet_ids().tolist()) == (0, [0])
    with pytest.raises(ValueError, match="tell it to the earlier revision"):
        narrow.tell([0], [1.0])
    new = narrow.revised(space=space)

    amend_values(old, [0], [1.0], x=[[0.5, 0]])
    assert (list_runs(new), old.get_sheet_ids().tolist()) == ([[0.5, 0, 1.0]], [])
    new = new.revised()
    amend_values(old, [0], [2.0], correct=True)
    assert list_runs(new) == list_runs(new.revised()) == [[0.5, 0, 2.0]]


@pytest.mark.parametrize("changes", [{"space": {"x": (2, 3)}}, {"constraints": {"far": "x >= 2"}}])
def test_a_point_that_is_ruled_out_can_be_told_but_never_goes_out_again(tmp_path, clock, changes):
    with Studies(tmp_path / "s.db", clock=clock) as studies, open_private_client(studies) as client:
        old = client.create_study("s", {"x": (0, 1)}, direction="minimize", budget=9)
        x = studies.study("s").lease_points(2, "slow").x[:, 0].tolist()
        new = old.revised(**{"space": {"x": (0, 3)}} | changes)
        new.tell([0], [1.0])
        clock.now += 1000
        assert (new.ask(1).ids.tolist(), new.evaluations, new.pending) == ([2], 1, 1)
        old.tell([1], [2.0])
        assert list_runs(new) == sorted([[x[0], 1.0], [x[1], 2.0]])
        assert list_runs(new.revised()) == list_runs(new)


def test_a_correction_of_a_carried_run_outlasts_the_next_revision(client):
    old = client.create_study("s", {"x": (0, 1)}, direction="minimize", budget=9, constraints=1)
    old.add([[0.5]], [1.0], [[-1.0]])
    new = old.revised(constraints=0, **WIDER)
    amend_values(new, [0], [2.0], correct=True)
    assert list_runs(new.revised(was={"y": 0.25})) == [[0.25, 0.5, 2.0]]


def test_the_next_revision_collects_the_late_results_of_format_3(tmp_path):
    with Studies(extract_store(3, "killed", tmp_path)[0]) as studies, open_private_client(studies) as client:
        old, current = client.study("revised@1"), client.study("revised")
        old.tell([162], [5.0])
        restored = current.revised(space=old.settings.space)
        assert len(list_runs(old)) == 163 and len(list_runs(restored)) == 163 + 80
        assert all(run in list_runs(restored) for run in list_runs(old))


def test_a_revision_of_format_3_lists_its_open_sheet_without_a_migration(tmp_path):
    store = extract_store(3, "stopped", tmp_path)[0]
    run_sql(
        store,
        """UPDATE events SET details = json_set(details, '$.worker', 'by hand') WHERE type = 'ask';
                      UPDATE snapshots SET leases = '{}'""",
    )
    with Studies(store, read_only=True) as studies:
        assert studies.study("revised@1").get_sheet_ids().tolist() == [162, 163]


def test_of_two_different_results_for_one_id_one_is_refused(old, background):
    old.ask_for_sheet(2)
    calls = [background(amend_values, old, [0, 1], [value, value]) for value in (1.0, 2.0)]
    errors = [call.exception(120) for call in calls]
    assert "id 0 was told before" in str(errors[0] or errors[1]) and None in errors
    assert old.history().values.tolist() == [1.0 + errors.index(None)] * 2
    amend_values(old, [0, 1], old.history().values)  # a repeat


def test_points_are_cancelled_in_one_transaction(tmp_path):
    with Studies(tmp_path / "s.db") as studies:
        study = studies.create_study("s", {"x": (0, 1)}, direction="minimize", budget=9)
        ids = study.ask_for_sheet(2)
        with studies._database.begin_write() as connection:
            connection.execute(
                "CREATE TRIGGER crash BEFORE INSERT ON events WHEN NEW.type = 'retry' "
                "BEGIN SELECT RAISE(ABORT, 'crash'); END"
            )
        with pytest.raises(OSError, match="crash"):
            study.cancel_points(ids)
        assert (study.get_sheet_ids().tolist(), study.evaluations) == ([0, 1], 0)


@pytest.mark.parametrize("change", [{"was": {"y": 0.25}}, {"new_simulator": True}, {"budget": 5}])
def test_a_repeated_revision_is_the_same_and_a_different_one_is_refused(server, old, change):
    with Client(server.address) as other:
        stale = other.study("s")
        new = old.revised(**WIDER)
        with pytest.raises(ValueError, match="revised already"):
            stale.revised(**WIDER | change)
        assert stale.revised(**WIDER)._uid == new._uid and other.study_names() == ["s", "s@1"]
        with pytest.raises(ValueError, match="add the points to the latest revision"):
            stale.add([[0.5]], [1.0])


def test_a_revision_keeps_to_the_limits_on_names_and_notes(client):
    study = client.create_study("n" * limits.MAX_NAME_LENGTH, {"x": (0, 1)}, direction="minimize", budget=9)
    with pytest.raises(ValueError, match="notes must be at most"):
        study.revise_settings(
            study.settings, {}, new_simulator=False, notes={"a": "x" * limits.MAX_NOTE_BYTES}
        )
    study.revised()
    assert [client.study(name).done for name in client.study_names()] == [False, True]


def test_a_revision_stores_residuals_once_and_in_binary(tmp_path):
    residuals = np.random.default_rng(0).random((40, 10_000))
    with Studies(tmp_path / "s.db") as studies, open_private_client(studies) as client:
        space = {"x": (0, 1), "lot": Choice(["a", "b"])}
        study = client.create_study("s", space, direction="minimize", budget=9, residuals=10_000)
        study.add(np.column_stack([np.linspace(0, 1, 40), np.arange(40) % 2]), residuals)
        narrow = study.revised(space=space | {"lot": Choice(["a"])})
        np.testing.assert_equal(narrow.revised(space=space).history().residuals, residuals)
    with Studies(tmp_path / "s.db", read_only=True) as studies:
        np.testing.assert_equal(studies.study("s@2").history().residuals[::2], residuals[::2])
        with studies._database.begin_read() as connection:
            (snapshot_bytes,) = connection.execute("SELECT sum(length(method)) FROM snapshots").fetchone()
    assert (tmp_path / "s.db").stat().st_size - snapshot_bytes < 3.2 * residuals.nbytes


@pytest.mark.parametrize("reissued_count", [0, 2])
def test_after_a_restore_a_result_is_stored_at_its_own_point(tmp_path, reissued_count):
    with Studies(tmp_path / "s.db") as studies:
        studies.create_study("s", {"x": (0, 1)}, direction="minimize", budget=9)
    shutil.copy(tmp_path / "s.db", tmp_path / "backup.db")
    with Studies(tmp_path / "s.db") as studies:
        held = studies.study("s").lease_points(2, "worker")
    with Studies(tmp_path / "backup.db") as studies, Server(studies, port=0) as server:
        study = studies.study("s")
        if reissued_count:
            study.lease_points(reissued_count, "another")
        request = pb.TellRequest(study="s", ids=[0, 1], x=held.x.ravel(), values=[1.0, np.nan])
        with Client(server.address) as client:
            assert [client._connection.call_with_retry("Tell", request).accepted for _ in range(2)] == [1, 0]
        assert list_runs(study) == [[held.x[0, 0], 1.0]]
        assert (study.pending, study.progress().failed) == (reissued_count, 0)
