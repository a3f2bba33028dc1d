"""Predictor-corrector continuation (Hillermeier 2001) of each family, with models in place of derivatives.

All families are traced at one spacing before any is refined, so the result is useful at every budget.
"""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from aega_core.arrays import Floats, Ints
from aega_core.methods.memetic.goals.pareto_front import settings
from aega_core.methods.memetic.goals.pareto_front.archive import ParetoArchive
from aega_core.methods.memetic.goals.pareto_front.model import FrontModel
from aega_core.methods.memetic.goals.pareto_front.nodes import (
    FrontNode,
    FrontPointRequest,
    NodeState,
    compute_nearest_distances,
    get_design_spacing,
)
from aega_core.methods.memetic.goals.pareto_front.predictors import predict_by_model, predict_by_secant
from aega_core.methods.memetic.goals.pareto_front.seeds import ContinuationSeeds
from aega_core.methods.protocol import Task
from aega_core.serialization import serializable

_FINEST_LEVEL = len(settings.SPACINGS) - 1


@serializable
@dataclass
class Continuation:
    """The nodes of all families. An `index` refers to `nodes`, and a `row` to the archive.

    Attributes:
        requests: the planned and the pending evaluations.
        polled_rows: archived rows that a poll has already reused.
        start_evaluation_count: the evaluations that were spent on correcting nodes without a parent.
        is_outlined: whether the coarsest level is complete, so that the front's extent is known.
        is_at_finest_level: whether only steps of the finest level remain.
        traced_extent: the extent to which the nodes' levels refer.
    """

    nodes: list[FrontNode] = field(default_factory=list)
    requests: list[FrontPointRequest] = field(default_factory=list)
    polled_rows: list[int] = field(default_factory=list)
    seeds: ContinuationSeeds = field(default_factory=ContinuationSeeds)
    start_evaluation_count: int = 0
    is_outlined: bool = False
    is_at_finest_level: bool = False
    traced_extent: Floats | None = None

    def select_nodes(self, *states: NodeState) -> tuple[Ints, Ints]:
        """Return the indices and the rows of the nodes in `states`. The default is all but the dropped."""
        states = states or ("correcting", "converged", "stalled")
        pairs = [(index, node.row) for index, node in enumerate(self.nodes) if node.state in states]
        indices, rows = np.reshape(pairs, (-1, 2)).astype(np.int64).T
        return indices, rows

    def add_start(self, task: Task, archive: ParetoArchive, row: int, spacing: float) -> None:
        """Add a node at `row`, unless an existing one covers it at this `spacing`."""
        if not self._is_covered(task, archive, archive.u[row], archive.losses[row], spacing):
            self.nodes.append(FrontNode(row))

    def request_mutation(
        self, task: Task, archive: ParetoArchive, rng: np.random.Generator, ticket: int
    ) -> FrontPointRequest | None:
        """Mutate a random node: swap two variables, add a scaled difference, or resample one variable."""
        indices, rows = self.select_nodes("converged", "stalled")
        if not len(rows):
            return None
        index, donors = int(rng.choice(indices)), archive.u[rng.choice(rows, 2)]
        u = archive.u[row := self.nodes[index].row].copy()
        if (variate := rng.random()) < settings.SWAP_PROBABILITY and len(u) > 1:
            axes = rng.choice(len(u), 2, replace=False)
            u[axes] = u[axes[::-1]]
        elif variate > 0.5:
            u += rng.uniform(*settings.DIFFERENTIAL_WEIGHT_RANGE) * task.space.geometry.compute_offset(
                *donors
            )
        if (u == archive.u[row]).all():
            variances = archive.u[rows].var(axis=0)  # large on the axes along which the families extend
            weights = variances + variances.mean() / 4 + 1e-12
            u[rng.choice(len(u), p=weights / weights.sum())] = rng.random()
        return self._add_request(FrontPointRequest("mutation", index, u, archive.losses[row], ticket))

    def take_request(
        self, task: Task, archive: ParetoArchive, max_level: int, ticket: int
    ) -> FrontPointRequest | None:
        """Assign `ticket` to the next request of the levels up to `max_level`, and return it, if any."""
        planned = [request for request in self.requests if request.ticket is None]
        if not (planned := planned or self._plan_requests(task, archive, max_level)):
            return None
        planned[0].ticket = ticket
        return planned[0]

    def process_result(self, task: Task, archive: ParetoArchive, ticket: int, row: int | None) -> None:
        """Take the result of the request with this `ticket`. `row` is None if the evaluation failed."""
        if not (request := next((request for request in self.requests if request.ticket == ticket), None)):
            return
        self.requests = [other for other in self.requests if other is not request]
        node = self.nodes[request.node]
        node.pending_count -= request.purpose in ("probe", "corrector")
        if request.purpose == "corrector":
            _process_corrector_step(task, archive, node, row)
        elif row is None or request.purpose == "probe":
            return
        elif request.purpose == "mutation":
            can_afford_start = self.start_evaluation_count < settings.MAX_START_FRACTION * archive.size
            is_idle = all(other.state == "dropped" or other.level >= _FINEST_LEVEL for other in self.nodes)
            if is_idle or archive.is_near_front(
                row, settings.MUTANT_FRONT_DISTANCE if can_afford_start else 0
            ):
                self.add_start(task, archive, row, settings.SPACINGS[1])
        elif request.purpose == "predictor" or _is_promising_neighbour(task, archive, node.row, row):
            self.nodes.append(FrontNode(row, parent=request.node))

    # --- Scheduling

    def _plan_requests(self, task: Task, archive: ParetoArchive, max_level: int) -> list[FrontPointRequest]:
        self._update_extent(archive)
        self._start_from_seed(task, archive)
        delays, corrector_priorities = self._compute_priorities(task, archive)

        def get_priority(index: int) -> tuple[int, float, int]:
            node = self.nodes[index]
            if node.state == "correcting":
                return *corrector_priorities[index], index
            return node.level + delays[index], 0, index

        for _ in range(settings.MAX_IDLE_ITERATIONS):
            if not (priorities := [get_priority(index) for index in delays if self.nodes[index].is_ready]):
                self.is_at_finest_level = True
                break
            level, _, index = min(priorities)
            self.is_at_finest_level = level >= _FINEST_LEVEL
            if level > max_level:
                break
            if level > 0 and not self.is_outlined and not self.requests:
                self.is_outlined = True
                return self._plan_requests(task, archive, max_level)
            if requests := self._advance_node(task, archive, index):
                return requests
        return []

    def _compute_priorities(
        self, task: Task, archive: ParetoArchive
    ) -> tuple[dict[int, int], dict[int, tuple[int, float]]]:
        """Return each node's delay in levels, and a (level, rank) for each node that is being corrected.

        The node in the widest gap is corrected first. It takes its parent's delay, since an inaccurate
        predictor step does not show that the family is dominated.
        """
        indices, rows = self.select_nodes()
        is_dominated = archive.compute_front_distances(rows) > settings.DELAY_FRONT_DISTANCE
        delay = settings.DOMINATED_DELAY_ALL_PEAKS if task.peaks == "all" else settings.DOMINATED_DELAY
        delays = dict(zip(indices.tolist(), (delay * is_dominated).tolist(), strict=True))
        indices, rows = self.select_nodes("correcting")
        gaps = compute_nearest_distances(task, archive, rows, self.select_nodes("converged", "stalled")[1])
        levels = (gaps[:, None] < settings.MIN_SEPARATION * np.array(settings.SPACINGS[1:])).sum(axis=1)
        return delays, {
            index: (level + delays.get(self.nodes[index].parent, 0), -gap)
            for index, level, gap in zip(indices.tolist(), levels.tolist(), gaps.tolist(), strict=True)
        }

    def _start_from_seed(self, task: Task, archive: ParetoArchive) -> None:
        """Add a new start, which costs more than a step, if steps fail or only the finest level remains."""
        failure_count = sum(node.failure_count for node in self.nodes if node.parent >= 0)
        can_afford_start = (
            self.start_evaluation_count < settings.START_EVALUATIONS_PER_FAILURE * failure_count
        )
        if self.nodes and (self.is_at_finest_level or can_afford_start):
            row = self.seeds.pop_farthest(task, archive, self.select_nodes()[1])
            self.nodes += [] if row is None else [FrontNode(row)]

    def _update_extent(self, archive: ParetoArchive) -> None:
        """Set `archive.extent` from the nodes, and reset their levels if it has shrunk."""
        rows = self.select_nodes("converged", "stalled")[1]
        rows = rows[archive.compute_front_distances(rows) <= settings.DELAY_FRONT_DISTANCE]
        archive.extent = settings.INITIAL_EXTENT_FRACTION * archive.sample_range
        if len(rows):
            min_extent = (
                settings.MIN_EXTENT_FRACTION * archive.sample_range if self.is_outlined else archive.extent
            )
            archive.extent = np.maximum(np.ptp(archive.losses[rows], axis=0), min_extent)
        if len(archive.front):
            front_range = np.minimum(np.ptp(archive.losses[archive.front], axis=0), archive.sample_range)
            archive.extent = np.maximum(archive.extent, settings.NON_DOMINATED_EXTENT_FRACTION * front_range)
        if (
            self.traced_extent is None
            or (archive.extent * settings.RETRACE_SHRINK_FACTOR < self.traced_extent).any()
        ):
            self.traced_extent = archive.extent
            for node in self.nodes:
                node.level = 0
                if node.state == "converged":
                    node.state = "correcting"
        self.traced_extent = np.maximum(self.traced_extent, archive.extent)

    # --- Steps

    def _advance_node(self, task: Task, archive: ParetoArchive, index: int) -> list[FrontPointRequest]:
        node = self.nodes[index]
        if node.state == "correcting":
            requests = self._request_corrector(task, archive, index)
            node.pending_count = len(requests)
            self.start_evaluation_count += len(requests) * (node.parent < 0)
            return requests
        level = node.level
        node.level += 1
        if node.parent >= 0:
            distance, parent_distance = archive.compute_front_distances(
                np.array([node.row, self.nodes[node.parent].row])
            )
            if (
                distance > settings.DELAY_FRONT_DISTANCE >= parent_distance
            ):  # the family leaves the front here
                node.level = len(settings.SPACINGS)
                if node.state == "stalled":  # that is not certain, so a shorter step may try here again
                    node.state = "dropped"
                return []
        predictors = self._request_predictors(task, archive, index, settings.SPACINGS[level])
        return predictors + self._request_polls(task, archive, index, level)

    def _request_predictors(
        self, task: Task, archive: ParetoArchive, index: int, spacing: float
    ) -> list[FrontPointRequest]:
        """Request a step for each ordered pair of objectives that has no neighbour at this `spacing`."""
        node, model, requests = self.nodes[index], None, []
        for decreasing, increasing in itertools.permutations(np.eye(task.objectives), 2):
            if self._has_neighbour(task, archive, node.row, direction := increasing - decreasing, spacing):
                continue
            point = None
            # With more objectives the front is a surface, on which one secant does not give the direction.
            if node.parent >= 0 and task.objectives == 2:
                point = predict_by_secant(
                    task, archive, self.nodes[node.parent].row, node.row, direction, spacing
                )
            if point is None:
                model = model or FrontModel.fit_at_row(task, archive, node.row)
                point = predict_by_model(model, direction, spacing)
            if point is not None:
                losses = archive.losses[node.row] + point.loss_changes * archive.extent
                if not self._is_covered(task, archive, point.u, losses, spacing):
                    requests.append(self._add_request(FrontPointRequest("predictor", index, point.u, losses)))
        return requests

    def _request_corrector(self, task: Task, archive: ParetoArchive, index: int) -> list[FrontPointRequest]:
        """Request probes or a corrector step. If neither is needed, set the node's final state."""
        node = self.nodes[index]
        losses, is_feasible = archive.losses[node.row], bool(archive.is_feasible(node.row))
        if node.parent < 0 and self._is_covered(
            task, archive, archive.u[node.row], losses, settings.SPACINGS[-1], index
        ):
            node.state = "dropped"
            return []
        model = FrontModel.fit_at_row(task, archive, node.row)
        if len(model.uncertain_directions) and node.probe_batch_count < settings.MAX_PROBE_BATCHES:
            node.probe_batch_count += 1
            points = model.get_probe_points(
                (-1) ** node.probe_batch_count * min(settings.MAX_PROBE_LENGTH, node.radius)
            )
            return [self._add_request(FrontPointRequest("probe", index, u, losses)) for u in points]
        is_model_usable = model.taylor is not None and node.failure_count < settings.MAX_FAILED_STEPS
        if is_model_usable:
            margin_factor = 1 if is_feasible else 1 + settings.MARGIN_GROWTH * node.failure_count
            step, changes = model.compute_corrector_step(node.radius, margin_factor)
            if step.any() and (not is_feasible or -changes.sum() > settings.CONVERGENCE_TOLERANCE):
                predicted = losses + changes * archive.extent
                return [
                    self._add_request(
                        FrontPointRequest("corrector", index, model.apply_step(step), predicted)
                    )
                ]
        is_converged = is_model_usable or not model.is_free.any()
        node.state = "dropped" if not is_feasible else "converged" if is_converged else "stalled"
        return []

    def _request_polls(
        self, task: Task, archive: ParetoArchive, index: int, level: int
    ) -> list[FrontPointRequest]:
        """Request the discrete neighbours at this level's spacing, unless the archive has one nearby."""
        geometry, row, requests = task.space.geometry, self.nodes[index].row, []
        spacing = get_design_spacing(settings.SPACINGS[level])
        for u in _list_discrete_neighbours(task, archive.u[row], spacing, level == _FINEST_LEVEL):
            known = np.vstack([archive.u[: archive.size], *(request.u for request in self.requests)])
            offsets = np.abs(geometry.compute_offset(u, known))
            distances = offsets.max(axis=1)
            nearby = np.flatnonzero(~offsets[:, geometry.levels > 0].any(axis=1) & (distances < 2 * spacing))
            if not len(nearby):
                requests.append(self._add_request(FrontPointRequest("poll", index, u, archive.losses[row])))
                continue
            nearest = int(nearby[distances[nearby].argmin()])
            is_new = nearest < archive.size and nearest not in self.polled_rows
            if is_new and _is_promising_neighbour(task, archive, row, nearest):
                self.polled_rows.append(nearest)
                self.add_start(task, archive, nearest, spacing)
        return requests

    def _add_request(self, request: FrontPointRequest) -> FrontPointRequest:
        self.requests.append(request)
        return request

    # --- Coverage

    def _get_occupied_points(self, archive: ParetoArchive, excluded_index: int = -1) -> tuple[Floats, Floats]:
        """Return the coordinates and the losses of the nodes and of the unfinished predictor steps."""
        indices, rows = self.select_nodes()
        rows = rows[indices != excluded_index]
        steps = [request for request in self.requests if request.purpose == "predictor"]
        points = np.vstack([archive.u[rows], *(step.u for step in steps)])
        return points, np.vstack([archive.losses[rows], *(step.losses for step in steps)])

    def _is_covered(
        self,
        task: Task,
        archive: ParetoArchive,
        u: Floats,
        losses: Floats,
        spacing: float,
        excluded_index: int = -1,
    ) -> bool:
        """Return whether an occupied point is near `u` in both design space and objective space."""
        points, point_losses = self._get_occupied_points(archive, excluded_index)
        offsets = np.abs(task.space.geometry.compute_offset(u, points))
        is_near = offsets.max(axis=1, initial=0) < settings.MIN_SEPARATION * get_design_spacing(spacing)
        is_near &= ~offsets[:, task.space.geometry.unordered].any(axis=1)
        loss_distances = np.abs((point_losses - losses) / archive.extent).max(axis=1)
        return bool((is_near & (loss_distances < settings.MIN_SEPARATION * spacing)).any())

    def _has_neighbour(
        self, task: Task, archive: ParetoArchive, row: int, direction: Floats, spacing: float
    ) -> bool:
        """Return whether an occupied point lies about one `spacing` from `row` in this `direction`."""
        points, losses = self._get_occupied_points(archive)
        changes = (losses - archive.losses[row]) / archive.extent
        offsets = np.abs(task.space.geometry.compute_offset(archive.u[row], points))
        design_steps = offsets.max(axis=1, initial=0) / get_design_spacing(spacing)
        steps = np.maximum(np.abs(changes).max(axis=1) / spacing, design_steps)
        changes -= changes.mean(axis=1, keepdims=True)
        min_products = (
            settings.MIN_NEIGHBOUR_COSINE * np.linalg.norm(changes, axis=1) * np.linalg.norm(direction)
        )
        is_neighbour = (changes @ direction > min_products) & ~offsets[:, task.space.geometry.levels > 0].any(
            axis=1
        )
        is_neighbour &= (steps > settings.MIN_SEPARATION / 2) & (steps < settings.MAX_NEIGHBOUR_SPACINGS)
        return bool(is_neighbour.any())


