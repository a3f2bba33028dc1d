"""An `Optimizer` that holds the trials of an Optuna study. The trials are the truth, and it is a cache."""

import contextlib
import hashlib
import json
from collections import deque
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from optuna.trial import FrozenTrial, TrialState

from aega_core.arrays import Floats, Ints
from aega_core.drivers.optuna.search_space import Coordinates, SearchSpace
from aega_core.methods.protocol import Kind
from aega_core.optimizer import Optimizer
from aega_core.problem.variables import is_number
from aega_core.results.optima import Optima
from aega_core.results.optimum import Optimum
from aega_core.study.answers import STANDARD_ERROR, Answers, apply_formulas, parse_results
from aega_core.study.evaluation_table import EvaluationTable
from aega_core.study.reported_state import ProgressRecord, ReportedState
from aega_core.study.settings import UNKNOWN_BUDGET, Settings

# Optuna allows an infinite constraint, which would be a failure here.
_MAX_CONSTRAINT = 1e30


class _TrialOptimizer(Optimizer):
    def reserve_point(self, x: Floats) -> int:
        """Enter a pending point that the method did not propose. Unlike an added one, it is trusted."""
        self._state.replay_if_deferred()
        return int(self._state.evaluation_table.append_points(x[None], np.array([Kind.EXPLORE]))[0])


