"""`AegaSampler`."""

import contextlib
import copy
import logging
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler
from optuna.study import Study
from optuna.trial import FrozenTrial, TrialState

from aega_core.drivers.optuna.search_space import Coordinates, SearchSpace, from_fraction
from aega_core.drivers.optuna.study_mirror import StudyMirror
from aega_core.locking import Lockable, synchronized
from aega_core.problem.spelling import format_suggestion
from aega_core.problem.variables import validate_integer
from aega_core.results.optima import Optima
from aega_core.study.settings import UNKNOWN_BUDGET, Options

_log = logging.getLogger("aega_core")

_ELITES_KEY = "aega:elites"
_MAX_OBJECTIVES = 4
# An inherited trial that outlasts this many of our own is taken for that of a dead process.
_ABANDON_AFTER_TRIALS = 10
_SETTINGS_OF_THE_STUDY = {"direction", "objectives", "value", "residuals"}


@dataclass
class _StudyState:
    """What the sampler holds for one study.

    Attributes:
        inherited_numbers: trials that have been running since before the sampler first saw the study.
        finished_count: how many trials have finished through this sampler.
        proposals: by running trial, the space and the coordinates that it takes its values from.
        complete_count: how many complete trials the mirror's space was inferred from.
    """

    inherited_numbers: set[int]
    mirror: StudyMirror | None = None
    proposals: dict[int, tuple[SearchSpace, Coordinates]] = field(default_factory=dict)
    complete_count: int = 0
    finished_count: int = 0
    has_warned: bool = False


