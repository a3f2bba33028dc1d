"""BFGS for functions with kinks, such as a maximum or a sum of absolute values."""
