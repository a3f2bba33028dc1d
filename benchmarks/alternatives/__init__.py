"""Good minima found on design problems that have dozens or hundreds."""
