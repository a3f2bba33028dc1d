"""Letting several threads share an object, one call at a time."""

import functools
import threading
from collections.abc import Callable
from typing import Concatenate


class Lockable:
    """An object whose methods can be marked `synchronized`."""

    def __init__(self) -> None:
        self._lock = threading.RLock()


def synchronized[S: Lockable, **P, R](
    method: Callable[Concatenate[S, P], R],
) -> Callable[Concatenate[S, P], R]:
    """Make other threads wait while the method runs."""

    @functools.wraps(method)
    def locked(self: S, /, *arguments: P.args, **keywords: P.kwargs) -> R:
        with self._lock:
            return method(self, *arguments, **keywords)

    return locked
