"""The time per trial of the Optuna sampler."""