class StudyMirror:
    """The search for one set of parameters and constraints. A new mirror replaces it when those change.

    Args:
        directions: objective name → "minimize" or "maximize".
        options: the arguments of `Optimizer`, but for the space and the objectives.
        trials: the trials to start from.
        stored_elites: what `export_elites` last returned for this study.
    """

    def __init__(
        self,
        space: SearchSpace,
        directions: Mapping[str, str],
        constraint_names: Sequence[str],
        options: Mapping[str, Any],
        trials: Sequence[FrozenTrial],
        stored_elites: Mapping[str, Any] | None,
    ) -> None:
        self.space, self.constraint_names = space, constraint_names
        self._objective_names = list(directions)
        self._constraint_outputs = {
            name: f"constraint {index}" for index, name in enumerate(constraint_names)
        }
        formulas = {name: f"`{output}` <= 0" for name, output in self._constraint_outputs.items()}
        arguments: dict[str, Any] = {**options, "constraints": {**options.get("constraints", {}), **formulas}}
        if len(directions) > 1:
            arguments["objectives"] = directions
        else:
            (arguments["direction"],) = directions.values()
        self._settings = Settings.from_arguments(space.variables, **arguments)
        self._trials: dict[int, FrozenTrial] = {}  # by point id, the finished trial that gave its result
        self._finished_numbers: set[int] = set()
        self._pending_ids: dict[int, int] = {}  # trial number → point id
        # Proposed points that no trial has evaluated, because a trial used other values.
        self._unused_ids: deque[int] = deque()
        self._reissued_ids: set[int] = set()
        self._point_ids: dict[bytes, int] = {}
        self.is_stale = False
        self._optimizer = self._restore_optimizer(trials, stored_elites)

    @property
    def is_out_of_patience(self) -> bool:
        """Whether the setting `patience` has ended the search."""
        return self._optimizer._state.out_of_patience

    def update_trials(self, trials: Sequence[FrozenTrial]) -> None:
        """Record the trials that have finished, and reserve the points of running ones.

        This sets `is_stale` if a trial succeeded at a point that had failed: a method cannot unlearn.
        """
        for trial in trials:
            if trial.number in self._finished_numbers:
                continue
            if trial.state.is_finished():
                self._record_trial(trial)
            elif trial.number not in self._pending_ids and (x := self._find_point(trial)) is not None:
                self._pending_ids[trial.number] = self._reserve_point(trial, x)

    def release_trials(self, trial_numbers: set[int]) -> None:
        """Give the points of these running trials to later ones, since the search may be waiting for them."""
        self._unused_ids += [
            self._pending_ids.pop(n) for n in sorted(trial_numbers & self._pending_ids.keys())
        ]

    def propose_point(self, trial_number: int, fixed_params: Mapping[str, Any]) -> Coordinates:
        """The coordinates for a trial, or an empty dict if the search has no new point."""
        self._unused_ids = deque(point_id for point_id in self._unused_ids if point_id not in self._trials)
        if trial_number in self._pending_ids:
            point_id = self._pending_ids[trial_number]
        elif self._unused_ids and not fixed_params:
            self._reissued_ids.add(point_id := self._unused_ids.popleft())
        else:
            self._extend_budget()
            if not (ids := self._ask_point(fixed_params).tolist()):
                return {}
            point_id = ids[0]
            self._point_ids[self._optimizer.get_points(np.array(ids)).x.tobytes()] = point_id
        self._pending_ids[trial_number] = point_id
        return self._get_coordinates(point_id)

    def get_optima(self) -> Optima:
        """The optimizer's optima, each with its trial's number and parameters."""
        rows: dict[str, Optimum] = {}
        for optimum in self._optimizer.optima():
            assert optimum.id is not None
            trial = self._trials[optimum.id]
            hidden = self._constraint_outputs.values()
            outputs = {name: output for name, output in optimum.outputs.items() if name not in hidden}
            # Points that differ only in a parameter that their trials never suggested are one design.
            rows.setdefault(
                repr(trial.params),
                replace(optimum, id=trial.number, params=dict(trial.params), outputs=outputs),
            )
        # Tables take their columns from the space, which is right only if it holds the parameters' values.
        has_values = self.space.distributions.keys() == self.space.variables.keys()
        return Optima(rows.values(), self._settings.space if has_values else None, self._settings.objectives)

    def export_elites(self) -> dict[str, Any]:
        """The elites by trial number, as JSON data. They cannot be recomputed exactly from the trials."""
        shown = ReportedState.from_json(self._optimizer.encode_reported_state())
        numbers = np.array(
            [self._trials[point_id].number for point_id in shown.listing.ids.tolist()], np.int64
        )
        course = ProgressRecord(improved_at=shown.progress.improved_at)
        moment = len(self._finished_numbers), 0
        elites = ReportedState(moment, replace(shown.listing, ids=numbers), shown.errors, course)
        return {"settings": self._hash_settings(), "elites": elites.to_json()}

    def _restore_optimizer(
        self, trials: Sequence[FrozenTrial], stored_elites: Mapping[str, Any] | None
    ) -> _TrialOptimizer:
        settings, evaluation_table = self._settings, EvaluationTable(self._settings)
        finished = [trial for trial in trials if trial.state.is_finished()]
        self._finished_numbers = {trial.number for trial in finished}
        # Of the trials at one point, a complete one is preferred.
        for trial in sorted(finished, key=lambda trial: trial.state != TrialState.COMPLETE):
            x = self._find_point(trial)
            if x is not None and (self._is_noisy(trial) or x.tobytes() not in self._point_ids):
                ids = evaluation_table.append_points(x[None], np.array([Kind.EXPLORE]))
                evaluation_table.record_results(ids, self._read_result(trial, x))
                self._trials[int(ids[0])], self._point_ids[x.tobytes()] = trial, int(ids[0])
        history = evaluation_table.to_history(settings)
        if stored_elites and stored_elites["settings"] == self._hash_settings():
            point_ids = {trial.number: point_id for point_id, trial in self._trials.items()}
            stored = ReportedState.from_json(stored_elites["elites"])
            listing = stored.listing.select_rows(np.isin(stored.listing.ids, list(point_ids)))
            listing = replace(listing, ids=np.array([point_ids[n] for n in listing.ids.tolist()], np.int64))
            if stored.counts[0] == len(finished) and len(listing.ids) == len(stored.listing.ids):
                shown = replace(stored, counts=(evaluation_table.results, 0), listing=listing).to_json()
                if optimizer := _TrialOptimizer.from_reported_state(settings, history, shown):
                    return optimizer
            shown = replace(stored, counts=(0, 0), listing=listing).to_json()
            return _TrialOptimizer.restore(settings, history, None, shown)
        return _TrialOptimizer.from_revision(settings, history, "")

    def _hash_settings(self) -> str:
        settings = self._settings.to_dict() | {"budget": None, "seed": None}
        return hashlib.sha256(json.dumps(settings, sort_keys=True, default=repr).encode()).hexdigest()

    def _ask_point(self, fixed_params: Mapping[str, Any]) -> Ints:
        if fixed_params:
            with contextlib.suppress(ValueError):  # Optuna allows a fixed value outside the range
                return self._optimizer.ask(1, fixed_params=fixed_params).ids
            return np.zeros(0, np.int64)
        return self._optimizer.ask(1).ids

    def _record_trial(self, trial: FrozenTrial) -> None:
        self._finished_numbers.add(trial.number)
        point_id = self._pending_ids.pop(trial.number, None)
        if point_id is not None and not self.space.matches_trial(self._get_coordinates(point_id), trial):
            if point_id in self._reissued_ids:  # or the search would wait for it forever
                self._optimizer.tell([point_id], [None], reasons=["no trial used these values"])
            else:
                self._unused_ids.append(point_id)
            point_id = None
        if point_id is None:
            if (x := self._find_point(trial)) is None:
                return
            point_id = self._reserve_point(trial, x)
        if (earlier := self._trials.get(point_id)) is None:
            ids = np.array([point_id])
            self._trials[point_id] = trial
            self._optimizer.record_results(
                ids, self._read_result(trial, self._optimizer.get_points(ids).x[0])
            )
        elif trial.state == TrialState.COMPLETE != earlier.state:
            self.is_stale = True

    def _reserve_point(self, trial: FrozenTrial, x: Floats) -> int:
        if self._is_noisy(trial) or x.tobytes() not in self._point_ids:
            self._extend_budget()
            self._point_ids[x.tobytes()] = self._optimizer.reserve_point(x)
        return self._point_ids[x.tobytes()]

    def _is_noisy(self, trial: FrozenTrial) -> bool:
        """Whether the trial is a new sample even if its point has a result."""
        return self._settings.noisy or bool(trial.user_attrs.get(STANDARD_ERROR))

    def _extend_budget(self) -> None:
        """Optuna decides when a study ends, so the budget is only a plan."""
        if self._optimizer.evaluations + self._optimizer.pending >= self._optimizer.budget:
            self._optimizer.budget = UNKNOWN_BUDGET

    def _get_coordinates(self, point_id: int) -> Coordinates:
        x = self._optimizer.get_points(np.array([point_id])).x[0]
        return dict(zip(self._settings.space.names, x.tolist(), strict=True))

    def _find_point(self, trial: FrozenTrial) -> Floats | None:
        """The trial's point, or None if it is outside the space or the trial has not determined it."""
        space, coordinates = self._settings.space, self.space.encode_trial(trial)
        # A complete trial's result holds for any value of a parameter that it did not suggest.
        x = np.array([[coordinates.get(name, low) for name, low in zip(space.names, space.low, strict=True)]])
        try:
            x = space.validate_points(x)
        except ValueError:
            return None
        is_missing = [name not in coordinates for name in space.names]
        if trial.state != TrialState.COMPLETE and (space.get_active_mask(x)[0] & is_missing).any():
            return None
        return np.asarray(x[0] + 0.0)

    def _read_result(self, trial: FrozenTrial, x: Floats) -> Answers:
        settings = self._settings
        if trial.state != TrialState.COMPLETE:
            return Answers.create_failures(settings, [f"the trial's state is {trial.state.name}"])
        outputs = _select_outputs(trial.user_attrs, {*self.space.variables, "value", "residuals"})
        constraints = trial.constraints
        for name, output in self._constraint_outputs.items():
            outputs[output] = np.clip(constraints.get(name, 0.0), -_MAX_CONSTRAINT, _MAX_CONSTRAINT)
        if settings.objectives:
            outputs |= zip(self._objective_names, trial.values, strict=True)
        values = None if settings.objectives else trial.values
        return apply_formulas(settings, x[None], parse_results(settings, 1, values, None, None, [outputs]))


def _select_outputs(user_attrs: Mapping[str, Any], reserved_names: Collection[str]) -> dict[str, Any]:
    return {
        name: value for name, value in user_attrs.items() if is_number(value) and name not in reserved_names
    }
