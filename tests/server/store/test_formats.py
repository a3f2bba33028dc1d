"""Files of every released format open whole and carry on. formats/README.md says how they were made."""

import contextlib
import itertools
import json
import shutil
import sqlite3
import tarfile
from pathlib import Path

import numpy as np
import pytest
from google.protobuf.descriptor_pb2 import FileDescriptorProto

from aega_client import Progress
from aega_client.generated import study_service_pb2 as pb
from aega_core import Choice, Integer, Optimizer, Real
from aega_core.methods.classic.search import ClassicSearch
from aega_core.methods.memetic.search import MemeticSearch
from aega_core.study.settings import Settings
from aega_server.rpc.server import open_private_client
from aega_server.store.studies import Studies
from tests.server.formats import make_stores

FORMATS = Path(make_stores.__file__).parent
SPACE = {
    "rate": Real(1e-3, 1, log=True),
    "layers": Integer(1, 5),
    "alloy": Choice(["stål", 2, 2.5, True, None]),
    "g": Real(9.81, 9.81),
}
SETTINGS = Settings.from_arguments(
    SPACE, direction="maximize", budget=40, seed=5, patience=500, peaks=3, constraints=1
)


def assert_complete(study, listing):
    rows, history = json.loads((FORMATS / listing).read_text()), study.history()
    assert (study.settings, study.evaluations, study.pending) == (SETTINGS, 14, 2)
    assert (history.kinds.tolist(), history.reasons) == ([row["kind"] for row in rows], {3: "mesh ☹"})
    for key, column in {"x": "x", "value": "values", "constraints": "constraints", "order": "order"}.items():
        np.testing.assert_array_equal(
            getattr(history, column), np.array([row[key] for row in rows], dtype=float)
        )
    feasible = [row["value"] for row in rows if row["value"] is not None and row["constraints"][0] <= 0]
    assert study.optima()[0].value == max(feasible)


def assert_resumable(study):
    ids, x = [15, 16], study.history().x[15:]
    while len(ids):
        study.tell(ids, x[:, 0] * x[:, 1], x[:, 1] - 4)
        batch = study.ask(5)
        ids, x = batch.ids, batch.x
    assert (study.done, study.evaluations, len(np.unique(study.history().x, axis=0))) == (True, 40, 41)


def test_checkpoint_format_1():
    study = Optimizer.load(FORMATS / "checkpoint-1.npz")
    assert_complete(study, "checkpoint-1.json")
    assert_resumable(study)


def test_store_format_1(tmp_path):
    store = shutil.copy(FORMATS / "store-1.db", tmp_path)
    with Studies(store, read_only=True) as studies:
        assert_complete(studies.study("alloys"), "store-1.json")
    with Studies(store) as studies, open_private_client(studies) as client:
        study = client.create_study("alloys", **{**SETTINGS.arguments, "budget": 20})
        assert_complete(study, "store-1.json")
        assert study.progress() == Progress(
            40, evaluations=14, failed=1, pending=2, added=1, done=False, released=1
        )
        assert studies.study("alloys").renew_leases([15, 16], "old") == [16]
        assert_resumable(study)


def extract_store(number, shutdown_kind, directory):
    """A released store, and what it showed."""
    store, listing = directory / "studies.db", json.loads((FORMATS / f"studies-{number}.json").read_text())
    with tarfile.open(FORMATS / f"studies-{number}.tar.xz") as archive:
        store.write_bytes(archive.extractfile(f"{shutdown_kind}.db").read())
    return store, listing


def describe_studies(studies):
    return {name: make_stores.describe_study(studies.study(name)) for name in studies.study_names()}


@pytest.mark.parametrize(
    ("number", "shutdown_kind"),
    [(1, "stopped"), (2, "stopped"), (2, "killed"), (3, "stopped"), (3, "killed")],
)
def test_released_studies_show_the_same_and_go_on(tmp_path, number, shutdown_kind, caplog):
    store, listing = extract_store(number, shutdown_kind, tmp_path)
    written = store.read_bytes()
    with Studies(store, read_only=True) as studies:
        assert describe_studies(studies) == listing
    assert store.read_bytes() == written
    with Studies(store) as studies, open_private_client(studies) as client:
        assert describe_studies(client) == listing
    assert number > 1 or "the search of study 'patient' is rebuilt" in caplog.text
    caplog.clear()
    with Studies(store) as studies, open_private_client(studies) as client:
        assert describe_studies(client) == listing and not caplog.records
        for name in sorted(listing.keys() - {"revised@1", "sheet"}):
            study, before = client.study(name), listing[name]
            study.budget += 40
            study.budget = before["evaluations"] + 40
            make_stores.run_study(name, study)
            assert study.evaluations == before["evaluations"] + 40
            if name not in ("noisy", "classic", "tradeoff"):
                assert len(study.optima()) >= sum(converged for _, _, converged, *_ in before["optima"])
                assert study.optima()[0].value <= before["optima"][0][1]


