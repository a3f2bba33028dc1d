"""From all that a run wrote to its result: the failure pattern, the named outputs and the answer."""

import contextlib
import itertools
import json
import logging
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from aega_client.errors import EvaluationFailed, NoAnswer, SetupFailed
from aega_client.program.answer import Answer, AnswerFormat
from aega_client.program.inputs import validate_relative_path
from aega_client.program.outputs import ExtractedOutput, OutputEntry, OutputLocator
from aega_client.program.text import quote_text
from aega_core.problem.spelling import format_suggestion
from aega_core.study.answers import STANDARD_ERROR
from aega_core.study.current_run import current_run

_log = logging.getLogger(__name__)

# Returns a file's lines by its name in the working directory; None is standard output.
type LineSource = Callable[[str | None], list[str]]


class FailurePatternMatched(EvaluationFailed):
    """The program wrote the pattern that marks a failure."""


@dataclass(frozen=True)
class ResultReader:
    """Reads what a study needs from a run's files.

    Attributes:
        file: the file with the answer, and with the outputs that name none.
        outputs: None for an answer alone. Otherwise the result is a dict of outputs.
        required: the outputs without which the run has failed.
        failure: where to search for the failure pattern.
        has_cases: whether each output becomes a vector over several runs.
    """

    format: AnswerFormat
    file: str | None
    outputs: Mapping[str, OutputLocator] | None
    required: Collection[str]
    failure: OutputLocator | None
    has_cases: bool
    _reported_missing: set[str] = field(default_factory=set)

    @classmethod
    def from_options(
        cls,
        format: AnswerFormat,
        file: str | None,
        outputs: Mapping[str, OutputEntry] | None,
        required: Collection[str] | None,
        failure_pattern: OutputEntry | None,
        has_cases: bool,
    ) -> Self:
        """Validate `Program`'s arguments. Raises a ValueError that starts with the key at fault."""
        locators = {name: _parse_entry(f"outputs.{name}", entry) for name, entry in (outputs or {}).items()}
        failure = None if failure_pattern is None else _parse_entry("failure_pattern", failure_pattern)
        if failure and (not failure.pattern or failure != OutputLocator(failure.file, failure.pattern)):
            raise ValueError("failure_pattern must be a pattern, or a table with file and pattern")
        if failure and failure.pattern and failure.pattern.search(""):
            raise ValueError("failure_pattern matches even an empty output, so every run would fail")
        is_answer_only = outputs is None and required is None
        if required is None:
            required = [*locators, *([format.key] if format.pattern or not locators else [])]
        file = None if file is None else validate_relative_path("output", file)
        return cls(format, file, None if is_answer_only else locators, required, failure, has_cases)

    @property
    def files(self) -> set[str]:
        """The names of the files that are read."""
        locators = [*(self.outputs or {}).values(), self.failure]
        return set(filter(None, [self.file, *(locator.file for locator in locators if locator)]))

    @property
    def needs_whole_output(self) -> bool:
        """Whether more than the last line matters."""
        return bool(self.format.pattern or self.outputs)

    @property
    def reads_answer(self) -> bool:
        """Whether the program must state a value, or residuals, that is not among the named outputs."""
        key = self.format.key
        return self.outputs is None or (key in self.required and key not in self.outputs)

    def check_failure_pattern(
        self, read_blocks: Callable[[str | None], Iterable[str]], read_stderr: Callable[[], Iterable[str]]
    ) -> None:
        """Raise FailurePatternMatched if the pattern occurs. Each file comes as blocks of text."""
        if not self.failure or not self.failure.pattern:
            return
        sources = [] if self.failure.file else [read_stderr()]
        for file in [self.failure.file] if self.failure.file else [None, *sorted(self.files)]:
            with contextlib.suppress(EvaluationFailed):  # a missing file marks nothing
                sources.append(read_blocks(file))
        for text in itertools.chain(*sources):
            if match := self.failure.pattern.search(text):
                line = text[text.rfind("\n", 0, match.start()) + 1 :].partition("\n")[0]
                raise FailurePatternMatched(f"the program reported {quote_text(line.strip())}")

    def read_result(self, read_lines: LineSource) -> Answer:
        """Return the run's result, or raise EvaluationFailed."""
        if self.outputs is None:
            lines = read_lines(self.file)
            if STANDARD_ERROR not in (self.format.find_json(lines) or ()):
                return self.format.parse_output(lines)
        result = self._read_answer(read_lines)
        for name, locator in (self.outputs or {}).items():
            try:
                extracted = self.extract_output(locator, read_lines)
            except EvaluationFailed as failure:
                if name in self.required:
                    raise type(failure)(f"output {name}: {failure}") from None
                self._report_missing(name, failure)
            else:
                self._check_reductions(name, locator, extracted)
                result[name] = extracted.value
        for name in self.required:
            if name not in result:
                raise EvaluationFailed(
                    f"the output {name} is missing{format_suggestion(name, result)}: "
                    "list it under [outputs], or print it in a JSON answer"
                )
        return result

    def extract_output(self, locator: OutputLocator, read_lines: LineSource) -> ExtractedOutput:
        """Return one output, or raise EvaluationFailed."""
        return locator.extract_output(read_lines(locator.file or self.file), self.format.numbers)

    def is_complete(self, lines: list[str]) -> bool:
        """Return whether the last of a persistent program's lines completes an answer."""
        locators = self.outputs or {}
        patterns = [locator.pattern for locator in locators.values() if locator.pattern]
        json_keys = [name for name in self.required if name not in locators]
        json_keys += [locator.key.split(".")[0] for locator in locators.values() if locator.key]
        if self.reads_answer or (json_keys and self.format.pattern):
            return self.format.is_answer(lines[-1])
        if json_keys or not patterns:
            keys = "|".join(map(re.escape, [*json_keys, "value", "reason"])) if json_keys else ""
            return bool(re.match(rf"""\s*\{{.*({keys})["']?\s*:""", lines[-1]))
        return any(pattern.search(lines[-1]) for pattern in patterns) and all(
            any(map(pattern.search, lines)) for pattern in patterns
        )

    def _check_reductions(self, name: str, locator: OutputLocator, extracted: ExtractedOutput) -> None:
        """Raise SetupFailed if a formula such as min(gain) would see only one of several matches."""
        run, is_vector = current_run.get(), isinstance(extracted.value, list)
        is_implicit = extracted.match_count > 1 and not locator.all and locator.match is None
        if not (is_implicit and run and run.settings.formulas) or (self.has_cases and not is_vector):
            return
        for call in run.settings.formulas.reductions:
            # A number is reduced only if nothing else in the call is a vector.
            is_sole_operand = call.outputs == {name} and not any(child.length for child in call.children)
            if name in call.outputs and (is_vector or is_sole_operand):
                raise SetupFailed(
                    f"output {name} has {extracted.match_count} matches, and {call.text} would cover "
                    "only one: add all = true to read them all, or match = -1 to read the last"
                )

    def _read_answer(self, read_lines: LineSource) -> dict[str, Any]:
        """Return the answer, and every number in a JSON answer."""
        required, named = set(self.required), set(self.outputs or ())
        try:
            stated = self.format.find_json(read_lines(self.file)) or {}
        except EvaluationFailed:
            if not required <= named:
                raise
            stated = {}
        is_incomplete = stated.get("value", 0) is None or not required <= {*stated, *named}
        if is_incomplete and stated.get("reason"):
            raise NoAnswer(str(stated["reason"]))
        if stated.get("value", 0) is None:
            raise NoAnswer(f"the answer's value is null: {quote_text(json.dumps(stated))}")
        result = {key: entry for key, entry in stated.items() if _is_numeric(entry)}
        for name in required.intersection(stated).difference(result, [self.format.key], named):
            entry = stated[name]
            number = self.format.numbers.parse_number(entry) if isinstance(entry, str) else None
            if number is None:
                error_type = NoAnswer if entry is None else EvaluationFailed
                raise error_type(f"output {name}: {quote_text(json.dumps(entry))} is not a number")
            result[name] = number
        if self.reads_answer:
            answer = (
                self.format.parse_json(stated) if stated else self.format.parse_output(read_lines(self.file))
            )
            result.pop("value", None)
            if isinstance(answer, tuple):
                answer, result["constraints"] = answer
            result[self.format.key] = answer
        return result

    def _report_missing(self, name: str, failure: EvaluationFailed) -> None:
        if name not in self._reported_missing:
            self._reported_missing.add(name)
            _log.warning("Output %s is left empty where it is missing, as here: %s", name, failure)


def _parse_entry(key: str, entry: OutputEntry) -> OutputLocator:
    try:
        return OutputLocator.from_entry(entry)
    except ValueError as error:
        raise ValueError(f"{key}: {error}") from None


def _is_numeric(entry: Any) -> bool:
    numbers = entry if isinstance(entry, list) else [entry]
    return bool(numbers) and all(isinstance(number, int | float) for number in numbers)
