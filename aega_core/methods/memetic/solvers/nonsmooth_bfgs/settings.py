"""The tuned constants of nonsmooth BFGS. Lengths are in the unit cube."""

# --- The test for a kink
# Its radius, as a multiple of the previous solver's step length.
TEST_RADIUS_PER_STEP = 16.0
# The upper limit of that radius.
MAX_TEST_RADIUS = 0.02
# The positions of its four probes on a random line, in radii.
TEST_POSITIONS = (1, -1, 1 / 4, -1 / 4)
# The range of the outer decrease over the inner one that indicates a kink. The ratio is 4 at a kink, at
# least 16 at a smooth optimum, and lower at a cusp or on a rugged function.
MIN_DECREASE_RATIO = 3.3
MAX_DECREASE_RATIO = 8.0

# --- The first iterate
# Its distance from the kink, where a gradient would mix the two sides.
START_OFFSET = 1e-3
# That distance is at most the local search's initial radius divided by this.
START_OFFSET_DIVISOR = 3
# The function is rugged if the first gradient is this multiple of the slope that earlier steps met.
RUGGED_SLOPE_RATIO = 15.0

# --- Finite differences
# A probe changes the fitness by this fraction of the latest gain, so that it rarely crosses a kink.
PROBE_GAIN_FRACTION = 0.003
# It changes the fitness by at least this multiple of the noise bound.
SIGNAL_TO_NOISE = 30.0
MIN_PROBE_LENGTH = 1e-14

# --- The line search
# Goldstein's conditions: the range of the actual gain over the linear prediction.
MIN_GAIN_RATIO = 1e-4
MAX_GAIN_RATIO = 0.9
MAX_TRIALS = 12
MAX_STEP_LENGTH = 0.25

# --- Termination
MAX_STEPS_PER_AXIS = 60
# The convex hull of the gradients contains 0 within this fraction of the largest gradient.
STATIONARITY_TOLERANCE = 1e-4
# The location error, as a multiple of the radius of those gradients' points. A curved kink needs the margin.
LOCATION_ERROR_FACTOR = 3.0
# An optimum may be flat in a direction in which the gradients are below this fraction of the largest.
FLAT_GRADIENT_RATIO = 0.01
