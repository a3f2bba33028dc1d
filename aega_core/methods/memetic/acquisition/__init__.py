"""Bayesian optimisation of a study's first evaluations, for one objective or several."""
