"""The tuned constants of the acquisition. Outputs are in standard deviations, and points in the unit cube."""

# --- Where it applies
MAX_DIMENSIONS = 20
MAX_OPTION_COUNT = 48
MAX_CONSTRAINT_COUNT = 50
# The first model needs this number of evaluations more than there are axes.
EXTRA_SAMPLE_SIZE = 3
# It ends once the expected improvement is negligible at `dimensions` plus this number of consecutive points.
EXTRA_NEGLIGIBLE_COUNT = 2
# The expected improvement that is negligible: of a value, and of a hypervolume as a fraction of its box.
NEGLIGIBLE_IMPROVEMENT = 1e-6
NEGLIGIBLE_VOLUME_FRACTION = 1e-5

# --- The models
# The kernels are fitted again once the evaluations have grown by this factor.
REFIT_GROWTH = 1.2
# A constraint gets no model while its largest value is this far below 0.
INACTIVE_CONSTRAINT_MARGIN = 2.0
# An output is heavy-tailed if a value is this number of median absolute deviations from the median.
HEAVY_TAIL_RATIO = 12.0
# Such a loss is logarithmic above this quantile.
LOSS_COMPRESSION_QUANTILE = 0.85
# Such a constraint is logarithmic beyond this quantile of its magnitudes, if the largest exceeds that by the
# following factor.
CONSTRAINT_COMPRESSION_QUANTILE = 0.9
CONSTRAINT_COMPRESSION_RATIO = 30.0

# --- The box in which hypervolume counts. Each point draws one of these at random.
# The first number pads the front's range. The box extends below the best losses by the second, as a fraction
# of that range. The third multiplies the posterior standard deviations. The narrow boxes fill the front, the
# open one extends it, and the wide one finds distant parts.
HYPERVOLUME_BOXES = ((0.1, 0.02, 1.0), (0.1, 0.02, 1.0), (0.1, 0.5, 1.0), (2.0, 0.3, 2.0))
# The reference point lies this multiple of the padded range above the best losses.
REFERENCE_FACTOR = 1.15

# --- The evolution strategy that maximises the acquisition function
RANDOM_CANDIDATE_COUNT = 96
# The first parents include this number of the best evaluated points.
INCUMBENT_PARENT_COUNT = 12
PARENT_COUNT = 8
OFFSPRING_COUNT = 64
GENERATION_COUNT = 5
# The range of the log-uniform step size, and that of the probability that an axis is mutated.
STEP_SIZE_RANGE = (0.003, 0.6)
MUTATION_PROBABILITY_RANGE = (0.2, 1.0)
# A candidate this close to an evaluated or pending point is a duplicate.
DUPLICATE_DISTANCE = 1e-6

# --- SLSQP on the posterior means
# With one objective, one in this number of points is such a step from the best evaluation.
EXPLOITATION_INTERVAL = 2
# The ranges of that step's log-uniform radius and constraint margin, in posterior standard deviations.
EXPLOITATION_RADIUS_RANGE = (0.03, 1.0)
EXPLOITATION_MARGIN_RANGE = (0.05, 1.0)
# The constraint margin in refining the best candidate of the evolution strategy.
REFINEMENT_MARGIN = 2.0
# Before an improvement counts as negligible, SLSQP also starts from this number of mutants of the best point.
RESTART_COUNT = 3
MAX_SLSQP_ITERATIONS = 20
SLSQP_TOLERANCE = 1e-9
