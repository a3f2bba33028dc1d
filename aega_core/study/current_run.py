"""Which evaluation a function is being called for. A `Program` reads its placeholders from this."""

import contextlib
import zlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import NamedTuple

from aega_core.arrays import Floats
from aega_core.study.settings import Settings

# Seeds fit a signed 32-bit number and are never 0. This is prime, so no two ids of a study share one.
_MODULUS, _MULTIPLIER = 2**31 - 1, 950_706_376


class CurrentRun(NamedTuple):
    """An evaluation that is under way.

    Attributes:
        id: that of the point. A control, which only tests the set-up, has that of an earlier one or 0.
    """

    settings: Settings
    x: Floats
    id: int
    is_control: bool = False

    @property
    def seed(self) -> int:
        """The same for the same study's seed and id."""
        start = zlib.crc32(str(self.settings.seed).encode()) % (_MODULUS // 2)
        return (start + 1 + self.id) * _MULTIPLIER % _MODULUS

    @property
    def derived(self) -> dict[str, float | list[float]]:
        """The derived names that need no output."""
        return self.settings.formulas.evaluate_derived_inputs(self.x) if self.settings.formulas else {}


current_run: ContextVar[CurrentRun | None] = ContextVar("current_run", default=None)


@contextlib.contextmanager
def set_current_run(run: CurrentRun | None) -> Iterator[None]:
    """Make it the current one in this thread."""
    token = current_run.set(run)
    try:
        yield
    finally:
        current_run.reset(token)
