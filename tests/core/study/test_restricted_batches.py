"""`fixed_params`, `shared_variables` and `rounded`."""

import pytest

from aega_core import Choice, Integer, Optimizer, Real

SPACE = {"oven": Real(60, 120), "a": Real(0, 1), "lot": Choice(["A", "B"])}


def compute_loss(x):
    """The best `a` is 0.2 for lot A, which is better, and 0.8 for lot B."""
    return ((x[:, 0] - 87.3) / 30) ** 2 + 2 * (x[:, 1] - 0.2 - 0.6 * x[:, 2]) ** 2 + 0.3 * x[:, 2]


def create_study(space=SPACE, **options):
    return Optimizer(space, **{"direction": "minimize", "budget": 48, "seed": 1, **options})


@pytest.mark.parametrize("options", [{}, {"noisy": True}, {"method": "classic"}])
def test_points_are_chosen_for_the_fixed_value_and_the_study_is_unchanged(options):
    study = create_study(**options)
    settings = study.settings
    for restriction in (None, None, None, {"lot": "B"}, {"lot": "B"}, {"lot": "B"}):
        batch = study.ask(8, fixed_params=restriction)
        assert restriction is None or [point["lot"] for point in batch.params] == ["B"] * 8
        study.tell(batch.ids, compute_loss(batch.x))
    assert compute_loss(batch.x).min() < 0.31
    assert study.settings == settings and study.done


@pytest.mark.parametrize("noisy", [False, True])
def test_a_search_of_shared_batches_finds_the_optimum(noisy):
    study, temperatures = create_study(noisy=noisy), set()
    while not study.done:
        batch = study.ask(8, shared_variables=["oven"], rounded=True)
        assert len(batch) == 8 and len(set(batch.x[:, 0])) == 1
        temperatures.add(batch.x[0, 0])
        study.tell(batch.ids, compute_loss(batch.x))
    assert len(temperatures) > 3
    assert compute_loss(study.optima()[0].x[None]) < 0.01


def test_shared_batches_list_several_optima():
    study = create_study([(-2, 2), (0, 1)], budget=72)
    while not study.done:
        x, y = (batch := study.ask(6, shared_variables=["x1"])).x.T
        study.tell(batch.ids, (x**2 - 1) ** 2 + 0.1 * x + 4 * (y - 0.4) ** 2)
    assert [row.x for row in study.optima()] == [pytest.approx([x, 0.4], abs=0.05) for x in (-1.01, 0.99)]
    assert [row.value for row in study.optima()] == [study.history().values[row.id] for row in study.optima()]


def test_a_restricted_batch_meets_known_constraints_with_the_exact_value():
    study = create_study({"w": Real(0, 100, size=3)}, constraints={"total": "sum(w) == 100"})
    x = study.ask(6, fixed_params={"w[0]": 0.1 + 0.2}).x
    assert x[:, 0].tolist() == [0.1 + 0.2] * 6 and x.sum(axis=1) == pytest.approx(100)
    with pytest.raises(ValueError, match="constraint total"):
        study.ask(2, fixed_params={"w[0]": 70, "w[1]": 70})
    assert study.pending == 6


def test_a_finite_slice_is_handed_out_once():
    study = create_study({"n": Integer(1, 5), "lot": Choice(["A", "B"])})
    assert sorted(study.ask(8, fixed_params={"lot": "B"}).x.tolist()) == [[n, 1] for n in range(1, 6)]
    assert len(study.ask(8, fixed_params={"lot": "B"})) == 0
    assert study.ask(8, shared_variables="lot").x[:, 1].tolist() == [0] * 5


def test_a_guess_waits_for_a_batch_that_it_fits():
    study = create_study(start=[[70, 0.5, "A"]])
    assert "start" not in study.ask(3, fixed_params={"lot": "B"}).kinds
    batch = study.ask(3, shared_variables=["oven"])
    assert batch.kinds.count("start") == 1 and batch.x[:, 0].tolist() == [70] * 3


def test_a_trade_off_takes_restricted_batches():
    study = create_study(direction=None, objectives={"loss": "minimize", "a": "maximize"}, budget=24)
    while not study.done:
        batch = study.ask(8, shared_variables=["oven"])
        assert len(set(batch.x[:, 0])) == 1
        study.tell(batch.ids, outputs={"loss": compute_loss(batch.x)})
    assert len(study.optima()) > 1


def test_a_checkpoint_gives_the_same_restricted_batch(tmp_path):
    study = create_study()
    study.tell((batch := study.ask(12)).ids, compute_loss(batch.x))
    study.save(tmp_path / "study.npz")
    first, second = (
        one.ask(4, shared_variables=["oven"]) for one in (study, Optimizer.load(tmp_path / "study.npz"))
    )
    assert first.x.tolist() == second.x.tolist()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"fixed_params": {"ovn": 80}}, "did you mean oven"),
        ({"fixed_params": {"oven": 130}}, "oven = 130 is not a value"),
        ({"fixed_params": {"oven": "hot"}}, "oven = 'hot' is not a value"),
        ({"fixed_params": {"lot": "C"}}, "lot = 'C' is not a value"),
        ({"fixed_params": ["lot"]}, "fixed_params must be a dict"),
        ({"fixed_params": {"speed": 2}}, "depends on lot"),
        ({"fixed_params": {"speed": 2, "lot": "A"}}, "speed is inactive"),
        ({"shared_variables": ["ovn"]}, "shared_variables names ovn"),
        ({"shared_variables": [3]}, "shared_variables must be a list of names"),
    ],
)
def test_a_wrong_restriction_is_refused(arguments, message):
    study = create_study(SPACE | {"speed": Real(1, 3, when={"lot": "B"})})
    with pytest.raises(ValueError, match=message):
        study.ask(4, **arguments)
    assert study.pending == 0


@pytest.mark.parametrize(
    ("variable", "pattern"),
    [
        (Real(60, 120), "{:.1f}"),
        (Real(0, 1), "{:.3f}"),
        (Real(1e-3, 50, log=True), "{:.3g}"),
        (Real(0, 360, periodic=True, resolution=1), "{:.0f}"),
    ],
)
def test_rounded_points_have_few_digits(variable, pattern):
    study = create_study({"x": variable, "y": (0, 1)})
    batch = study.ask(12, rounded=True)
    assert [float(pattern.format(x)) for x in batch.x[:, 0]] == batch.x[:, 0].tolist()
    assert study.history().x.tolist() == batch.x.tolist()


def test_rounded_points_meet_an_equality():
    x = (
        create_study({"w": Real(0, 100, size=4)}, constraints={"total": "sum(w) == 100"})
        .ask(12, rounded=True)
        .x
    )
    assert x.tolist() == x.round(1).tolist() and x.sum(axis=1) == pytest.approx(100)
