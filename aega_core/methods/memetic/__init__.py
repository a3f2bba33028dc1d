"""The default search: emitters propose start points, local solvers refine them, and an archive keeps one
elite per basin. It works in the unit cube and maximises. See docs/algorithm.md.
"""
