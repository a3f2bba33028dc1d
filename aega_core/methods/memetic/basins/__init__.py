"""From the end point of a local search to one elite per basin."""
