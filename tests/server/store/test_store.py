import contextlib
import shutil
import sqlite3

import numpy as np
import pytest

from aega_client import Progress, StudyNotFound
from aega_core import Optimizer
from aega_core.study.answers import parse_plain_results
from aega_server.store.database import FORMAT, StoreError
from aega_server.store.studies import Studies

SQUARE = {"space": [(-2, 2)] * 2, "direction": "minimize", "budget": 10_000}


def run_rounds(study, rounds, size=5):
    for _ in range(rounds):
        batch = study.lease_points(size, "w")
        values = (batch.x[:, 0] ** 2 - 1) ** 2 + batch.x[:, 1] ** 2
        study.record_results(batch.ids, parse_plain_results(len(batch), 0, values, None, None))


def run_sql(path, script):
    with contextlib.closing(sqlite3.connect(path)) as connection:
        connection.executescript(script)


def copy_as_crashed(store, target):
    """The files as a kill would leave them."""
    for suffix in ("", "-wal"):
        shutil.copy(f"{store}{suffix}", f"{target}{suffix}")
    return target


def read_files(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    with Studies(path := tmp_path_factory.mktemp("original") / "s.db") as studies:
        study = studies.create_study("s", **SQUARE, seed=1)
        run_rounds(study, 20, 20)
        study.lease_points(3, "w")
    return path


@pytest.fixture
def store(original, tmp_path):
    """A closed store with 400 results and 3 pending points."""
    shutil.copytree(original.parent, tmp_path, dirs_exist_ok=True)
    return tmp_path / "s.db"


@pytest.mark.parametrize("method", ["memetic", "classic"])
def test_after_a_crash_an_unseeded_search_carries_on_exactly(tmp_path, method, caplog):
    with Studies(tmp_path / "s.db") as studies:
        study = studies.create_study("s", **SQUARE, method=method)
        run_rounds(study, 15)
        study.add([[0.5, 0.5]], [0.8125])
        study.budget = 20_000
        study.lease_points(None, "w")
        with Studies(copy_as_crashed(tmp_path / "s.db", tmp_path / "copy.db"), reclaim_leases=True) as copies:
            twin = copies.study("s")
            study.release_leases(list(range(1000)), "w")
            for each in (study, twin):
                run_rounds(each, 15)
            np.testing.assert_equal(vars(twin.history()), vars(study.history()))
    assert not caplog.records


@pytest.mark.parametrize(
    "damage",
    [
        "UPDATE snapshots SET method = x'00ff00'",
        "UPDATE snapshots SET method = 'text', progress = '[]', leases = '{'",
        "DELETE FROM snapshots",
    ],
)
def test_unreadable_saved_state_is_rebuilt_from_the_evaluations(store, damage):
    with Studies(store, read_only=True) as studies:
        before, best = studies.study("s").history(), studies.study("s").optima()[0].value
    run_sql(store, damage)
    with Studies(store) as studies:
        study = studies.study("s")
        assert study.progress() == Progress(10_000, 400, 0, 3, 0, done=False)
        np.testing.assert_equal(vars(study.history()), vars(before))
        assert study.optima()[0].value <= best and study.renew_leases([400, 401, 402], "w") == []
        run_rounds(study, 10)
        assert len(np.unique(study.history().x, axis=0)) == 453


def test_a_list_or_an_export_needs_nothing_of_the_method(store, monkeypatch):
    monkeypatch.delattr(Optimizer, "restore")
    with Studies(store, read_only=True) as studies:
        study = studies.study("s")
        assert (study.budget, study.pending, len(study.history().x), study.workers()) == (10_000, 3, 403, [])


def test_a_search_that_now_takes_other_steps_is_rebuilt(tmp_path, caplog):
    with Studies(tmp_path / "s.db") as studies:
        run_rounds(studies.create_study("s", **SQUARE), 3)
        studies.create_study("other", **SQUARE).load_state()
        before = studies.study("s").history()
        copy = copy_as_crashed(tmp_path / "s.db", tmp_path / "copy.db")
    run_sql(copy, "DELETE FROM snapshots WHERE study = 1; UPDATE snapshots SET study = 1")
    with Studies(copy) as studies:
        assert studies.study("s").trace().evaluations[-1] == 15
        np.testing.assert_equal(vars(studies.study("s").history()), vars(before))
    assert "does not lead to the stored points" in caplog.text


def test_a_fault_in_the_search_costs_no_result_and_the_study_goes_on(client, monkeypatch, caplog):
    study = client.create_study("s", **SQUARE)
    ids, record = study.ask(2).ids, Optimizer.record_results

    def faulty(*arguments, **options):
        monkeypatch.setattr(Optimizer, "record_results", record)
        raise np.linalg.LinAlgError("singular")

    monkeypatch.setattr(Optimizer, "record_results", faulty)
    study.tell(ids, [1, 2])
    assert (study.history().values.tolist(), len(study.ask(2))) == ([1, 2], 2)
    assert "singular" in caplog.text


def test_a_damaged_study_is_named_and_spares_the_others(store):
    run_sql(store, "UPDATE events SET x = x'01' WHERE number = 1")
    with Studies(store) as studies:
        with pytest.raises(StoreError, match=r"study 's' .* is damaged"):
            studies.study("s").optima()
        run_rounds(studies.create_study("t", **SQUARE), 1)
        studies.delete_study("s")
        assert studies.study_names() == ["t"]


@pytest.mark.parametrize("read_only", [False, True])
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda path, _: path.write_text("x,y,value\n" * 100), "not an AEGA store"),
        (lambda path, _: path.write_text("\n"), "not an AEGA store"),
        (lambda path, _: run_sql(path, "CREATE TABLE trials (a)"), "not an AEGA store"),
        (lambda path, _: run_sql(path, "PRAGMA journal_mode = WAL; CREATE TABLE t (a)"), "not an AEGA store"),
        (
            lambda path, store: run_sql(shutil.copy(store, path), f"PRAGMA user_version = {FORMAT + 1}"),
            f"format {FORMAT + 1} .* upgrade",
        ),
        (lambda path, store: path.write_bytes(store.read_bytes()[:6000]), "malformed"),
    ],
    ids=["text", "one byte", "other database", "other database with a log", "newer", "cut short"],
)
def test_a_file_that_cannot_be_served_is_refused_untouched(tmp_path, store, make, message, read_only):
    (directory := tmp_path / "other").mkdir()
    make(directory / "file", store)
    before = read_files(directory)
    with pytest.raises(StoreError, match=message):
        Studies(directory / "file", read_only=read_only)
    assert read_files(directory) == before


