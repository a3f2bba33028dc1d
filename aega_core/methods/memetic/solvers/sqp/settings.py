"""The tuned constants of SQP. "N&W" is Nocedal and Wright, Numerical Optimization, second edition.

Lengths are in units of each variable's scale (`Geometry.sizes`). Values without a source were tuned on the
`limits` and `fits` suites, on seeds below 1000.
"""

# --- Finite differences
# The range of a probe's length, which balances noise against truncation error (N&W 8.1).
MIN_PROBE_LENGTH = 1e-8
MAX_PROBE_LENGTH = 0.01
# The length before any Jacobian is known, for exact outputs and for noisy ones.
INITIAL_PROBE_LENGTH = 1e-7
INITIAL_NOISY_PROBE_LENGTH = 3e-3
# The minimum length under known constraints, whose repair is accurate only to 1e-9.
MIN_REPAIRED_PROBE_LENGTH = 1e-6
# In choosing the lengths, each derivative counts as at least this fraction of the gradient's norm.
MIN_RELATIVE_DERIVATIVE = 0.01
# After a failed step shorter than this number of probe lengths, central differences are used.
CENTRAL_DIFFERENCE_STEP = 100.0
# Subtracting the measured truncation error reduces it by about this factor.
TRUNCATION_ERROR_REDUCTION = 10.0
# A repaired probe is used if this fraction of its length is orthogonal to the other probes.
MIN_INDEPENDENT_FRACTION = 0.05
# The relative singular value below which the probes do not determine a derivative.
JACOBIAN_CUTOFF = MIN_INDEPENDENT_FRACTION / 10
# The relative roundoff of an output.
RELATIVE_ROUNDOFF = 4e-16

# --- Curvature
# The number of latest steps from which the BFGS matrix is rebuilt.
MAX_SECANTS = 40
# The subproblem is solved again until the multipliers change by less than this fraction.
MULTIPLIER_TOLERANCE = 0.3
MAX_MULTIPLIER_ITERATIONS = 2
# Gauss-Newton is corrected once a step leaves this fraction of the sum of squares (Fletcher and Xu 1987).
SLOW_RESIDUAL_RATIO = 0.8
# The initial curvature, as a fraction of that which would end an unconstrained step at the radius.
INITIAL_CURVATURE_FRACTION = 0.3
# The regularisation of the curvature, as a fraction of the gradient's norm.
MIN_RELATIVE_CURVATURE = 1e-6
# The minimum Levenberg-Marquardt damping, as a fraction of the largest curvature.
MIN_RELATIVE_DAMPING = 1e-22
MAX_DAMPING_ITERATIONS = 30

# --- The step
# The maximum step in the unit cube, which keeps a local search in its basin.
MAX_STEP_LENGTH = 0.3
# The maximum relative decrease of a positive variable in one step.
MAX_RELATIVE_DECREASE = 0.8
# If no step is feasible, a normal step minimises the violation in this fraction of the region (N&W 18.5).
NORMAL_STEP_FRACTION = 0.8
# The weight of that step's length in its objective.
NORMAL_STEP_RIDGE = 0.01
# In that objective, a violation is capped at this multiple of the constraint's range over the region.
MAX_RELATIVE_VIOLATION = 1e3
# The full step may keep this fraction of the violation that the normal step removes.
KEPT_VIOLATION_FRACTION = 0.2
# A relaxed constraint gets this fraction of its range as additional slack.
RELAXATION_SLACK = 1e-6
# A step satisfies each constraint with a margin of its noise, plus this distance.
MIN_MARGIN_DISTANCE = 1e-11
# A correction adds this fraction of the violation that it removes to the margin.
OVERSHOOT_FRACTION = 0.1
# The margin of an equality, as a fraction of its tolerance.
EQUALITY_MARGIN = 0.9
# The same for a known equality, where movement within the tolerance would add noise to the derivatives.
KNOWN_EQUALITY_MARGIN = 0.999

