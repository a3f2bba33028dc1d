"""The tuned constants that the solver chain and several solvers share. Lengths are in the unit cube."""

# --- The goal "approach"
# It ends after this number of steps plus one per axis.
APPROACH_MAX_STEPS = 10
# It also ends when a step's predicted gain is below this fraction of the fitness scale.
APPROACH_MIN_GAIN = 1e-5

# --- Early stopping
# Each local search draws its safety factor log-uniformly between 1 and this.
MAX_SAFETY_FACTOR = 10.0
# The remaining gain is at most this multiple of the gain that a model predicts.
PREDICTED_GAIN_FACTOR = 10.0
# Without a model, it is at most this multiple of the recent variation of the fitness.
RECENT_VARIATION_FACTOR = 7.0
# A step approaches an elite if it leaves at most this fraction of the distance to it.
MAX_REMAINING_DISTANCE_FRACTION = 0.4
# An iterate coincides with an elite within this fraction of the basin's width.
COINCIDENCE_FRACTION = 0.02

# --- Pausing at a located optimum
# Polishing counts as cheap for this number of batches after locating, plus one per axis.
CHEAP_POLISH_BATCHES = 3

# --- Flat directions
# An optimum may be flat along an eigenvector whose curvature is below this fraction of the largest.
FLAT_CURVATURE_RATIO = 0.01

# --- Nonsmoothness detection
# The number of stalled batches at a possibly nonsmooth point after which it is tested.
STALLS_BEFORE_TEST = 3
# The number of additional stalled batches before the test is repeated.
STALLS_BEFORE_RETEST = 6

# --- Per local search
# The maximum number of times that the subspace is recentred on a periodic axis.
MAX_RECENTRINGS = 6
# The maximum number of steps that are tested for a discontinuity.
MAX_SUSPECT_STEPS = 2

# --- Subspace
# A coordinate this far outside the cube is due to roundoff, and is clipped and not wrapped.
WRAP_TOLERANCE = 1e-12
# On a periodic axis, a point this far from the subspace's centre has reached its boundary.
WRAP_BOUNDARY_DISTANCE = 0.49
# The location tolerance of a nonsmooth optimum.
LOCATION_TOLERANCE = 1e-6
# The same with `peaks="best"`: comparing the values of cusps needs all digits of their locations.
TIE_LOCATION_TOLERANCE = 1e-15
# The location tolerance is at least the variables' resolution divided by this.
RESOLUTION_DIVISOR = 10

# --- Supporting points for idle workers
# A local search takes about this number of batches, plus the following number per axis.
LOCAL_SEARCH_BATCHES = 3
LOCAL_SEARCH_BATCHES_PER_AXIS = 3
# The probability that an idle worker supports a local search, once a new one could no longer finish.
MAX_SUPPORT_PROBABILITY = 0.9
# A local search is chosen in proportion to its location error, capped at this.
MAX_SUPPORT_WEIGHT = 0.03
# The replanned step is perturbed if a pending point is within this fraction of its length.
MIN_SUPPORT_SEPARATION = 0.2
# The range of that perturbation, in step lengths.
SUPPORT_DISTANCE_RANGE = (0.3, 1.0)
