"""Batches of thousands of points in a thousand variables."""

import pytest

from aega_core import Integer, Optimizer

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("variable", [Integer(0, 9), (0, 9)], ids=["integers", "reals"])
def test_waiting_local_searches_do_not_enlarge_the_state_and_the_search_continues(variable):
    study = Optimizer([variable] * 1000, direction="minimize", budget=100_000, seed=0)
    for _ in range(5):
        batch = study.ask(5000)
        study.tell(batch.ids, ((batch.x - 3) ** 2).sum(axis=1))
        assert len(batch.ids) == 5000
        assert len(study.encode_snapshot()) < 500e6
    # The best of a random sample is near 8,000.
    assert study.optima()[0].value < 1000
