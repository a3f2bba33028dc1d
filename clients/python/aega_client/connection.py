"""One channel to a server: credentials, deadlines, retries, and status codes as exceptions."""

import contextlib
import logging
import os
import random
import re
import ssl
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import grpc

from aega_client.errors import StudyExists, StudyNotFound
from aega_client.generated import study_service_pb2 as pb
from aega_client.generated.study_service_pb2_grpc import StudyServiceStub
from aega_client.security import PathLike, check_exposure, is_loopback

log = logging.getLogger("aega_client")

# Long, because a call may queue behind a large import. A silent server is noticed sooner.
_CALL_TIMEOUT = 300.0
_MIN_SILENCE_SECONDS, _MAX_SILENCE_SECONDS = 3.0, 10.0
# These first get a short, blocking try, which costs much less than a call that can be watched.
_FREQUENT_CALLS = {"Ask", "Tell", "GetProgress"}
_MIN_PROBE_SECONDS = 0.5
_PROBE_REQUEST = pb.ListStudiesRequest(page_size=1)
_INITIAL_DELAY, _MAX_DELAY = 0.02, 2.0
_JITTER = random.SystemRandom()  # leaves the user's seeded generator alone
_CHANNEL_OPTIONS = [
    ("grpc.keepalive_time_ms", 30_000),
    ("grpc.keepalive_timeout_ms", 20_000),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 2_000),  # the default of two minutes would outlast a lease
    ("grpc.enable_retries", 0),  # we retry ourselves, and its bookkeeping slows every call
    ("grpc.use_local_subchannel_pool", 1),  # a new client must not inherit another's backoff
]
_CLOSED_MESSAGE = "the client is closed"
_ADDRESS_PATTERN = re.compile(r"(?P<host>[\w.-]+|\[[0-9A-Fa-f:.]+\]):(?P<port>[0-9]{1,5})")


class ServerUnreachable(ConnectionError):
    """The call may or may not have been carried out, and is safe to repeat."""


class _DeadlineExceeded(ServerUnreachable):
    """No reply came in time: the server is busy, frozen or cut off."""


class ResourceExhausted(OSError):
    """The server refused the call for lack of disk space or at a limit, and may accept it later."""


_ERROR_TYPES: dict[grpc.StatusCode, type[Exception]] = {
    grpc.StatusCode.INVALID_ARGUMENT: ValueError,
    grpc.StatusCode.NOT_FOUND: StudyNotFound,
    grpc.StatusCode.ALREADY_EXISTS: StudyExists,
    grpc.StatusCode.UNAUTHENTICATED: PermissionError,
    grpc.StatusCode.RESOURCE_EXHAUSTED: ResourceExhausted,
    grpc.StatusCode.UNAVAILABLE: ServerUnreachable,
    grpc.StatusCode.DEADLINE_EXCEEDED: _DeadlineExceeded,
    grpc.StatusCode.CANCELLED: ServerUnreachable,
    grpc.StatusCode.UNKNOWN: ServerUnreachable,  # how some gRPC releases report a connection cut in mid-call
}


class Backoff:
    """Exponential backoff, with jitter so that workers do not retry simultaneously."""

    def __init__(self) -> None:
        self.start_time = time.monotonic()
        self._delay = _INITIAL_DELAY / 2

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.start_time

    def get_next_delay(self, max_delay: float = _MAX_DELAY) -> float:
        self._delay = min(2 * self._delay, max_delay)
        return self._delay * _JITTER.uniform(0.5, 1.0)


