"""Whether a simulator still reproduces a study's results: which runs to repeat, and how to compare them."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from aega_core.arrays import Floats
from aega_core.results.optimum import MeasuredErrors
from aega_core.study.answers import Answers
from aega_core.study.history import History
from aega_core.study.objectives import compute_objective_table
from aega_core.study.outputs import columns_to_rows, select_output_rows

# Evaluates the points with these ids again, and gives a one-row result for each, with formulas applied.
type RepeatRuns = Callable[[list[int]], Iterable[Answers]]
# A run's numbers by the name that a message gives them, each of shape (length,).
type _Quantities = dict[str, Floats]

# Two results agree within this many standard deviations of one result, plus floating-point rounding.
_MAX_DEVIATIONS, _RELATIVE_TOLERANCE = 6.0, 1e-9
# A point that differs is sampled this often, to tell noise from a change.
_MIN_SAMPLE_COUNT, _MAX_SAMPLE_COUNT = 3, 8
# At an optimum a change may not show, so the run at this quantile, from best to worst, is repeated too.
_POOR_RUN_QUANTILE = 0.75


def select_runs_to_repeat(
    history: History, optimum_ids: Iterable[int | None], carried_count: int = 0
) -> list[int]:
    """Return the ids of the best run, a poor run and every listed optimum.

    Args:
        carried_count: how many leading rows a revision has carried over. Any other added row is never
            selected, since it may come from another simulator.
    """
    assert history.settings
    succeeded = np.isfinite(history.values)
    is_own = succeeded & (history.kinds != "added")
    is_carried = succeeded & (np.arange(len(succeeded)) < carried_count)
    ids = np.flatnonzero(is_own if is_own.any() else is_carried)
    if not len(ids):
        return []
    ranked = ids[np.argsort(-history.settings.sign * history.values[ids], kind="stable")].tolist()
    is_eligible = is_own | is_carried
    optima = [i for i in optimum_ids if i is not None and i < len(is_eligible) and is_eligible[i]]
    return list(dict.fromkeys([ranked[0], ranked[int(_POOR_RUN_QUANTILE * len(ranked))], *optima]))


def find_discrepancy(
    history: History, run_ids: list[int], errors: MeasuredErrors | None, repeat_runs: RepeatRuns
) -> str | None:
    """Repeat the runs, and describe the first number that is not reproduced, or return None.

    The value or objectives, the constraints, the residuals and every output that both results have
    are compared.

    Args:
        run_ids: from `select_runs_to_repeat`.
        errors: the noise that the study has measured.
        repeat_runs: its results are read in order, and only until a discrepancy is found.
    """
    comparison = _Comparison(history, run_ids, errors, repeat_runs)
    for run_id, answers in zip(run_ids, repeat_runs(run_ids), strict=True):
        if discrepancy := comparison.compare_run(run_id, answers):
            return discrepancy
    return None


class _Comparison:
    """Compares repeated runs with the stored ones, and estimates each quantity's noise along the way."""

    def __init__(
        self, history: History, run_ids: list[int], errors: MeasuredErrors | None, repeat_runs: RepeatRuns
    ) -> None:
        settings = history.settings
        assert settings
        self._history, self._repeat_runs = history, repeat_runs
        self._stored = {run_id: _get_quantities(history, run_id) for run_id in run_ids}
        self._scales: dict[str, float] = {}
        for quantities in self._stored.values():
            for name, numbers in quantities.items():
                scale = np.abs(numbers[np.isfinite(numbers)]).max(initial=0)
                self._scales[name] = max(self._scales.get(name, 0), scale)
        self._noise: dict[str, float] = {}
        if errors:
            self._noise = {f"constraint {name}": error for name, error in errors.constraints.items()}
            self._noise[next(iter(settings.objectives), "the value")] = errors.value
        needed = settings.formulas.outputs if settings.formulas else ()
        self._optional = {f"output {name}" for name in history.outputs if name not in needed}

    def compare_run(self, run_id: int, answers: Answers) -> str | None:
        """Describe how the repeated run differs from the stored one, or return None."""
        stored, samples = self._stored[run_id], list[_Quantities]()
        while True:
            if np.isnan(answers.values[0]):
                return f"evaluation {run_id} fails now: {answers.get_reasons()[0]}"
            ids = np.array([run_id])
            samples.append(
                _get_quantities(self._history.amend_rows(ids, self._history.x[ids], answers), run_id)
            )
            names = [name for name in stored if all(name in sample for sample in samples)]
            for name in names:
                if (length := len(samples[-1][name])) != len(stored[name]):
                    return f"{name} of evaluation {run_id} now has {length} numbers, not {len(stored[name])}"
            tables = {name: np.array([sample[name] for sample in samples]) for name in names}
            noise = {name: _estimate_noise(table) for name, table in tables.items()}
            if len(samples) >= _MIN_SAMPLE_COUNT:
                self._record_noise(noise)
            mismatches = [
                (name, index)
                for name, table in tables.items()
                if (index := self._find_mismatch(name, stored[name], table)) is not None
            ]
            if not mismatches:
                return None
            certain = [(name, index) for name, index in mismatches if not noise[name]]
            if len(samples) >= (_MIN_SAMPLE_COUNT if certain else _MAX_SAMPLE_COUNT):
                name, index = (certain or mismatches)[0]
                label = f"{name}[{index}]" if len(stored[name]) > 1 else name
                new, old = samples[0][name][index], stored[name][index]
                return f"{label} of evaluation {run_id} is now {new:.10g}, not {old:.10g}"
            (answers,) = self._repeat_runs([run_id])

    def _record_noise(self, noise: dict[str, float]) -> None:
        """An output that varies while all that the search uses is exact is a timer or a process id."""
        is_exact = not any(error for name, error in noise.items() if name not in self._optional)
        for name, error in noise.items():
            self._noise[name] = max(self._noise.get(name, 0), math.inf if error and is_exact else error)

    def _find_mismatch(self, name: str, stored: Floats, samples: Floats) -> int | None:
        """Return the first index where `stored` (length,) is far from the mean of `samples` (n, length)."""
        if (noise := self._noise.get(name, 0)) == math.inf:
            return None
        tolerance = _MAX_DEVIATIONS * noise + _RELATIVE_TOLERANCE * self._scales[name]
        with np.errstate(invalid="ignore"):
            mean = samples.mean(axis=0)
        is_close = np.isclose(mean, stored, _RELATIVE_TOLERANCE, tolerance, equal_nan=True)
        return None if is_close.all() else int(is_close.argmin())


def _estimate_noise(samples: Floats) -> float:
    """Return the largest standard deviation among the columns of `samples` (n, length)."""
    if len(samples) < 2:
        return 0.0
    finite = samples[:, np.isfinite(samples).all(axis=0)]
    return float((finite - finite[0]).std(axis=0, ddof=1).max(initial=0))


def _get_quantities(history: History, run_id: int) -> _Quantities:
    settings = history.settings
    assert settings
    ids = np.array([run_id])
    quantities: dict[str, float | Floats] = {"the value": history.values[run_id]}
    if settings.objectives:
        quantities = dict(
            zip(settings.objectives, compute_objective_table(settings, history, ids)[0], strict=True)
        )
    for name, constraint in zip(settings.constraint_names, history.constraints[run_id], strict=True):
        quantities[f"constraint {name}"] = constraint
    if history.residuals is not None:
        quantities["residuals"] = history.residuals[run_id]
    for name, output in columns_to_rows(select_output_rows(history.outputs, ids), 1)[0].items():
        quantities[f"output {name}"] = output
    return {name: np.atleast_1d(numbers) for name, numbers in quantities.items()}
