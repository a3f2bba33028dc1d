"""Formulas: outputs and variables in; value, residuals and constraints out. See docs/formulas.md.

A formula is data. It is read by a parser of its own into a tree of arithmetic, and never reaches Python's
compiler, so it can do nothing but compute, and only for a bounded time.
"""

from aega_core.problem.formulas.known import KnownFormulas
from aega_core.problem.formulas.study import FormulaResult, Formulas, FormulaSource

__all__ = ["FormulaResult", "FormulaSource", "Formulas", "KnownFormulas"]
