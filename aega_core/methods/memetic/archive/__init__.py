"""The stored evaluations and the elite of each basin."""
