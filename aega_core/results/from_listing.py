"""From the listed elites to the `Optimum` objects that the user reads."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from aega_core.arrays import Bools, Floats
from aega_core.methods.noisy.settings import TIE_STANDARD_ERRORS
from aega_core.methods.selection import select_requested
from aega_core.results.active_constraints import (
    compute_activity_tolerances,
    find_active_on_front,
    find_blocking_constraints,
)
from aega_core.results.bounds import find_variables_on_bound
from aega_core.results.columns import LAZY_FIELDS
from aega_core.results.equivalence import group_equivalents
from aega_core.results.flat import Flatness, compute_flatness
from aega_core.results.multipliers import Prices, estimate_prices, get_inactive_prices
from aega_core.results.optima import Optima
from aega_core.results.optimum import Optimum
from aega_core.results.run_outputs import read_told_result
from aega_core.study.answers import STANDARD_ERROR
from aega_core.study.evaluation_table import EvaluationTable
from aega_core.study.objectives import compute_objective_table
from aega_core.study.outputs import columns_to_rows, select_output_rows
from aega_core.study.reported_state import EliteTable, ReportedState
from aega_core.study.settings import Settings

_MAX_PRICED_COUNT = 100


class Description:
    """The optima and the population at one moment, as new objects on each call."""

    def __init__(self, shown: ReportedState, settings: Settings, evaluation_table: EvaluationTable) -> None:
        self.shown, self._settings, self._ledger = shown, settings, evaluation_table
        rows = slice(evaluation_table.size)
        self._columns = (
            evaluation_table.x[rows],
            evaluation_table.values[rows],
            evaluation_table.constraints[rows],
            evaluation_table.order[rows],
        )
        self._prices: dict[int, Prices] = {}

    def population(self) -> Optima:
        """Every elite."""
        return self._to_optima(self._build_optima(self.shown.listing, Optimum))

    def optima(self) -> Optima:
        """The selected elites, with one row for each group of equivalents."""
        listing, merged_fields = self._selection
        if self._settings.objectives:  # along a front nothing is flat, and no constraint has one price
            return self._to_optima(self._build_optima(listing, Optimum, merged_fields))
        optima = self._build_optima(listing, _LazyOptimum, merged_fields)
        for row, optimum in enumerate(optima):
            loader = partial(self._compute_lazy_fields, row, optimum.at_limit, optimum.on_bound)
            object.__setattr__(optimum, "_loader", loader)
        return self._to_optima(optima)

    @cached_property
    def _selection(self) -> tuple[EliteTable, list[dict[str, int]]]:
        """The elites that are rows, and for each the fields that its equivalents change."""
        listing, settings = self.shown.listing, self._settings
        if not (settings.distinct_by or settings.space.geometry.symmetry):
            return listing.select_rows(listing.is_selected), []
        is_candidate = listing.is_selected.copy()
        if isinstance(settings.peaks, int) and is_candidate.any() and not settings.objectives:
            # The method counts optima, and `peaks` counts rows. So the next best take the freed ranks.
            losses = np.abs(listing.values - listing.values[is_candidate][0])
            is_optimum = listing.converged & (listing.violation <= 0)
            is_candidate |= select_requested(is_optimum, losses, "all", settings.within)
        candidates = listing.select_rows(is_candidate)
        optima = self._build_optima(candidates, Optimum)
        groups = group_equivalents(optima, settings, self._ledger, self.shown.errors[0])
        groups = groups[: listing.is_selected.sum()]
        fields = [{"equivalent_count": len(g), "visits": int(candidates.visits[g].sum())} for g in groups]
        return candidates.select_rows(np.isin(np.arange(len(optima)), [group[0] for group in groups])), fields

    def _to_optima(self, optima: list[Optimum]) -> Optima:
        return Optima(optima, self._settings.space, self._settings.objectives)

    def _build_optima(
        self, listing: EliteTable, optimum_type: type[Optimum], overrides: Sequence[dict[str, int]] = ()
    ) -> list[Optimum]:
        settings, evaluation_table = self._settings, self._ledger
        names, x, run_ids = settings.constraint_names, evaluation_table.x[listing.ids], listing.ids.tolist()
        tolerances = compute_activity_tolerances(settings, evaluation_table, self.shown.errors[1:])
        params, bounds = settings.space.to_params(x), find_variables_on_bound(settings.space, x)
        # With noise, an optimum's outputs and constraints are means over its repeats, as its value is.
        repeats = [
            [
                row
                for row in evaluation_table.get_duplicate_ids(run_id)
                if not np.isnan(evaluation_table.values[row])
            ]
            if settings.noisy
            else [run_id]
            for run_id in run_ids
        ]
        errors, is_tied = _compute_errors(listing, settings, evaluation_table, repeats)
        objectives, is_active = np.zeros((len(x), 0)), np.zeros((len(x), len(names)), dtype=bool)
        if settings.objectives:
            objectives, is_active = (
                compute_objective_table(settings, evaluation_table, listing.ids),
                find_active_on_front(settings, evaluation_table, listing.ids),
            )
        optima = []
        for row, run_id in enumerate(run_ids):
            constraints = evaluation_table.constraints[repeats[row]].mean(axis=0) if names else tolerances
            if listing.constraints is not None:
                constraints = np.where(
                    np.isnan(listing.constraints[row]), constraints, listing.constraints[row]
                )
            is_active[row] |= (np.abs(constraints) <= tolerances) | find_blocking_constraints(
                settings, evaluation_table, run_id
            )
            outputs = _average_outputs(evaluation_table, repeats[row])
            fields: dict[str, Any] = {
                "x": x[row],
                "params": params[row],
                "value": float(listing.values[row]),
                "converged": bool(listing.converged[row]),
                "feasible": bool(listing.violation[row] <= 0),
                "visits": int(listing.visits[row]),
                "standard_error": float(errors[row]),
                "tied_with_best": bool(is_tied[row]),
                "outputs": outputs
                | settings.evaluate_derived(x[row], read_told_result(evaluation_table, run_id) | outputs),
                "constraints": dict(zip(names, constraints.tolist(), strict=True)),
                "at_limit": [names[column] for column in np.flatnonzero(is_active[row])],
                "on_bound": bounds[row],
                "id": run_id,
                "values": dict(zip(settings.objectives, objectives[row].tolist(), strict=True)),
                "family": 0 if listing.family is None else int(listing.family[row]),
            }
            fields.update(overrides[row] if overrides else {})
            optima.append(optimum_type(**fields))
        return optima

    def _compute_lazy_fields(self, row: int, at_limit: list[str], on_bound: list[str]) -> dict[str, Any]:
        if row not in self._prices:
            self._prices[row] = self._compute_prices(row, at_limit, on_bound)
        (names, group), (limits, bounds) = self._flatness[row], self._prices[row]
        return {
            "flat": list(names),
            "flat_group": group,
            "prices": dict(limits),
            "bound_prices": dict(bounds),
        }

    def _compute_prices(self, row: int, at_limit: list[str], on_bound: list[str]) -> Prices:
        settings, run_id = self._settings, int(self._selection[0].ids[row])
        if settings.noisy or row >= _MAX_PRICED_COUNT or not (at_limit or on_bound):
            return get_inactive_prices(settings, at_limit), {}
        ids = np.flatnonzero(np.isfinite(self._values))
        return estimate_prices(settings, self._ledger, ids, run_id, self.shown.errors, at_limit)

    @cached_property
    def _values(self) -> Floats:
        """NaN for the results that were told after this moment."""
        _, values, _, order = self._columns
        return np.where((order >= 0) & (order < self.shown.counts[0]), values, np.nan)

    @cached_property
    def _flatness(self) -> list[Flatness]:
        x, _, constraints, _ = self._columns
        listing, error = self._selection[0], self.shown.errors[0]
        return compute_flatness(
            self._settings, x, self._values, constraints, x[listing.ids], listing.values, error
        )


class _LazyOptimum(Optimum):
    """Computes `LAZY_FIELDS` on first access, and then becomes a plain `Optimum`.

    They take a hundred times as long as the other fields, and programs list the optima after every result.
    """

    def __getattribute__(self, name: str) -> Any:
        if name in (*LAZY_FIELDS, "__dict__", "__class__", "__reduce__", "__reduce_ex__"):
            fields = object.__getattribute__(self, "__dict__")
            if loader := fields.get("_loader"):
                fields.update(loader())
                fields.pop("_loader", None)
                object.__setattr__(self, "__class__", Optimum)
        return object.__getattribute__(self, name)


def _compute_errors(
    listing: EliteTable, settings: Settings, evaluation_table: EvaluationTable, repeats: list[list[int]]
) -> tuple[Floats, Bools]:
    """Per elite, the standard error of its value, and whether that ties it with the best."""
    errors, stated = listing.error.copy(), evaluation_table.outputs.get(STANDARD_ERROR)
    if not repeats or (stated is None and not settings.noisy):
        return errors, np.zeros(len(repeats), dtype=bool)
    for row in np.flatnonzero(~(errors > 0)):
        own = np.array([np.nan] if stated is None else stated[repeats[row]], dtype=float)
        if not np.isnan(own).any():
            errors[row] = np.linalg.norm(own) / len(own)
        elif settings.noisy and len(repeats[row]) == 1:  # one draw says nothing of the noise
            errors[row] = np.nan
    is_distinct = np.abs(listing.values - listing.values[0]) > TIE_STANDARD_ERRORS * np.hypot(
        errors, errors[0]
    )
    return errors, ~is_distinct & (listing.violation <= 0)


def _average_outputs(evaluation_table: EvaluationTable, ids: list[int]) -> dict[str, float | list[float]]:
    rows, means = columns_to_rows(select_output_rows(evaluation_table.outputs, ids), len(ids)), {}
    for name, first in rows[0].items():
        cells = [row[name] for row in rows if name in row and np.shape(row[name]) == np.shape(first)]
        # Averaging the differences leaves an output without noise exactly as it is.
        mean = first + np.mean(np.array(cells) - first, axis=0) if len(cells) > 1 else first
        means[name] = np.asarray(mean).tolist()
    means.pop(STANDARD_ERROR, None)
    return means
