"""Estimates beside the truth, on generated problems with failures, stepped variables and equalities."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from aega_core import Integer, Optimizer, Ordered, Real
from aega_core.estimates import fit_statistics, peak_widths, yields
from benchmarks.estimates.spread import format_percent
from benchmarks.markdown import table

FAILURES = ("none", "one variable", "oblique", "curved", "sporadic")
VARIABLES = {
    "real": Real(1, 3),
    "log": Real(1, 3, log=True),
    "fine steps": Real(1, 3, step=0.002),
    "coarse steps": Real(1, 3, step=0.1),
    "catalogue": Ordered([1, 1.1, 1.2, 1.3, 1.5, 1.6, 1.8, 2, 2.2, 2.4, 2.7, 3]),
    "integer": Integer(1, 3),
}
CONSTRAINTS = {
    "none": {},
    "on an output": {"limit": "abs(g) <= 1"},
    "on the variables": {"limit": "a + b <= 3.9"},
    "equality": {"limit": "b + c == 4"},
}
TOLERANCE, _SCATTER = 0.1, 0.02
_BUDGET, _BUILD_COUNT, _SPORADIC_RATE = 150, 20_000, 0.05
_WIDTH_ERROR, _YIELD_ERROR, _FIT_ERROR = 0.25, 0.05, 0.05


@dataclass
class Design:
    """A random skewed bowl in `a`, `b` and `c`, which failures or a constraint cut near its minimum."""

    seed: int
    failures: str = "none"
    variables: tuple[str, str, str] = ("real", "real", "real")
    constraint: str = "none"

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        self._centre, self._shape = rng.uniform(1.8, 2.3, 3), 2 * np.eye(3) + rng.normal(0, 0.5, (3, 3))
        normals = rng.normal(size=(3, 3))
        self._normal, *self._slopes = normals / np.linalg.norm(normals, axis=1, keepdims=True)
        self._gap = rng.uniform(-0.02, 0.08)

    def evaluate(self, x):
        """For rows `x`: the value, the output `g` (n, 2), and whether the run fails."""
        offsets = x - self._centre
        value = (np.expm1(0.3 * offsets @ self._shape) ** 2).sum(axis=1) / 0.09
        g = np.sin(offsets @ np.transpose(self._slopes)) + np.array([1.05, -0.9])
        heights = {
            "one variable": offsets[:, 0],
            "oblique": offsets @ self._normal,
            "curved": offsets @ self._normal + (offsets**2).sum(axis=1) / 2,
        }
        return value, g, heights.get(self.failures, np.full(len(x), -1)) > self._gap

    def is_acceptable(self, x):
        """Whether each row runs and meets the constraint."""
        _, g, is_failed = self.evaluate(x)
        is_met = {
            "on an output": np.abs(g).max(axis=1) <= 1,
            "on the variables": x[:, 0] + x[:, 1] <= 3.9 + 1e-12,
            "equality": np.abs(x[:, 1] + x[:, 2] - 4) <= 1e-8,
        }
        return is_met.get(self.constraint, True) & ~is_failed

    def run_study(self, budget=_BUDGET):
        space = {name: VARIABLES[kind] for name, kind in zip("abc", self.variables, strict=True)}
        constraints = CONSTRAINTS[self.constraint] or 0
        study = Optimizer(space, direction="minimize", budget=budget, seed=self.seed, constraints=constraints)
        rng = np.random.default_rng(self.seed)
        while not study.done:
            batch = study.ask(4)
            values, g, is_failed = self.evaluate(batch.x)
            is_failed |= rng.random(len(g)) < _SPORADIC_RATE * (self.failures == "sporadic")
            answers = [{"value": value, "g": row} for value, row in zip(values, g, strict=True)]
            study.tell(
                batch.ids, [None if fails else one for one, fails in zip(answers, is_failed, strict=True)]
            )
        return study


def _measure_interval(design, space, x, axis):
    """The true held interval, by walking along `axis`."""
    u = np.tile(space.to_unit(x[None]), (4001, 1))
    u[:, axis] = np.linspace(0, 1, len(u))
    levels = np.union1d(space.from_unit(u)[:, axis], x[axis])
    points = np.where(np.arange(3) == axis, levels[:, None], x)
    is_good = design.is_acceptable(points) & (
        design.evaluate(points)[0] <= design.evaluate(x[None])[0] + TOLERANCE
    )
    segments = np.cumsum(~is_good)
    return levels[is_good & (segments == segments[levels == x[axis]])][[0, -1]]


def _measure_design(design):
    """For the best optimum, each error as a multiple of the allowed one; NaN for an unknown estimate."""
    study = design.run_study()
    if not (optima := study.optima()):
        return {}
    x, widths, errors = optima[0].x, peak_widths(study, tolerance=TOLERANCE), []
    for axis in range(3):
        true = _measure_interval(design, study.settings.space, x, axis)
        error = np.abs([widths.low[0, axis], widths.high[0, axis]] - true).max()
        errors.append(error / (_WIDTH_ERROR * np.ptp(true) + 2e-3))
    if design.constraint == "equality":
        return {"Held widths": errors}
    builds = x + _SCATTER * np.random.default_rng(0).normal(size=(_BUILD_COUNT, 3))
    error = yields(study, dict.fromkeys("abc", _SCATTER)).share[0] - design.is_acceptable(builds).mean()
    return {"Held widths": errors, "Yields": [error / _YIELD_ERROR]}


def _measure_fit(seed, kind):
    """As `_measure_design`, for the standard errors of a fit of two decays, against the exact Jacobian's."""
    rng, times = np.random.default_rng(seed), np.linspace(0, 4, 24)

    def predict(x):
        return x[0] * np.exp(-x[2] * times) + x[1] * np.exp(-0.2 * times)

    measured = predict([1.8, 2.2, 2.0]) + rng.normal(0, 0.05, len(times))
    gradients = {"equality on the variables": [[1, 1, 0]], "equality on an output": [[1, 1, 0]]}
    constraints = {
        "equality on the variables": {"sum": "a + b == 4"},
        "equality on an output": {"sum": "y0 == 4"},
    }
    space = dict.fromkeys("ab", (1, 3)) | {"k": VARIABLES.get(kind, VARIABLES["real"])}
    options = {
        "residuals": "y - measured",
        "measurements": {"measured": measured},
        "constraints": constraints.get(kind, 0),
    }
    study = Optimizer(space, direction="minimize", budget=_BUDGET, seed=seed, **options)
    while not study.done:
        batch = study.ask(4)
        answers = [{"y": predict(x), "y0": x[0] + x[1]} for x in batch.x]
        is_failed = (batch.x[:, 1] > 2.3) * (kind == "failures")
        study.tell(batch.ids, [None if fails else one for one, fails in zip(answers, is_failed, strict=True)])
    if not (optima := study.optima()):
        return {}
    x, statistics = optima[0].x, fit_statistics(study)
    tangents = np.linalg.svd(gradients[kind])[2][1:].T if kind in gradients else np.eye(3)
    jacobian = np.column_stack([predict(x + 1e-20j * axis).imag * 1e20 for axis in np.eye(3)]) @ tangents
    covariance = np.linalg.inv(jacobian.T @ jacobian) * optima[0].value / (len(times) - tangents.shape[1])
    parameters, curve = (np.sqrt((rows @ covariance * rows).sum(axis=1)) for rows in (tangents, jacobian))
    curve_errors = np.array(statistics.output_standard_errors[0]["y"]) - curve
    return {
        "Standard errors": (statistics.standard_errors[0] / parameters - 1) / _FIT_ERROR,
        "Errors of outputs": [np.abs(curve_errors).max() / curve.max() / _FIT_ERROR],
    }


