"""The tuned constants of the multi-objective search.

Objectives are in units of the front's extent, and designs in the unit cube. Distances use the maximum norm.
Values without a stated reason were tuned on `benchmarks/tradeoffs`, on seeds below 1000.
"""

# --- The budget
# The acquisition ends after this number of evaluations per axis, or after the maximum below.
ACQUISITION_SIZE_PER_AXIS = 20
MAX_ACQUISITION_SIZE = 100
# Where it does not apply, an initial sample of this number of points per axis sets the objectives' scales.
SAMPLE_SIZE_PER_AXIS = 3
# Its upper limit, as a fraction of the budget.
MAX_SAMPLE_FRACTION = 0.15
# The fraction of evaluations that explores for new families while coarse continuation steps remain.
EXPLORATION_FRACTION = 0.4
# The same once only fine steps remain.
LATE_EXPLORATION_FRACTION = 0.75
# From this fraction of the budget on, continuation has priority.
FINAL_PHASE_START = 0.75
# One in this number of exploring evaluations is a mutation, which can cross a gap in the front.
MUTATION_INTERVAL = 3
# The fraction of mutations that swap two variables.
SWAP_PROBABILITY = 0.2
# The range of the scale factor of a differential mutation.
DIFFERENTIAL_WEIGHT_RANGE = (0.5, 3)

# --- The weighted-sum search
# Its resolution. It can be coarse, since the corrector refines its optima.
WEIGHTED_SUM_RESOLUTION = 1e-4
# It restarts once the ratio of two objectives' weights is wrong by this factor.
MAX_WEIGHT_ERROR = 3.0

# --- Scaling
# The minimum extent, as a fraction of the sample's range, before and after the coarsest steps are complete.
INITIAL_EXTENT_FRACTION = 0.1
MIN_EXTENT_FRACTION = 0.01
# The extent is also at least this fraction of the range of all non-dominated points.
NON_DOMINATED_EXTENT_FRACTION = 0.25
# If the extent shrinks by this factor, all families are traced again.
RETRACE_SHRINK_FACTOR = 1.5

# --- Dominance. A point's *front distance* is the margin by which the best front dominates it.
# The augmentation weight. It bounds the trade-off between two objectives at about its reciprocal.
AUGMENTATION_WEIGHT = 0.003
# A dominated point's front distance is at least this fraction of its deficit in its worst objective.
WEAK_DOMINANCE_WEIGHT = 0.1
# A point counts as on the best front within this front distance.
FRONT_TOLERANCE = 0.015
# Beyond this front distance, a node's continuation is delayed.
DELAY_FRONT_DISTANCE = 0.04
# A mutant becomes a node within this front distance.
MUTANT_FRONT_DISTANCE = 0.1
# It must be non-dominated once correcting new starts has used this fraction of the evaluations.
MAX_START_FRACTION = 0.25

# --- Continuation
# The step length at each refinement level. In design space, the second is the upper limit.
SPACINGS = (0.2, 0.1, 0.05, 0.025)
# Objective count → the first level that counts as fine. A front with more objectives has far more points.
FIRST_FINE_LEVEL = {2: 3, 3: 3, 4: 2}
# The delay of a dominated family, in levels.
DOMINATED_DELAY = 3
# The same with `peaks="all"`.
DOMINATED_DELAY_ALL_PEAKS = 1
# Each failed corrector step allows this number of evaluations for new starts.
START_EVALUATIONS_PER_FAILURE = 2.0
# A step is skipped if it ends within this fraction of the spacing of an existing node.
MIN_SEPARATION = 0.6
# A node is a neighbour in a direction if the cosine exceeds the first, within the second number of spacings.
MIN_NEIGHBOUR_COSINE = 0.85
MAX_NEIGHBOUR_SPACINGS = 1.45
# The maximum number of nodes that one call processes without finding a point to evaluate.
MAX_IDLE_ITERATIONS = 200

# --- The predictor
# A step changes each of two objectives by this fraction of the spacing.
PREDICTOR_STEP_FRACTION = 0.75
# A model's step may exceed the design-space limit by this factor.
MAX_PREDICTOR_EXCESS = 1.2
MAX_PREDICTOR_RESCALINGS = 3

# --- The corrector
# A node has converged if its model predicts a smaller decrease of the sum of the losses.
CONVERGENCE_TOLERANCE = 0.004
# A derivative is known if its standard error is below this, or too small to cost that tolerance.
MAX_DERIVATIVE_ERROR = 0.2
MAX_PROBE_LENGTH = 0.02
MAX_FAILED_STEPS = 4
# The maximum number of consecutive batches of probes at one point.
MAX_PROBE_BATCHES = 2
# A step longer than this fraction of the radius doubles the radius if it succeeds.
BOUNDARY_FRACTION = 0.9
# A step's margin on a constraint, as a fraction of that constraint's change over the radius.
MARGIN_FRACTION = 0.005
# Each failed step from an infeasible node adds this to the factor on that margin.
MARGIN_GROWTH = 3
# A step's margin on an equality, as a fraction of the width of its tolerance band.
EQUALITY_MARGIN = 0.4
# The iteration limit and the tolerance of SLSQP on the model.
MAX_SUBPROBLEM_ITERATIONS = 25
SUBPROBLEM_TOLERANCE = 1e-6

# --- The local model
TRAINING_POINTS_PER_AXIS = 9
# Training points lie within this Euclidean distance times √n.
TRAINING_RADIUS = 0.25
# A point this close to a nearer training point is omitted.
MIN_TRAINING_SEPARATION = 2e-4
# The range of the noise that the fit may assume.
MIN_MODEL_NOISE = 1e-6
MAX_MODEL_NOISE = 3e-3
INITIAL_LENGTH_SCALE = 0.3
# A direction is unsampled if the training points span less than this fraction of a probe along it.
MIN_SPAN_FRACTION = 0.05
# A point this close to a bound is on it.
BOUND_TOLERANCE = 1e-6
# The fit is repeated up to this number of times in a better metric, given the following surplus of points.
MAX_REFITS = 2
MIN_SURPLUS_POINTS = 3
# The largest factor by which the metric stretches a direction.
MAX_METRIC_STRETCH = 20.0
# Directions with a curvature below this are not stretched.
MIN_METRIC_CURVATURE = 5.0

# --- Reporting
# The minimum distance between reported designs. It grows if there would be more than `MAX_ROWS`.
ROW_SPACING = 0.03
MAX_ROWS = 250
# Where one objective gains less than this fraction of another's loss, the following spacing applies.
POOR_TRADE_OFF_RATIO = 0.02
SPARSE_ROW_SPACING = 0.3
# In choosing the next row, a converged design's distance is increased by this fraction.
CONVERGED_PREFERENCE = 0.2
# Designs within this number of steps are of one family. Continuation leaves gaps of 1 + `MIN_SEPARATION`.
FAMILY_LINK_STEPS = 1.7
# A row is omitted if one of its family dominates it within this distance, which spares equivalent branches.
LOCAL_DOMINANCE_RADIUS = 0.2
# The maximum number of non-dominated points that are considered in addition to the nodes.
MAX_EXTRA_CANDIDATES = 500
