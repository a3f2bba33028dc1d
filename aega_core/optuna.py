"""AEGA as an Optuna sampler."""

from aega_core.drivers.optuna.sampler import AegaSampler

__all__ = ["AegaSampler"]
