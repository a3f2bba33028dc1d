"""Local searches that also move on the discrete axes: integers, ordered values and choices."""
