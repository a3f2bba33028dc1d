"""Every threshold of the search under noise. A noise deviation is the standard deviation of one run.

Those without a reason were tuned on `benchmarks/noise`, on seeds below 1000.
"""

# Beyond these, runs must be cheap or a global model too poor, and CMA-ES with repeats takes over.
MAX_BUDGET, MAX_AXES = 5000, 20

# --- When models are fitted
# The first needs this many runs more than axes. Later ones wait for this fraction of new runs, or a round's
# end.
MIN_EXTRA_RUNS, REFIT_FRACTION, MIN_BATCH_SIZE = 4, 0.04, 4
# A prior is fitted again once the runs have grown by this factor, to at most this many of them.
PRIOR_GROWTH, MAX_VALUE_FIT_SIZE, MAX_CONSTRAINT_FIT_SIZE = 1.2, 350, 150

# A peak gets a model of its own from this many runs per axis on it, if that predicts the nearest of them
# better by this log-likelihood. It is fitted to at most this many, and only the best few peaks are tried.
LOCAL_RUNS_PER_AXIS, LOCAL_MIN_GAIN, MAX_LOCAL_FIT_SIZE, MAX_LOCAL_MODELS = 6, 0.0, 200, 6

# An output with at most this many distinct values is discrete, as pass or fail and small counts are.
MAX_DISCRETE_VALUE_COUNT = 12
# So is one whose values form two clusters, the smaller with this fraction of the runs, if this fraction of
# those have their nearest neighbour in the other cluster.
MIN_CLUSTER_FRACTION, MIN_MIXED_FRACTION = 0.1, 0.4

# --- What is listed
# A constraint is met with 95% confidence.
CONFIDENCE = 1.645
# A valley parts two peaks if it is this many standard errors deep. Among many wiggles, some reach 2 by
# chance.
MIN_PROMINENCE = 2.5
# The prior is itself an estimate, which makes the model's standard errors this many times too small.
ERROR_INFLATION = 1.3
# A row is tied with another within this many standard errors of their difference.
TIE_STANDARD_ERRORS = 2.0
# A row has converged if the true maximum is expected to be less than this many noise deviations higher.
MAX_CONVERGED_REGRET = 0.3
# Ascents on the model start from runs that beat this many neighbours. Maxima this close, in length scales,
# are one.
NEIGHBOURS, MAX_STARTS, SAME_MAXIMUM_DISTANCE = 4, 40, 0.03
# A valley is sought towards this many higher peaks, at this many points.
SADDLE_PATH_COUNT, PATH_NODES = 3, 16
# A path is blocked where it violates a constraint by this fraction of its typical size.
MAX_PATH_VIOLATION = 0.05

# --- Rounds
# The first sample's fraction of the budget, and its most runs per axis.
SAMPLE_FRACTION, SAMPLE_PER_AXIS = 0.25, 30
# The fraction of a round that explores, and from this fraction of the budget on, the smaller one.
EXPLORATION_FRACTION, LATE_PHASE_START, LATE_EXPLORATION_FRACTION = 0.5, 0.6, 0.125
# Candidates lie on contours this many noise deviations below a maximum. The first one locates it.
CONTOUR_LEVELS, DIRECTIONS, MAX_PEAKS = (1.5, 3.0), 8, 24
# The weights of a peak's value and of an uncertain saddle's depth, relative to its location.
VALUE_WEIGHT, SADDLE_WEIGHT = 0.1, 0.5
# A maximum that no saddle separates from a higher one still gets this fraction of the attention.
MIN_PEAK_WEIGHT = 0.05
# A predicted maximum is run if no run is within this many noise deviations: usually, and at the end.
UNVISITED, LAST_UNVISITED = 0.2, 0.02
# Random points that start ascents and exploration, and how many of them a batch considers.
CANDIDATES, KEPT_CANDIDATES = 400, 120
