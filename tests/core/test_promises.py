"""What `Optimizer` hands out and takes back, whatever the method."""

import copy
import dataclasses
import itertools
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from aega_core import Choice, Integer, Optimizer, Optimum, Real
from tests.core.formats.studies import SQUARE, himmelblau, listing

METHODS = pytest.mark.parametrize("method", ["memetic", "classic"])


def create_study(space=SQUARE, **options):
    return Optimizer(space, **{"direction": "minimize", "budget": 100, "seed": 1, **options})


def run_until_done(optimizer, f=himmelblau, n=4):
    while not optimizer.done:
        batch = optimizer.ask(n)
        assert len(batch)
        optimizer.tell(batch.ids, f(batch.x))
    return optimizer


def save_and_load(optimizer):
    return Optimizer.restore(optimizer.settings, optimizer.history(), None, optimizer.encode_reported_state())


@METHODS
def test_guesses_go_out_first_exactly_and_once(method):
    guesses = [[0.1, 1 / 3], [3.0, 2.0], [-5.7, 0.7]]
    optimizer = create_study(start=[*guesses, guesses[0]], method=method)
    first = optimizer.ask(2)
    optimizer = save_and_load(optimizer)
    second = optimizer.ask(2)
    assert [*first.x.tolist(), second.x[0].tolist()] == guesses
    assert first.kinds == ["start"] * 2 and second.kinds[0] == "start" != second.kinds[1]
    optimizer.tell(np.arange(4), himmelblau(optimizer.history().x))
    assert run_until_done(optimizer).optima()[0].x.tolist() == [3, 2]


def test_a_guess_that_was_added_is_not_run_again():
    optimizer = create_study(start=[[1, 1], [2, 2]])
    optimizer.add([[1, 1]], [106.0])
    assert optimizer.ask().x.tolist() == [[2, 2]]


@pytest.mark.parametrize("options", [{}, {"noisy": True}, {"method": "classic"}])
def test_no_point_that_breaks_a_known_constraint_goes_out_or_costs_budget(options):
    optimizer = run_until_done(
        create_study(budget=150, constraints={"near": "x0**2 + x1**2 <= 1"}, **options)
    )
    x = optimizer.history().x
    assert len(x) == optimizer.evaluations == 150 and ((x**2).sum(axis=1) <= 1).all()


@METHODS
@pytest.mark.parametrize(("variables", "total"), [(3, 4), (8, 2)])
def test_a_finite_space_ends_when_its_allowed_points_do(method, variables, total):
    rule = " + ".join(f"x{index}" for index in range(variables)) + f" <= {total}"
    optimizer = create_study([Integer(0, 9)] * variables, constraints={"few": rule}, method=method)
    allowed = [p for p in itertools.product(range(total + 1), repeat=variables) if sum(p) <= total]
    run_until_done(optimizer, lambda x: x @ np.arange(variables), 1)
    assert sorted(map(tuple, optimizer.history().x.tolist())) == allowed
    assert save_and_load(optimizer).done


def test_a_range_that_holds_few_numbers_ends():
    optimizer = create_study([Real(1, 1 + 1e-15)])
    for _ in range(20):
        batch = optimizer.ask(2)
        optimizer.tell(batch.ids, batch.x)
    assert optimizer.done and optimizer.evaluations == 6


def test_no_run_goes_to_an_inactive_variable():
    space = {"cool": Choice(["none", "fan"]), "size": Choice([40, 80, 120], when={"cool": ["fan"]})}
    assert run_until_done(create_study(space), lambda x: x.sum(axis=1)).evaluations == 4


@pytest.mark.parametrize("rebuild", [False, True])
def test_an_own_result_outranks_an_added_one_and_the_user_is_told(rebuild):
    optimizer = create_study()
    batch = optimizer.ask(2)
    optimizer.tell(batch.ids, [7.0, 8.0])
    optimizer.add(batch.x[1:], [8.0001])
    with pytest.warns(RuntimeWarning, match="added point 3 has the value -50.*gave 7"):
        optimizer.add(batch.x[:1], [-50.0])
    optimizer = save_and_load(optimizer) if rebuild else optimizer
    optimizer.tell(optimizer.ask(1).ids, [9.0])
    assert (optimizer.optima()[0].value, len(optimizer.remarks)) == (7, 1)
    assert optimizer.history().values.tolist() == [7, 8, 8.0001, -50, 9]
    optimizer.withdraw([3])
    assert optimizer.remarks == []


@METHODS
def test_retried_failures_go_out_again_and_their_budget_comes_back(method):
    optimizer = create_study(budget=40, patience=20, method=method)
    batch = optimizer.ask(40)
    values, reasons = himmelblau(batch.x), [None] * 10 + ["mesh"] * 5 + ["No LICENCE left"] * 25
    optimizer.tell(batch.ids[:10], values[:10])
    optimizer.tell(batch.ids[10:], [None] * 30, reasons=reasons[10:])
    before = listing(optimizer)["optima"]
    assert optimizer.done
    assert optimizer.retry(reason="licence").tolist() == list(range(15, 40))
    assert (optimizer.evaluations, optimizer.done, listing(optimizer)["optima"]) == (15, False, before)
    assert optimizer.retry([0, 10, 15]).tolist() == [10]
    optimizer.tell([10, 15], [0.0, 0.0])  # too late: those ids are closed

    again = optimizer.ask(20)
    optimizer = save_and_load(optimizer)
    x = np.r_[again.x, optimizer.ask(20).x]
    np.testing.assert_array_equal(x, batch.x[[10, *range(15, 40)]])
    optimizer.tell(np.arange(40, 66), himmelblau(x))
    history = optimizer.history()
    assert optimizer.done and optimizer.evaluations == 40
    assert history.get_failure_ids().tolist() == [11, 12, 13, 14] and history.void.sum() == 26
    assert history.reasons[15] == "No LICENCE left"
    assert (np.diff(optimizer.trace().evaluations) > 0).all()


