"""The tuned constants of the surrogate emitter. Lengths are in the unit cube.

The *spacing* is the typical distance from a training point to its nearest neighbour.
"""

# --- When it applies
MAX_DIMENSIONS = 12
# The maximum total number of options of all choices, each of which is a feature.
MAX_OPTION_COUNT = 48
# Above about this dimension, the data are too sparse for a surrogate.
DENSE_DIMENSION = 6
# Its weight then falls with this power of the dimension.
WEIGHT_EXPONENT = 8
# Its additional weight at the start, which has halved after the following number of evaluations per axis.
INITIAL_WEIGHT = 12.0
INITIAL_WEIGHT_EVALUATIONS_PER_AXIS = 40
# The weight of space-filling exploration has halved at this dimension.
HALF_WEIGHT_DIMENSION = 4

# --- The fit
# With more training points, each surrogate covers a random box with the following number of them.
MAX_GLOBAL_POINTS = 250
BOX_POINT_COUNT = 120
# Such a surrogate is used within this fraction of the box.
TRUSTED_BOX_FRACTION = 0.85
# Only the best point in each grid cell of this size is fitted.
THINNING_CELL_SIZE = 0.008
# The hyperparameters are fitted again once the training set has grown by this factor.
REFIT_GROWTH = 1.15
# The number of the best results outside the space that are added to the training points.
MAX_OUTSIDE_POINTS = 120
MAX_KERNEL_SWEEPS = 3
# Each axis gets its own length scale above this number of points per axis.
ANISOTROPY_POINTS_PER_AXIS = 4
# The weight of the squared standardised violations in the merit.
VIOLATION_PENALTY = 100.0
# The estimated time of a proposal, apart from that of the Gaussian process.
PROPOSAL_SECONDS = 1e-3

# --- The surrogate's maxima
# The spacing is this quantile of the nearest-neighbour distances.
SPACING_QUANTILE = 0.75
RANDOM_CANDIDATE_COUNT = 400
# The number of gradient ascents: half from training points, and half from random candidates.
ASCENT_COUNT = 48
MAX_ASCENT_STEPS = 40
# An ascent's reference step is the spacing divided by this.
ASCENT_STEPS_PER_SPACING = 4
# An ascent ends below this fraction of that step.
ASCENT_TOLERANCE = 0.005
# Without a curvature estimate, the step size is multiplied or divided by this.
STEP_SIZE_FACTOR = 3
# A maximum is kept if its merit is within this number of standard deviations of the elites' threshold.
MAX_MERIT_DEFICIT = 0.7
# A maximum within this number of spacings of a known one is a duplicate.
DUPLICATE_SPACINGS = 0.15
# The same for the distance to a pending point.
PENDING_SPACINGS = 0.15
# A maximum within this number of spacings of an evaluated point starts a local search from that point.
EVALUATED_SPACINGS = 0.25
# The same with more than two points pending.
PARALLEL_EVALUATED_SPACINGS = 1.0
# The positions on the segment to the nearest known optimum at which the surrogate is tested for a valley.
VALLEY_TEST_POSITIONS = (0.0, 0.15, 0.3, 0.5, 0.7, 0.9)
# A local search's initial radius is the spacing divided by this.
RADII_PER_SPACING = 3
# One more maximum is evaluated per this number of training points.
POINTS_PER_MAXIMUM = 30

# --- Space-filling points
# One more is proposed per this number of training points.
POINTS_PER_FILLING_POINT = 40
# Narrow peaks cause spurious maxima, so it fills space after this number of unsuccessful local searches.
MAX_MISSES = 2
FILLING_POINTS_PER_MISS = 2
# On a bound, a candidate's distance to the evaluated points is multiplied by this.
BOUND_DISTANCE_FACTOR = 0.7
# The range of the random weight that favours promising candidates.
PREFERENCE_RANGE = (0.5, 8)
