"""A trust-region solver on a local Gaussian process of every output. It locates optima cheaply."""
