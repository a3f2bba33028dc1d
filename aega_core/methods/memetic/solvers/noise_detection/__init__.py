"""Tests that tell noise and rounding from the function's own variation, by tiny perturbations."""
