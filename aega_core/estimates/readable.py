"""What estimates and figures read from a study."""

from collections.abc import Sequence
from typing import Protocol

from aega_core.results.optimum import Optimum
from aega_core.study.history import History, Trace
from aega_core.study.settings import Settings


class ReadableStudy(Protocol):
    """An `Optimizer` or a remote study."""

    @property
    def settings(self) -> Settings: ...

    @property
    def evaluations(self) -> int: ...

    @property
    def done(self) -> bool: ...

    def optima(self) -> Sequence[Optimum]: ...

    def history(self) -> History: ...

    def trace(self) -> Trace: ...
