import contextlib
import socket
import threading

import pytest

from aega_client import Client
from aega_server.rpc.server import Server
from aega_server.store.studies import Studies


class RestartableServer:
    """An in-process server whose clients renew every 20 ms."""

    lease = 0.06

    def __init__(self, store, clock):
        self.store, self.port, self.clock = store, 0, clock
        self.start()

    def start(self):
        self._stack = contextlib.ExitStack()
        studies = Studies(self.store, lease_seconds=self.lease, clock=self.clock)
        self.studies = self._stack.enter_context(studies)
        server = self._stack.enter_context(Server(studies, port=self.port))
        self.port, self.address = server.port, server.address

    def stop(self):
        self._stack.close()

    def pass_time(self, leases):
        """Between calls: a jump within one would count as the server's own delay, and expire nothing."""
        with self.studies.study("s")._cache._lock:
            self.clock.now += leases * self.lease


@pytest.fixture
def host(tmp_path, clock):
    server = RestartableServer(tmp_path / "studies.db", clock)
    yield server
    server.stop()


@pytest.fixture
def study(host):
    with Client(host.address, connect_timeout=60) as client:
        yield client.create_study("s", [(0, 1)], direction="minimize", budget=12, seed=1)


class FaultyLink:
    """A TCP relay that can swallow what the server sends, and hang up."""

    def __init__(self, port):
        self._listener, self._port = socket.create_server(("127.0.0.1", 0)), port
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        self.swallowing, self._sockets = False, []
        threading.Thread(target=self._accept, daemon=True).start()

    def hang_up(self):
        sockets, self._sockets = self._sockets, []
        for end in sockets:
            with end, contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
        self.swallowing = False

    def close(self):
        self._sockets.append(self._listener)
        self.hang_up()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                near = self._listener.accept()[0]
                far = socket.create_connection(("127.0.0.1", self._port))
                self._sockets += [near, far]
                for arguments in ((near, far, False), (far, near, True)):
                    threading.Thread(target=self._relay, args=arguments, daemon=True).start()

    def _relay(self, source, target, is_reply):
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                if not (is_reply and self.swallowing):
                    target.sendall(data)
            target.shutdown(socket.SHUT_RDWR)


@pytest.fixture
def link(host):
    with contextlib.closing(FaultyLink(host.port)) as relay:
        yield relay
