import numpy as np
import pytest

from aega_core import Choice, Integer, Optimizer, Optimum, Ordered, Real
from aega_core.estimates import peak_widths
from aega_core.estimates.widths import estimate_widths
from benchmarks.estimates.problems import WIDTH_PROBLEMS
from benchmarks.estimates.widths import compute_following_ratios, compute_held_ratios

SQUARE = [(-1, 1), (-1, 1)]


def sample_around(centre, count=300, largest=0.5):
    """Points at every distance from `optimum`, as a local search leaves them."""
    rng = np.random.default_rng(0)
    return centre + rng.uniform(-1, 1, (count, len(centre))) * largest * 10 ** rng.uniform(-4, 0, (count, 1))


def estimate_from_runs(f, space, centre, x, tolerance=0.01, constraint=None, **options):
    options = {"direction": "minimize", "constraints": int(bool(constraint))} | options
    study = Optimizer(space, budget=1, **options)
    study.add(x, f(x), constraint and constraint(x))
    centre = np.array(centre, dtype=float)
    optimum = Optimum(centre, {}, float(f(centre[None])[0]), converged=True)
    return estimate_widths([optimum], study.settings, study.history(), tolerance)


@pytest.mark.parametrize("power", [0.5, 1, 2, 4])
def test_a_narrow_direction_is_told_from_a_broad_one_for_each_power_of_growth(power):
    def f(x):
        return 0.01 * np.hypot(x[:, 0] / 0.2, x[:, 1] / 0.004) ** power

    widths = estimate_from_runs(f, SQUARE, [0, 0], sample_around([0, 0]))
    assert widths.high[0] == pytest.approx([0.2, 0.004], rel=0.05)
    assert widths.low[0] == pytest.approx([-0.2, -0.004], rel=0.05)
    assert widths.share[0] == pytest.approx([0.2, 0.004], rel=0.05)


def test_one_stray_point_does_not_overrule_a_tight_stencil():
    stencil = np.vstack([np.eye(10) * step for step in (3e-4, -3e-4, 1e-7)])
    x = np.vstack([np.zeros(10), stencil, 0.8 * np.eye(10)[0]])
    widths = estimate_from_runs(lambda x: np.minimum(evaluate_bowl(x), 0.05), [(-1, 1)] * 10, [0] * 10, x)
    assert widths.high[0] == pytest.approx([0.1] * 10, rel=0.05)


def test_a_diagonal_ridge_is_narrow_in_both_variables():
    def f(x):
        return -((x[:, 0] - x[:, 1]) ** 2) * 100 - (x[:, 0] + x[:, 1]) ** 2 * 1e-3

    widths = estimate_from_runs(f, SQUARE, [0, 0], sample_around([0, 0]), direction="maximize")
    assert widths.high[0] == pytest.approx([0.01, 0.01], rel=0.02)


def test_coupled_variables_are_freer_where_the_other_may_follow():
    def f(x):
        return (x[:, 0] - x[:, 1]) ** 2 * 100 + (x[:, 0] + x[:, 1]) ** 2 / 100

    widths = estimate_from_runs(f, SQUARE, [0, 0], sample_around([0, 0]))
    assert widths.high[0] == pytest.approx([0.01, 0.01], rel=0.02)
    assert widths.following_high[0] == pytest.approx([0.5, 0.5], rel=0.02)
    narrow = estimate_from_runs(f, [(-1, 1), (-0.2, 1)], [0, 0], np.maximum(sample_around([0, 0]), -0.2))
    assert narrow.following_low[0] == pytest.approx([-0.209, -0.2], rel=0.02)


def test_the_other_variable_can_follow_along_a_constraint():
    def f(x):
        return x[:, 0] + x[:, 1]

    x = sample_around([0, 0])
    widths = estimate_from_runs(f, SQUARE, [0, 0], x, constraint=lambda x: (x[:, 0] - x[:, 1]) ** 2 - f(x))
    assert widths.low[0] == pytest.approx([0, 0], abs=1e-4)
    assert widths.following_low[0] == pytest.approx([-0.045, -0.045], rel=0.02)


