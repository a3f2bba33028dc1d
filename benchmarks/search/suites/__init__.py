"""The problems of the search benchmarks."""

from benchmarks.search.suites import equations, inexact, kinds, small

# The suites for costly simulators. Each is built on first use, since that polishes its optima.
COSTLY = {
    "small": small.small,
    "jitter": small.jitter,
    "solver": equations.solver,
    "residuals": equations.residuals,
    "inexact": inexact.inexact,
    "kinds": kinds.kinds,
}
