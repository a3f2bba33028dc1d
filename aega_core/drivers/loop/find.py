"""`find_optima`."""

import contextlib
from collections.abc import Callable, Mapping
from concurrent.futures import Executor, ProcessPoolExecutor
from typing import Any, Unpack

from aega_core.drivers.loop.change_detection import ChangeDetector
from aega_core.drivers.loop.checkpointing import resolve_checkpoint_path, resume_from_checkpoint
from aega_core.drivers.loop.circuit_breaker import CircuitBreaker
from aega_core.drivers.loop.deadline import Deadline, validate_time_limit
from aega_core.drivers.loop.executor_loop import ExecutorLoop, open_submitter
from aega_core.drivers.loop.interrupts import InterruptHandler
from aega_core.drivers.loop.objective import ObjectiveFunction
from aega_core.drivers.loop.progress import ProgressCallback, open_progress_callback
from aega_core.drivers.loop.session import SearchSession
from aega_core.drivers.withdrawal import finish_evaluator
from aega_core.optimizer import Optimizer
from aega_core.problem.space import SpaceLike
from aega_core.problem.variables import validate_integer
from aega_core.results.optima import Optima
from aega_core.storage.checkpoint import PathLike
from aega_core.study.options import expose_options
from aega_core.study.settings import Direction, Options


@expose_options
def find_optima(
    f: Callable[[Any], Any],
    space: SpaceLike,
    *,
    direction: Direction | None = None,
    budget: int,
    vectorized: bool = False,
    executor: Executor | None = None,
    workers: int | None = None,
    progress: bool | ProgressCallback | None = None,
    checkpoint: PathLike | None = None,
    ignore_change: bool = False,
    time_limit: float | None = None,
    give_up_after: int | None = None,
    **options: Unpack[Options],
) -> Optima:
    """Evaluate `f` until the study is done, and return its optima, best first.

    >>> def double_well(x):
    ...     return (x[0] ** 2 - 1) ** 2
    >>> optima = find_optima(double_well, [(-2, 2)], direction="minimize", budget=200, seed=1)
    >>> sorted(round(optimum.params["x0"], 2) for optimum in optima)
    [-1.0, 1.0]

    If Ctrl-C or an error ends the call, the results so far are saved, in a temporary file if there
    is no `checkpoint`, and a note on the exception says how to go on.

    Args:
        f: takes an array of shape (variables,) if `space` is a list, or a dict of params if it is
            a dict. Returns the value, the residuals or a dict of outputs, alone or paired with the
            constraint values. None, NaN or ±inf means that the point has no answer. An exception
            is a failed evaluation too, but many consecutive exceptions stop the study.
        vectorized: `f` takes n points, as an array (n, variables) or a dict of columns (n,), and
            returns one result for each. A vector's column has the shape (n, size).
        executor: evaluates in parallel. It is kept full, and is not shut down.
        workers: how many calls to give the executor at a time; by default, as many as it can run.
        progress: whether to show a bar (by default, in a terminal), or a function to call with the
            `Optimizer` as results come in. It ends the study by raising StopIteration.
        checkpoint: a file that the study is saved to as it goes, and resumed from if it exists. If `f`
            has changed since, the optima are evaluated again, and must give the same results.
        ignore_change: resume the checkpoint without that check.
        time_limit: seconds after which nothing new starts. Running evaluations are awaited.
        give_up_after: how many evaluations may fail before the first that works; 0 never gives up. By
            default 10, but "no answer here" may come for half the budget, and at least 100 times.
        options: the other arguments of `Optimizer`.

    Raises:
        ValueError: naming the argument that is wrong, or the result that `f` no longer gives.
        RuntimeError: the first evaluations all failed, or points that once worked fail now. It shows why.
    """
    if not callable(f):
        raise ValueError(f"f must be a function, not {f!r}")
    if executor is not None and not isinstance(executor, Executor):
        hint = ": pass client.get_executor()" if hasattr(executor, "get_executor") else ""
        raise ValueError(f"executor must be a concurrent.futures.Executor, not {type(executor)}{hint}")
    if workers is not None:
        workers = validate_integer("workers", workers, 1)
        if executor is None:
            raise ValueError(f"workers needs an executor, such as ProcessPoolExecutor({workers})")
    deadline, path = Deadline(validate_time_limit(time_limit)), resolve_checkpoint_path(checkpoint)
    optimizer = resume_from_checkpoint(Optimizer(space, direction=direction, budget=budget, **options), path)
    circuit_breaker = CircuitBreaker(give_up_after, optimizer.budget, optimizer.history)
    objective = ObjectiveFunction(f, optimizer.settings, isinstance(space, Mapping), vectorized)
    change_detector = ChangeDetector(f, optimizer)
    with contextlib.ExitStack() as stack:
        submit = stack.enter_context(open_submitter(executor, objective))
        if path is not None and not ignore_change:
            evaluate = objective if executor is None else lambda call: submit(executor, call).result()
            change_detector.check_results(evaluate, path)
        interrupts = stack.enter_context(InterruptHandler(isinstance(executor, ProcessPoolExecutor)))
        progress_callback = stack.enter_context(open_progress_callback(progress, optimizer))
        session = stack.enter_context(
            SearchSession(optimizer, path, progress_callback, circuit_breaker, deadline, change_detector)
        )
        # This runs before the session's last save, however the loop ends.
        stack.callback(finish_evaluator, f, optimizer, optimizer.amend)
        if executor is None:
            _evaluate_serially(objective, session, interrupts)
        else:
            ExecutorLoop(executor, workers, objective, submit, session, interrupts).run_until_done()
        interrupts.raise_if_pending()
        session.report_problems()
    return optimizer.optima()


def _evaluate_serially(
    objective: ObjectiveFunction, session: SearchSession, interrupts: InterruptHandler
) -> None:
    while calls := session.start_calls(1, vectorized=objective.vectorized, prefetch=True):
        with interrupts.allow_interrupt():
            outcome = objective(calls[0])
        session.record_outcome(calls[0], outcome)
        session.schedule_save()
        session.report_progress()
