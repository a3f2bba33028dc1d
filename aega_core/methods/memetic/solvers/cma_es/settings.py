"""The tuned constants of the CMA-ES solvers. Lengths are in the unit cube.

The distribution's *width* is the root mean square of its standard deviations, and its *radius* is the width
times √n. A *window* is the number of generations over which progress is measured.
"""

from aega_core.methods.memetic.polishing import LOCATED_DISTANCE

# --- The start after another solver
# The initial radius is this multiple of that solver's step length, plus the minimum below.
RADIUS_PER_STEP = 10
MIN_INITIAL_RADIUS = 3e-5
# That step length is used only after more than this number of steps, when just the optimum is nonsmooth.
MIN_INFORMATIVE_STEPS = 8

# --- Progress
MAX_WIDTH = 0.3
# A window has this number of generations, plus those needed for the evaluations per axis below.
MIN_WINDOW = 4
WINDOW_EVALUATIONS_PER_AXIS = 10
# The number of windows for which the best score of each generation is kept.
HISTORY_WINDOWS = 8
# The location error is finite once the width is below this fraction of its maximum.
CONTRACTED_WIDTH_RATIO = 0.1
# The location error in radii, during the run and at its end.
LOCATION_ERROR_RADII = 5
FINAL_LOCATION_ERROR_RADII = 3
# The optimum may be flat if the covariance's smallest eigenvalue is below this fraction of its largest.
FLAT_VARIANCE_RATIO = 0.001

# --- Termination
MAX_WINDOWS = 150
# The number of generations without progress in which the better half of the population ties.
MAX_FLAT_GENERATIONS = 6
# Above this width, a small variation of the scores may be due to a gentle slope.
MAX_CONVERGED_WIDTH = 3e-6
# Above this width, ties indicate a plateau and not rounding at an optimum.
MIN_PLATEAU_WIDTH = 1e-3

# --- The return to a solver for smooth functions
# A run that started wide first returns at this fraction of its maximum width.
FIRST_RETURN_WIDTH_RATIO = 1 / 30
# Each return multiplies that fraction by this.
RETURN_WIDTH_DECAY = 1 / 1000
# A run that started narrow returns at this distance from its origin. Each such return doubles it.
ESCAPE_DISTANCE = 0.02
# A run that ends above this width may have stalled, and returns with steps of this length.
STALLED_WIDTH = LOCATED_DISTANCE / 10
# The mean has drifted from the best point beyond this number of radii, plus the minimum below.
DRIFT_RADII = 10
MIN_DRIFT_DISTANCE = 1e-5
# After a drift, the step length is the distance between the two divided by this.
DRIFT_STEP_DIVISOR = 10

# --- Early stopping
# The number of generations between comparisons with the elites.
COMPARISON_INTERVAL = 3
# The distribution covers a point within this normalised Mahalanobis distance.
COVERAGE_DISTANCE = 1.5
# Coverage counts once the width is below this fraction of its maximum.
COVERAGE_WIDTH_RATIO = 0.6
# Below this width, a run continues even if it covers another local search's iterate.
MIN_FOLLOWING_WIDTH = 0.002
# The mean approaches an elite once the ball of its distance has this fraction of the initial volume.
APPROACH_VOLUME_RATIO = 1e-3
# The remaining distance must also be below this fraction of the initial one.
MAX_APPROACH_DISTANCE_RATIO = 0.5

# --- Noisy functions
NOISY_MAX_WIDTH = 0.25
NOISY_MIN_WIDTH = 1e-12
# The population's standard deviation of the fitness is kept above this multiple of the noise.
MIN_SIGNAL_TO_NOISE = 2.0
# Below that ratio, the step size grows by this factor.
NOISY_STEP_GROWTH = 1.2
# The number of replicate pairs in the moving average of the noise variance.
NOISE_AVERAGE_PAIRS = 10
# The lower limit of the noise, as a fraction of the fitness scale.
MIN_RELATIVE_NOISE = 1e-7
# A window has this number of generations plus one per axis.
NOISY_MIN_WINDOW = 8
NOISY_MAX_WINDOWS = 30
# The run is stationary if the averages of two successive windows are within this Mahalanobis distance.
STATIONARY_DISTANCE = 0.7
