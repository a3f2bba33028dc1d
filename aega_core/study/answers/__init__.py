"""From what a user tells or a function returns to checked results, alike for local and remote studies."""

from aega_core.study.answers.return_values import read_answer
from aega_core.study.answers.table import (
    MASKED,
    NOT_FINITE,
    STANDARD_ERROR,
    Answers,
    Reasons,
    apply_formulas,
    fail_excess_masks,
    is_formula_failure,
)
from aega_core.study.answers.validation import (
    Constraints,
    OutputsLike,
    StandardErrors,
    Values,
    check_known_ids,
    parse_additions,
    parse_ids,
    parse_plain_results,
    parse_results,
)

__all__ = [
    "MASKED",
    "NOT_FINITE",
    "STANDARD_ERROR",
    "Answers",
    "Constraints",
    "OutputsLike",
    "Reasons",
    "StandardErrors",
    "Values",
    "apply_formulas",
    "check_known_ids",
    "fail_excess_masks",
    "is_formula_failure",
    "parse_additions",
    "parse_ids",
    "parse_plain_results",
    "parse_results",
    "read_answer",
]
