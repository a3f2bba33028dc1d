import math
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc
import numpy as np
import pytest

from aega_client import Client, Progress, StudyExists, StudyNotFound, Worker, limits
from aega_core import Choice, Classic

LINE = {"space": [(0, 1)], "direction": "minimize", "budget": 12}


def test_creating_again_returns_the_study_even_after_an_extension(client):
    client.create_study("s", **LINE).ask(2)
    client.study("s").budget = 20
    assert client.create_study("s", **LINE).progress() == Progress(20, 0, 0, 2, 0, False)
    assert client.create_study("s", **{**LINE, "budget": 20}).pending == 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"budget": 13}, "budget is 12, not 13"),
        ({"space": [(0, 2)]}, "the variables differ"),
        ({"seed": 0}, "seed is None, not 0"),
        ({"method": "classic"}, "method is Memetic"),
    ],
)
def test_other_settings_are_named(client, change, message):
    client.create_study("s", **LINE)
    with pytest.raises(StudyExists, match=message):
        client.create_study("s", **{**LINE, **change})


def test_names_are_only_text(client):
    names = ["'; DROP TABLE studies; --", "../ü 名", "a"]
    for name in names:
        client.create_study(name, **LINE)
    client.delete_study("a")
    assert client.study_names() == names[:2]
    with pytest.raises(StudyNotFound, match=r"no study 'a'.*ü 名"):
        client.study("a")


def test_results_stay_out_of_a_new_study_that_took_the_name(client):
    old = client.create_study("s", **LINE)
    ids = old.ask(1).ids
    client.delete_study("s")
    new = client.create_study("s", **LINE)
    assert new.ask(1).ids == ids
    with pytest.raises(StudyNotFound, match="deleted"):
        old.tell(ids, [1.0])
    assert new.evaluations == 0


def test_method_settings_travel_and_functions_do_not(client):
    method = Classic(population_size=10, distance_threshold=0.25)
    assert client.create_study("s", **LINE, method=method).settings.method == method
    with pytest.raises(ValueError, match="server"):
        client.create_study("t", **LINE, method=Classic(distance=math.dist, distance_threshold=1))


@pytest.mark.parametrize("change", [{"seed": 2**64}, {"budget": 2**63}, {"space": [Choice([1, 2**70])]}])
def test_a_number_too_large_for_the_wire_is_refused(client, change):
    with pytest.raises(ValueError, match="64 bits"):
        client.create_study("s", **{**LINE, **change})


def test_calls_too_large_for_one_message_are_split_and_stay_all_or_nothing(client):
    study = client.create_study("s", [(0, 1)] * 2, direction="minimize", budget=10_100)
    ids = study.ask(10_300).ids
    assert ids.tolist() == list(range(10_100))
    with pytest.raises(ValueError, match="unknown id 10100"):
        study.tell([*ids, 10_100], [None] * 10_101)
    assert study.evaluations == 0
    reason = "cause " + "é" * 20_000 + " end of stderr"
    study.tell(ids, [None] * 10_100, reasons=[reason] * 300 + [None] * 9_800)
    reasons = study.history().reasons
    assert (study.progress().failed, len(reasons)) == (10_100, 300)
    assert reasons[299].startswith("cause é") and reasons[299].endswith("é end of stderr")
    assert limits.MAX_REASON_BYTES - 4 <= len(reasons[299].encode()) <= limits.MAX_REASON_BYTES


def test_a_table_larger_than_a_message_goes_in_and_comes_back(client):
    study = client.create_study("s", [(0, 1)] * 50, direction="minimize", budget=1)
    x = np.random.default_rng(0).random((12_000, 50))
    assert x.nbytes > limits.MAX_MESSAGE_BYTES
    study.add(x, [None] * len(x))
    assert np.array_equal(study.history().x, x)


def test_a_lost_reply_costs_nothing_and_counts_nothing_twice(host, link, background, wait_for):
    with Client(link.address, connect_timeout=60) as client:
        study, stored = client.create_study("s", **LINE), host.studies.study("s")

        def losing_the_reply(function, *arguments):
            before, link.swallowing = stored.progress(), True
            call = background(function, *arguments)
            wait_for(lambda: stored.progress() != before)
            link.hang_up()
            return call.result(120)

        assert losing_the_reply(study.ask, 3).ids.tolist() == [0, 1, 2]
        losing_the_reply(study.tell, [0, 1], [5, 6])
        losing_the_reply(study.add, [[0.5]], [7])
        assert study.progress() == Progress(12, evaluations=2, failed=0, pending=1, added=1, done=False)
        assert losing_the_reply(study.add, [[0.25]], [8]).tolist() == [4]
        assert (losing_the_reply(study.undo_add), study.progress().added) == (1, 1)
        study.tell([2], [None])
        assert losing_the_reply(study.retry).tolist() == [2]


def test_a_tell_and_a_watch_ride_out_a_restart(host, study, background, wait_for, caplog):
    batch, watch = study.ask(12), study.watch()
    assert next(watch).pending == 12
    host.stop()
    telling = background(study.tell, batch.ids, batch.x[:, 0])
    wait_for(lambda: "cannot reach" in caplog.text)
    host.start()
    telling.result(120)
    assert list(watch) == [Progress(12, 12, 0, 0, 0, done=True)]


