"""Real servers for every test: in this process, or as `aega serve`."""

import contextlib
import subprocess
import threading
import time
from concurrent.futures import Future
from types import SimpleNamespace

import pytest

from aega_client import Client
from aega_server.rpc.server import Server
from aega_server.store.studies import Studies
from benchmarks.server.process import ServerProcess


@pytest.fixture(autouse=True)
def no_ambient_credentials(monkeypatch):
    for name in ("AEGA_TOKEN", "AEGA_TOKEN_FILE", "AEGA_TLS_CA"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def server(tmp_path):
    with Studies(tmp_path / "studies.db") as studies, Server(studies, port=0) as running:
        yield running


@pytest.fixture
def client(server):
    with Client(server.address, connect_timeout=60) as connected:
        yield connected


@pytest.fixture(scope="session")
def certificate(tmp_path_factory):
    """A self-signed certificate for 127.0.0.1 and localhost."""
    directory = tmp_path_factory.mktemp("tls")
    files = SimpleNamespace(cert=directory / "cert.pem", key=directory / "key.pem")
    request = "openssl req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=localhost"
    names = ["-addext", "subjectAltName=DNS:localhost,IP:127.0.0.1"]
    outputs = ["-out", files.cert, "-keyout", files.key]
    subprocess.run([*request.split(), *names, *outputs], check=True, capture_output=True)
    return files


@pytest.fixture
def serve(tmp_path):
    """serve(*flags, store=None, port=0) starts a `ServerProcess`."""
    with contextlib.ExitStack() as stack:
        yield lambda *flags, store=None, port=0: stack.enter_context(
            ServerProcess(store or tmp_path / "studies.db", *flags, port=port)
        )


@pytest.fixture
def wait_for():
    """wait_for(condition) returns its first true value."""

    def wait(condition, seconds=120):
        deadline = time.monotonic() + seconds
        while not (value := condition()):
            assert time.monotonic() < deadline, "the condition never held"
            time.sleep(0.01)
        return value

    return wait


@pytest.fixture
def background():
    """background(function, *arguments) returns a Future, from a thread that cannot hang the run."""

    def start(function, *arguments):
        future = Future()

        def run():
            try:
                future.set_result(function(*arguments))
            except BaseException as error:
                future.set_exception(error)

        threading.Thread(target=run, daemon=True).start()
        return future

    return start


class ManualClock:
    """Leases expire only when a test moves this."""

    now = 0.0

    def __call__(self):
        return self.now


@pytest.fixture
def clock():
    return ManualClock()


@pytest.fixture(autouse=True)
def skip_answer_hold(monkeypatch):
    """No scheduler signals this process, so a quick program's answer need not wait for one."""
    monkeypatch.setattr("aega_client.program.preemption.MIN_HOLD_SECONDS", 0)
