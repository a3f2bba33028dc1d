"""Hints from a run's directory, for an output that was not found or a run that failed."""

import codecs
import heapq
import re

from aega_client import EvaluationFailed
from aega_client.program.outputs import OutputLocator
from aega_client.program.run import ProgramRun
from aega_client.program.text import detect_encoding

_MAX_LINE_COUNT, _MAX_FILE_COUNT, _MAX_LINE_LENGTH = 3, 20, 150
_NEXT_NUMBER = r".*?([-+]?\.?\d[\d.]*(?:[eEdD][-+]?\d+)?)"
_SYNTAX = re.compile(r"\\[A-Za-z]|\[[^\]]*\]|\{[\d,]*\}|\(\?\w*[:)]|(?<!\\)[\^$*+?()|.]")


def truncate_line(line: str) -> str:
    """Return the line with single spaces, truncated if it is long."""
    line = " ".join(line.split())
    return line if len(line) <= _MAX_LINE_LENGTH else f"{line[:_MAX_LINE_LENGTH]}..."


def cite_line(run: ProgramRun, file: str | None, index: int) -> str:
    """Return a line with its file and number."""
    return f"{file or 'standard output'}, line {index + 1}: {truncate_line(run.read_lines(file)[index])}"


def cite_answer(run: ProgramRun) -> list[str]:
    """Return the line that the answer came from, if one was read."""
    if not run.reader.reads_answer:
        return []
    file, pattern = run.reader.file, run.reader.format.pattern
    if pattern and (matches := list(pattern.finditer("\n".join(run.read_lines(file))))):
        index = matches[-1].string.count("\n", 0, matches[-1].start())
        return [f"    {cite_line(run, file, index)}"]
    return [f"    {line}" for line in _cite_last_lines(run, file)[-1:]]


def explain_missing_output(run: ProgramRun, output: OutputLocator) -> list[str]:
    """Name the other file that has the output, or cite the most similar lines."""
    file = output.file or run.reader.file
    target = output.pattern.pattern if output.pattern else output.key or output.column
    if target is not None:
        for other in [None, *_list_written_files(run)]:
            if (
                other != file
                and not isinstance(target, int)
                and _contains_output(run.read_lines(other), run, output)
            ):
                return [f'It is in {other}: set file = "{other}".' if other else "It is in standard output."]
        if output.pattern and _contains_output(run.read_stderr(), run, output):
            return [
                'It is in standard error, which is not read: run the program as ["sh", "-c", "... 2>&1"].'
            ]
    if output.pattern and (suggestion := _suggest_escaping(run, output.pattern.pattern)):
        return [suggestion]
    if not (run.working_directory / file).is_file() if file else not any(run.read_lines(None)):
        written = ", ".join(_list_written_files(run)) or "no file"
        return [f"It {'' if file else 'printed nothing, and '}wrote {written}."]
    lines = run.read_lines(file)
    if output.pattern and (matches := [i for i, line in enumerate(lines) if output.pattern.search(line)]):
        below = [index for index in range(matches[-1], len(lines)) if lines[index].strip()]
        citations = ["The last match:", *(cite_line(run, file, index) for index in below[:_MAX_LINE_COUNT])]
        return [*citations, *_suggest_group(output, lines[matches[-1]])]
    if nearest := _find_similar_lines(lines, target if isinstance(target, str) else ""):
        return ["The nearest lines:", *(cite_line(run, file, index) for index in nearest)]
    last = _cite_last_lines(run, file)
    return ["The last lines:", *last] if last else ["It is empty."]


def explain_failure(run: ProgramRun, has_missing_outputs: bool) -> list[str]:
    """Return what may explain a failed run, beyond its missing outputs."""
    if (
        run.bad_exit_status is not None
        and run.bad_exit_status > 0
        and not has_missing_outputs
        and _has_answer(run)
    ):
        return [
            f"The answer is there. If this is a good run, set exit_statuses = [0, {run.bad_exit_status}]."
        ]
    if marked := _explain_encoding_marks(run):
        return marked
    reader = run.reader
    if reader.reads_answer and reader.format.pattern and not _has_answer(run):
        return explain_missing_output(run, OutputLocator(pattern=reader.format.pattern))
    if run.bad_exit_status is None and (has_missing_outputs or _has_answer(run)):
        return []
    hints = _cite_last_lines(run, None)
    if written := _list_written_files(run):
        hints.append(f"The program wrote {', '.join(written)}. An entry under [outputs] can read a file.")
    return hints


def _explain_encoding_marks(run: ProgramRun) -> list[str]:
    """Many solvers refuse an input file with a byte-order mark, which editors do not show."""
    hints = []
    for name in run.inputs if run.bad_exit_status is not None else ():
        path = run.working_directory / name
        if path.is_file() and _has_encoding_mark(path.read_bytes()):
            hints.append(f"{name} has a byte-order mark or is UTF-16: try its template as plain UTF-8.")
    return hints


def _has_encoding_mark(content: bytes) -> bool:
    return content.startswith(codecs.BOM_UTF8) or detect_encoding(content).startswith(("utf_16", "utf_32"))


def _has_answer(run: ProgramRun) -> bool:
    try:
        run.reader.read_result(run.read_lines)
    except EvaluationFailed:
        return False
    return True


def _suggest_escaping(run: ProgramRun, pattern: str) -> str | None:
    """A label such as "Mass (kg)" is easily taken for its own pattern."""
    escaped = re.sub(r"[][(){}*+?|^$]", r"\\\g<0>", pattern)
    for file in [None, *_list_written_files(run)] if escaped != pattern else ():
        if any(pattern in line for line in run.read_lines(file)):
            return f"That text is in {file or 'standard output'}, but as a pattern it is written '{escaped}'."
    return None


def _suggest_group(output: OutputLocator, line: str) -> list[str]:
    """Suggest a pattern for a number that stands further along the line, or has its unit attached."""
    if not output.pattern or output.pattern.groups or output.column is not None:
        return []
    grouped = output.pattern.pattern + _NEXT_NUMBER
    match = re.search(grouped, line)
    return [f"To read {match[1]}, write the pattern as '{grouped}'."] if match and match[1] else []


def _contains_output(lines: list[str], run: ProgramRun, output: OutputLocator) -> bool:
    try:
        output.extract_output(lines, run.reader.format.numbers)
    except EvaluationFailed:
        return False
    return True


def _list_written_files(run: ProgramRun) -> list[str]:
    names = (
        str(path.relative_to(run.working_directory))
        for path in run.working_directory.rglob("*")
        if path.is_file()
    )
    return sorted(name for name in names if name not in run.inputs)[:_MAX_FILE_COUNT]


def _cite_last_lines(run: ProgramRun, file: str | None) -> list[str]:
    filled = [index for index, line in enumerate(run.read_lines(file)) if line.strip()]
    return [cite_line(run, file, index) for index in filled[-_MAX_LINE_COUNT:]]


def _find_similar_lines(lines: list[str], pattern: str) -> list[int]:
    """Return the indices of the lines that share the most bigrams with the pattern's literal text."""
    words = _SYNTAX.sub(" ", pattern).replace("\\", "").casefold().split()
    pairs = {word[at : at + 2] for word in words for at in range(max(1, len(word) - 1))}
    compact_lines = ("".join(line.casefold().split()) for line in lines)
    scores = (
        (sum(pair in line for pair in pairs), -len(line), index) for index, line in enumerate(compact_lines)
    )
    best = heapq.nlargest(_MAX_LINE_COUNT, scores)
    return [index for score, _, index in best if score and 3 * score >= len(pairs)]
