"""Predictor-corrector continuation of local Pareto fronts, and the selection of the reported designs.

A *family* is a connected set of locally Pareto-optimal designs. All objectives are *losses*, to be minimised.
"""