class AegaSampler(BaseSampler, Lockable):
    """An Optuna sampler that finds the distinct optima of the objective, not only the best one.

    >>> import optuna
    >>> sampler = AegaSampler(seed=1)
    >>> study = optuna.create_study(sampler=sampler)
    >>> study.optimize(lambda trial: (trial.suggest_float("x", -2, 2) ** 2 - 1) ** 2, n_trials=100)
    >>> sorted(round(optimum.params["x"], 2) for optimum in sampler.get_optima(study))
    [-1.0, 1.0]

    Args:
        budget: how many trials the study is expected to have in all. The search plans for that many, and
            continues if there are more.
        seed: the same seed and the same sequence of results give the same parameters.
        constraints_func: takes a complete trial and returns its constraint values, as for Optuna's own
            samplers. `trial.set_constraint` needs no argument here.
        settings: options of `Optimizer`, such as `noisy`, `peaks` or `interchangeable`. `constraints`
            must be a dict of formulas.

    Raises:
        TypeError: there is no such setting.
        ValueError: naming the argument that is wrong.
    """

    def __init__(
        self,
        budget: int | None = None,
        seed: int | None = None,
        *,
        constraints_func: Callable[[FrozenTrial], Sequence[float]] | None = None,
        **settings: Any,
    ) -> None:
        Lockable.__init__(self)
        for name in settings.keys() & _SETTINGS_OF_THE_STUDY:
            raise ValueError(f"{name} is not a setting of the sampler: the study and its objective decide it")
        for name in settings.keys() - Options.__optional_keys__:
            raise TypeError(
                f"unexpected keyword argument {name!r}{format_suggestion(name, Options.__optional_keys__)}"
            )
        if not isinstance(constraints := settings.get("constraints", {}), Mapping):
            raise ValueError(
                f"constraints must be a dict of formulas, not {constraints!r}: call trial.set_constraint "
                "for those that the objective computes"
            )
        self._budget = UNKNOWN_BUDGET if budget is None else validate_integer("budget", budget, 1)
        self._entropy = np.random.SeedSequence(
            None if seed is None else validate_integer("seed", seed, 0)
        ).entropy
        self._settings, self._constraints_func = settings, constraints_func
        self._states: dict[object, _StudyState] = {}

    @synchronized
    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Lockable.__init__(self)
        vars(self).update(state)

    @synchronized
    def get_optima(self, study: Study) -> Optima:
        """The distinct feasible optima among the study's trials, best first, or its Pareto front.

        An optimum's `id` is the number of its trial, and `params` are that trial's.
        """
        mirror = self._synchronize_study(study).mirror
        return mirror.get_optima() if mirror else Optima()

    @synchronized
    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> dict[str, BaseDistribution]:
        if len(study.directions) > _MAX_OBJECTIVES:
            raise ValueError(
                f"AegaSampler takes at most {_MAX_OBJECTIVES} objectives, not {len(study.directions)}"
            )
        mirror = self._synchronize_study(study, trial).mirror
        return dict(mirror.space.distributions) if mirror else {}

    @synchronized
    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        state = self._synchronize_study(study, trial)
        if (mirror := state.mirror) is None:
            return {}
        # Values come from `enqueue_trial`, or from a `PartialFixedSampler` that wraps this sampler.
        fixed_params = getattr(study.sampler, "_fixed_params", {}) | trial.system_attrs.get(
            "fixed_params", {}
        )
        space = mirror.space
        coordinates = mirror.propose_point(
            trial.number, {name: value for name, value in fixed_params.items() if name in space.distributions}
        )
        if not coordinates:
            if not (fixed_params or state.has_warned):
                state.has_warned = True
                _log.warning("The search has no new point for trial %d, so it is random.", trial.number)
            return {
                name: self.sample_independent(study, trial, name, distribution)
                for name, distribution in search_space.items()
            }
        state.proposals[trial.number] = space, coordinates
        return {
            name: space.decode_value(name, coordinates[name], distribution)
            for name, distribution in search_space.items()
            if name in space.distributions
        }

    @synchronized
    def sample_independent(
        self, study: Study, trial: FrozenTrial, param_name: str, param_distribution: BaseDistribution
    ) -> Any:
        state = self._states.get(_get_study_key(study))
        if state and trial.number in state.proposals:
            space, coordinates = state.proposals[trial.number]
            if param_name in coordinates.keys() - space.distributions.keys():  # its range is dynamic
                return from_fraction(param_distribution, coordinates[param_name])
        rng = self._create_rng(trial.number, zlib.crc32(param_name.encode(errors="replace")))
        return from_fraction(param_distribution, rng.random())

    @synchronized
    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        # The storage gets the trial's state and values only after this call.
        finished = copy.copy(trial)
        finished.state, finished.values = state, values
        if self._constraints_func and state == TrialState.COMPLETE:
            constraints = [float(value) for value in self._constraints_func(trial)]
            study._storage.set_trial_system_attr(trial._trial_id, "constraints", constraints)
            finished.system_attrs = trial.system_attrs | {"constraints": constraints}
        study_state = self._synchronize_study(study, finished)
        study_state.proposals.pop(trial.number, None)
        study_state.finished_count += 1
        if mirror := study_state.mirror:
            study._storage.set_study_system_attr(study._study_id, _ELITES_KEY, mirror.export_elites())
            if mirror.is_out_of_patience:
                with contextlib.suppress(RuntimeError):  # ask and tell have no loop to stop
                    study.stop()

    def _create_rng(self, *keys: int) -> np.random.Generator:
        """Trial numbers are among the keys, so resumed studies and other processes get other streams."""
        return np.random.default_rng(np.random.SeedSequence(self._entropy, spawn_key=keys))

    def _synchronize_study(self, study: Study, current: FrozenTrial | None = None) -> _StudyState:
        """Bring the study's mirror up to date. `current` replaces the stored version of that trial."""
        # A pruner can hide trials from `study.get_trials`.
        trials = study._storage.get_all_trials(study._study_id, deepcopy=False)
        running = {trial.number for trial in trials if trial.state == TrialState.RUNNING}
        state = self._states.setdefault(_get_study_key(study), _StudyState(running))
        if current is not None:
            state.inherited_numbers.discard(current.number)
            trials = [current if trial.number == current.number else trial for trial in trials]
        state.inherited_numbers &= running
        abandoned = state.inherited_numbers if state.finished_count >= _ABANDON_AFTER_TRIALS else set()
        if state.mirror:
            state.mirror.release_trials(abandoned)
        trials = [
            trial for trial in trials if trial.state != TrialState.WAITING and trial.number not in abandoned
        ]
        self._update_mirror(study, state, trials, len(trials) if current is None else current.number)
        return state

    def _update_mirror(
        self, study: Study, state: _StudyState, trials: list[FrozenTrial], seed_key: int
    ) -> None:
        complete = [trial for trial in trials if trial.state == TrialState.COMPLETE]
        if (mirror := state.mirror) and complete and len(complete) == state.complete_count:
            space, constraint_names = mirror.space, list(mirror.constraint_names)
        else:
            # Until a trial is complete, the one with the most parameters gives a provisional space.
            largest = sorted(trials, key=lambda trial: -len(trial.distributions))[:1]
            space = SearchSpace.from_trials(complete or largest)
            constraint_names = list(dict.fromkeys(name for trial in complete for name in trial.constraints))
        if mirror and (mirror.space, mirror.constraint_names) == (space, constraint_names):
            mirror.update_trials(trials)
            if not mirror.is_stale:
                state.complete_count = len(complete)
                return
        state.mirror = None
        if not space.variables:
            return
        attributes = study._storage.get_study_system_attrs(study._study_id)
        names = attributes.get("study:metric_names") or [f"values_{i}" for i in range(len(study.directions))]
        # An objective that is named like a variable would be read from that variable.
        names = [f"{name} (objective)" if name in {*space.variables, "value"} else name for name in names]
        directions = {name: goal.name.lower() for name, goal in zip(names, study.directions, strict=True)}
        options = self._settings | {
            "budget": self._budget,
            "seed": int(self._create_rng(seed_key).integers(2**63)),
        }
        try:
            mirror = StudyMirror(
                space, directions, constraint_names, options, trials, attributes.get(_ELITES_KEY)
            )
        except ValueError:
            if complete:
                raise
            return  # a setting may name a parameter that no trial has suggested yet
        mirror.update_trials(trials)
        state.mirror, state.complete_count = mirror, len(complete)


def _get_study_key(study: Study) -> object:
    """A name is not enough: a deleted study's name can be reused."""
    try:
        first_trial_id = study._storage.get_trial_id_from_study_id_trial_number(study._study_id, 0)
    except KeyError:
        return None
    return study.study_name, study._storage.get_trial(first_trial_id).datetime_start
