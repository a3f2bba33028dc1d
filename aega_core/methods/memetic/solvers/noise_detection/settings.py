"""The tuned constants of the perturbation tests. Lengths are in the unit cube."""

# --- The test for noise
# The perturbation sizes: one that detects a jump, and two smaller ones that confirm it.
PERTURBATIONS = (1e-12, 1e-15, 2e-15)
# A perturbation that a repair has lengthened by this factor is not informative.
MAX_PERTURBATION_RATIO = 10
# A change is a jump above this fraction of the output's range, plus the roundoff below.
JUMP_FRACTION = 2e-10
# The roundoff of an output, relative to its magnitude.
RELATIVE_ROUNDOFF = 1e-14
# A jump is noise if this fraction of it persists at the smaller perturbation.
NOISE_PERSISTENCE = 0.06
# Between this fraction and the one above, the test is inconclusive and is repeated.
INCONCLUSIVE_PERSISTENCE = 0.005

# --- The test for ruggedness
# The perturbation size.
RUGGEDNESS_PERTURBATION = 1e-8
# A function is rugged if its slope over the perturbation is this multiple of that over a step.
RUGGED_SLOPE_RATIO = 15.0
# This multiple of the noise bound is first subtracted from the change.
RUGGEDNESS_NOISE_MULTIPLE = 10.0
# Each negative test multiplies the probability of the next test by this.
TEST_PROBABILITY_DECAY = 0.8
# The lower limit of that probability.
MIN_TEST_PROBABILITY = 0.1
