"""The default method under random noise: one model pools all runs, and rounds are planned on it."""

from aega_core.methods.noisy.search import NoisySearch, NoisyState, is_applicable

__all__ = ["NoisySearch", "NoisyState", "is_applicable"]
