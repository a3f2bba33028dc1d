"""The part of a failed run's output that is stored with its reason."""

from pathlib import Path

from aega_client.errors import EvaluationFailed
from aega_client.program.output_files import read_last_lines
from aega_core.results.failure_causes import STDERR_HEADING, STDOUT_HEADING, find_cause_lines

_SEARCHED_BYTES = 1 << 16
_MAX_TAIL_CHARACTERS, _MAX_TAIL_LINES, _MAX_LINE_LENGTH = 1500, 15, 500


def append_error_output(
    failure: EvaluationFailed, stderr: Path, stdout: Path | None = None
) -> EvaluationFailed:
    """Return `failure` with the tail of `stderr`, and error messages from before it or from `stdout`."""
    error_lines, sections = _read_lines(stderr), [str(failure)]
    tail = error_lines[-_MAX_TAIL_LINES:]
    while sum(map(len, tail)) > _MAX_TAIL_CHARACTERS:
        del tail[0]
    if not (cause := find_cause_lines(error_lines)) and (in_stdout := find_cause_lines(_read_lines(stdout))):
        sections += [STDOUT_HEADING, *in_stdout]
    if tail:
        # A backtrace can push the message out of the tail.
        sections += [STDERR_HEADING, *(line for line in cause if line not in tail), *tail]
    return type(failure)("\n".join(sections))


def _read_lines(path: Path | None) -> list[str]:
    lines = read_last_lines(path, _SEARCHED_BYTES) if path and path.exists() else []
    return [line[:_MAX_LINE_LENGTH] for line in lines if line.strip()]
