"""The tuned constants of the Gaussian-process trust-region solver. Lengths are in the unit cube."""

# --- The model
# The number of nearest evaluations that it is fitted to, per axis.
NEIGHBORS_PER_AXIS = 10
# The length scales adapt once there are more evaluations than this per axis.
MIN_ADAPTATION_POINTS_PER_AXIS = 2
# The length scale of a study's first model, and the range of all later ones.
INITIAL_LENGTH_SCALE = 0.3
LENGTH_SCALE_RANGE = (0.05, 3.0)
# Each fit takes one gradient step on the log length scales, at this rate and up to this length.
SCALE_LEARNING_RATE = 0.05
MAX_SCALE_STEP = 0.07
# The precision of the Gaussian prior that pulls each log length scale towards their mean.
ISOTROPY_PRECISION = 20.0
# The weight of each fit in the study's moving average of the log length scales.
SHARED_SCALE_WEIGHT = 0.02
# A search starts this far above that average, so that its first steps pass over small ripples.
INITIAL_LOG_SCALE_EXCESS = 0.3
# The estimated seconds per iteration, for `SearchProgress.local_model_seconds`.
SECONDS_PER_ITERATION = 3e-3

# --- The trust region
MIN_RADIUS = 1e-4
MAX_RADIUS = 0.4
# Above this ratio of actual to predicted gain, the radius grows to `RADIUS_GROWTH` step lengths.
GOOD_RATIO = 0.6
RADIUS_GROWTH = 1.6
# Below this ratio it shrinks: by the first factor if the gradient was known, and otherwise by the second.
POOR_RATIO = 0.1
RADIUS_SHRINK = 0.6
UNCERTAIN_RADIUS_SHRINK = 0.9
# A step of at least this fraction of the radius was limited by it.
FULL_STEP_FRACTION = 0.9

# --- Geometry points. An uncertainty is a gradient's posterior deviation as a fraction of the prior's.
# Above this uncertainty, no step is taken.
MAX_GRADIENT_UNCERTAINTY = 0.8
# The gradient is known if the uncertainty is below this multiple of the radius in length scales.
UNCERTAINTY_PER_RADIUS = 0.5
# Below this uncertainty, a negligible step needs no check.
MIN_GRADIENT_UNCERTAINTY = 0.01

# --- Termination
# A gain is negligible below this fraction of `damped_range`.
GAIN_TOLERANCE = 3e-5
# In a least-squares problem, it is negligible below this fraction of the sum of squares.
LEAST_SQUARES_GAIN_TOLERANCE = 1e-4
# A shorter step is negligible whatever its gain.
MIN_STEP_LENGTH = 2e-5
# A negligible step is checked by geometry points within this radius.
CHECK_RADIUS = 0.02
# A gain of this many tolerances restarts the checks. Below it, the location error is estimated.
SMALL_GAIN_FACTOR = 5
# An optimum is strict if its least curvature exceeds this fraction of its greatest.
MIN_CURVATURE_RATIO = 1e-4
# Another solver takes over after this many evaluations per axis, or this many batches with a failure.
MAX_EVALUATIONS_PER_AXIS = 40
MAX_FAILURE_COUNT = 3
# It also takes over when a radius below this limits a step, since the model then describes too little.
CREEPING_RADIUS = 2e-3
# It also takes over at an optimum whose least curvature is below this fraction of its greatest.
MIN_RESOLVED_CURVATURE_RATIO = 1e-5
# That does not apply to a sum of squares if that curvature is below this multiple of its value.
NEGLIGIBLE_CURVATURE = 10.0

# --- Early stopping
# A search is a duplicate when it steps towards a better elite within this distance.
DUPLICATE_DISTANCE = 0.06
# The remaining gain is at most this multiple of the gain over the last d + 1 evaluations.
REMAINING_GAIN_FACTOR = 3.0

# --- Constraints
# Steps aim this far inside each constraint.
CONSTRAINT_MARGIN = 2e-5
# Each penalty weight is at least this multiple of its Lagrange multiplier.
PENALTY_FACTOR = 2.0
# The subproblem is infeasible if a violation exceeds this fraction of its change over the radius.
MAX_SUBPROBLEM_VIOLATION = 0.1
# SLSQP's limits in the subproblem.
SUBPROBLEM_ITERATIONS = 25
SUBPROBLEM_TOLERANCE = 1e-5

# --- Parallel evaluation
# With several points per batch, one is a step of this multiple of the radius, or of its inverse.
ALTERNATIVE_STEP_FACTOR = 2.0
