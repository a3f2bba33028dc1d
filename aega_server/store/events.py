"""What can happen to a study. Its events in order are all there is to know about it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from aega_client import limits
from aega_core.arrays import Floats, Ints
from aega_core.study.answers import Answers
from aega_core.study.told_runs import Run

EventType = Literal["ask", "lease", "release", "tell", "add", "budget", "retry", "withdraw", "amend"]


@dataclass(frozen=True)
class Event:
    """One change to a study.

    | type     | what happened                          | details                                         |
    |----------|----------------------------------------|-------------------------------------------------|
    | ask      | new points went to a worker            | worker, request_id; count, options; or revision |
    | lease    | pending points went out again          | worker, request_id                              |
    | release  | a worker handed points back            | crashed                                         |
    | tell     | pending points got results             | given_up, if the server failed them             |
    | add      | points came with their results         | request_id, late_for ids, or revision           |
    | budget   | the budget changed                     | budget                                          |
    | retry    | failures are to go out again           | request_id                                      |
    | withdraw | added points were taken back           | request_id                                      |
    | amend    | told rows got other points and results |                                                 |

    Attributes:
        x, kinds: of new points.
        answers: results, with the formulas applied; only failed ones have a reason.
    """

    type: EventType
    ids: Ints
    details: dict[str, Any] = field(default_factory=dict)
    x: Floats | None = None
    kinds: list[str] | None = None
    answers: Answers | None = None


@dataclass
class Transaction:
    """What one transaction stores.

    Attributes:
        records: by id, the new record of a run (see `aega_core.study.told_runs`), or None to delete it.
    """

    events: list[Event] = field(default_factory=list)
    records: dict[int, Run | None] = field(default_factory=dict)


def clip_reasons(answers: Answers) -> Answers:
    """Return `answers` with reasons for failures only, each within the size limit."""
    if answers.reasons is None:
        return answers
    pairs = zip(answers.reasons, np.isnan(answers.values).tolist(), strict=True)
    reasons = [limits.clip_reason(reason) if failed else None for reason, failed in pairs]
    return replace(answers, reasons=reasons if any(reasons) else None)


def is_restricted(ask_options: Mapping[str, Any]) -> bool:
    """Return whether an ask with these keyword arguments allows only some points."""
    return "fixed_params" in ask_options or "shared_variables" in ask_options