@pytest.mark.parametrize("read_only", [True, False])
def test_a_killed_format_1_store_keeps_every_evaluation_and_its_best_value(tmp_path, read_only):
    store, listing = extract_store(1, "killed", tmp_path)
    with Studies(store, read_only=read_only) as studies:
        for name, expected in listing.items():
            actual = make_stores.describe_study(study := studies.study(name))
            assert (actual["evaluations"], actual["history"]) == (
                expected["evaluations"],
                expected["history"],
            )
            if name == "noisy":  # its listed value is a mean over repeats
                assert study.optima()[0].value == pytest.approx(expected["optima"][0][1], abs=0.1)
            else:
                assert study.optima()[0].value <= expected["optima"][0][1]


def test_a_killed_format_1_store_keeps_the_optima_of_its_last_snapshot(tmp_path):
    store, listing = extract_store(1, "stopped", tmp_path)
    with contextlib.closing(sqlite3.connect(store)) as connection, connection:
        # One more result, as if the server was killed after it and before its next snapshot.
        connection.execute(
            "INSERT INTO events (study, number, type, ids, kinds, details, x, objective, constraints) "
            "SELECT id, events + 1, 'add', ?, 'added', '{}', ?, ?, x'' "
            "FROM studies JOIN snapshots ON study = id WHERE name = 'plain'",
            [np.array(column).tobytes() for column in ([600], [0.0, 0.0], [170.0])],
        )
    with Studies(store) as studies:
        study = studies.study("plain")
        assert study.progress().added == 1
        assert make_stores.describe_study(study)["optima"] == listing["plain"]["optima"]


@pytest.mark.parametrize("shutdown_kind", ["stopped", "killed"])
def test_an_open_sheet_of_format_3_can_be_told(tmp_path, shutdown_kind):
    with (
        Studies(extract_store(3, shutdown_kind, tmp_path)[0]) as studies,
        open_private_client(studies) as client,
    ):
        study = client.study("sheet")
        assert study.get_sheet_ids().tolist() == list(range(40, 46))
        study.tell(study.get_sheet_ids(), np.arange(6.0))
        make_stores.run_study("sheet", study)
        assert (study.evaluations, study.history().values[40:46].tolist()) == (120, list(range(6)))


@pytest.mark.parametrize("number", [2, 3])
@pytest.mark.parametrize("shutdown_kind", ["stopped", "killed"])
def test_stored_optima_need_no_snapshot_and_reading_them_runs_no_search(
    tmp_path, number, shutdown_kind, monkeypatch
):
    store, listing = extract_store(number, shutdown_kind, tmp_path)
    with contextlib.closing(sqlite3.connect(store)) as connection:
        connection.executescript("UPDATE snapshots SET method = x'00'")
    with monkeypatch.context() as patch, Studies(store, read_only=True) as studies:
        for search, call in itertools.product(
            (MemeticSearch, ClassicSearch), ("observe", "propose", "elites")
        ):
            patch.delattr(search, call)
        assert describe_studies(studies) == listing
    with Studies(store) as studies:
        assert describe_studies(studies) == listing


@pytest.mark.parametrize("number", [1, 2, 3])
def test_the_protocol_keeps_all_that_was_released(number):
    released = FileDescriptorProto.FromString((FORMATS / f"protocol-{number}.binpb").read_bytes())
    current = FileDescriptorProto.FromString(pb.DESCRIPTOR.serialized_pb)
    for group, members in (("message_type", "field"), ("enum_type", "value"), ("service", "method")):
        now = {entry.name: list(getattr(entry, members)) for entry in getattr(current, group)}
        for entry in getattr(released, group):
            assert [member for member in getattr(entry, members) if member not in now[entry.name]] == []