def test_a_retry_reopens_an_exhausted_space_and_keeps_pending_points():
    optimizer = create_study([Integer(0, 2)])
    batch = optimizer.ask(3)
    optimizer.tell(batch.ids[:2], [None, 5.0])
    optimizer.retry()
    optimizer.tell(batch.ids[2:], [4.0])
    assert optimizer.ask(5).x.tolist() == batch.x[:1].tolist()
    optimizer.tell([3], [1.0])
    assert optimizer.done and optimizer.optima()[0].value == 1


@METHODS
def test_withdrawing_an_import_brings_back_what_was_shown(method):
    optimizer = run_until_done(create_study(budget=300, method=method))
    before = listing(optimizer)
    false = optimizer.optima()[0].x + 1e-4
    ids = np.r_[optimizer.add([false], [-120.0], outputs=[{"mass": 1}]), optimizer.add([[0, 0]], [None])]
    assert optimizer.optima()[0].value == -120
    optimizer = save_and_load(optimizer)
    assert optimizer.withdraw(ids).tolist() == [300, 301] and not len(optimizer.withdraw(ids))
    history, after = optimizer.history(), listing(optimizer)
    assert [after[key] == before[key] for key in ("counts", "optima", "population", "trace")] == [True] * 4
    assert history.kinds[300:].tolist() == ["withdrawn"] * 2 and not history.failed.any()
    assert np.isnan(history.values[300]) and np.isnan(history.outputs["mass"]).all()
    optimizer.budget += 20
    assert run_until_done(optimizer).optima()[0].value >= 0


def test_withdrawing_an_import_takes_back_the_error_that_it_showed():
    optimizer, x = create_study(), np.random.default_rng(0).uniform(-5, 5, (60, 2))
    ids = optimizer.add(x, himmelblau(x).round(2))
    assert optimizer.errors.value > 0
    optimizer = save_and_load(optimizer)
    optimizer.withdraw(ids)
    assert optimizer.errors.value == 0


@METHODS
def test_a_point_can_be_withdrawn_after_more_runs(method):
    optimizer = create_study(method=method)
    ids = optimizer.add([[0.1, 0.3], [3, 2]], [-50.0, 0.0])
    batch = optimizer.ask(3)
    optimizer.tell(batch.ids, himmelblau(batch.x))
    with pytest.raises(ValueError, match="2, which is not an added point"):
        optimizer.withdraw([0, 2])
    optimizer.withdraw(ids[:1])
    assert optimizer.optima()[0].x.tolist() == [3, 2]


def test_threads_share_a_study():
    optimizer, interval = create_study(budget=300), sys.getswitchinterval()

    def work(_):
        ids = []
        while len(batch := optimizer.ask(2)):
            ids += batch.ids.tolist()
            optimizer.tell(batch.ids, himmelblau(batch.x))
        return ids

    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            ids = sorted(itertools.chain(*pool.map(work, range(4))))
    finally:
        sys.setswitchinterval(interval)
    assert ids == list(range(300)) and optimizer.done
    np.testing.assert_array_equal(optimizer.history().values, himmelblau(optimizer.history().x))


def test_a_copy_or_a_pickle_continues_independently_with_the_same_points():
    optimizer = run_until_done(create_study(budget=30))
    optimizer.budget = 60
    twins = [copy.deepcopy(optimizer), pickle.loads(pickle.dumps(optimizer)), optimizer]
    first, *others = (run_until_done(twin).history().x for twin in twins)
    assert all(np.array_equal(first, other) for other in others)


@pytest.mark.parametrize(
    "look",
    [
        lambda optimum: optimum.flat,
        lambda optimum: vars(optimum)["flat"],
        lambda optimum: dataclasses.asdict(optimum)["flat"],
        lambda optimum: dataclasses.replace(optimum, visits=0).flat,
        lambda optimum: copy.copy(optimum).flat,
        lambda optimum: pickle.loads(pickle.dumps(optimum)).flat,
    ],
)
def test_what_is_flat_shows_however_an_optimum_is_read(look):
    optimizer = create_study([(0, 1), (0, 1)], budget=1)
    x = np.array(list(itertools.product(np.linspace(0, 1, 21), repeat=2)))
    optimizer.add(x, (x[:, 0] - 0.5) ** 2)
    optimum = optimizer.optima()[0]
    optimizer.add([[0.5, 0.33]], [-1.0])
    assert look(optimum) == ["x1"]
    assert type(optimum) is Optimum and list(vars(optimum)) == [
        one.name for one in dataclasses.fields(Optimum)
    ]


def test_changing_a_listed_optimum_does_not_change_the_study():
    optimizer = run_until_done(create_study(budget=20))
    before = listing(optimizer)
    optimizer.optima()[0].x[:] = 0
    optimizer.optima().clear()
    assert listing(optimizer) == before