def test_a_fraction_of_a_mixture_can_move_only_if_another_follows():
    centre, space = np.array([0.2, 0.3, 0.5, 0.5]), dict.fromkeys("abcd", (0, 1))
    x = sample_around(centre, largest=0.1)
    x[:, 2] = 1 - x[:, 0] - x[:, 1]
    study = Optimizer(space, direction="minimize", budget=1, constraints={"whole": "a + b + c == 1"})
    study.add(x, evaluate_bowl(x - centre))
    widths = estimate_widths([Optimum(centre, {}, 0.0, True)], study.settings, study.history(), 0.01)
    assert widths.share[0] == pytest.approx([0, 0, 0, 0.2], abs=1e-3)
    assert widths.following_share[0] == pytest.approx([0.1633] * 3 + [0.2], rel=0.02)


def test_periodic_stepped_and_inactive_variables():
    space = {
        "turn": Real(0, 360, periodic=True),
        "ohm": Ordered([10, 22, 47, 100, 220, 470, 1000]),
        "cool": Choice(["none", "fan"]),
        "rpm": Real(0, 9, when={"cool": ["fan"]}),
    }
    rng, levels = np.random.default_rng(0), np.array(space["ohm"].levels)
    x = np.column_stack([rng.uniform(-30, 30, 99) % 360, rng.choice(levels, 99), np.zeros((99, 2))])

    def f(x):
        return (((x[:, 0] + 178) % 360 - 180) / 10) ** 2 + ((levels.searchsorted(x[:, 1]) - 3) / 1.7) ** 2

    widths = estimate_from_runs(f, space, [2, 100, 0, 0], x, tolerance=1)
    assert widths.low[0] == pytest.approx([-8, 47, np.nan, np.nan], rel=1e-3, nan_ok=True)
    assert widths.high[0] == pytest.approx([12, 220, np.nan, np.nan], rel=1e-3, nan_ok=True)
    assert widths.share[0] == pytest.approx([20 / 360, 3 / 7, np.nan, np.nan], rel=1e-3, nan_ok=True)


def test_a_variable_without_effect_spans_its_range():
    widths = estimate_from_runs(lambda x: x[:, 0] ** 2, SQUARE, [0, 0], sample_around([0, 0]))
    assert widths.share[0] == pytest.approx([0.1, 1], rel=0.02)


def test_bounds_and_constraints_end_the_interval():
    x = np.clip(sample_around([-1, 0]), -1, 1)
    widths = estimate_from_runs(
        lambda x: x[:, 0] - 0.1 * x[:, 1], SQUARE, [-1, 0], x, constraint=lambda x: x[:, 1]
    )
    assert widths.low[0] == pytest.approx([-1, -0.1], abs=1e-3)
    assert widths.high[0] == pytest.approx([-0.99, 0], abs=1e-3)


def test_an_active_constraint_leaves_the_variables_that_it_ignores_alone():
    def f(x):
        return x[:, 0] ** 2 + (x[:, 1] - 0.5) ** 2

    widths = estimate_from_runs(
        f, SQUARE, [0, 0], sample_around([0, 0]), constraint=lambda x: np.sinh(x[:, 1])
    )
    assert widths.low[0] == pytest.approx([-0.1, -0.0099], abs=1e-3)
    assert widths.high[0] == pytest.approx([0.1, 0], abs=1e-3)


