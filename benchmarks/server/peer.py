"""The peer, Optuna: one client, its gRPC proxy, journal storage, the random sampler."""

import contextlib
import multiprocessing
import socket
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import optuna
from optuna.storages.journal import JournalFileBackend

_HOST = "127.0.0.1"

warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
optuna.logging.set_verbosity(optuna.logging.ERROR)


@contextlib.contextmanager
def open_optuna_runner(directory: Path) -> Iterator[Callable[[int], None]]:
    """Yield a function that runs a given number of trials of a 5-D sum of squares."""
    with socket.create_server((_HOST, 0)) as probe:
        port = probe.getsockname()[1]
    proxy = multiprocessing.get_context("spawn").Process(
        target=_serve_proxy, args=(directory / "optuna.log", port)
    )
    proxy.start()
    try:
        with contextlib.closing(optuna.storages.GrpcStorageProxy(host=_HOST, port=port)) as storage:
            storage.wait_server_ready(timeout=60)
            study = optuna.create_study(storage=storage, sampler=optuna.samplers.RandomSampler(seed=0))
            space = {f"x{i}": optuna.distributions.FloatDistribution(-5, 5) for i in range(5)}

            def run(trials: int) -> None:
                for _ in range(trials):
                    trial = study.ask({**space})
                    study.tell(trial, sum(x * x for x in trial.params.values()))

            yield run
    finally:
        proxy.terminate()
        proxy.join()


def _serve_proxy(log: Path, port: int) -> None:
    storage = optuna.storages.JournalStorage(JournalFileBackend(str(log)))
    optuna.storages.run_grpc_proxy_server(storage, host=_HOST, port=port)
