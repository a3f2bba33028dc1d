"""What a study has shown outlasts its saved search, and a quiet study is stored and then unloaded."""

import contextlib
import copy
import shutil
import sqlite3

import numpy as np
import pytest

from aega_core.study.answers import parse_results
from aega_server.store import history, study_cache
from aega_server.store.studies import Studies
from tests.server.formats import make_stores


def run_rounds(study, name, rounds):
    for _ in range(rounds):
        if (batch := study.lease_points(8, "w")) is not None:
            study.record_results(
                batch.ids,
                parse_results(study.settings, len(batch), *make_stores.compute_results(name, batch)),
            )


def create_study(studies, name):
    return studies.create_study(name, direction="minimize", seed=2, **make_stores.STUDIES[name])


@contextlib.contextmanager
def open_crash_copy(store, damage="", **options):
    """The store as a kill would leave it now."""
    twin = store.with_name("copy.db")
    for suffix in ("", "-wal"):
        shutil.copy(f"{store}{suffix}", f"{twin}{suffix}")
    with contextlib.closing(sqlite3.connect(twin)) as connection:
        connection.executescript(damage)
    with Studies(twin, **options) as studies:
        yield studies


@pytest.fixture
def too_fast(monkeypatch):
    """Every study counts as too fast to store what it shows after each change."""
    monkeypatch.setattr(study_cache, "_REPORT_RESERVE_SECONDS", -np.inf)
    monkeypatch.setattr(study_cache, "_WORK_PER_SNAPSHOT", np.inf)  # a snapshot stores the report too


@pytest.mark.parametrize("name", ["rounded", "noisy", "classic", "mixed"])
def test_a_rebuild_after_a_kill_shows_the_same_though_no_one_had_looked(tmp_path, name, caplog, monkeypatch):
    monkeypatch.setattr(study_cache, "_REPORT_RESERVE_SECONDS", np.inf)
    with Studies(tmp_path / "s.db") as studies:
        run_rounds(study := create_study(studies, name), name, 25)
        with open_crash_copy(tmp_path / "s.db", "DELETE FROM snapshots") as copies:
            assert make_stores.describe_study(copies.study(name)) == make_stores.describe_study(study)
            assert f"the search of study {name!r} is rebuilt" in caplog.text


@pytest.mark.parametrize("occasion", ["a look", "a quiet second", "the end"])
def test_a_fast_study_stores_what_it_shows_on_each_occasion(tmp_path, clock, too_fast, occasion):
    with Studies(tmp_path / "s.db", clock=clock) as studies:
        study = studies.create_study("s", make_stores.SQUARE, direction="minimize", budget=9999, patience=64)
        run_rounds(study, "noisy", 1000 if occasion == "the end" else 7)
        assert study.done == (occasion == "the end")
        if occasion == "a look":
            study.optima()
        elif occasion == "a quiet second":
            clock.now += 1
            studies.run_maintenance()
            study.load_state()  # waits, if the store's own thread was first
        with open_crash_copy(tmp_path / "s.db", "DELETE FROM snapshots") as copies:
            assert make_stores.describe_study(copies.study("s")) == make_stores.describe_study(study)


def test_a_reader_shows_the_stored_list_where_later_calls_cannot_be_repeated(tmp_path, clock, too_fast):
    with Studies(tmp_path / "s.db", clock=clock) as studies:
        run_rounds(study := create_study(studies, "patient"), "patient", 3)
        stored = make_stores.describe_study(study)
        run_rounds(study, "patient", 6)
        with open_crash_copy(tmp_path / "s.db", "DELETE FROM snapshots", read_only=True) as copies:
            read = make_stores.describe_study(copies.study("patient"))
        assert (read["population"], read["evaluations"], read["done"]) == (stored["population"], 72, False)
        with open_crash_copy(tmp_path / "s.db", read_only=True) as copies:
            assert (
                make_stores.describe_study(copies.study("patient"))
                == make_stores.describe_study(study)
                != read
            )


