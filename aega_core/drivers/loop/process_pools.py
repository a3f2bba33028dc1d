"""What a `ProcessPoolExecutor` needs beyond the `Executor` interface.

The class has no public accessors for its constructor arguments, so this module reads private attributes.
"""

import contextlib
import functools
import pickle
import signal
import tempfile
import uuid
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import cast

import cloudpickle

from aega_core.drivers.loop.objective import CallOutcome, FunctionCall, ObjectiveFunction

STARTUP_ADVICE = (
    "The pool's processes cannot start. Each imports the main script again, so keep the call of "
    'find_optima under `if __name__ == "__main__":`, in a file rather than on standard input. '
    "An initializer must not fail, and must be importable."
)


class PickledObjective:
    """An objective in a temporary file, which each process of a pool loads once.

    `pickle` stores only a function's name. A process that was not forked cannot resolve that name if the
    function comes from a notebook, and does not see globals that the script's main block has assigned.
    So `cloudpickle`, which stores the code and its globals, is tried first. The order is reversed where
    the process has globals of its own to use: after a fork or an initializer.

    Raises:
        ValueError: neither library can serialize the objective.
    """

    def __init__(self, objective: ObjectiveFunction, pool: ProcessPoolExecutor) -> None:
        attributes = vars(pool)
        has_own_globals = attributes["_mp_context"].get_start_method() == "fork" or attributes["_initializer"]
        payloads, errors = [], []
        for library in (pickle, cloudpickle) if has_own_globals else (cloudpickle, pickle):
            try:
                payloads.append(library.dumps(objective))
            except Exception as error:
                errors.append(error)
        if not payloads:
            raise ValueError(
                f"f cannot be pickled for the pool's processes ({errors[-1]}): define it at the top level "
                "of a module, or use a ThreadPoolExecutor"
            ) from errors[-1]
        # The name is never reused, because it is the key of each process's cache.
        descriptor, self.path = tempfile.mkstemp(prefix=f"aega-{uuid.uuid4().hex}-", suffix=".pickle")
        with open(descriptor, "wb") as file:
            pickle.dump(payloads, file)

    def close(self) -> None:
        """Delete the file."""
        Path(self.path).unlink(missing_ok=True)


def evaluate_in_process(path: str, call: FunctionCall | None) -> CallOutcome | None:
    """Evaluate `call` with the `PickledObjective` at `path`. With None, only load the objective.

    The process ignores SIGINT from then on, as do the programs that it starts: a terminal's Ctrl-C would
    kill an idle process, and the pool would then terminate the busy ones.
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    objective = _load_objective(path)
    return None if call is None else objective(call)


class ObjectiveLoadError(OSError):
    """A process cannot load the objective. No point is at fault."""

    is_setup = True


@functools.lru_cache(maxsize=1)
def _load_objective(path: str) -> ObjectiveFunction:
    try:
        with open(path, "rb") as file:
            *preferred, fallback = pickle.load(file)
        for payload in preferred:
            with contextlib.suppress(Exception):
                return cast(ObjectiveFunction, pickle.loads(payload))
        return cast(ObjectiveFunction, pickle.loads(fallback))
    except Exception as error:
        raise ObjectiveLoadError(
            f"the pool's processes cannot load f ({error}): move it to a module that they can import"
        ) from error


def create_isolated_pool(pool: ProcessPoolExecutor) -> ProcessPoolExecutor:
    """Create a pool of one process, with the start method and initializer of `pool`."""
    attributes = vars(pool)
    return ProcessPoolExecutor(
        1, attributes["_mp_context"], attributes["_initializer"], attributes["_initargs"]
    )
