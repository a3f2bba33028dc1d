"""Several runs of a simulator as one evaluation: load cases, temperatures, corners or experiments."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from aega_client.errors import EvaluationFailed
from aega_client.program.answer import Answer
from aega_core.study.answers import STANDARD_ERROR

type Cases = Mapping[str, Mapping[str, Any]]


def validate_cases(cases: Cases | None) -> dict[str, dict[str, Any]]:
    """Return `cases` as dicts, or raise a ValueError."""
    validated: dict[str, dict[str, Any]] = {}
    for name, fields in (cases or {}).items():
        if not isinstance(fields, Mapping) or not all(
            isinstance(v, str | int | float) for v in fields.values()
        ):
            raise ValueError(f"cases: {name} must be a table of numbers and texts, such as {{ load = 250 }}")
        if not name or name.startswith(".") or "/" in name or "\0" in name:
            raise ValueError(f"cases: {name!r} must be valid as a directory name")
        for first in list(validated)[:1]:
            for key in sorted(validated[first].keys() ^ fields.keys()):
                raise ValueError(f"cases: only one of {first} and {name} has {key}: give each the same keys")
        validated[name] = dict(fields)
    return validated


def evaluate_cases(cases: Cases, key: str, evaluate_case: Callable[[str], Answer]) -> dict[str, Any]:
    """Evaluate each case, and concatenate the outputs. A plain answer is the output called `key`.

    Of each unnamed constraint, the largest value counts.
    """
    results = []
    for name in cases:
        try:
            answer = evaluate_case(name)
        except EvaluationFailed as failure:
            raise type(failure)(f"case {name}: {failure}") from None
        if isinstance(answer, tuple):
            answer = {key: answer[0], "constraints": answer[1]}
        results.append(answer if isinstance(answer, dict) else {key: answer})
    joined = {}
    for name in results[0]:
        if all(name in result for result in results):
            parts = [np.ravel(result[name]) for result in results]
            joined[name] = (
                np.max(parts, axis=0) if name == "constraints" else np.concatenate(parts)
            ).tolist()
    if STANDARD_ERROR in joined:  # how these combine depends on the formula
        joined[f"case_{STANDARD_ERROR}"] = joined.pop(STANDARD_ERROR)
    return joined
