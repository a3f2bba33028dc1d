"""The tuned constants of the BFGS solver.

Lengths are in the unit cube. Gains and slopes are fractions of the fitness scale, unless stated otherwise.
"""

# --- Finite differences
# With known curvature, a probe has the length √(this × noise / curvature), which minimises the total error.
PROBE_NOISE_MULTIPLE = 4
MAX_PROBE_LENGTH = 0.01
# The same limit while the curvature is unknown.
MAX_INITIAL_PROBE_LENGTH = 0.02
# A probe is at least this fraction of the latest step, plus the minimum below.
PROBE_PER_STEP_LENGTH = 1e-5
MIN_PROBE_LENGTH = 1e-12
# The lower limit of the noise in gradients and gains.
MIN_NOISE = 1e-15
# A failed probe is repeated up to this number of times.
MAX_PROBE_RETRIES = 3
# Each repetition shortens the probe by this fraction.
RETRY_SHORTENING = 1e-6
# Outside this range of absolute gradient norms, the model underflows or overflows.
MIN_GRADIENT_NORM = 1e-290
MAX_GRADIENT_NORM = 1e290

# --- The line search. A trial's *deficit* is 1 − actual gain / linear prediction.
MAX_FAILED_TRIALS = 5
# A step is extended only while it is shorter than this times √n.
MAX_EXTENDED_LENGTH = 0.25
# The step size factors after a failed evaluation: the first time, and later.
FIRST_FAILURE_BACKTRACK = 0.9
LATER_FAILURE_BACKTRACK = 0.4
# A deficit below this confirms the gradient.
MAX_CONFIRMING_DEFICIT = 0.9
# Below this deficit, the function counts as linear along the step.
LINEAR_DEFICIT = 0.1
# The optimum along such a step is assumed at this multiple of the step size.
LINEAR_EXTRAPOLATION = 5.0
# The upper limit of the step size factor after a gain.
MAX_EXTENSION = 2.5
# The range of the step size factor after a loss.
MIN_BACKTRACK = 0.1
MAX_BACKTRACK = 0.5
# The radius after a line search without failures, as a multiple of the step length.
RADIUS_GROWTH = 2.5

# --- Failure
# A score rises by 2 when a line search contradicts the gradient, and otherwise falls by 1. This is "rough".
MAX_GRADIENT_FAILURE_SCORE = 5
# A step that backtracked to below this length has failed.
MIN_BACKTRACKED_LENGTH = 1e-6
# Below this slope, a failure is reported as "flat".
FLAT_SLOPE = 1e-6
# The limit on the number of steps is the first plus the second per axis.
MAX_STEPS = 200
MAX_STEPS_PER_AXIS = 20

# --- Convergence
# A step whose predicted gain is below the convergence tolerance is negligible if it is also this short.
NEGLIGIBLE_STEP_LENGTH = 3e-5
# After a failed line search, the tolerances on the gain are multiplied by this.
FAILURE_TOLERANCE_FACTOR = 15
# The first step below both of these limits triggers the second-order check.
CHECK_TRIGGER_GAIN = 1e-4
CHECK_TRIGGER_LENGTH = 0.003
# A step from the check's model is the last one if it is below both of these limits and as predicted.
FINAL_STEP_GAIN = 1e-6
FINAL_STEP_LENGTH = 3e-4
# A gain is as predicted within this relative error.
PREDICTION_TOLERANCE = 0.2
# A vertex of the cube is optimal without a check if every outward slope exceeds this.
ACTIVE_BOUND_SLOPE = 1e-3

# --- The second-order check
MAX_CHECKS = 5
# Its probes are sized for a decrease of the first, plus the second times the noise bound.
CHECK_DECREASE = 1e-6
CHECK_NOISE_MULTIPLE = 100
MAX_CHECK_PROBE_LENGTH = 0.01
# The lower limit of the noise in its curvatures.
MIN_CHECK_NOISE = 1e-14
# Its result stays valid within this distance.
CHECK_VALIDITY_RADIUS = 0.002
# With more free axes, the mixed differences cost more evaluations than they save.
MAX_AXES_FOR_MIXED_PROBES = 6
# A bound is active within this fraction of a probe's length.
ACTIVE_BOUND_FRACTION = 0.01
# Negative curvature indicates a saddle point if it exceeds both this multiple of the noise, and the
# following fraction of the largest curvature.
SADDLE_NOISE_MULTIPLE = 4
SADDLE_CURVATURE_RATIO = 1e-3
# The radius after a check is at least this multiple of its longest probe.
RADIUS_PER_CHECK_PROBE = 4

# --- Early stopping
# An elite is this local search's optimum if the model predicts its fitness gap within this factor.
ELITE_GAP_TOLERANCE = 2.5
