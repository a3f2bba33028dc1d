"""A study's failed evaluations, grouped by cause.

A reason is a headline, which may be followed by output of the program. Its cause is the headline and the
error messages in that output, without the numbers and paths that differ from run to run.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aega_core.study.history import History

STDOUT_HEADING, STDERR_HEADING = "standard output:", "standard error:"

_MAX_LINE_LENGTH, _MAX_CAUSE_LINES = 300, 3
_ERROR_MESSAGE = re.compile(
    r"(?i)error|exception|fatal|fail|abort|\bfault|diverg|singular|cannot|could not|unable to"
    r"|undefined|invalid|assertion|panic|too small|(no|not) converge"
    r"|what\(\):|terminate called|received signal|^\s*STOP\b"
)
# Lines that accompany any error: stack frames, progress, warnings, and a runtime's closing words.
_BOILERPLATE = re.compile(
    r"(?i)^\s*(#\d+ |at \S+( \(.*\))?$|File \".*\", line |raise |\W*(note|warning)\b)|\bwarning:|backtrace"
    r"|^Traceback |^Node\.js v|^Execution halted|\b(no|0) (errors|failures)\b|error\W{1,4}\d*\.\d"
    r"|simulation\(s\) aborted|simulation interrupted|fatal error in ngspice|at least one fatal"
    r"|error message while reading|\(core dumped\)"
)
_RUN_DIRECTORY = re.compile(r" \(see .*")
# Exit statuses, error codes and source lines identify a cause. Any other number is particular to a run.
_VARYING_PART = re.compile(
    r"(?i)(?P<code>\b(?:status|signal|code|errno|error|command) -?\d{1,4}\b(?!\.\d)|\.\w+, line \d+\))"
    r"|(?<![^\s'\"(=])[^\s'\"(=/]*+/(?:[^\s/]*+/)*+(?:(?P<file>[a-z_-]+\.\w+)|[^\s'\"]*)"
    r"|0x[\da-f]+|[-+]?(?:\.?\d[\d.]*(?:[ed][-+]?\d+)?|\b(?:nan|inf|infinity)\b)"
)


class FailureGroup(NamedTuple):
    """The failures with one cause.

    Attributes:
        ids: in ascending order.
        summary: one line, with the headline and the error messages of the first of them.
    """

    ids: list[int]
    summary: str


def group_failures(history: History) -> list[FailureGroup]:
    """Return one group per cause, the most frequent first."""
    groups: dict[str, FailureGroup] = {}
    for run_id in np.flatnonzero(history.failed).tolist():
        summary = summarize_reason(history.reasons.get(run_id, ""))
        groups.setdefault(normalize_cause(summary), FailureGroup([], summary)).ids.append(run_id)
    return sorted(groups.values(), key=lambda group: len(group.ids), reverse=True)


def summarize_reason(reason: str) -> str:
    """Return the headline of `reason` and its error messages, or else its last line, as one line."""
    headline, *output = (line[:_MAX_LINE_LENGTH] for line in reason.strip().split("\n"))
    headline = _RUN_DIRECTORY.sub("", headline) or "no reason was given"
    output = [line for line in output if line.strip() and line not in (STDOUT_HEADING, STDERR_HEADING)]
    if re.search(r", line \d+\)$", headline):  # a Python exception, which is its own cause
        return headline
    messages = find_cause_lines(output) or [line for line in output if not _BOILERPLATE.search(line)][-1:]
    details = "; ".join(" ".join(line.split()) for line in messages)
    return f"{headline}: {details}" if details else headline


def normalize_cause(summary: str) -> str:
    """Return a key that is equal for the summaries of one cause."""
    return _VARYING_PART.sub(lambda match: match["code"] or match["file"] or "#", summary)


def find_cause_lines(lines: Sequence[str]) -> list[str]:
    """Return the last few distinct error messages among a program's lines of output."""
    if any(line.startswith("Traceback (most") for line in lines):  # its indented lines are source code
        lines = [line for line in lines if not line.startswith(" ")]
    messages = (line for line in lines if _ERROR_MESSAGE.search(line) and not _BOILERPLATE.search(line))
    distinct = {normalize_cause(" ".join(line.split())): line for line in messages}
    return list(distinct.values())[-_MAX_CAUSE_LINES:]
