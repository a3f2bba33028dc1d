import pytest

from aega_core import Optimizer


@pytest.fixture(scope="session")
def run_study():
    """Minimise `function(**params)` unless the options say otherwise, and return the Optimizer."""

    def run(function, space, budget=150, **options):
        study = Optimizer(space, **{"direction": "minimize", "budget": budget, "seed": 1} | options)
        while not study.done:
            batch = study.ask(1)
            study.tell(batch.ids, [function(**params) for params in batch.params])
        return study

    return run
