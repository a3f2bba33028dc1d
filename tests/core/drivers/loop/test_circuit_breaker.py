import random
from functools import partial

import numpy as np
import pytest

from aega_core import Optimizer, find_optima

search = partial(find_optima, space=[(-6, 6), (-6, 6)], direction="minimize", budget=300, seed=1)
pytestmark = pytest.mark.filterwarnings("ignore:.* evaluations failed")


def himmelblau(x):
    return (x[..., 0] ** 2 + x[..., 1] - 11) ** 2 + (x[..., 0] + x[..., 1] ** 2 - 7) ** 2


def raise_licence_error(x):
    raise OSError("no licence")


def no_answer(x):
    return np.full(x.shape[:-1], np.nan)


class Simulator:
    """Fails as `on_failure` does wherever `succeeds(call's number, x)` is false."""

    def __init__(self, succeeds, on_failure=raise_licence_error):
        self.succeeds, self.on_failure, self.call_count, self.answer_count = succeeds, on_failure, 0, 0

    def __call__(self, x):
        self.call_count += 1
        if not self.succeeds(self.call_count, x):
            return self.on_failure(x)
        self.answer_count += np.size(himmelblau(x))
        return himmelblau(x)


def is_in_valid_region(_, x):
    return (x[0] - 3) ** 2 + (x[1] - 2) ** 2 < 2


@pytest.mark.parametrize("seed", range(4))
def test_no_answer_on_most_of_the_space_is_ordinary(seed):
    optima = search(Simulator(is_in_valid_region, no_answer), budget=400, seed=seed)
    assert optima[0].x == pytest.approx([3, 2], abs=0.01)


@pytest.mark.parametrize(
    ("answer", "no_answer", "options"),
    [
        (1, None, {}),
        (1, -np.inf, {}),
        ((1, [0]), (None, None), {"constraints": 1}),
        ([1, 2], [1, np.nan], {"residuals": 2}),
        ({"mass": 1}, {"mass": np.nan}, {"value": "2 * mass"}),
        ({"mass": 1}, None, {"value": "2 * mass"}),
        ({"value": 1}, {"value": None}, {}),
    ],
)
def test_each_way_to_say_no_answer_is_mentioned_and_goes_on(answer, no_answer, options, caplog):
    answers = iter([no_answer] * 30 + [answer])
    assert search(lambda _: next(answers), budget=31, **options)
    assert caplog.text.count("No answer at the first 10 points") == 1


def test_a_forgotten_return_is_a_broken_set_up():
    def forgetful(x):
        if x[0] > 0:
            return
        himmelblau(x)

    with pytest.raises(RuntimeError, match=r"the first 10 .* forgetful returned None.* return statement"):
        search(forgetful)


def test_a_function_without_source_that_only_returns_none_gets_the_hint(caplog):
    namespace = {}
    exec("def f(x):\n    x**2", namespace)
    with pytest.raises(RuntimeError, match="the answer was None: is a return statement missing"):
        search(namespace["f"])
    assert "first 10 points (the answer was None: is a return statement missing?)" in caplog.text


def test_a_bad_region_stays_failed_and_costs_few_controls(tmp_path):
    simulator = Simulator(is_in_valid_region)
    search(simulator, give_up_after=200, budget=400, checkpoint=tmp_path / "c")
    assert Optimizer.load(tmp_path / "c").history().failed.sum() >= 400 - simulator.answer_count
    assert simulator.call_count <= 1.05 * 400


@pytest.mark.parametrize(
    ("on_failure", "limit", "calls"),
    [
        (raise_licence_error, None, 10),
        (raise_licence_error, 25, 25),
        (no_answer, None, 150),
        (no_answer, 3, 3),
    ],
)
def test_the_limit_on_first_failures(on_failure, limit, calls):
    simulator = Simulator(lambda *_: False, on_failure)
    with pytest.raises(RuntimeError, match=f"the first {calls} evaluations all failed"):
        search(simulator, give_up_after=limit)
    assert simulator.call_count == calls


def test_a_limit_of_zero_never_gives_up():
    simulator = Simulator(lambda call, _: call == 20)
    search(simulator, give_up_after=0, budget=80)
    assert simulator.call_count == 80


@pytest.mark.parametrize(
    ("success_count", "on_failure", "options", "max_wasted_calls"),
    [
        (24, raise_licence_error, {}, 13),
        (1, lambda x: "licence expired", {}, 13),
        (24, no_answer, {}, 103),
        (296, raise_licence_error, {}, 7),
        (24, raise_licence_error, {"method": "classic"}, 13),
        (2, raise_licence_error, {"vectorized": True}, 13),
    ],
)
def test_an_outage_stops_the_run_and_leaves_the_budget_whole(
    tmp_path, success_count, on_failure, options, max_wasted_calls
):
    failing, repaired = (
        Simulator(lambda call, _: call <= success_count, on_failure),
        Simulator(lambda *_: True),
    )
    with pytest.raises(RuntimeError, match="has stopped working"):
        search(failing, checkpoint=tmp_path / "c", **options)
    assert failing.call_count <= success_count + max_wasted_calls
    search(repaired, checkpoint=tmp_path / "c", ignore_change=True, **options)
    assert failing.answer_count + repaired.answer_count == 300
    assert not Optimizer.load(tmp_path / "c").history().failed.any()


def test_resuming_during_an_outage_costs_nothing(tmp_path):
    search(himmelblau, budget=20, checkpoint=tmp_path / "c")
    for _ in range(2):
        with pytest.raises(RuntimeError, match=r"has stopped working.*no licence"):
            search(raise_licence_error, checkpoint=tmp_path / "c")
    assert Optimizer.load(tmp_path / "c").evaluations == 20


def test_an_added_point_is_no_control(tmp_path):
    study = Optimizer([(-6, 6), (-6, 6)], direction="minimize", budget=300, seed=1)
    study.add([[0, 0]], [170])
    study.save(tmp_path / "c")
    with pytest.raises(RuntimeError, match="the first 10"):
        search(raise_licence_error, checkpoint=tmp_path / "c")


def test_a_simulator_that_fails_at_random_is_no_outage():
    rng = random.Random(1)
    assert search(Simulator(lambda *_: rng.random() < 0.6), budget=600)


def test_one_failed_control_is_not_enough():
    simulator = Simulator(lambda call, _: not 20 < call <= 32)
    assert search(simulator, budget=60)
    assert simulator.call_count == 63
