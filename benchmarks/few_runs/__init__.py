"""Constrained designs and fronts on a budget of tens of evaluations."""