def _list_discrete_neighbours(
    task: Task, u: Floats, spacing: float, adds_unit_steps: bool
) -> Iterable[Floats]:
    """Yield `u` with each option of each choice, and moved by ± `spacing` on each ordered discrete axis."""
    geometry = task.space.geometry
    indices = geometry.get_indices(u)
    for axis in np.flatnonzero((geometry.levels > 0) & geometry.get_active_mask(u)):
        stride = max(int(spacing * geometry.levels[axis]), 1)
        option_steps = np.arange(geometry.levels[axis]) - indices[axis]
        for step in (
            option_steps if geometry.unordered[axis] else {-stride, stride, *(-1, 1) * adds_unit_steps}
        ):
            yield geometry.snapped(geometry.move_to_indices(u, indices + step * np.eye(len(u))[axis]))


def _process_corrector_step(task: Task, archive: ParetoArchive, node: FrontNode, row: int | None) -> None:
    """Move `node` to `row` if that is an improvement, and update its radius."""
    if row is None or not _is_improvement(archive, node.row, row):
        node.failure_count, node.radius = node.failure_count + 1, node.radius / 2
        return
    node.failure_count += not archive.is_feasible(row)
    step_length = np.abs(task.space.geometry.compute_offset(archive.u[node.row], archive.u[row])).max()
    if step_length > settings.BOUNDARY_FRACTION * node.radius:
        node.radius = min(2 * node.radius, settings.SPACINGS[0])
    node.row, node.probe_batch_count = row, 0


def _is_improvement(archive: ParetoArchive, old_row: int, new_row: int) -> bool:
    """Return whether the violation falls, or else the sum of the losses by more than any one loss rises."""
    old_violation, new_violation = archive.compute_violation(old_row), archive.compute_violation(new_row)
    if old_violation > 0 or new_violation > 0:
        return bool(new_violation < old_violation)
    changes = archive.get_scaled_losses(new_row) - archive.get_scaled_losses(old_row)
    return bool(changes.sum() < 0 and changes.max() < -changes.sum())


def _is_promising_neighbour(task: Task, archive: ParetoArchive, row: int, neighbour_row: int) -> bool:
    """Return whether a discrete neighbour may reach the front once its continuous axes are corrected."""
    has_continuous_axes = not task.space.levels.all()
    if not archive.is_feasible(neighbour_row):
        return has_continuous_axes and not (archive.losses[row] <= archive.losses[neighbour_row]).all()
    return archive.is_near_front(neighbour_row, settings.DELAY_FRONT_DISTANCE if has_continuous_axes else 0)
