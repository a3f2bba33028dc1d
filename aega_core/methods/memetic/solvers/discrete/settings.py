"""The tuned constants of the discrete local searches. A *mesh size* counts the levels of one axis."""

# --- Neighbourhoods
# With more ordered axes, the diagonal neighbours are too many to evaluate.
MAX_AXES_FOR_DIAGONALS = 5
# The maximum number of swaps and paired moves in one poll.
MAX_EXCHANGES = 120
# A parabola is extrapolated up to this multiple of the mesh size.
MAX_EXTRAPOLATION = 4.0

# --- Pattern search
MAX_PATTERN_MOVES = 1000
# With more axes, no model would use the polls, so they are not archived.
MAX_ARCHIVED_DIMENSIONS = 30
# After a poll, the mesh size is divided by at most this on an axis that moves.
MESH_DIVISOR = 3
# The same on an axis whose optimum is at the iterate.
CENTRED_MESH_DIVISOR = 8
# The fitness range of a basin, as a multiple of the median decrease to the optimum's neighbours.
BASIN_RANGE_PER_DECREASE = 1000.0

# --- Sequential MILP: the poll radius, in units of each variable's scale
MIN_INITIAL_RADIUS = 0.1
MAX_RADIUS = 0.3
# The thresholds of the ratio test, on actual over predicted gain.
POOR_RATIO = 0.25
GOOD_RATIO = 0.6
RADIUS_GROWTH = 1.5
RADIUS_REDUCTION = 0.4
# The minimum probe on a continuous axis, over which a rounded output still shows its curvature.
MIN_CONTINUOUS_PROBE = 0.02
MAX_POLLS = 200

# --- Sequential MILP: the candidate values on each axis, in poll steps
CANDIDATE_STEPS = (-2, -1.5, -1, -0.6, -0.3, 0, 0.3, 0.6, 1, 1.5, 2)
# On continuous axes that must compensate for a discrete step.
WIDE_CONTINUOUS_STEPS = (-8, -4, -2, -1, -0.3, 0, 0.3, 1, 2, 4, 8)
# On ordered axes before termination: one step on a coarse axis may need many on a fine one.
WIDE_DISCRETE_STEPS = tuple(range(-8, 9))

# --- Sequential MILP: trials
# The number of trials per poll, and the same at the finest mesh.
MAX_TRIALS = 3
MAX_FINEST_TRIALS = 6
# The number of trials with the same discrete values, if there are continuous axes.
TRIALS_PER_ASSIGNMENT = 3
# After an infeasible trial, the constraints are tightened by this additional fraction of the violation.
OVERSHOOT_FRACTION = 0.1
# Each trial adds this fraction of a constraint's range over the continuous candidates to its margin.
MARGIN_FRACTION = 0.002
# The effect of two moves may differ from the sum of their effects by this fraction of the smaller one.
INTERACTION_FRACTION = 0.25
# The number of paired moves in the final check, per axis.
PAIRS_PER_AXIS = 3
# Where a poll cannot separate slope from curvature, the minimum-norm fit weights curvature by this.
CURVATURE_WEIGHT = 0.1

# --- The MILP subproblem
# A node limit, unlike a time limit, keeps the search deterministic.
MAX_NODES = 60
RELATIVE_GAP = 0.02
# The cost of violating a constraint by its range, in ranges of the fitness.
VIOLATION_PENALTY = 1e3
# A design may lie exactly on a constraint, so a predicted violation below this fraction of its range passes.
FEASIBILITY_TOLERANCE = 1e-3
