"""Hands out a batch with `fixed_params` or `shared_variables`."""

import numpy as np

from aega_core.arrays import Floats
from aega_core.methods.protocol import Kind
from aega_core.study.dispatcher import Dispatcher, create_generator
from aega_core.study.restriction import Restriction
from aega_core.study.rounding import round_points

# A restricted batch has this size by default. What a plan leaves open is planned again, and then sampled.
_RESTRICTED_BATCH_SIZE = 8
_PLANNED_ATTEMPTS, _RESTRICTED_ATTEMPTS = 2, 5


def issue_restricted(
    dispatcher: Dispatcher, count: int | None, restriction: Restriction, rounded: bool
) -> None:
    """As `Dispatcher.issue_points`, for points that a model of all runs chooses under `restriction`.

    The method has no tickets for them, so it observes their results.

    Raises:
        ValueError: no point is found that meets the restriction and the known constraints.
    """
    table, space, start = (
        dispatcher.evaluation_table,
        dispatcher.settings.space,
        dispatcher.evaluation_table.size,
    )
    end = start + min(count or _RESTRICTED_BATCH_SIZE, dispatcher.remaining)
    for x, kind, after in list(dispatcher.queued_points):
        if table.size < end and restriction.is_met_by(x) and dispatcher.is_still_queued(x, after):
            table.append_points(x[None], np.array([kind]))
            restriction = restriction.bind_shared(x)
    if table.size == end:
        return
    planner = dispatcher.create_planner(create_generator(dispatcher.settings.seed, table.size))

    def convert(u: Floats) -> Floats:
        x = restriction.impose_values(space.from_unit(u))
        return round_points(space, dispatcher.known, x, restriction.fixed) if rounded else x

    has_feasible_point = table.size > start
    for attempt in range(_RESTRICTED_ATTEMPTS):
        missing, fixed = end - table.size, restriction.to_unit(space)
        remaining = max(dispatcher.get_horizon(dispatcher.remaining), missing)
        if restriction.shared.any():
            x = convert(planner.rank_anchors(missing, remaining, fixed, restriction.shared[space.free]))
            if len(rows := dispatcher.select_new(x)):
                restriction = restriction.bind_shared(x[rows[0]])
                fixed = restriction.to_unit(space)
        is_planned = attempt < _PLANNED_ATTEMPTS
        u, kinds = (
            planner.plan_points(missing, remaining, fixed)
            if is_planned
            else planner.sample_points(missing, fixed)
        )
        rows = dispatcher.select_new(x := convert(u))[:missing]
        has_feasible_point |= dispatcher.known is None or bool(dispatcher.known.is_feasible(x).any())
        if restriction.shared.any() and len(rows := rows[:1]):
            restriction = restriction.bind_shared(x[rows[0]])
        table.append_points(x[rows], kinds[rows])
        planner.add_pending(u[rows])
        dispatcher.has_restricted_runs |= Kind.RESTRICTED in kinds[rows]
        if table.size == end:
            return
    if not has_feasible_point and dispatcher.known:
        name = dispatcher.known.get_violated_names(x[0])[0]
        raise ValueError(f"fixed_params: no point with these values was found to meet the constraint {name}")
