"""What holds for any space and any answers. tests/client/test_contract.py covers the interface."""

import math
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

from aega_core import Choice, Integer, Optimizer, Real
from aega_core.problem.space import Space

VARIABLES = st.sampled_from(
    [
        Real(-1, 1),
        Real(1e-9, 1e9, log=True),
        Real(1e6, 1e6 + 1),
        Real(3, 3),
        Integer(0, 2),
        Integer(-9, 10**9),
        Choice(["a", "b", "c"]),
    ]
)
OBJECTIVES = {
    "smooth": lambda u, rng: np.cos(9 * u).sum(axis=1),
    "steps": lambda u, rng: np.floor(4 * u).sum(axis=1),
    "random": lambda u, rng: rng.normal(size=len(u)),
    "huge": lambda u, rng: np.exp(600 * u.max(axis=1, initial=0)),
    "tiny": lambda u, rng: 1e-200 * (u**2).sum(axis=1),
    "penalty": lambda u, rng: np.where(u.sum(axis=1) > 1, 1e300, (u**2).sum(axis=1)),
    "half fails": lambda u, rng: np.where(rng.random(len(u)) < 0.5, np.nan, u.sum(axis=1)),
}
OVERFLOWING = dict(
    objective="huge", direction="maximize", peaks="all", constraints=0, noisy=False, size=3, budget=400
)


@pytest.mark.filterwarnings("error")
@pytest.mark.slow
@pytest.mark.timeout(900)
# Without shrinking, which would take minutes.
@settings(max_examples=40, derandomize=True, deadline=None, phases=[Phase.explicit, Phase.generate])
@given(
    variables=st.lists(VARIABLES, min_size=1, max_size=4),
    objective=st.sampled_from(list(OBJECTIVES)),
    direction=st.sampled_from(["minimize", "maximize"]),
    peaks=st.sampled_from(["all", "best", 2]),
    constraints=st.integers(0, 2),
    noisy=st.booleans(),
    size=st.sampled_from([3, 20]),
    budget=st.just(120),
)
@example(variables=[Real(-1, 1)], **OVERFLOWING)
@example(variables=[Real(-1, 1)] * 2, **OVERFLOWING)
def test_any_study_fills_its_batches_within_bounds_and_ends(variables, objective, size, **options):
    space, rng = Space(variables), np.random.default_rng(0)
    optimizer = Optimizer(variables, seed=0, **options)
    total = min(options["budget"], (not options["noisy"] and space.size) or math.inf)
    while not optimizer.done:
        batch = optimizer.ask(size)
        assert len(batch) == min(size, total - optimizer.evaluations)
        u = space.to_unit(space.validate_points(batch.x))
        limits = np.sin(5 * u.sum(axis=1, keepdims=True) + np.arange(options["constraints"]))
        optimizer.tell(batch.ids, OBJECTIVES[objective](u, rng), limits)
    history = optimizer.history()
    assert options["noisy"] or len(np.unique(history.x, axis=0)) == total
    for optimum in optimizer.optima():
        rows = (history.x == optimum.x).all(axis=1) & np.isfinite(history.values)
        assert rows.any()
        assert (history.constraints[rows] <= 0).all()
        assert options["noisy"] or optimum.value == history.values[rows][0]


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: Real(2, 1), "must not be above"),
        (lambda: Real(0, np.inf), "finite"),
        (lambda: Real(0, 1, log=True), "above 0"),
        (lambda: Integer(0, 1.5), "whole number"),
        (lambda: Choice("abc"), "list of options"),
        (lambda: Choice([1, 1.0]), "twice"),
        (lambda: Choice([print]), "must be text"),
        (lambda: Space([]), "at least one"),
        (lambda: Space((0, 1)), "variable x0"),
        (lambda: Space({"a": (1, 0)}), "variable a: low"),
        (lambda: Space([Integer(0, 3)]).validate_points([[1.5]]), "x0 = 1.5"),
        (lambda: Space({"a": (0, 1)}).validate_points([{"b": 1}]), "must have the keys"),
    ],
)
def test_a_bad_space_or_point_names_the_cause(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()


def test_the_cube_reaches_the_bounds_exactly_and_favours_no_integer():
    space = Space([Real(0.1, 0.7, log=True), Real(5, 5), Integer(1, 4)])
    x = space.from_unit(np.linspace([0, 0], [1, 1], 400))
    assert (x[0].tolist(), x[-1].tolist()) == ([0.1, 5, 1], [0.7, 5, 4])
    assert np.unique(x[:, 2], return_counts=True)[1].tolist() == [100] * 4


def test_importing_the_core_loads_no_grpc():
    check = "import sys, aega_core; print([m for m in sys.modules if 'grpc' in m or 'protobuf' in m])"
    assert subprocess.check_output([sys.executable, "-c", check], text=True).strip() == "[]"
