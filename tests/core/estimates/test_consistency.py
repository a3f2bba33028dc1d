"""No estimate may contradict a run that the study has made."""

import numpy as np
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from aega_core.estimates import peak_widths, yields
from benchmarks.estimates.generated import CONSTRAINTS, FAILURES, TOLERANCE, VARIABLES, Design

designs = st.builds(
    Design,
    st.integers(0, 999),
    st.sampled_from(FAILURES),
    st.tuples(*[st.sampled_from(list(VARIABLES))] * 3),
    st.sampled_from(list(CONSTRAINTS)),
)


def check_widths(study):
    """A bad run on an axis lies outside the held interval, and the next good one inside it."""
    history, widths = study.history(), peak_widths(study, tolerance=TOLERANCE)
    is_feasible = (study.settings.compute_excess(history.constraints) <= 0).all(axis=1)
    for row, optimum in enumerate(study.optima()):
        is_good = is_feasible & (history.values <= optimum.value + TOLERANCE)
        assert bool(widths.reasons[row]) >= np.isnan([widths.low[row], widths.following_low[row]]).any()
        assert not (widths.following_low[row] > widths.low[row]).any()
        assert not (widths.following_high[row] < widths.high[row]).any()
        for axis in np.flatnonzero(np.isfinite(widths.low[row])):
            low, high, levels = widths.low[row, axis], widths.high[row, axis], history.x[:, axis]
            is_on_axis = np.delete(history.x == optimum.x, axis, axis=1).all(axis=1)
            bad = levels[is_on_axis & ~is_good]
            assert low <= optimum.x[axis] <= high
            assert not ((low <= bad) & (bad <= high)).any()
            below, above = bad[bad < low].max(initial=-np.inf), bad[bad > high].min(initial=np.inf)
            good = levels[is_on_axis & is_good & (below < levels) & (levels < above)]
            assert ((low - 1e-9 <= good) & (good <= high + 1e-9)).all()


def check_yields(study):
    """A bad run at the scatter's own distance rules out a certain yield, and no scatter gives one."""
    history, best = study.history(), study.optima()[0]
    is_bad = history.failed | (study.settings.compute_excess(history.constraints) > 0).any(axis=1)
    assert not yields(study, {"a": 0}).share[0] < 1
    for x in history.x[is_bad][np.argsort(np.abs(history.x[is_bad] - best.x).max(axis=1))[:1]]:
        estimate = yields(study, dict(zip("abc", np.abs(x - best.x).tolist(), strict=True)))
        assert not estimate.share[0] - estimate.uncertainty[0] > 0.99
        assert bool(estimate.reasons[0]) == np.isnan(estimate.share[0])


@settings(max_examples=25, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(designs)
def test_no_estimate_contradicts_a_run(design):
    study = design.run_study(budget=80)
    check_widths(study)
    if study.optima():
        check_yields(study)
