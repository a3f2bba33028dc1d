"""The wrapper of every RPC: request parsing, thread quotas and status codes."""

import contextlib
import threading
from collections import Counter
from collections.abc import Iterator
from typing import Any

import grpc
from google.protobuf.message import DecodeError

from aega_client import limits
from aega_client.errors import StudyExists, StudyNotFound
from aega_client.generated import study_service_pb2 as pb
from aega_server.rpc.paging import PageExpired
from aega_server.rpc.service import ShuttingDown, StudyServicer
from aega_server.store.database import StoreError, WriteError, log
from aega_server.store.outages import SimulatorBroken
from aega_server.store.studies import LimitReached
from aega_server.store.study_cache import SearchFailed

SERVICE = pb.DESCRIPTOR.services_by_name["StudyService"]

# Details travel percent-encoded in a header, and clients refuse headers beyond 8 kB.
_MAX_DETAILS_BYTES = 1_500


class _StudyBusy(Exception):
    """Too many calls are waiting for one study."""


_CODES = (  # subclasses first
    (StudyNotFound, grpc.StatusCode.NOT_FOUND),
    (StudyExists, grpc.StatusCode.ALREADY_EXISTS),
    (ValueError, grpc.StatusCode.INVALID_ARGUMENT),
    (SimulatorBroken, grpc.StatusCode.FAILED_PRECONDITION),
    (WriteError, grpc.StatusCode.RESOURCE_EXHAUSTED),
    (LimitReached, grpc.StatusCode.RESOURCE_EXHAUSTED),
    (StoreError, grpc.StatusCode.DATA_LOSS),
    (PageExpired, grpc.StatusCode.ABORTED),
    (ShuttingDown, grpc.StatusCode.UNAVAILABLE),
    (SearchFailed, grpc.StatusCode.UNAVAILABLE),
    (_StudyBusy, grpc.StatusCode.UNAVAILABLE),
    (grpc.RpcError, grpc.StatusCode.CANCELLED),  # the caller left in mid-stream
)


class RpcHandlers:
    """Wraps a service's methods. They parse requests themselves: gRPC would call bad bytes INTERNAL."""

    def __init__(self, service: StudyServicer) -> None:
        self._service = service
        self._lock = threading.Lock()
        self._calls: Counter[str | None] = Counter()  # by study; None for watchers

    @property
    def is_busy(self) -> bool:
        return bool(self._calls)

    def build_generic_handler(self) -> Any:
        """Return the handler to pass to `grpc.server`."""
        methods = {method.name: self._build_handler(method) for method in SERVICE.methods}
        return grpc.method_handlers_generic_handler(SERVICE.full_name, methods)

    def _build_handler(self, method: Any) -> Any:
        run, kind = getattr(self._service, method.name), getattr(pb, method.input_type.name)
        study_field = "name" if method.name == "CreateStudy" else "study"

        def parsed(data: bytes) -> Any:
            try:
                return kind.FromString(data)
            except DecodeError, UnicodeDecodeError:
                raise ValueError(f"the request is not a valid {method.input_type.name}") from None

        def unary(parts: Iterator[bytes], context: Any) -> Any:
            with _translate_errors(context):
                request = parsed(next(parts, b""))
                with self._reserve_thread(getattr(request, study_field, "")):
                    reply = run(request, map(parsed, parts)) if method.name == "Add" else run(request)
                return reply.SerializeToString()

        def watch(data: bytes, context: Any) -> Iterator[bytes]:
            with _translate_errors(context), self._reserve_thread(None):
                for reply in run(parsed(data), context.is_active):
                    yield reply.SerializeToString()

        if method.name == "WatchProgress":
            return grpc.unary_stream_rpc_method_handler(watch)
        if method.name == "Add":
            return grpc.stream_unary_rpc_method_handler(unary)
        return grpc.unary_unary_rpc_method_handler(lambda data, context: unary(iter([data]), context))

    @contextlib.contextmanager
    def _reserve_thread(self, study: str | None) -> Iterator[None]:
        """A waiting call holds a thread, so neither one study nor the watchers may have them all."""
        with self._lock:
            if study is None and self._calls[study] >= limits.MAX_WATCHERS:
                raise LimitReached(f"the server takes at most {limits.MAX_WATCHERS} watchers at a time")
            if self._calls[study] >= limits.MAX_CALLS_PER_STUDY:
                raise _StudyBusy(f"{limits.MAX_CALLS_PER_STUDY} calls are already waiting for this study")
            self._calls[study] += 1
        try:
            yield
        finally:
            with self._lock:
                self._calls[study] -= 1
                if not self._calls[study]:
                    del self._calls[study]


@contextlib.contextmanager
def _translate_errors(context: Any) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        code = next((code for kind, code in _CODES if isinstance(error, kind)), grpc.StatusCode.INTERNAL)
        details = str(error)
        if code == grpc.StatusCode.INTERNAL:
            log.exception("a call failed")
            details = f"the server failed, and its log has the details: {error!r}"
        elif isinstance(error, StoreError):
            log.error("%s", error)
        context.abort(code, details.encode(errors="replace")[:_MAX_DETAILS_BYTES].decode(errors="ignore"))