def test_every_kind_of_variable_is_measured_in_its_own_terms():
    space = {
        "rate": Real(1e-6, 1, log=True),
        "fixed": (2, 2),
        "n": Integer(0, 99),
        "metal": Choice(["a", "b"]),
    }
    rng = np.random.default_rng(0)
    rows = 10 ** rng.uniform(-5, -1, 200), np.full(200, 2), rng.integers(40, 61, 200), rng.integers(0, 2, 200)

    def f(x):
        return ((np.log10(x[:, 0]) + 3) ** 2 + ((x[:, 2] - 50) / 3.5) ** 2) * (1 + 50 * x[:, 3])

    widths = estimate_from_runs(f, space, [1e-3, 2, 50, 0], np.column_stack(rows), tolerance=1)
    assert widths.low[0] == pytest.approx([1e-4, np.nan, 47, np.nan], rel=1e-3, nan_ok=True)
    assert widths.high[0] == pytest.approx([1e-2, np.nan, 53, np.nan], rel=1e-3, nan_ok=True)
    assert widths.share[0] == pytest.approx([1 / 3, np.nan, 0.07, np.nan], rel=1e-3, nan_ok=True)


def evaluate_bowl(x):
    return (x**2).sum(axis=1)


@pytest.mark.parametrize(
    ("f", "x", "known"),
    [
        (evaluate_bowl, sample_around([0, 0], count=5), [False, False]),
        (evaluate_bowl, sample_around([0, 0]) * [1, 0], [True, False]),
        (evaluate_bowl, sample_around([0])[:, [0, 0]], [False, False]),
        (lambda x: np.sin(1e9 * x.sum(axis=1)) ** 2, sample_around([0, 0]), [False, False]),
    ],
    ids=["too few points", "one variable never moved", "both moved only together", "no shape at all"],
)
def test_thin_evidence_gives_unknown(f, x, known):
    assert np.isfinite(estimate_from_runs(f, SQUARE, [0, 0], x).share[0]).tolist() == known


def test_the_default_tolerance_follows_the_scale_of_the_values():
    x = sample_around([0, 0])
    plain, scaled = (
        estimate_from_runs(f, SQUARE, [0, 0], x, None)
        for f in (evaluate_bowl, lambda x: 1e-9 * evaluate_bowl(x) + 1e-6)
    )
    assert scaled.tolerance == pytest.approx(1e-9 * plain.tolerance, rel=0.01, abs=0)
    assert scaled.share == pytest.approx(plain.share, rel=0.01)


def test_the_runs_of_one_local_search_are_enough():
    x = np.random.default_rng(0).normal(size=(16, 3)) * np.geomspace(0.5, 1e-8, 16)[:, None] ** 0.5
    widths = estimate_from_runs(lambda x: evaluate_bowl(x) + x[:, 0] * x[:, 1], [(-2, 2)] * 3, [0] * 3, x)
    assert widths.high[0] == pytest.approx([0.1] * 3, rel=0.02)
    assert widths.following_high[0] == pytest.approx([0.1155, 0.1155, 0.1], rel=0.02)


def test_the_points_of_a_real_search_give_the_true_widths():
    problems = [WIDTH_PROBLEMS[name] for name in ("Himmelblau", "rotated wells, 2-D", "on the bounds")]
    runs = [(problem, problem.run_study(problem.create_study(200, seed=1))) for problem in problems]
    for ratios_of in (compute_held_ratios, compute_following_ratios):
        ratios = np.concatenate([ratios_of(*run) for run in runs])
        known = ratios[~np.isnan(ratios)]
        assert len(known) >= max(12, len(ratios) / 2)
        assert np.mean((known > 1 / 1.5) & (known < 1.5)) >= 0.8


def test_a_study_without_results_has_no_widths():
    assert peak_widths(Optimizer(SQUARE, direction="minimize", budget=9)).share.shape == (0, 2)


@pytest.mark.parametrize("tolerance", [0, -1, np.nan, np.inf, "1"])
def test_a_bad_tolerance_is_named(tolerance):
    with pytest.raises(ValueError, match="tolerance must be a positive number"):
        peak_widths(Optimizer(SQUARE, direction="minimize", budget=9), tolerance=tolerance)
