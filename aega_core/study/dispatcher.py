"""Between the history and the method: turns tickets into ids, and decides what may be handed out."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from aega_core.arrays import Floats, Ints
from aega_core.methods.default import Memetic
from aega_core.methods.noisy.model_optima import ModelOptima
from aega_core.methods.noisy.restricted import Observations, RestrictedPlanner
from aega_core.methods.protocol import Elites, Kind, Origin, Proposal, Search, Task
from aega_core.study.constraint_parts import ConstraintParts
from aega_core.study.equality_scales import measure_equality_scales
from aega_core.study.evaluation_table import EvaluationTable, split_blocks
from aega_core.study.fallback_points import sample_unseen_points
from aega_core.study.history import GUESS, RETRIED
from aega_core.study.objectives import compute_objective_table, get_objective_signs
from aega_core.study.reported_state import EliteTable
from aega_core.study.rounding import round_points
from aega_core.study.settings import UNKNOWN_BUDGET, Settings

# Proposals in a row that may all be known or forbidden before random unseen points are given instead.
_MAX_EMPTY_PROPOSALS = 30
_RESERVE_SIZE = 256
# Models learn from runs up to this far beyond the unit cube. One further out is likelier in another unit.
_MAX_EXTRAPOLATION = 1.0
# With an unknown budget the method plans for a short study, and for twice as long each time that is passed.
_FIRST_HORIZON_PER_AXIS = 20
_ORIGINS: tuple[Origin, ...] = ("own", "start", "added")


def create_generator(seed: int | None, size: int) -> np.random.Generator:
    """The history's size enters the seed, so that a rebuilt method does not retrace its steps."""
    return np.random.default_rng(None if seed is None else [seed, size])


def embed_runs(table: EvaluationTable, ids: Ints) -> tuple[Ints, Floats]:
    """Those of `ids` that a model can learn from, and their unclipped coordinates in the unit cube."""
    space, x = table.space, table.x[ids]
    u, is_constant = space.to_unit_unclipped(x), space.low == space.high
    is_usable = (x == space.low)[:, is_constant].all(axis=1)
    is_usable &= (np.abs(u - 0.5) <= 0.5 + _MAX_EXTRAPOLATION).all(axis=1)
    return ids[is_usable], u[is_usable]