# --- The l1 merit function (Powell 1978)
# A penalty is at least this multiple of its multiplier.
PENALTY_PER_MULTIPLIER = 1.5
# Per unit of distance, it is at least this fraction of the gradient's norm.
MIN_PENALTY_PER_GRADIENT = 0.01
# It is also at least this multiple of the slope along the step, since the radius can make multipliers 0.
MIN_PENALTY_PER_STEP_SLOPE = 2.0
# The fraction of a penalty's excess over its multiplier that is kept for the next step.
PENALTY_MEMORY = 0.5

# --- The ratio test: actual over predicted gain (N&W 4.1)
ACCEPTANCE_RATIO = 0.02
POOR_RATIO = 0.25
GOOD_RATIO = 0.6
# Above this ratio the curvature is too large, and the step is repeated with the following fraction of it.
EXCESS_CURVATURE_RATIO = 1.3
CURVATURE_REDUCTION = 0.4
RADIUS_GROWTH = 2.5
# The radius after a rejected step, as a fraction of that step's length.
RADIUS_REDUCTION = 0.4
# Below this ratio, the following fraction applies instead.
SEVERE_FAILURE_RATIO = -10
SEVERE_RADIUS_REDUCTION = 0.2
# A step longer than this fraction of the radius counts as limited by it.
BOUNDARY_FRACTION = 0.9
# A longer step is tried if its predicted gain is this multiple of the current one's.
MIN_EXTENSION_GAIN = 1.25
MAX_REJECTED_STEPS = 7

# --- Second-order corrections (N&W 15.6) and feasibility restoration
MAX_CORRECTIONS = 3
# The maximum length of a correction, as a fraction of the step's.
MAX_CORRECTION_FRACTION = 0.75
# The minimum predicted gain of a correction, as a fraction of the step's.
MIN_CORRECTION_GAIN = 0.1
# Below this predicted gain, as a fraction of the local variation, a feasible point is evaluated as well.
FEASIBLE_POINT_GAIN = 1e-3
# The number of attempts to make the iterate feasible. Each failure doubles the margins.
MAX_RESTORATIONS = 6

# --- Convergence
# A gain is negligible below this fraction of the local variation.
RELATIVE_GAIN_TOLERANCE = 1e-10
# In least squares, it is negligible below this fraction of the sum of squares.
LEAST_SQUARES_GAIN_TOLERANCE = 1e-9
# This number of standard deviations of the noise is added to either.
NOISE_MULTIPLE = 3.0
# The radius over which the model is tested after a failure, and over which curvature adds to the variation.
REFERENCE_RADIUS = 0.03
# The location error is finite once a step predicts less than this fraction of the previous gain.
SUPERLINEAR_GAIN_RATIO = 0.1
# It is then this multiple of the step's length.
LOCATION_ERROR_PER_STEP = 3.0
MIN_STEP_LENGTH = 1e-10
# A point this close to a bound is moved onto it.
BOUND_TOLERANCE = 1e-12

# --- The second-order check
# Its probes are sized for a decrease of this multiple of the gain tolerance.
CHECK_DECREASE_MULTIPLE = 30.0
MAX_CHECK_PROBE_LENGTH = 0.05
MAX_CHECKS = 6
# Constraint normals within this angle count as linearly dependent.
DEPENDENT_NORMAL_ANGLE = 1e-6
# Its probes can show a kink only if they are this multiple of the Jacobian's probes.
MIN_KINK_PROBE_RATIO = 10.0

# --- Failure
# A noise estimate is new information if it differs from the known one by this factor.
NOISE_CHANGE_FACTOR = 3.0
# The maximum number of noise estimates after failed steps.
MAX_NOISE_ESTIMATES = 2
# The number of steps over which a stall is detected.
STALL_WINDOW = 8
# It has stalled if those steps leave this fraction of the violation.
STALL_VIOLATION_RATIO = 0.8
# It has also stalled if they close less than this fraction of the gap to the study's best fitness.
STALL_GAP_FRACTION = 0.01
# The latter does not apply once the predicted gain is below this fraction of their largest gain.
STALL_EXEMPT_GAIN_RATIO = 0.01
MAX_STEPS = 300

# --- Early stopping
# The number of latest gains from which the remaining gain is extrapolated.
RECENT_GAIN_COUNT = 3
# A step approaches an elite only if it ends this close to it, since constrained optima can be close together.
MAX_ELITE_DISTANCE = 0.01
