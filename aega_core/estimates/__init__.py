"""Estimates drawn from the evaluations that a study has already made."""

from aega_core.estimates.budget_forecast import Outlook, outlook
from aega_core.estimates.fits import FitStatistics, fit_statistics
from aega_core.estimates.infeasibility import NearMiss, near_misses
from aega_core.estimates.tolerances import Yields, yields
from aega_core.estimates.widths import PeakWidths, peak_widths

__all__ = [
    "FitStatistics",
    "NearMiss",
    "Outlook",
    "PeakWidths",
    "Yields",
    "fit_statistics",
    "near_misses",
    "outlook",
    "peak_widths",
    "yields",
]
