"""Convex quadratic programs, reduced to non-negative least squares.

See Lawson and Hanson, Solving Least Squares Problems (1974), chapter 23.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from aega_core.arrays import Floats

# The iteration limit of `nnls` per unknown. It is far above what is needed, so reaching it shows a defect.
NNLS_ITERATIONS_PER_UNKNOWN = 30
# A residual below this shows that the constraints are inconsistent.
_MIN_FEASIBLE_RESIDUAL = 1e-6
# The distance of a satisfied constraint is capped at this multiple of the largest violation.
_MAX_RELATIVE_SLACK = 1e6


class Projection(NamedTuple):
    """The solution, shape (n,), and the Lagrange multipliers, shape (m,)."""

    x: Floats
    multipliers: Floats


def project_onto_polyhedron(
    factor: Floats, centre: Floats, normals: Floats, bounds: Floats
) -> Projection | None:
    """Minimise |factor · (x − centre)|² / 2 subject to normals · x ≤ bounds.

    Args:
        factor: shape (n, n), upper triangular.
        centre: shape (n,).
        normals: shape (m, n).
        bounds: shape (m,).

    Returns:
        None if the constraints are inconsistent, or if the computation overflows.
    """
    from scipy.optimize import nnls  # slow to import, and most studies have no constraints

    whitened = lapack.dtrtrs(factor, normals.T, trans=1)[0]
    norms = np.linalg.norm(whitened, axis=0)
    norms[norms == 0] = 1.0
    violations = (normals @ centre - bounds) / norms
    if (max_violation := violations.max()) <= 0:
        return Projection(centre, np.zeros(len(normals)))
    matrix = np.vstack([-whitened / norms, np.maximum(violations / max_violation, -_MAX_RELATIVE_SLACK)])
    if not np.isfinite(matrix).all():
        return None
    weights, residual = nnls(
        matrix, np.eye(len(matrix))[-1], maxiter=NNLS_ITERATIONS_PER_UNKNOWN * len(normals)
    )
    if residual < _MIN_FEASIBLE_RESIDUAL:
        return None
    multipliers = weights * (max_violation / residual**2) / norms
    return Projection(centre - lapack.dtrtrs(factor, whitened @ multipliers)[0], multipliers)
