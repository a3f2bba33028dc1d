"""A real server that is frozen, slow, or stopped at a bad moment."""

import contextlib
import shutil
import signal
import sqlite3
import subprocess
import sys
import time

import pytest

from aega_client import Client, connection
from aega_server.store.studies import Studies

LINE = {"space": [(0, 1)], "direction": "minimize", "budget": 40}
# A server whose search takes as long as the file `hold` exists, as a huge study's would.
SLOW_SERVER = """
import os, sys, time
from aega_core import Optimizer
from aega_server.cli import main
from aega_server.rpc import server

def slow(*arguments, record=Optimizer.record_results):
    while os.path.exists("hold"):
        time.sleep(0.01)
    return record(*arguments)

Optimizer.record_results, server._DRAIN_SECONDS = slow, 0.2
sys.argv = ["aega", "serve", "--port", "0"]
main()
"""


@pytest.fixture
def short_silences(monkeypatch):
    monkeypatch.setattr(connection, "_MAX_SILENCE_SECONDS", 0.4)


def read_stored_history(store):
    with Studies(store, read_only=True) as studies:
        return studies.study("s").history()


def test_every_call_gives_up_on_a_frozen_server_and_is_safe_to_repeat(serve, background, short_silences):
    server = serve()
    with Client(server.address, connect_timeout=60, reconnect_timeout=60) as client:
        study = client.create_study("s", **LINE)
        ids, watch = study.ask(1).ids, study.watch()
        next(watch)
        client._connection.reconnect_timeout = 1
        server.process.send_signal(signal.SIGSTOP)
        began = time.monotonic()
        calls = [(study.tell, ids, [1.0]), (study.optima,), (study.add, [[0.5]], [2.0]), (list, watch)]
        for call in [background(*call) for call in calls]:
            with pytest.raises(ConnectionError, match="gave up"):
                call.result(30)  # gRPC's own keepalive takes 50 s
        assert time.monotonic() - began >= 1
        client._connection.reconnect_timeout = 60
        telling = background(study.tell, ids, [1.0])
        server.process.send_signal(signal.SIGCONT)
        telling.result(120)
        assert study.evaluations == 1


def test_a_slow_call_is_awaited_but_does_not_hold_up_sigterm(tmp_path, background, wait_for, short_silences):
    store, hold, command = tmp_path / "studies.db", tmp_path / "hold", [sys.executable, "-c", SLOW_SERVER]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as server:
        try:
            with Client(server.stdout.readline().split()[2], connect_timeout=60) as client:
                study = client.create_study("s", **LINE)
                study.ask(2)
                hold.touch()
                telling = background(study.tell, [0], [1.0])
                with pytest.raises(TimeoutError):
                    telling.result(1)
                hold.unlink()
                telling.result(120)
                hold.touch()
                background(study.tell, [1], [2.0])
                wait_for(lambda: read_stored_history(store).order[1] == 1)
                server.send_signal(signal.SIGTERM)
                assert server.wait(60) == 0
        finally:
            server.kill()
    assert read_stored_history(shutil.copy(store, tmp_path / "copy.db")).values.tolist() == [1, 2]


@pytest.mark.parametrize("in_a_transaction", [False, True])
def test_after_a_clean_stop_beside_a_reader_the_file_is_complete_on_its_own(tmp_path, in_a_transaction):
    store = tmp_path / "studies.db"
    with Studies(store) as studies, contextlib.closing(sqlite3.connect(store)) as reader:
        store.chmod(0o640)
        if in_a_transaction:
            reader.execute("BEGIN")
        assert reader.execute("SELECT name FROM studies").fetchall() == []
        studies.create_study("s", **LINE).add([[0.5]], [2.0])
        studies.close()
        assert read_stored_history(shutil.copy(store, tmp_path / "copy.db")).values.tolist() == [2]
        assert reader.execute("SELECT count(*) FROM studies").fetchone() == (int(not in_a_transaction),)
        with Studies(store) as again:
            again.study("s").add([[0.25]], [3.0])
            reader.close()
            assert read_stored_history(store).values.tolist() == [2, 3]
    assert read_stored_history(store).values.tolist() == [2, 3]
    assert store.stat().st_mode & 0o777 == 0o640
