"""A model of one peak alone. The whole landscape has one length per axis, which may not suit each peak."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from aega_core.arrays import Floats, Ints
from aega_core.methods.noisy import settings
from aega_core.methods.noisy.surrogate import NoisySurrogate
from aega_core.models.sparse_gp import Hyperparameters, fit_hyperparameters
from aega_core.serialization import serializable


@serializable
@dataclass(frozen=True)
class BasinGaussianProcess:
    """A Gaussian process fitted to one basin, and its maximum.

    Attributes:
        rows: the runs that it is fitted to.
        fitted_to: how many runs the study had when the prior was fitted.
        is_better: whether it predicts the runs near the maximum better than the global model does.
    """

    maximum: Floats
    rows: Ints
    prior: Hyperparameters
    fitted_to: int
    is_better: bool

    @classmethod
    def fit_basin(
        cls, global_model: NoisySurrogate, maximum: Floats, rows: Ints, runs: Floats, earlier: list[Self]
    ) -> Self:
        """For the peak that these `rows` of the `runs` lie on, nearest first."""
        gaps = [
            np.abs(
                global_model.geometry.compute_offset(one.maximum, runs[rows[0]]) / global_model.lengths
            ).max()
            for one in earlier
        ]
        last = earlier[int(np.argmin(gaps))] if gaps and min(gaps) < 1 else None
        if last and len(runs) < settings.PRIOR_GROWTH * last.fitted_to:
            prior, fitted_to = last.prior, last.fitted_to
        else:
            prior, fitted_to = (
                fit_hyperparameters(global_model.value.runs.select_rows(rows), global_model.value.prior)[1],
                len(runs),
            )
        view, near = global_model.restrict_to_runs(rows, prior), slice(len(rows) // 2)
        is_better = (
            view.value.scores[near] - global_model.value.scores[rows[near]]
        ).sum() > settings.LOCAL_MIN_GAIN
        found = cls(maximum, rows, prior, fitted_to, bool(is_better))
        return replace(found, maximum=view.find_local_maximum(maximum)) if is_better else found

    def get_surrogate(self, global_model: NoisySurrogate) -> NoisySurrogate:
        return global_model.restrict_to_runs(self.rows, self.prior) if self.is_better else global_model


def fit_local_models(
    global_model: NoisySurrogate,
    maxima: Floats,
    distinct: Ints,
    runs: Floats,
    earlier: list[BasinGaussianProcess],
) -> dict[int, BasinGaussianProcess]:
    """By peak, for those that have enough runs."""
    gaps = np.linalg.norm(
        global_model.geometry.compute_offset(maxima[distinct, None], runs) / global_model.lengths, axis=2
    )
    owners, found = gaps.argmin(axis=0), {}
    for place, peak in enumerate(distinct[: settings.MAX_LOCAL_MODELS].tolist()):
        rows = np.flatnonzero(owners == place)
        rows = rows[np.argsort(gaps[place, rows], kind="stable")]
        # Thinned evenly: the nearest runs alone may all lie within the noise, and so show no shape.
        rows = rows[
            np.linspace(0, len(rows) - 1, min(len(rows), settings.MAX_LOCAL_FIT_SIZE)).round().astype(int)
        ]
        if len(rows) >= settings.LOCAL_RUNS_PER_AXIS * (runs.shape[1] + 2):
            found[peak] = BasinGaussianProcess.fit_basin(global_model, maxima[peak], rows, runs, earlier)
    return found
