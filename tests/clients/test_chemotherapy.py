import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import odeint

from clients.chemotherapy import encoding, model
from clients.chemotherapy.alternatives import select_distinct_rows

pytestmark = pytest.mark.slow


def integrate_model(doses, clearing):
    """The final index and the five constraints, by numerical integration of the model's equations."""
    clearance, limit = (0.4, 100) if clearing else (0, 2100)

    def compute_derivative(state, _, dose):
        index, drug, toxicity = state
        return 8.4e-3 * max(drug - 10, 0) - 9.9e-4 * index, dose - 0.27 * drug, drug - clearance * toxicity

    days = [np.array([[np.log(100), 0, 0]])]
    for dose in doses:
        days.append(
            odeint(compute_derivative, days[-1][-1], np.linspace(0, 1, 200), (dose,), rtol=1e-10, atol=1e-10)
        )
    _, drug, toxicity = np.vstack(days).max(axis=0)
    shortfall = np.log([200, 400, 800]) - [days[day][-1, 0] for day in (21, 42, 63)]
    return days[-1][-1, 0], np.r_[drug / 50 - 1, toxicity / limit - 1, shortfall]


@pytest.mark.parametrize("clearing", [False, True])
def test_the_closed_form_agrees_with_numerical_integration(clearing):
    rng = np.random.default_rng(1)
    irregular = rng.uniform(0, 40, (3, 84)) * (rng.random((3, 84)) < 0.4)
    doses = np.vstack([irregular, np.zeros(84), np.full(84, 2.7)])  # the last tends to the threshold
    trajectories = model.simulate_schedules(doses, clearing)
    for row, schedule in enumerate(doses):
        index, constraints = integrate_model(schedule, clearing)
        assert trajectories.index[row, -1] == pytest.approx(index, abs=1e-6)
        assert trajectories.constraints[row] == pytest.approx(constraints + 1e-4, abs=1e-5)


def test_a_point_is_an_opening_course_and_then_cycles_at_their_levels():
    doses = encoding.decode_doses(np.array([[2, 4, 45, 50, 5, 15, 30]]))
    drug = model.simulate_schedules(doses).drug[0, 1:]
    assert np.flatnonzero(doses).tolist() == [2, 3, 4, 5, *range(50, 55), *range(70, 75)]
    assert drug[[2, 3, 4, 50, 54, 70, 74]] == pytest.approx([45] * 3 + [30] * 4)
    assert doses[0, 5] == pytest.approx(45 * model.ELIMINATION)


def test_a_schedule_shifted_by_two_days_is_no_alternative():
    points = np.array([[start, 30, 50, 77, 1, 28, 20] for start in (2, 4, 20)])
    assert select_distinct_rows(model.simulate_schedules(encoding.decode_doses(points)).drug, 6) == [0, 2]


@pytest.mark.parametrize(
    ("flags", "budget", "min_index"),
    [([], "1200", 16.0), (["--clearing"], "1200", 23.0), (["--trade-off"], "2400", 15.0)],
)
def test_a_short_demo_writes_good_feasible_schedules(flags, budget, min_index, tmp_path):
    command = [sys.executable, "-m", "clients.chemotherapy.demo", "--budget", budget, "--output", tmp_path]
    result = subprocess.run([*command, *flags], cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    schedules = json.loads((tmp_path / "schedules.json").read_text())
    assert schedules[0]["index"] >= min_index
    for schedule in schedules:
        index, constraints = integrate_model(schedule["doses"], "--clearing" in flags)
        assert len(schedule["doses"]) == 84
        assert schedule["index"] == pytest.approx(index, abs=1e-4)
        assert constraints.max() <= 0
        assert f"{schedule['index']:.2f}" in result.stdout
    assert "not medical advice" in result.stdout
    assert f"{budget}/{budget}" in result.stdout
    assert (tmp_path / "schedules.png").read_bytes().startswith(b"\x89PNG")
