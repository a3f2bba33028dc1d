"""The directions in which an optimum can move without breaking an equality constraint."""

from dataclasses import replace

import numpy as np

from aega_core.arrays import Bools, Floats
from aega_core.problem.formulas.nodes import Scope
from aega_core.results.neighbourhood import Neighbourhood
from aega_core.study.history import History
from aega_core.study.settings import Settings

# The offset of the central differences of a formula on the variables.
_DIFFERENCE_STEP = 1e-6
# Unit normals are linearly dependent below this singular value.
_RANK_TOLERANCE = 1e-5
# A run is on an equality within this offset.
_MAX_DISTANCE = 1e-6
# A modelled normal is known if its standard deviation is below this fraction of its length.
_MAX_NORMAL_ERROR = 0.03


def select_runs_on_equalities(
    settings: Settings, history: History, x: Floats, is_held: Bools | None = None
) -> tuple[Neighbourhood, Floats]:
    """The neighbourhood of `x` within the equalities on the variables, which every run of the search meets.

    No run shows what lies beside those, so the offsets are coordinates in their tangent space.

    Returns:
        The neighbourhood, whose offsets have shape (runs, d), and the orthonormal basis (axes, d).
    """
    space, ids = settings.space, np.flatnonzero(np.isfinite(history.values))
    neighbourhood = Neighbourhood.select_runs(space, x, history.x, ids, is_held=is_held)
    steps = _DIFFERENCE_STEP * np.eye(len(neighbourhood.columns))
    above, below = (_evaluate_equalities(settings, neighbourhood.to_points(sign * steps)) for sign in (1, -1))
    normals = np.nan_to_num(above - below) / (2 * _DIFFERENCE_STEP)
    if not (is_relevant := normals.any(axis=1)).any():
        return neighbourhood, np.eye(len(steps))
    values = _evaluate_equalities(settings, history.x[ids])[is_relevant]
    is_met = np.abs(values) <= _MAX_DISTANCE * np.linalg.norm(normals[is_relevant], axis=1, keepdims=True)
    neighbourhood = Neighbourhood.select_runs(space, x, history.x, ids[is_met.all(axis=0)], is_held=is_held)
    basis = _compute_null_space(normals[is_relevant])
    return replace(neighbourhood, offsets=neighbourhood.offsets @ basis), basis


def compute_tangent_basis(
    settings: Settings, history: History, neighbourhood: Neighbourhood, basis: Floats
) -> Floats | None:
    """Shape (d, free directions): the tangent space of the equalities on outputs. None if it is unknown."""
    constraints = settings.formulas.constraints.values() if settings.formulas else ()
    normals = []
    for column, constraint in enumerate(constraints):
        if constraint.tolerance and not constraint.known:
            values = history.constraints[neighbourhood.ids, column, None]
            model = (
                neighbourhood.fit_model(values, is_noisy=settings.noisy)
                if neighbourhood.has_enough_runs
                else None
            )
            if (
                model is None
                or model.gradient_covariance.trace() > _MAX_NORMAL_ERROR**2 * (model.jacobian**2).sum()
            ):
                return None
            normals.append(model.jacobian[0])
    return _compute_null_space(np.array(normals)) if normals else np.eye(basis.shape[1])


def _evaluate_equalities(settings: Settings, points: Floats) -> Floats:
    """Shape (equalities, n): left − right of each element of each equality that uses no output."""
    constraints = settings.formulas.constraints.values() if settings.formulas and len(points) else ()
    with np.errstate(all="ignore"):
        gaps = [gap for one in constraints if one.known for gap in one.node.compute_gaps(Scope(points.T))]
    zeros = np.zeros((1, len(points)))
    return np.vstack([zeros[:0], *(gap.values + zeros for gap in gaps if gap.equal)])


def _compute_null_space(normals: Floats) -> Floats:
    from scipy.linalg import null_space

    lengths = np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
    return np.asarray(null_space(normals / lengths, rcond=_RANK_TOLERANCE))
