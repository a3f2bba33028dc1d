"""The table of Optuna's `study.trials_dataframe()`, as a frame or as the CSV that it writes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from aega_core.study.settings import Settings

_PARAM_PREFIX, _ATTRIBUTE_PREFIX = "params_", "user_attrs_"
_CONSTRAINT_PREFIX = "system_attrs_constraints:"
# User attributes that are stored although no formula needs them.
_OPTIONAL_ATTRIBUTES = ("standard_error",)


def map_result_columns(settings: Settings, headers: Sequence[str]) -> dict[str, str]:
    """Map the headers of Optuna's values and constraints to the study's names for them.

    A value goes by its metric name if the study uses that name, and otherwise by position. Constraints go by
    name if the study's have formulas, and otherwise by position.

    Raises:
        ValueError: the table's constraints are not the study's, so infeasible trials would be listed.
    """
    if "state" not in headers or not any(header.startswith(_PARAM_PREFIX) for header in headers):
        return {}
    metrics = {h: h.partition("_")[2] for h in headers if h.startswith(("value_", "values_"))}
    outputs = settings.formulas.outputs if settings.formulas else ()
    names = {header: metric for header, metric in metrics.items() if metric in outputs}
    expected = list(settings.objectives) or ["value"] * ("value" not in headers)
    if not names and len(metrics) == len(expected):
        names = dict(zip(metrics, expected, strict=True))

    keys = [h.removeprefix(_CONSTRAINT_PREFIX) for h in headers if h.startswith(_CONSTRAINT_PREFIX)]
    if settings.named_constraints:
        return names | {_CONSTRAINT_PREFIX + key: key for key in keys if key in outputs}
    if keys and len(keys) != settings.constraints:
        raise ValueError(
            f"the trials have {len(keys)} constraint(s) ({', '.join(keys)}), but the study has "
            f"constraints = {settings.constraints}: set it, or remove the columns {_CONSTRAINT_PREFIX}*"
        )
    keys = sorted(keys, key=int) if all(map(str.isdecimal, keys)) else keys
    pairs = zip(keys, settings.constraint_names, strict=False)
    return names | {_CONSTRAINT_PREFIX + key: name for key, name in pairs}


def is_trials_frame(table: Any, settings: Settings) -> bool:
    """Whether `table` is a pandas frame with Optuna's `state` and `params_…` columns."""
    headers = _get_headers(table) if hasattr(table, "iloc") and hasattr(table, "columns") else []
    return "state" in headers and any(_PARAM_PREFIX + name in headers for name in settings.space.names)


def split_trials_frame(frame: Any, settings: Settings) -> dict[str, Any]:
    """The arguments `x`, `values`, `constraints` and `reasons` of an `add` of the frame's finished trials.

    Pruned, running and waiting trials are left out, and so are those that failed before they had a point.
    Of the user attributes, those that the study's formulas need are outputs.

    Raises:
        ValueError: a column that the study needs is missing.
    """
    space, headers = settings.space, _get_headers(frame)
    frame, result_names = frame.set_axis(headers, axis=1), map_result_columns(settings, headers)
    state = frame["state"].map(lambda state: str(getattr(state, "name", state)))
    params = frame[[_PARAM_PREFIX + name for name in space.names if _PARAM_PREFIX + name in headers]]
    params = params.rename(columns=lambda header: header.removeprefix(_PARAM_PREFIX))
    fixed = {name: column[0] for name, column in space.to_columns(space.low[None]).items()}
    free_names = [space.names[column] for column in space.free]
    params = params.assign(**{n: v for n, v in fixed.items() if n not in free_names and n not in params})

    is_kept = (state == "COMPLETE").to_numpy(copy=True)
    for row in np.flatnonzero(state == "FAIL"):
        is_kept[row] = _has_point(params.iloc[[row]], settings)
    frame, is_failure = frame[is_kept], (state[is_kept] == "FAIL").tolist()

    headers_by_name = {header.removeprefix(_ATTRIBUTE_PREFIX): header for header in headers}
    headers_by_name |= {"value": "value"} if "value" in headers else {}
    headers_by_name |= {name: header for header, name in result_names.items()}
    output_names = list(settings.formulas.outputs) if settings.formulas else []
    output_names = output_names if settings.value or settings.residual_formula else [*output_names, "value"]
    output_names = ["residuals" if name == "value" and settings.residuals else name for name in output_names]
    constraint_names = [] if settings.named_constraints else list(settings.constraint_names)
    if missing := [name for name in [*output_names, *constraint_names] if name not in headers_by_name]:
        raise ValueError(f"x: the trials have no column for {', '.join(missing)}, only {headers}")
    output_names += [name for name in _OPTIONAL_ATTRIBUTES if name in headers_by_name]
    columns = {name: frame[headers_by_name[name]].tolist() for name in output_names}
    constraints = frame[[headers_by_name[name] for name in constraint_names]]
    return {
        "x": params[is_kept],
        "values": [
            None if failed else {name: column[row] for name, column in columns.items()}
            for row, failed in enumerate(is_failure)
        ],
        "constraints": constraints.to_numpy(dtype=float) if constraint_names else None,
        "reasons": ["state = FAIL" if failed else None for failed in is_failure],
    }


def _get_headers(frame: Any) -> list[str]:
    """The column names, with those of `multi_index=True` joined as Optuna joins them."""
    return [
        "_".join(str(part) for part in column if part != "") if isinstance(column, tuple) else str(column)
        for column in frame.columns
    ]


def _has_point(params: Any, settings: Settings) -> bool:
    """Whether the one row of `params` has a value for each active variable."""
    if params.notna().all(axis=None):
        return True
    try:
        settings.space.validate_points(params)
    except ValueError:
        return False
    return True