def test_a_replay_that_ends_on_other_optima_gives_way_to_the_stored_ones(tmp_path, caplog):
    with Studies(tmp_path / "s.db") as studies:
        run_rounds(study := create_study(studies, "plain"), "plain", 1)
        study.optima()
        other_rounding = "UPDATE shown SET findings = json_set(findings, '$.elites.visits[0]', 77)"
        with open_crash_copy(tmp_path / "s.db", other_rounding) as copies:
            assert copies.study("plain").population()[0].visits == 77


def test_retries_and_withdrawals_survive_a_kill(tmp_path):
    with Studies(tmp_path / "s.db") as studies:
        study = create_study(studies, "plain")
        study.record_results(study.lease_points(2, "w").ids, parse_results(study.settings, 2, [None, 3]))
        study.withdraw(study.add([[0, 0], [1, 1]], [-50, None])[:1])
        study.retry()
        run_rounds(study, "plain", 2)
        with open_crash_copy(tmp_path / "s.db") as copies:
            np.testing.assert_equal(vars(copies.study("plain").history()), vars(study.history()))
            assert make_stores.describe_study(copies.study("plain")) == make_stores.describe_study(study)
            assert vars(copies.study("plain").progress()) == vars(study.progress())


def test_an_idle_study_leaves_the_memory_and_comes_back_as_it_was(tmp_path, clock, wait_for, caplog):
    with Studies(tmp_path / "s.db", clock=clock) as studies:
        run_rounds(study := create_study(studies, "plain"), "plain", 5)
        abandoned, released = study.lease_points(2, "w").ids.tolist()
        study.release_leases([released], "w")
        before = make_stores.describe_study(study)
        clock.now += 400
        assert (study.progress().pending, study.progress().released) == (2, 1)  # as a dashboard polls
        studies.run_maintenance()
        assert study._cache.is_loaded
        clock.now += 400
        wait_for(lambda: not study._cache.is_loaded)
        assert (study.progress().released, study._cache.is_loaded) == (1, False)
        assert make_stores.describe_study(study) == before and not caplog.records
        assert study.lease_points(2, "another").ids.tolist() == [released, abandoned]


def test_pages_show_one_moment_and_add_up_to_the_history(tmp_path, monkeypatch):
    monkeypatch.setattr(history, "_CHUNK_BYTES", 1_000)
    rng = np.random.default_rng(0)
    with Studies(tmp_path / "s.db") as studies:
        study = studies.create_study("s", [(0, 1)], direction="minimize", budget=99, residuals=2)
        assert [(first, len(page.x)) for first, page in study.history_pages()] == [(0, 0)]
        ids = rng.permutation(study.lease_points(30, "w").ids)
        monkeypatch.setattr(
            "aega_client.limits.MAX_PAYLOAD_BYTES", 1_000
        )  # the table then takes several rows
        study.add(rng.random((40, 1)), rng.random((40, 2)), outputs={"mass": np.arange(40)})
        results = [None, *rng.random((27, 2))]
        study.record_results(
            ids[2:], parse_results(study.settings, 28, results, reasons=["mesh"] + [None] * 27)
        )
        study.withdraw([33])
        whole, pages = copy.deepcopy(study.history()), study.history_pages()
        first = next(pages)
        study.record_results(ids[:2], parse_results(study.settings, 2, [[1, 2], None]))
        study.undo_add()
        starts, pages = zip(first, *pages, strict=True)
        with open_crash_copy(tmp_path / "s.db") as copies:
            assert copies.study("s").trace().evaluations[-1] == 30 and copies.study("s").undo_add() == 0
    assert len(pages) > 4 and list(starts) == np.cumsum([0] + [len(page.x) for page in pages[:-1]]).tolist()
    for column in ("x", "kinds", "values", "order", "residuals"):
        np.testing.assert_equal(
            np.concatenate([getattr(page, column) for page in pages]), getattr(whole, column)
        )
    masses = [page.outputs.get("mass", np.full(len(page.x), np.nan)) for page in pages]
    np.testing.assert_equal(np.concatenate(masses), whole.outputs["mass"])
    assert [page.reasons for page in pages if page.reasons] == [whole.reasons] == [{ids[2]: "mesh"}]