def test_closing_a_client_amid_calls_is_no_outage(host, background, wait_for, caplog, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stored, client = host.studies.create_study("s", **LINE), Client(host.address, connect_timeout=60)
    study, evaluating, held_up = client.study("s"), threading.Event(), threading.Event()

    def evaluate(_):
        evaluating.set()
        return float(held_up.wait(120))

    working = background(Worker(study, evaluate).run)
    assert evaluating.wait(120)
    with stored._cache._lock:  # so that the calls are under way when the client closes
        held_up.set()
        reading = background(study.optima)
        wait_for(lambda: list(Path().glob("aega-undelivered/*.json")))
        client.close()
        for call in (working, reading):
            with pytest.raises(ValueError, match="the client is closed"):
                call.result(120)
    assert "retrying" not in caplog.text


def test_a_server_that_stays_away_is_an_error_in_the_end(host, study):
    with Client(host.address, connect_timeout=60, reconnect_timeout=0.1) as client:
        remote = client.study("s")
        host.stop()
        with pytest.raises(ConnectionError, match="gave up"):
            remote.ask()


@pytest.mark.parametrize("listening", [False, True], ids=["refusing", "silent"])
def test_a_wrong_address_is_an_error_without_the_long_wait(listening, background):
    with socket.socket() as occupant:
        occupant.bind(("127.0.0.1", 0))
        if listening:
            occupant.listen()
        address = f"127.0.0.1:{occupant.getsockname()[1]}"
        with Client(address, connect_timeout=0.1) as client, pytest.raises(ConnectionError, match=address):
            background(client.study, "s").result(120)


def test_another_grpc_service_is_named_as_such():
    other = grpc.server(ThreadPoolExecutor(1))
    port = other.add_insecure_port("127.0.0.1:0")
    other.start()
    with (
        Client(f"127.0.0.1:{port}", connect_timeout=60) as client,
        pytest.raises(ConnectionError, match="not an AEGA"),
    ):
        client.study_names()
    other.stop(None)


@pytest.mark.parametrize("address", ["localhost", "http://localhost:1", "localhost:70000", ":1", ""])
def test_a_malformed_address_is_refused(address):
    with pytest.raises(ValueError, match="HOST:PORT"):
        Client(address)


def test_a_plain_script_keeps_its_points_through_a_slow_simulation(host, study, wait_for):
    stored, held = host.studies.study("s"), study.ask(12)
    for _ in range(4):
        host.pass_time(leases=100)
        wait_for(lambda: [worker.silent_seconds for worker in stored.workers()] == [0])
        assert len(stored.lease_points(1, "rival")) == 0
    study.tell(held.ids, held.x[:, 0])
    assert study.done


def test_several_plain_scripts_share_a_study_and_no_point(server, background):
    def script():
        seen = []
        with Client(server.address, connect_timeout=60) as client:
            study = client.create_study("s", [(0, 1)], direction="minimize", budget=200)
            while not study.done:
                batch = study.ask()
                study.tell(batch.ids, [x**2 for (x,) in batch.x])
                seen += batch.ids.tolist()
        return seen

    scripts = [background(script) for _ in range(4)]
    assert sorted(point for script in scripts for point in script.result(120)) == list(range(200))


@pytest.mark.parametrize(("error", "failed"), [(KeyboardInterrupt, 0), (ZeroDivisionError, 1)])
def test_an_interrupted_script_gives_its_points_back_and_only_a_crash_counts(host, study, error, failed):
    for _ in range(3):
        with pytest.raises(error), Client(host.address, connect_timeout=60) as client:
            assert client.study("s").ask(1).ids.tolist() == [0]
            raise error
    study.ask(1)
    assert study.progress().failed == failed


def test_wide_results_are_split_over_messages_and_pages(client):
    study = client.create_study("s", **{**LINE, "budget": 60}, residuals=limits.MAX_RESIDUALS)
    batch, rng = study.ask(60), np.random.default_rng(0)
    residuals, spectra = rng.random((60, limits.MAX_RESIDUALS)), rng.random((3, limits.MAX_OUTPUT_NUMBERS))
    outputs = [{"spectrum": spectrum} for spectrum in spectra] + [None] * 56 + [{"last": 1}]
    with pytest.raises(ValueError, match="at most 250000 numbers"):
        study.tell(batch.ids, residuals, outputs=[{"spectrum": spectra}] + [None] * 59)
    study.tell(batch.ids, residuals, outputs=outputs)
    history = study.history()
    assert len(list(study.history_pages())) >= 3 and np.array_equal(history.residuals, residuals)
    assert np.array_equal(np.stack(history.outputs["spectrum"][:3]), spectra)
    assert np.flatnonzero(history.outputs["last"] == 1).tolist() == [59]


def test_a_study_takes_only_so_many_names_of_outputs(client):
    study = client.create_study("s", **LINE)
    study.add([[0]], [1], outputs=[{f"o{number}": 1 for number in range(limits.MAX_OUTPUTS)}])
    with pytest.raises(ValueError, match="different names"):
        study.tell(study.ask(1).ids, [1], outputs=[{"one more": 1}])
    assert study.evaluations == 0


def test_undo_takes_back_one_add_at_a_time_also_after_a_restart(host, study):
    study.add([[0.1], [0.2]], [1, None])
    study.add([[0.3], [0.4]], [3, 4])
    study.withdraw([3])
    assert (study.progress().failed, study.progress().added) == (1, 3)
    host.stop()
    host.start()
    assert [study.undo_add() for _ in range(3)] == [1, 2, 0]
    assert (study.progress(), study.progress().points) == (Progress(12, 0, 0, 0, 0, False, void=4), 4)