class Connection:
    """See `Client` for the arguments.

    Attributes:
        heard: when the server last answered, by `time.monotonic`.
    """

    def __init__(
        self,
        address: str,
        *,
        token: str | None,
        tls: bool,
        tls_ca: PathLike | None,
        insecure: bool,
        connect_timeout: float,
        reconnect_timeout: float,
    ) -> None:
        parts = _ADDRESS_PATTERN.fullmatch(address)
        if not parts or not 0 < int(parts["port"]) < 2**16:
            raise ValueError(f"the server's address must be HOST:PORT, like 127.0.0.1:50051, not {address!r}")
        tls_ca = (os.environ.get("AEGA_TLS_CA") if tls_ca is None else tls_ca) or None
        self._tls = tls or tls_ca is not None
        check_exposure(parts["host"], tls=self._tls, token=token is not None, insecure=insecure)
        # On clusters $http_proxy is often set, and a proxy cannot reach this machine's loopback.
        options = [*_CHANNEL_OPTIONS, ("grpc.enable_http_proxy", int(not is_loopback(parts["host"])))]
        if self._tls:
            credentials = grpc.ssl_channel_credentials(_read_root_certificates(tls_ca))
            self._channel = grpc.secure_channel(f"dns:///{address}", credentials, options)
        else:
            self._channel = grpc.insecure_channel(f"dns:///{address}", options)
        self._stub = StudyServiceStub(self._channel)  # type: ignore[no-untyped-call]
        self._metadata = () if token is None else (("authorization", f"Bearer {token}"),)
        self._connect_timeout, self._has_connected = connect_timeout, False
        self.address, self.reconnect_timeout = address, reconnect_timeout
        self.closed, self.last_reply_time = threading.Event(), time.monotonic()
        # Half of a silence is spent waiting for the reply, and half waiting for a probe's.
        self._probe_seconds = min(max(reconnect_timeout, _MIN_SILENCE_SECONDS), _MAX_SILENCE_SECONDS) / 2

    def close(self) -> None:
        self.closed.set()
        self._channel.close()

    def call_once(
        self, method: str, request: Any, timeout: float = _CALL_TIMEOUT, *, wait: bool = False
    ) -> Any:
        """Call once. With `wait`, use the timeout to wait for a server that is down.

        Only a server that answers other calls meanwhile gets the whole timeout.
        """
        deadline = time.monotonic() + timeout
        if timeout <= 2 * self._probe_seconds:
            return self._call_blocking(method, request, timeout, wait)
        if method in _FREQUENT_CALLS:
            with contextlib.suppress(_DeadlineExceeded):
                return self._call_blocking(method, request, self._probe_seconds, wait)
            self._check_alive()
        call = getattr(self._stub, method).future(
            request, timeout=deadline - time.monotonic(), metadata=self._metadata, wait_for_ready=wait
        )
        self._wait_for_call(call)
        return self._receive_reply(call.result)

    def call_with_retry(self, method: str, request: Any) -> Any:
        """Call until the server answers."""
        return self.retry_action(lambda: self.call_once(method, request))

    def iterate_pages(self, method: str, request: Any) -> Iterator[Any]:
        """Every page of a list."""
        while True:
            yield (page := self.call_with_retry(method, request))
            if not page.next_page_token:
                return
            request.page_token = page.next_page_token

    def iterate_stream(self, method: str, request: Any) -> Iterator[Any]:
        """Every reply of a streaming call, which starts anew after an outage."""

        def open_stream() -> tuple[Any, Any]:
            replies = getattr(self._stub, method)(request, metadata=self._metadata)
            threading.Thread(target=monitor_stream, args=(replies,), name="aega-stream", daemon=True).start()
            return replies, self._read_next(replies)

        def monitor_stream(replies: Any) -> None:
            with contextlib.suppress(ServerUnreachable):
                self._wait_for_call(replies)

        replies, reply = self.retry_action(open_stream)
        try:
            while reply is not None:
                yield reply
                began = time.monotonic()
                try:
                    reply = self._read_next(replies)
                except ServerUnreachable:
                    replies, reply = self.retry_action(open_stream, since=began)
        finally:
            replies.cancel()

    def retry_action[T](self, action: Callable[[], T], since: float | None = None) -> T:
        """Repeat `action` while the server is unreachable, for `reconnect_timeout` at most.

        That counts from `since`, by default now, or from the last answer before the outage.
        """
        if not self._has_connected:
            self._wait_for_first_reply()
        since, outage, deadline = since or time.monotonic(), None, 0.0
        while not self.closed.is_set():
            try:
                if outage is not None:  # so that repeats neither pile up in a frozen server nor overrun
                    remaining = max(deadline - time.monotonic(), _MIN_PROBE_SECONDS)
                    self._call_blocking(
                        "ListStudies", _PROBE_REQUEST, min(remaining, 2 * self._probe_seconds)
                    )
                return action()
            except ServerUnreachable as error:
                if outage is None:
                    outage, since = Backoff(), max(since, self.last_reply_time)
                    deadline = since + self.reconnect_timeout
                    log.warning("%s; retrying for up to %g s", error, self.reconnect_timeout)
                if (now := time.monotonic()) >= deadline:
                    raise ConnectionError(f"{error}; gave up after {now - since:.0f} s") from None
                self.closed.wait(min(outage.get_next_delay(), deadline - now))
        raise ValueError(_CLOSED_MESSAGE)

    def _call_blocking(self, method: str, request: Any, timeout: float, wait: bool = False) -> Any:
        call = getattr(self._stub, method)
        return self._receive_reply(
            call, request, timeout=timeout, metadata=self._metadata, wait_for_ready=wait
        )

    def _wait_for_call(self, call: Any) -> None:
        """Wait for a call to end. If the server falls silent first, cancel it and raise Unreachable."""
        try:
            while not call.done():
                try:
                    call.exception(self._probe_seconds)
                except grpc.FutureTimeoutError:
                    self._check_alive()
                except grpc.FutureCancelledError:
                    return
        finally:
            call.cancel()

    def _check_alive(self) -> None:
        try:
            self._call_blocking("ListStudies", _PROBE_REQUEST, self._probe_seconds)
        except _DeadlineExceeded:
            raise ServerUnreachable(f"cannot reach {self.address} (it has stopped answering)") from None
        except OSError, ValueError:  # a draining server refuses new calls, and still ends the old
            pass

    def _wait_for_first_reply(self) -> None:
        """Tell a wrong address, which should fail in seconds, from a restart, which should not."""
        backoff, reason = Backoff(), None
        while not self._has_connected:
            try:
                timeout = max(self._connect_timeout - backoff.elapsed, 1.0)
                self._call_blocking("ListStudies", _PROBE_REQUEST, timeout)
                self._has_connected = True
            except ServerUnreachable as error:
                reason = reason or error
                if backoff.elapsed >= self._connect_timeout:
                    tls = "TLS with a certificate that this client trusts" if self._tls else "no TLS"
                    advice = f"check that `aega serve` runs there and uses {tls}"
                    raise ConnectionError(f"{reason}; {advice}") from None
                self.closed.wait(backoff.get_next_delay(0.25))

    def _read_next(self, replies: Iterator[Any]) -> Any:
        return self._receive_reply(next, replies, None)

    def _receive_reply(self, receive: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        try:
            reply = receive(*arguments, **options)
        except grpc.RpcError as error:
            raise self._convert_error(error) from None
        self.last_reply_time = time.monotonic()
        return reply

    def _convert_error(self, error: Any) -> Exception:
        if self.closed.is_set():  # closing cancels the calls under way, which is no outage
            return ValueError(_CLOSED_MESSAGE)
        code, details = error.code(), " ".join((error.details() or "").split())
        if code == grpc.StatusCode.UNIMPLEMENTED:
            return ConnectionError(f"{self.address} is not an AEGA server, or is too old for this call")
        error_type = _ERROR_TYPES.get(code, OSError)
        if issubclass(error_type, ServerUnreachable):
            return error_type(f"cannot reach {self.address} ({details.rpartition('last error: ')[2]})")
        return error_type(details)


def _read_root_certificates(path: PathLike | None) -> bytes | None:
    """The PEM file at `path`, or the system's: gRPC's own list lacks a site's authorities."""
    path = path or ssl.get_default_verify_paths().cafile
    if path is None:
        return None
    roots = Path(path).read_bytes()
    if b"-----BEGIN CERTIFICATE-----" not in roots:
        raise ValueError(f"{path} holds no certificate in PEM form")
    return roots
