"""A running gRPC server."""

import contextlib
import secrets
import socket
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Self

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from aega_client import Client, limits
from aega_server.rpc.access import Access
from aega_server.rpc.authentication import OwnerInterceptor, TokenInterceptor
from aega_server.rpc.handlers import SERVICE, RpcHandlers
from aega_server.rpc.service import StudyServicer
from aega_server.store.studies import Studies

_MAX_THREADS = 4 * limits.MAX_CALLS_PER_STUDY  # started only as needed
_DRAIN_SECONDS = 15.0
_SERVER_OPTIONS = [
    ("grpc.so_reuseport", 0),  # or a second server would silently share the port
    ("grpc.max_receive_message_length", limits.MAX_MESSAGE_BYTES),
    # The default hangs up on a client that pings more often than every five minutes.
    ("grpc.http2.min_ping_interval_without_data_ms", 5_000),
    ("grpc.keepalive_permit_without_calls", 1),
    # Frees the thread of a watcher whose machine has vanished.
    ("grpc.keepalive_time_ms", 120_000),
]


class Server:
    """Serves `studies` from threads, from now until it is closed.

    Attributes:
        address: "HOST:PORT".
        port: the one picked if 0 was asked for.

    Raises:
        ValueError: `access` does not allow this host.
        OSError: the address cannot be listened on.
    """

    def __init__(
        self, studies: Studies, host: str = "127.0.0.1", port: int = 50051, access: Access | None = None
    ) -> None:
        access = access or Access()
        access.check_host(host)
        self._service, self._health = StudyServicer(studies), health.HealthServicer()
        self._handlers = RpcHandlers(self._service)
        self._threads = ThreadPoolExecutor(_MAX_THREADS, thread_name_prefix="aega-rpc")
        owner_check = OwnerInterceptor(access)
        interceptors = [TokenInterceptor(access)] if access.token else [owner_check] * access.is_owner_only
        self._server = grpc.server(
            self._threads,
            handlers=[self._handlers.build_generic_handler()],
            interceptors=interceptors,
            options=_SERVER_OPTIONS,
        )
        health_pb2_grpc.add_HealthServicer_to_server(self._health, self._server)
        self._health.set(SERVICE.full_name, health_pb2.HealthCheckResponse.SERVING)
        services = [SERVICE.full_name, health.SERVICE_NAME, reflection.SERVICE_NAME]
        reflection.enable_server_reflection(services, self._server)
        host = host.strip("[]")
        url_host = f"[{host}]" if ":" in host else host
        try:
            _check_bindable(host, port)
            self.port = self._bind_port(f"{url_host}:{port}", access)
        except (OSError, OverflowError, RuntimeError) as error:
            reason = getattr(error, "strerror", None) or error
            raise OSError(f"cannot listen on {url_host}:{port}: {reason}") from None
        self.address = f"{url_host}:{self.port}"
        addresses = ["127.0.0.1", "::1"] if host.lower() == "localhost" else [host]
        owner_check.local_endpoints = [(address, self.port) for address in addresses]
        self._server.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def is_busy(self) -> bool:
        """Whether a call is under way, as one can be after `close`."""
        return self._handlers.is_busy

    def close(self) -> None:
        """Refuse new calls, and cancel those that are still running after `_DRAIN_SECONDS`."""
        self._health.enter_graceful_shutdown()
        self._service.draining.set()
        self._server.stop(_DRAIN_SECONDS).wait()
        self._threads.shutdown(wait=False, cancel_futures=True)

    def _bind_port(self, address: str, access: Access) -> int:
        if access.tls_cert is None or access.tls_key is None:
            return int(self._server.add_insecure_port(address))
        pair = access.tls_key.read_bytes(), access.tls_cert.read_bytes()
        return int(self._server.add_secure_port(address, grpc.ssl_server_credentials([pair])))


def _check_bindable(host: str, port: int) -> None:
    """Raise the OSError of a failed bind. gRPC would log at length and raise without the cause."""
    family = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)[0][0]
    socket.create_server((host, port), family=family).close()


@contextlib.contextmanager
def open_private_client(studies: Studies) -> Iterator[Client]:
    """A client of a server that only it can use: on a free loopback port, with a one-off token."""
    token = secrets.token_urlsafe()
    with (
        Server(studies, port=0, access=Access(token)) as server,
        Client(server.address, token=token, tls_ca="", connect_timeout=60) as client,
    ):
        yield client