@pytest.mark.parametrize(
    ("name", "options"), [("new.db", {"read_only": True}), ("new.db", {"create": False}), ("no/new.db", {})]
)
def test_a_missing_store_is_not_made_by_accident(tmp_path, name, options):
    with pytest.raises(StoreError, match="there is no store"):
        Studies(tmp_path / name, **options)
    assert read_files(tmp_path) == {}


def test_a_second_writer_is_refused_under_any_name(tmp_path, store):
    (tmp_path / "link.db").symlink_to(store)
    with Studies(store) as studies:
        with pytest.raises(StoreError, match="in use"):
            Studies(tmp_path / "link.db")
        run_rounds(studies.study("s"), 1)
    Studies(tmp_path / "link.db").close()


def test_a_reader_leaves_no_trace_and_cannot_write(tmp_path, store):
    before = read_files(tmp_path)
    with Studies(store, read_only=True) as studies:
        assert studies.study("s").pending == 3
        with pytest.raises(StoreError, match="not open for writing"):
            studies.study("s").add([[0, 0]], [1])
    assert read_files(tmp_path) == before


def test_a_server_starts_and_stops_around_a_reader(store, background):
    with Studies(store, read_only=True) as reader:
        with reader._database.begin_read() as connection:
            connection.execute("SELECT * FROM studies").fetchall()
            opening = background(Studies, store)
            with pytest.raises(TimeoutError):
                opening.result(0.2)
        with opening.result(120) as studies, reader._database.begin_read() as connection:
            connection.execute("SELECT * FROM studies").fetchall()
            run_rounds(studies.study("s"), 1)
            studies.close()
        assert reader.study("s").evaluations == 405


def test_commits_are_synced_in_a_file_of_any_name(tmp_path):
    with Studies(tmp_path / "a b?mode=ro#%41.db") as studies, studies._database.begin_write() as connection:
        modes = [
            connection.execute(f"PRAGMA {name}").fetchone()[0] for name in ("journal_mode", "synchronous")
        ]
    assert modes == ["wal", 2]
    assert (tmp_path / "a b?mode=ro#%41.db").exists()


def test_deleting_removes_every_row(store):
    with Studies(store) as studies:
        study = studies.study("s")
        studies.delete_study("s")
        with pytest.raises(StudyNotFound):
            study.lease_points(1, "w")
        with studies._database.begin_read() as connection:
            for table in ("studies", "events", "snapshots"):
                assert connection.execute(f"SELECT * FROM {table}").fetchall() == []