def _measure_seed(seed):
    """Yield each problem's group, and its errors by estimate."""
    for failures in FAILURES[1:]:
        yield f"Failures: {failures}", _measure_design(Design(seed, failures))
    for kind in ("real", "fine steps", "coarse steps", "catalogue"):
        yield (
            f"A limit on an output: {kind}",
            _measure_design(Design(seed, "none", (kind,) * 3, "on an output")),
        )
    yield "An equality", _measure_design(Design(seed, constraint="equality"))
    for kind in ("failures", "fine steps", "equality on the variables", "equality on an output"):
        yield f"A fit: {kind}", _measure_fit(seed, kind)


def main(seeds: range) -> None:
    """Print a row per kind of problem and estimate."""
    errors = defaultdict(list)
    for seed in seeds:
        for group, estimates in _measure_seed(seed):
            for estimate, values in estimates.items():
                errors[estimate, group].append(np.abs(values))
    rows = [
        [
            *key,
            str(sum(map(len, by_seed))),
            *(
                format_percent([test(values).mean() for values in by_seed])
                for test in (np.isnan, _is_right, _is_wrong)
            ),
        ]
        for key, by_seed in sorted(errors.items(), key=lambda entry: entry[0][0])
    ]
    print(table(["Estimate", "Problem", "Cases", "Unknown", "Right", "Wrong"], rows))


def _is_right(errors):
    return errors <= 1


def _is_wrong(errors):
    return errors > 1
