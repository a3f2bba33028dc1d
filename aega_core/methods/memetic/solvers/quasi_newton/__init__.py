"""BFGS on finite differences, for smooth unconstrained functions where local models would be too slow."""
