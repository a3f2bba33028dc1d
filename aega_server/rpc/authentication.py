"""gRPC interceptors that apply a server's `Access`. The health check is exempt."""

import functools
from collections.abc import Callable
from typing import Any
from urllib.parse import unquote

import grpc

from aega_server.rpc.access import OTHER_USER_MESSAGE, Access
from aega_server.rpc.peer_user import Endpoint

_HEALTH_CHECK = "/grpc.health.v1.Health/Check"
_BEHAVIOR_FIELDS = ("unary_unary", "unary_stream", "stream_unary", "stream_stream")


class TokenInterceptor(grpc.ServerInterceptor):  # type: ignore[misc]
    """Rejects a call without the token, before its request is read."""

    def __init__(self, access: Access) -> None:
        self._access = access

    def intercept_service(self, continuation: Callable[[Any], Any], call: Any) -> Any:
        scheme, _, token = dict(call.invocation_metadata).get("authorization", "").partition(" ")
        if call.method == _HEALTH_CHECK or (self._access.accepts_token(token) and scheme.lower() == "bearer"):
            return continuation(call)
        message = (
            "the token is wrong" if token else "the server needs a token: set $AEGA_TOKEN or $AEGA_TOKEN_FILE"
        )
        return grpc.stream_stream_rpc_method_handler(
            lambda _, context: context.abort(grpc.StatusCode.UNAUTHENTICATED, message)
        )


class OwnerInterceptor(grpc.ServerInterceptor):  # type: ignore[misc]
    """Rejects a call from another user of the machine.

    Attributes:
        local_endpoints: the addresses that the server listens on. While it is empty, every call is rejected.
    """

    def __init__(self, access: Access) -> None:
        self._access = access
        self.local_endpoints: list[Endpoint] = []

    def intercept_service(self, continuation: Callable[[Any], Any], call: Any) -> Any:
        handler = continuation(call)
        if handler is None or call.method == _HEALTH_CHECK:
            return handler
        # Only a handler is told the peer's address, so the check wraps it.
        field = next(field for field in _BEHAVIOR_FIELDS if getattr(handler, field))
        return handler._replace(**{field: self._wrap_behavior(getattr(handler, field))})

    def _wrap_behavior(self, behavior: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(behavior)
        def check_and_call(request: Any, context: Any, *arguments: Any) -> Any:
            # The peer is "ipv4:127.0.0.1:40000" or "ipv6:%5B::1%5D:40000".
            host, _, port = unquote(context.peer()).partition(":")[2].rpartition(":")
            if not port.isdigit():  # the connection has closed
                context.abort(grpc.StatusCode.UNAVAILABLE, "the caller's address is unknown")
            if not self._access.accepts_peer((host.strip("[]"), int(port)), self.local_endpoints):
                context.abort(grpc.StatusCode.UNAUTHENTICATED, OTHER_USER_MESSAGE)
            return behavior(request, context, *arguments)

        return check_and_call