class Dispatcher:
    """Carries points from the method to the history, and results back.

    Whatever the method, the user's guesses go out first, and then the failures to be tried again. No
    point that breaks a known constraint goes out. Without noise none goes out twice, though one that
    was added is evaluated if the method doubts it.

    Attributes:
        tickets: pending id → the method's tickets that wait for it. The result of a pending id
            without tickets reaches the method through `observe`.
        known: the constraints over variables alone, or None.
        queued_points: guesses and retries that are yet to go out: point, kind, and the repeated id or -1.
        has_restricted_runs: whether any point was planned under a restriction.
    """

    def __init__(
        self,
        settings: Settings,
        table: EvaluationTable,
        saved: Any = None,
        tickets: dict[int, list[int]] | None = None,
    ) -> None:
        """Start the method, or carry on from its `saved` state."""
        self.evaluation_table, self.tickets, self._was_noisy = (table, tickets or {}, table.noisy)
        self.settings, self._has_final_scales = measure_equality_scales(settings, table)
        self._parts = ConstraintParts.for_method(settings, table)
        self.search = self._start_search() if saved is None else settings.method.resume(self._task, saved)
        space, known = settings.space, settings.formulas and settings.formulas.known
        self.known = known if known and len(known.columns) else None
        starts = np.array(settings.start, dtype=float).reshape(-1, len(space.names))
        starts = np.vstack([starts, table.x[table.get_ids_of_kind(GUESS)]])
        self._start_hashes = set(self.evaluation_table.hash_points(starts))
        # Each point stays queued until the history has it in a row after the one named here.
        self.queued_points = deque((x, Kind.START, -1) for x in starts)
        self.queued_points += (
            (table.x[point].copy(), Kind.REPEAT, point)
            for point in table.get_ids_of_kind(RETRIED).tolist()
            if not table.outside[point]
        )
        # Where the size of the space does not tell whether points are left, a reserve of unseen points does.
        self._needs_reserve = self.known is not None or bool(space.symmetry and space.size)
        self.has_restricted_runs = Kind.RESTRICTED in table.kinds[: table.size]
        self._model_optima: tuple[int, ModelOptima | None] = 0, None
        self._reserve: dict[int, Floats] | None = None

    @property
    def _task(self) -> Task:
        task = self._parts.build_task(self.settings)
        return replace(
            task,
            noisy=self.evaluation_table.noisy,
            guesses=task.guesses + len(self.evaluation_table.get_ids_of_kind(GUESS)),
        )

    @property
    def remaining(self) -> int:
        """How many more points the budget and the space allow, at most."""
        table, size = self.evaluation_table, self.settings.space.size
        left = self.settings.budget - table.evaluations - table.pending
        if size is not None and not self.evaluation_table.noisy:
            left = min(left, size - len(table.first_id))
        if (
            left > 0
            and self._needs_reserve
            and not self._has_queued_point()
            and self._find_reserve_point() is None
        ):
            return 0
        return max(left, 0)

    def issue_points(self, count: int | None, rounded: bool = False) -> None:
        """Append up to `count` new points to the evaluation_table; with None, as many as the method likes."""
        start, empty_proposals = self.evaluation_table.size, 0
        while (
            self._has_queued_point()
            and self.remaining
            and (count is None or self.evaluation_table.size - start < count)
        ):
            x, kind, _ = self.queued_points.popleft()
            self.evaluation_table.append_points(x[None], np.array([kind]))
        while (given := self.evaluation_table.size - start) < (count or 1) and (remaining := self.remaining):
            missing = min((count or 1) - given, remaining)
            if empty_proposals >= _MAX_EMPTY_PROPOSALS:
                self._issue_unseen(missing, rounded)
                continue
            proposal = self.search.propose(count and missing, max(self.get_horizon(remaining), missing))
            if not len(proposal.tickets):
                return
            empty_proposals = 0 if self._register_proposal(proposal, rounded) else empty_proposals + 1

    def create_planner(self, rng: np.random.Generator, result_count: int | None = None) -> RestrictedPlanner:
        """A planner that knows the pending points and the first `result_count` results, by default all."""
        settings, table = self.settings, self.evaluation_table
        ids = np.flatnonzero(~table.is_void(np.arange(table.size)))
        pending = settings.space.to_unit(table.x[ids[table.order[ids] < 0]])
        order = table.order[ids]
        told, u = embed_runs(table, ids[(order >= 0) & (order < (result_count or np.inf))])
        fitness, constraints, objectives = self._get_results(told)
        objectives = objectives if settings.objectives else None
        runs = Observations(
            u, fitness, constraints, table.get_standard_errors(told), objectives, ~table.outside[told]
        )
        return RestrictedPlanner(self._task, runs, pending, rng)

    def get_elites(self) -> Elites:
        """The method's elites, and the further optima that restricted batches have found."""
        table, elites = self.evaluation_table, self.search.elites()
        is_exact_search = isinstance(self.settings.method, Memetic) and not (
            table.noisy or self.settings.objectives
        )
        if not (self.has_restricted_runs and is_exact_search):
            return elites
        # The model is fitted again only when a restricted point gets its result.
        result_count = int(table.order[table.get_ids_of_kind("restricted")].max(initial=-1)) + 1
        if result_count != self._model_optima[0]:
            self._model_optima = (
                result_count,
                self.create_planner(create_generator(0, 0), result_count).find_optima(),
            )
        return optima.extend_elites(elites) if (optima := self._model_optima[1]) else elites

    def deliver_results(self, ids: Ints) -> None:
        """Pass the recorded results of `ids` to the method."""
        if self._update_task(ids):
            self.search, self.tickets = self._start_search(), {}
            return self.replay_history(None)
        awaited, tickets, unrequested = [], [], []
        for point in ids.tolist():
            waiting = self.tickets.pop(point, None)
            if waiting is None:
                unrequested.append(point)
            else:
                tickets += waiting
                awaited += [point] * len(waiting)
        if tickets:
            self._pass_results(self.search.receive, np.array(tickets), np.array(awaited))
        if unrequested:
            self._report_unrequested(
                np.array([point for point in unrequested if not self._is_outranked(point)], dtype=np.int64)
            )

    def replay_history(self, listing: EliteTable | None) -> None:
        """Tell a new method the elites that were shown, and then the whole history."""
        table = self.evaluation_table
        listing = listing and listing.select_rows(~table.is_void(listing.ids))
        if listing is not None and len(listing.ids):
            self.search.adopt(listing.to_elites(self.settings, table), self._get_results(listing.ids)[1])
        told = np.flatnonzero(table.order[: table.size] >= 0)
        self.deliver_results(told[~table.is_void(told)])

    def get_errors(self) -> list[float]:
        """The measured error of the value, and then of each constraint."""
        value, columns = self.search.errors()
        return [
            float(value),
            *self._parts.merge_errors(self.settings, np.asarray(columns, dtype=float)).tolist(),
        ]

    def _update_task(self, ids: Ints) -> bool:
        """Update the task from the new results `ids`, and return whether the method must restart."""
        table, must_restart = self.evaluation_table, self.evaluation_table.noisy != self._was_noisy
        if not self._has_final_scales:
            before, succeeded = (self.settings.equality_scales, ~np.isnan(table.values[: table.size]))
            self.settings, self._has_final_scales = measure_equality_scales(self.settings, table)
            # To a search that has earlier results, another tolerance would look like a discontinuity.
            must_restart |= bool(
                self.settings.equality_scales != before and succeeded.sum() > succeeded[ids].sum()
            )
        if must_restart or (self._parts.is_open and not np.isnan(table.values[ids]).all()):
            self._parts, self._was_noisy = (ConstraintParts.for_method(self.settings, table), table.noisy)
            must_restart |= len(self._parts.extra_columns) > 0
        return must_restart

    def _pass_results(self, receiver: Callable[..., None], keys: Any, ids: Ints, **options: Any) -> None:
        """Call a method of the search with tickets or points as `keys`, and the results of `ids`."""
        if getattr(self.search, "accepts_standard_errors", False):
            options["standard_errors"] = self.evaluation_table.get_standard_errors(ids)
        receiver(keys, *self._get_results(ids), **options)

    def _start_search(self) -> Search:
        settings = self.settings
        return settings.method.start(self._task, create_generator(settings.seed, self.evaluation_table.size))

    def get_horizon(self, remaining: int) -> int:
        """The points that the method should count on."""
        if self.settings.budget != UNKNOWN_BUDGET:
            return remaining
        horizon = _FIRST_HORIZON_PER_AXIS * (self.settings.space.dimensions + 1)
        spent = self.evaluation_table.evaluations + self.evaluation_table.pending
        while horizon <= spent:
            horizon *= 2
        return min(remaining, horizon - spent)

    def _report_unrequested(self, ids: Ints) -> None:
        """Pass on results that the method did not ask for."""
        table, space = self.evaluation_table, self.settings.space
        if (is_outside := table.outside[ids]).any():
            outside, u = embed_runs(table, ids[is_outside])
            if len(outside) and (observe_outside := getattr(self.search, "observe_outside", None)):
                self._pass_results(observe_outside, u, outside)
            ids = ids[~is_outside]
        origins = np.where(table.kinds[ids] == Kind.ADDED, _ORIGINS.index("added"), _ORIGINS.index("own"))
        starts = [
            table.first_id[point_hash] for point_hash in self._start_hashes if point_hash in table.first_id
        ]
        origins[np.isin(ids, [table.get_authoritative_id(point) for point in starts])] = _ORIGINS.index(
            "start"
        )
        for code in np.unique(origins).tolist():
            rows = ids[origins == code]
            u = np.empty((len(rows), space.dimensions))
            for block in split_blocks(len(rows), len(space.names)):
                u[block] = space.to_unit(table.x[rows[block]])
            self._pass_results(self.search.observe, u, rows, origin=_ORIGINS[code])

    def _is_outranked(self, point: int) -> bool:
        """Whether the study's own result stands in place of this added one."""
        table = self.evaluation_table
        if point not in table.same_point or self.evaluation_table.noisy or table.kinds[point] != Kind.ADDED:
            return False
        standing = table.get_authoritative_id(point)
        if table.kinds[standing] == Kind.ADDED or table.order[standing] < 0:
            return False
        # A result that is added for a point which had failed is a late one, and is welcome.
        return standing > point or not np.isnan(table.values[standing])

    def _get_results(self, ids: Ints) -> tuple[Floats, Floats, Floats | None]:
        settings, table = self.settings, self.evaluation_table
        fitness = settings.sign * table.values[ids]
        fitness[np.isnan(fitness)] = -np.inf
        residuals = table.residuals[ids] if settings.residuals else None
        if settings.objectives:
            residuals = get_objective_signs(settings) * compute_objective_table(settings, table, ids)
        return fitness, self._parts.compute_columns(settings, table, ids), residuals

    def _register_proposal(self, proposal: Proposal, rounded: bool) -> int:
        """Append the proposal's new points, answer the known and forbidden ones, and count the former."""
        table, x = self.evaluation_table, self._convert_proposal(proposal)
        if rounded:
            is_new = np.array([point is None for point in table.find_ids(x)])
            x[is_new] = round_points(self.settings.space, self.known, x[is_new])
        hashes, is_allowed = (
            self.evaluation_table.hash_points(x),
            self.known.is_feasible(x) if self.known else [True] * len(x),
        )
        kinds, new_ids = proposal.kinds.tolist(), dict[int, int]()
        new_rows: list[int] = []
        answered, answers, refused = [], [], []
        for row, ticket in enumerate(proposal.tickets.tolist()):
            point = (
                None
                if self.evaluation_table.noisy
                else new_ids.get(hashes[row], self._find_existing_row(hashes[row], kinds[row]))
            )
            if point is None:
                if not is_allowed[row]:
                    refused.append(ticket)
                    continue
                point = new_ids[hashes[row]] = table.size + len(new_rows)
                new_rows.append(row)
            if point >= table.size or table.order[point] < 0:
                self.tickets.setdefault(point, []).append(ticket)
            else:
                answered.append(ticket)
                answers.append(point)
        if len(new_rows) == len(x):
            table.append_points(x, proposal.kinds, hashes)
        else:
            table.append_points(x[new_rows], proposal.kinds[new_rows])
        if answered:
            self._pass_results(self.search.receive, np.array(answered), np.array(answers))
        if refused:
            self._reject_tickets(np.array(refused))
        return len(new_rows)

    def _convert_proposal(self, proposal: Proposal) -> Floats:
        """The proposal in the user's units.

        A point that the method did not choose may come back from the cube with another last digit. It is
        still that point.
        """
        table, x = self.evaluation_table, self.settings.space.from_unit(proposal.u)
        if table.added or table.void or self._start_hashes or Kind.REPEAT in proposal.kinds.tolist():
            for row, point in enumerate(table.find_ids(x)):
                if point is not None:
                    x[row] = table.x[point]
        return x

    def _find_existing_row(self, point_hash: int, kind: int) -> int | None:
        """The row whose result answers a proposal, if one does."""
        if point_hash not in self.evaluation_table.first_id:
            return None
        point = self.evaluation_table.get_authoritative_id(self.evaluation_table.first_id[point_hash])
        return None if kind == Kind.REPEAT and self.evaluation_table.kinds[point] == Kind.ADDED else point

    def _reject_tickets(self, tickets: Ints) -> None:
        settings, count = self.settings, len(tickets)
        constraints = np.full((count, self._parts.build_task(settings).constraints), np.nan)
        width = settings.residuals or len(settings.objectives)
        residuals = np.full((count, width), np.nan) if width else None
        self.search.receive(tickets, np.full(count, -np.inf), constraints, residuals)

    def _has_queued_point(self) -> bool:
        """Whether a guess or a failure to be tried again is waiting."""
        while self.queued_points:
            x, _, after = self.queued_points[0]
            if self.is_still_queued(x, after):
                return True
            self.queued_points.popleft()
        return False

    def is_still_queued(self, x: Floats, after: int) -> bool:
        """Whether the point `x` has no row with an id above `after`."""
        first = self.evaluation_table.first_id.get(self.evaluation_table.hash_points(x[None])[0])
        return first is None or self.evaluation_table.get_duplicate_ids(first)[-1] <= after

    def _issue_unseen(self, count: int, rounded: bool) -> None:
        x = self._sample_unseen(count)
        if rounded:
            short = round_points(self.settings.space, self.known, x)
            x = short[rows] if len(rows := self.select_new(short)) else x
        if not len(x):
            self._needs_reserve = True
            if (spare := self._find_reserve_point()) is not None:
                x = spare[None]
        self.evaluation_table.append_points(x, np.full(len(x), Kind.EXPLORE))

    def select_new(self, x: Floats) -> Ints:
        """The indices of the rows of `x` that may be handed out."""
        table, rows = (
            self.evaluation_table,
            np.flatnonzero(self.known.is_feasible(x) if self.known else np.ones(len(x))),
        )
        if table.noisy:
            return rows
        first_rows: dict[int, int] = {}
        for row, point_hash in zip(rows.tolist(), table.hash_points(x[rows]), strict=True):
            if point_hash not in table.first_id:
                first_rows.setdefault(point_hash, row)
        return np.array(list(first_rows.values()), dtype=np.int64)

    def _sample_unseen(self, count: int) -> Floats:
        table = self.evaluation_table
        seen = () if self.evaluation_table.noisy else table.first_id
        return sample_unseen_points(self.settings.space, self.known, table.x[: table.size], seen, count)

    def _find_reserve_point(self) -> Floats | None:
        """A point that may still be handed out, or None if none can be found."""
        while self._reserve != {}:
            if self._reserve is None:
                x = self._sample_unseen(_RESERVE_SIZE)
                self._reserve = dict(zip(self.evaluation_table.hash_points(x), x, strict=True))
                continue
            point_hash = next(iter(self._reserve))
            if self.evaluation_table.noisy or point_hash not in self.evaluation_table.first_id:
                return self._reserve[point_hash]
            del self._reserve[point_hash]
            self._reserve = self._reserve or None
        return None
