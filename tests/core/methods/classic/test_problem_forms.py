"""Classic takes each kind of variable and setting, or refuses it by name."""

import numpy as np
import pytest

from aega_core import Choice, Classic, Integer, Optimizer, Ordered, Real

SQUARE = [(-2, 2), (-2, 2)]


def double_well(x):
    return ((x**2 - 1) ** 2).sum(axis=1)


def create_optimizer(space, budget=900, **options):
    method = options.pop("method", Classic(population_size=30))
    return Optimizer(space, direction="minimize", budget=budget, method=method, seed=1, **options)


def run_to_completion(optimizer, objective):
    while not optimizer.done:
        batch = optimizer.ask()
        optimizer.tell(batch.ids, objective(batch.x))
    return optimizer


def get_rounded_optima(optimizer, digits=0):
    return sorted(tuple(optimum.x.round(digits).tolist()) for optimum in optimizer.optima())


def test_a_peak_at_the_wraparound_of_an_angle_is_listed_once():
    def energy(x):
        return np.cos(np.radians(3 * x[:, 0])) + 0.5 * np.cos(np.radians(x[:, 0]))

    optimizer = run_to_completion(create_optimizer([Real(-180, 180, periodic=True)]), energy)
    assert sorted(abs(angle) for (angle,) in get_rounded_optima(optimizer)) == pytest.approx(
        [63, 63, 180], abs=2
    )


def test_custom_offspring_wrap_around_an_angle():
    method = Classic(population_size=1, mutation_probability=1, mutation=lambda x, rng: x + 100)
    optimizer = create_optimizer([Real(0, 360, periodic=True)], 2, method=method, start=[[300]])
    assert run_to_completion(optimizer, lambda x: x[:, 0]).history().x[:, 0] == pytest.approx([300, 40])


def test_catalogues_and_log_integers_are_searched_on_their_grids():
    def objective(x):
        return np.log(x[:, 0] / 470) ** 2 + (np.log(x[:, 1] / 2) * np.log(x[:, 1] / 9)) ** 2

    space = [Ordered([220, 470, 1000]), Integer(1, 10, log=True)]
    assert get_rounded_optima(run_to_completion(create_optimizer(space), objective)) == [(470, 2), (470, 9)]


@pytest.mark.parametrize("variable", [Integer(-2, 2), Real(-2, 2)])
def test_an_inactive_variable_makes_no_optima(variable):
    space = [variable, Choice(["none", "fan"]), Choice([1, 2, 3], when={"x1": ["fan"]})]
    method = Classic(population_size=30, mutation_probability=0.4)
    optimizer = run_to_completion(
        create_optimizer(space, method=method), lambda x: double_well(x[:, :1]) + x[:, 1] * (1 + x[:, 2])
    )
    assert get_rounded_optima(optimizer) == [(-1, 0, 0), (1, 0, 0)]


def test_optima_on_a_known_constraint_are_found_without_breaking_it():
    optimizer = run_to_completion(
        create_optimizer([(-2, 2)], 500, constraints={"apart": "abs(x0) >= 1.5"}), double_well
    )
    assert np.abs(optimizer.history().x).min() >= 1.5
    assert get_rounded_optima(optimizer, 1) == [(-1.5,), (1.5,)]


def test_a_finite_space_with_known_constraints_is_exhausted():
    optimizer = run_to_completion(
        create_optimizer([Integer(-2, 2)] * 2, constraints={"half": "x0 > 0"}), double_well
    )
    assert (optimizer.evaluations, get_rounded_optima(optimizer)) == (10, [(1, -1), (1, 1)])


def test_within_drops_the_lesser_peak_of_a_sum_of_squares():
    def residuals(x):
        return np.c_[x**2 - 1, 0.2 * (x - 1)]

    assert get_rounded_optima(run_to_completion(create_optimizer([(-2, 2)], residuals=2), residuals)) == [
        (-1,),
        (1,),
    ]
    assert get_rounded_optima(
        run_to_completion(create_optimizer([(-2, 2)], residuals=2, within=0.1), residuals)
    ) == [(1,)]


def test_each_guess_joins_the_population():
    optimizer = create_optimizer(SQUARE, start=[[1, 1], [0.9, 1]])
    batch = optimizer.ask(2)
    optimizer.tell(batch.ids, double_well(batch.x))
    assert [elite.x.tolist() for elite in optimizer.population()] == [[1, 1], [0.9, 1]]


def test_a_rebuilt_study_still_lists_its_optima():
    first = run_to_completion(create_optimizer(SQUARE, 2500), double_well)
    rebuilt = Optimizer.restore(first.settings, first.history(), None, first.encode_reported_state())
    for _ in range(3):
        rebuilt.budget += 20
        assert (
            get_rounded_optima(run_to_completion(rebuilt, double_well))
            == get_rounded_optima(first)
            == [(-1, -1), (-1, 1), (1, -1), (1, 1)]
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [({"resolution": 0.1}, "no resolution"), ({"constraints": {"ring": "x0 == x1"}}, "equality.* ring")],
)
def test_an_unsupported_setting_is_rejected_by_name(options, message):
    with pytest.raises(ValueError, match=f"classic method .*{message}"):
        create_optimizer(SQUARE, **options)
