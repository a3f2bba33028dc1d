"""A real server process, killed, stopped and out of disk."""

import resource
import signal
import sys

import numpy as np
import pytest

from aega_client import Client, Worker
from aega_server.store.database import StoreError
from aega_server.store.studies import Studies
from benchmarks.server import kills

LINE = {"space": [(0, 1)], "direction": "minimize", "budget": 40}


def read_stored_history(server):
    with Studies(server.store, read_only=True) as studies:
        return studies.study("s").history()


def test_nothing_acknowledged_is_lost_to_kill_9(tmp_path, capsys):
    kills.run(tmp_path, kills=2, scripts=3)
    assert "none lost or doubled" in capsys.readouterr().out


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
def test_a_full_disk_refuses_calls_and_a_worker_waits_it_out(serve, background, wait_for, caplog):
    server = serve()

    def limit_files_to(size):
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    with Client(server.address, connect_timeout=60) as client:
        study = client.create_study("s", **LINE)
        study.ask(2)
        study.tell([0], [1.0])
        before = study.history()
        limit_files_to(server.store.with_name("studies.db-wal").stat().st_size)
        for call in (
            lambda: study.tell([1], [2.0]),
            lambda: study.ask(1),
            lambda: study.add([[0.5]], [3.0]),
            lambda: setattr(study, "budget", 50),
            lambda: client.create_study("t", **LINE),
            lambda: client.delete_study("s"),
        ):
            with pytest.raises(OSError, match="cannot write to the store"):
                call()
            np.testing.assert_equal(vars(study.history()), vars(before))
        np.testing.assert_equal(vars(read_stored_history(server)), vars(before))
        assert (client.study_names(), study.budget) == (["s"], 40)

        limit_files_to(resource.RLIM_INFINITY)
        study.tell([1], [2.0])
        results = []

        def fill_the_disk_once(result):
            results.append(result)
            if len(results) == 5:
                limit_files_to(1)

        running = background(Worker(study, lambda params: params["x0"], on_result=fill_the_disk_once).run)
        wait_for(lambda: "cannot write" in caplog.text)
        limit_files_to(resource.RLIM_INFINITY)
        running.result(120)
        assert (len(results), study.evaluations) == (38, 40)
        np.testing.assert_equal(vars(read_stored_history(server)), vars(study.history()))


def test_a_served_store_takes_readers_but_no_second_writer_and_sigterm_drains_it(serve, background, wait_for):
    server = serve()
    with Client(server.address, connect_timeout=60) as client:
        study = client.create_study("s", **{**LINE, "budget": 3000})
        with pytest.raises(StoreError, match="in use"):
            Studies(server.store)
        batch, watch = study.ask(3000), study.watch()
        assert next(watch).pending == 3000
        telling = background(study.tell, batch.ids[1:], batch.x[1:, 0])
        wait_for(
            lambda: read_stored_history(server).order.max() > 0
        )  # stored, while the search is still at it
        server.process.send_signal(signal.SIGTERM)
        telling.result(120)
        assert server.process.wait(120) == 0
    assert sorted(path.name for path in server.store.parent.iterdir()) == ["studies.db", "studies.db-lock"]
    assert read_stored_history(server).values[1:].tolist() == batch.x[1:, 0].tolist()
