"""The yield of a fourth-order Sallen-Key low-pass filter from catalogue parts, at two process corners."""

import numpy as np
import pytest

from aega_core import Optimizer, Ordered
from aega_core.estimates import yields

E24 = [10, 11, 12, 13, 15, 16, 18, 20, 22, 24, 27, 30, 33, 36, 39, 43, 47, 51, 56, 62, 68, 75, 82, 91]
OHMS = [value * decade for decade in (100, 1000) for value in E24 if 2000 <= value * decade <= 47000]
NANOFARADS = [value / divisor for divisor in (100, 10, 1) for value in E24[::2] if value / divisor <= 22]
SPACE = {f"R{i}": Ordered(OHMS) for i in range(1, 5)} | {f"C{i}": Ordered(NANOFARADS) for i in range(1, 5)}
S = 2j * np.pi * np.r_[np.linspace(100, 1e4, 11), 3e4]


def compute_stage(amplifier_gain, r_a, r_b, c_a, c_b, load):
    """The transfer function and the input admittance."""
    y_a, divider = S * c_a, 1 / (1 + r_b * S * c_b)
    output = (amplifier_gain * divider / 50 + y_a) / ((1 + amplifier_gain) / 50 + y_a + load)
    admittance = (1 - divider) / r_b + y_a * (1 - output)
    return output / (1 + r_a * admittance), admittance / (1 + r_a * admittance)


def simulate_filter(x):
    gains = []
    for bandwidth, unit in ((1.3e6, 0.99e-9), (0.7e6, 1.01e-9)):
        amplifier_gain = 1e-3 / (1e-8 + S * 1e-3 / (6.2832 * bandwidth))
        second, load = compute_stage(amplifier_gain, *x[2:4], *x[6:8] * unit, 0)
        first, _ = compute_stage(amplifier_gain, *x[:2], *x[4:6] * unit, load)
        gains.append(20 * np.log10(abs(first * second)))
    return {"g": np.array(gains)[:, :11].ravel(), "stop": np.array(gains)[:, 11]}


def simulate_yield(x):
    builds = x * (1 + np.random.default_rng(0).normal(size=(2000, 8)) * np.repeat([0.0033, 0.01], 4))
    return np.mean(
        [run["stop"].max() <= -40 and abs(run["g"]).max() <= 0.5 for run in map(simulate_filter, builds)]
    )


@pytest.mark.slow
def test_a_yield_is_within_five_points_or_says_why_it_is_unknown():
    errors = []
    for seed in range(1, 11):
        constraints = {"flat": "abs(g) <= 0.5", "reject": "stop <= -40"}
        study = Optimizer(
            SPACE, direction="minimize", budget=300, seed=seed, value="max(stop)", constraints=constraints
        )
        while not study.done:
            batch = study.ask(1)
            study.tell(batch.ids, [simulate_filter(batch.x[0])])
        if optima := study.optima():
            estimate = yields(study, {name: "0.33%" if name[0] == "R" else "1%" for name in SPACE})
            if np.isnan(estimate.share[0]):
                assert estimate.reasons[0]
            else:
                errors.append(abs(estimate.share[0] - simulate_yield(optima[0].x)))
    assert errors and max(errors) <= 0.05
