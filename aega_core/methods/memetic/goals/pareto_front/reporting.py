"""Selects the reported designs: grouped into families, evenly spread, and limited in number.

`offsets` has shape (n, n, dimensions), and holds the absolute offsets between all pairs of n candidates.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components

from aega_core.arrays import Bools, Floats, Ints
from aega_core.methods.memetic.goals.pareto_front import settings
from aega_core.methods.memetic.goals.pareto_front.archive import ParetoArchive
from aega_core.methods.memetic.goals.pareto_front.continuation import Continuation
from aega_core.methods.memetic.goals.pareto_front.nodes import get_design_spacing
from aega_core.methods.protocol import Elites, Task


def report_front(task: Task, archive: ParetoArchive, continuation: Continuation) -> Elites:
    """Return the designs in order of the first objective, or else the least infeasible point."""
    rows, is_converged, levels, front_distances = _collect_candidates(task, archive, continuation)
    if not len(rows):
        rows = np.argsort(archive.compute_violation(np.arange(archive.size)))[:1]
        return _create_elites(archive, rows, rows < 0, rows < 0, 0 * rows)
    offsets = np.abs(task.space.geometry.compute_offset(archive.u[rows, None], archive.u[rows]))
    families = _label_families(task, archive.u[rows], offsets, levels)
    # Of a family that reaches the best front, only the part on that front is kept. It may be disconnected.
    is_on_front = front_distances <= settings.FRONT_TOLERANCE
    keep = is_on_front | ~np.isin(families, families[is_on_front])
    # A family needs a converged or a non-dominated member.
    keep &= np.isin(families, families[is_converged | (front_distances <= 0)])
    keep &= ~_is_locally_dominated(archive.get_scaled_losses(rows), families, offsets)
    rows, is_converged, front_distances = rows[keep], is_converged[keep], front_distances[keep]
    offsets = offsets[keep][:, keep]

    families = _label_families(task, archive.u[rows], offsets, levels[keep])
    family_distances = np.array(
        [front_distances[families == label].min() for label in range(families.max() + 1)]
    )
    is_best = family_distances <= settings.FRONT_TOLERANCE
    ranks = np.lexsort((-np.bincount(families), np.where(is_best, 0, family_distances))).argsort()
    is_selected = ranks < task.peaks if isinstance(task.peaks, int) else is_best | (task.peaks == "all")
    design_distances = offsets.max(axis=2, initial=0)
    chosen = _select_spread_rows(
        archive.get_scaled_losses(rows), design_distances, families, is_selected[families], is_converged
    )
    chosen = chosen[np.argsort(archive.losses[rows[chosen], 0], kind="stable")]
    families = families[chosen]
    return _create_elites(
        archive, rows[chosen], is_converged[chosen], is_selected[families], 1 + ranks[families]
    )


def _collect_candidates(
    task: Task, archive: ParetoArchive, continuation: Continuation
) -> tuple[Ints, Bools, Ints, Floats]:
    """Return the candidates' rows, whether each is converged, their levels, and their front distances."""
    indices, rows = continuation.select_nodes()
    is_converged = np.array([continuation.nodes[index].state == "converged" for index in indices], dtype=bool)
    levels = np.array([continuation.nodes[index].level for index in indices], dtype=np.int64)
    distances = archive.compute_front_distances(rows)
    keep = archive.is_feasible(rows) & (is_converged | (distances <= settings.FRONT_TOLERANCE))
    rows, is_converged, levels, distances = rows[keep], is_converged[keep], levels[keep], distances[keep]
    if is_converged.any() and continuation.is_outlined and not task.space.levels.all():
        return rows, is_converged, levels, distances
    # Early on, and without continuous axes to correct, every non-dominated point is a candidate.
    non_dominated = archive.find_non_dominated()
    extra = np.setdiff1d(non_dominated[:: 1 + len(non_dominated) // settings.MAX_EXTRA_CANDIDATES], rows)
    padding = (0, len(extra))
    return (
        np.r_[rows, extra],
        np.pad(is_converged, padding),
        np.pad(levels, padding),
        np.pad(distances, padding),
    )


def _label_families(task: Task, u: Floats, offsets: Floats, levels: Ints) -> Ints:
    """Return the connected components of the candidates, linked within a few steps of their level."""
    geometry = task.space.geometry
    spacings = np.array(settings.SPACINGS)[(levels - 1).clip(0, len(settings.SPACINGS) - 2)]
    link_distances = settings.FAMILY_LINK_STEPS * np.array(list(map(get_design_spacing, spacings)))
    grid_steps = 1.01 * np.maximum(*geometry.get_step_lengths(u))
    is_linked = (offsets <= np.maximum(link_distances[:, None], grid_steps)[:, None]).all(axis=2)
    is_linked &= ~offsets[:, :, geometry.unordered].any(axis=2)
    return np.asarray(connected_components(is_linked, directed=False)[1])


def _is_locally_dominated(losses: Floats, families: Ints, offsets: Floats) -> Bools:
    """Return whether a nearby candidate of the same family dominates each, or is an earlier duplicate."""
    is_no_better = (losses[:, None] >= losses).all(axis=2) & (families[:, None] == families)
    is_no_better &= offsets.max(axis=2, initial=0) < settings.LOCAL_DOMINANCE_RADIUS
    is_worse = (losses[:, None] > losses).any(axis=2) | np.tril(~offsets.any(axis=2), -1)
    return np.asarray((is_no_better & is_worse).any(axis=1))


def _is_properly_efficient(losses: Floats, families: Ints) -> Bools:
    """Return whether no candidate of the same family gains far more in one objective than it loses.

    Losses are scaled by the range of the remaining candidates, so the test repeats until that is stable.
    """
    is_proper, is_same_family = np.ones(len(losses), dtype=bool), families[:, None] == families
    while True:
        scaled = losses / np.maximum(np.ptp(losses[is_proper], axis=0), settings.MIN_EXTENT_FRACTION)
        augmented = scaled + settings.POOR_TRADE_OFF_RATIO * scaled.sum(axis=1, keepdims=True)
        is_dominated = ((augmented[:, None] > augmented).all(axis=2) & is_same_family & is_proper).any(axis=1)
        if not (is_dominated & is_proper).any():
            return is_proper
        is_proper &= ~is_dominated


def _select_spread_rows(
    losses: Floats, design_distances: Floats, families: Ints, is_selected: Bools, is_converged: Bools
) -> Ints:
    """Return each family's extreme candidates, and then more of the selected by farthest-point sampling."""
    distances = np.maximum(design_distances, np.abs(losses[:, None] - losses).max(axis=2))
    # A long segment with a poor trade-off would otherwise take most of the rows.
    distances[:, ~_is_properly_efficient(losses, families)] *= (
        settings.ROW_SPACING / settings.SPARSE_ROW_SPACING
    )
    distances[families[:, None] != families] = np.inf
    family_members = (np.flatnonzero(families == label) for label in np.unique(families))
    extremes = np.concatenate([members[losses[members].argmin(axis=0)] for members in family_members])
    chosen = list(dict.fromkeys(extremes.tolist()))
    nearest = np.where(is_selected, distances[chosen].min(axis=0), 0)
    while len(chosen) < settings.MAX_ROWS and nearest.max() >= settings.ROW_SPACING * settings.MIN_SEPARATION:
        chosen.append(int((nearest * (1 + settings.CONVERGED_PREFERENCE * is_converged)).argmax()))
        nearest = np.minimum(nearest, distances[chosen[-1]])
    return np.array(chosen)


def _create_elites(
    archive: ParetoArchive, rows: Ints, is_converged: Bools, is_selected: Bools, families: Ints
) -> Elites:
    fitness, violation = -archive.losses[rows, 0], archive.compute_violation(rows)
    visits, errors = np.ones(len(rows), dtype=np.int64), np.zeros(len(rows))
    return Elites(
        archive.u[rows], fitness, violation, is_converged, is_selected, visits, errors, family=families
    )
