"""The tuned constants of the trust-region solver. Lengths are in the unit cube.

The model's *length scale* is the distance over which its curvature changes by its own magnitude. The
*failure score* rises with failed steps and falls with successful ones.
"""

from aega_core.methods.memetic.polishing import LOCATED_DISTANCE

# --- The training set
# Its size is this multiple of the number of coefficients of a quadratic, within the limits below.
POINTS_PER_COEFFICIENT = 3.0
MIN_POINTS = 12
MIN_POINTS_PER_AXIS = 3
MAX_POINTS = 90
# With noise, only one point is used per grid cell of this fraction of the noise radius.
THINNING_CELL_FRACTION = 0.5
# Thinning starts from this multiple of the required number of points.
THINNING_CANDIDATE_FACTOR = 10

# --- The fit
# The initial length scale, in radii.
INITIAL_LENGTH_SCALE_RADII = 3.0
# The fraction of the study's noise estimate that a fit must assume.
MIN_NOISE_FRACTION = 0.3
RELATIVE_ROUNDOFF = 2e-16
# The estimated time of a fit, and the additional time per row of the archive.
FIT_SECONDS = 7.5e-4
FIT_SECONDS_PER_ROW = 4e-8
# The metric follows the square root of the curvature, raised to this power.
METRIC_EXPONENT = 0.7
METRIC_LEARNING_RATE = 0.3
MAX_METRIC_STRETCH = 30.0

# --- The subproblem
# Newton's method on the model stops after this number of iterations, or at the following relative change.
MAX_NEWTON_ITERATIONS = 3
NEWTON_TOLERANCE = 0.05
# The maximum number of halvings of a step that the model predicts to lose.
MAX_HALVINGS = 4
# A bound is active if the outward derivative exceeds this number of its standard deviations.
ACTIVE_BOUND_DEVIATIONS = 2.0
# A step longer than this fraction of the radius counts as limited by it.
BOUNDARY_FRACTION = 0.9
# In one dimension, a kink has this multiple of the second differences on either side of it.
KINK_SHARPNESS = 20.0

# --- The ratio test: actual over predicted gain
POOR_RATIO = 0.1
GOOD_RATIO = 0.7
RADIUS_REDUCTION = 0.5
RADIUS_GROWTH = 2.0
# The growth after a step whose predicted gain was within the noise.
NOISY_RADIUS_GROWTH = 1.5
MAX_RADIUS = 0.3
# A gain is as predicted within this factor.
PREDICTION_FACTOR = 2.0
# In standard deviations of the noise: a significant gain, and the error that a step's gain can have.
SIGNIFICANT_GAIN_DEVIATIONS = 3.0
GAIN_ERROR_DEVIATIONS = 4.0
# A step is idle if its predicted gain is below this fraction of the noise.
IDLE_GAIN_FRACTION = 0.5
# A step may have crossed a discontinuity if it is this short and loses the following multiple of the usual.
MAX_SUSPECT_STEP_LENGTH = 3e-3
SUSPECT_LOSS_FACTOR = 8.0
# Another job's better point becomes the iterate within this distance, beyond which its basin may differ.
MAX_ADOPTION_DISTANCE = 0.1

# --- The failure score: the change after each event
KINK_FAILURE_SCORE = 1.0
SMOOTH_FAILURE_SCORE = 0.4
NOISY_STEP_SCORE = 0.1
SUCCESS_SCORE = -0.5
GEOMETRY_STEP_SCORE = 0.1
FAILED_GEOMETRY_STEP_SCORE = 0.5
# A failure counts as one at a kink if the length scale is below this number of step lengths.
KINK_LENGTH_SCALE_STEPS = 5.0
# The score at which the function is tested for ruggedness.
RUGGEDNESS_TEST_SCORE = 2.0
# The solver ends at this score plus one per axis.
MAX_FAILURE_SCORE = 6.0

