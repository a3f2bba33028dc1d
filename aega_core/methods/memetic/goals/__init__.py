"""What the search seeks and lists: distinct optima, or a Pareto front."""