# --- Geometry steps
MAX_GEOMETRY_BATCHES = 2
# One is needed if the step's standard deviation exceeds this fraction of its length.
MAX_STEP_UNCERTAINTY = 1.0
MAX_STEP_UNCERTAINTY_AFTER_FAILURE = 0.3
# Its length, in standard deviations of the step.
GEOMETRY_STEP_DEVIATIONS = 3
# With noise, it is lengthened until the model falls by this number of standard deviations.
GEOMETRY_SIGNAL_TO_NOISE = 60.0
MAX_NOISY_GEOMETRY_STEP = MAX_RADIUS / 3
# Below this initial radius, the start is assumed to be an optimum, and needs nearby points.
SMALL_INITIAL_RADIUS = 2e-4
# The distance within which those points must lie.
SMALL_START_NEIGHBOURHOOD = 10 * SMALL_INITIAL_RADIUS
# Below this step length, each active bound must be confirmed by nearby points.
BOUND_TEST_STEP_LENGTH = 0.04
# They must lie within this distance, and their squared cosines with the bound's normal sum to the following.
BOUND_TEST_RADIUS = 0.008
MIN_BOUND_COVERAGE = 0.01
# A probe for that test is at most the length scale divided by this.
BOUND_PROBE_DIVISOR = 3

# --- Convergence
# The gain tolerance has this fraction of the basin's fitness range, and the following one of the noise.
RELATIVE_GAIN_TOLERANCE = 1e-10
NOISE_GAIN_TOLERANCE = 0.04
# Wide bounds inflate that range. So above this step length, the following fraction of the fitness limits it.
SHORT_STEP_LENGTH = 5e-7
VALUE_GAIN_TOLERANCE = 1e-6
# Along a flat direction, only the gain within this distance counts.
FLAT_DIRECTION_RADIUS = 0.03
# In units of the curvature that counts as flat: that of a saddle point, and the minimum of a strict optimum.
SADDLE_CURVATURE = -10.0
STRICT_CURVATURE = 100.0
# At a strict optimum, the smallest curvature is also at least this fraction of the largest.
MIN_STRICT_CURVATURE_RATIO = 1e-3
# The location error counts only below this fraction of the length scale.
MAX_RELATIVE_LOCATION_ERROR = 0.1
# Before the first step, the model needs this number of surplus points per axis to bound the location.
INITIAL_SURPLUS_PER_AXIS = 3
# At a degenerate optimum, the location error is this multiple of the model's.
DEGENERATE_ERROR_FACTOR = 3.0
NEGLIGIBLE_DISTANCE = 1e-8
# Noise prevents further progress after this number of idle steps, plus one per two axes.
MAX_IDLE_STEPS = 3
# Below this location error, the solver may pause even if its last gain was not as predicted.
CONFIRMED_LOCATION_ERROR = LOCATED_DISTANCE / 5
# With noise, polishing from above this initial radius divides its tolerance by the following factor.
NOISY_POLISH_RADIUS = 3 * LOCATED_DISTANCE
NOISY_POLISH_ACCURACY = 6.0
# The goal "approach" ends within this location error, at a gap below the following fraction of the scale.
APPROACH_LOCATION_ERROR = 0.02
APPROACH_OPTIMALITY_GAP = 1e-4

# --- False optima. The thresholds apply to the location error over the length scale.
# A kink is possible above this multiple of the ratio of the smallest to the largest curvature.
KINK_ERROR_PER_CURVATURE_RATIO = 2.0
# The same for a point in a curved valley.
VALLEY_ERROR_PER_CURVATURE_RATIO = 0.08
# Below this, the optimum is smooth whatever that ratio.
SMOOTH_RELATIVE_ERROR = 0.002

# --- Other termination
MIN_RADIUS = 1e-13
# The minimum radius at a kink, which a length scale below the following number of radii indicates.
MIN_KINK_RADIUS = 1e-9
KINK_LENGTH_SCALE_RADII = 100.0
MAX_STEPS_PER_AXIS = 100
# With residuals or constraints, it is "slow" after this number of evaluations plus the following per axis.
SLOW_EVALUATIONS = 12
SLOW_EVALUATIONS_PER_AXIS = 3

# --- Early stopping
# The uncertainty of a predicted optimum is at least this fraction of the improvement range.
MIN_PREDICTION_UNCERTAINTY = 1e-3
# Below the threshold by this fraction of the improvement range, the recent changes bound the remaining gain.
LARGE_DEFICIT_FRACTION = 0.3
# That bound is this multiple of the largest of the following number of changes.
RECENT_CHANGE_FACTOR = 4.0
RECENT_CHANGE_COUNT = 3
# A step that approaches an elite must end within this fraction of the basin's width.
MAX_TARGET_WIDTH_FRACTION = 0.3
# Below this location error, a local search continues even if another is ahead of it.
MIN_OVERTAKEN_LOCATION_ERROR = 0.02
# The additional safety factor of an independent local search, which seeks an elite's close neighbour.
INDEPENDENT_SAFETY_FACTOR = 10
