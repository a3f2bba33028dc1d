"""Parsing the answer in a program's output: its value or residuals, and its constraint values."""

import itertools
import json
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from aega_client.errors import EvaluationFailed, NoAnswer
from aega_client.program.numerals import (
    NumberNotation,
    find_leading_vector,
    remove_vector_brackets,
    split_tokens,
)
from aega_client.program.patterns import extract_group_tokens, extract_trailing_text, find_last_match
from aega_client.program.text import quote_text, read_number

type Answer = float | list[float] | tuple[float | list[float], list[float]] | dict[str, Any]


@dataclass(frozen=True)
class AnswerFormat:
    """How a program states its answer.

    Attributes:
        constraints, residuals: how many of each the answer has.
    """

    constraints: int = 0
    pattern: re.Pattern[str] | None = None
    numbers: NumberNotation = field(default_factory=NumberNotation)
    residuals: int = 0

    @property
    def key(self) -> str:
        """The name of the answer's main entry."""
        return "residuals" if self.residuals else "value"

    def parse_output(self, lines: Sequence[str]) -> Answer:
        """Return the answer in a program's whole output.

        Raises:
            EvaluationFailed: there is none, or it is not finite.
        """
        if (answer := self.find_json(lines)) is not None:
            return self.parse_json(answer)
        if self.pattern:
            return self._parse_match(self._find_last_match(lines))
        lines = [line for line in lines if line.strip()]
        if not lines:
            raise EvaluationFailed("the program gave no answer: its output is empty")
        text = lines[-1].strip()
        if self.residuals and len(self._split_tokens(text)) < self._number_count:
            text = " ".join(reversed(self._take_numeric_lines(reversed(lines)))) or text
        return self._parse_tokens(self._split_tokens(text), text)

    def find_json(self, lines: Sequence[str]) -> dict[str, Any] | None:
        """Return the JSON object at the answer's position, if there is one.

        Raises:
            EvaluationFailed: the JSON is malformed, or the pattern has no match.
        """
        if self.pattern:
            match = self._find_last_match(lines)
            text = (
                "" if match.re.groups else extract_trailing_text(match, self.numbers, self._number_count).text
            )
        else:
            lines = [line for line in lines if line.strip()]
            start = len(lines) - 1
            if lines and lines[-1].rstrip() == "}":  # printed over several lines
                start = max((index for index, line in enumerate(lines) if line.startswith("{")), default=-1)
            text = "".join(lines[start:]).strip()
        if not text.startswith("{"):
            return None
        try:
            return dict(json.loads(text))
        except (ValueError, RecursionError) as error:
            cause = "is there a decimal comma?" if re.search(r":\s*-?\d+,\d", text) else error
            raise EvaluationFailed(f"the answer {quote_text(text)} is not valid JSON: {cause}") from None

    def is_answer(self, line: str) -> bool:
        """Return whether a persistent program's line is an answer, valid or not, rather than a log line."""
        if self.pattern:
            return bool(self.pattern.search(line))
        if line.lstrip().startswith("{"):
            return bool(re.search(rf"""\b(value|{self.key})["']?\s*:""", line))
        tokens = re.findall(r"[^\s,;]+", remove_vector_brackets(self._strip_list_brackets(line)))
        is_separator = not line.strip("* \t")
        return not is_separator and all(map(self.numbers.is_number, tokens))

    def parse_json(self, answer: dict[str, Any]) -> Answer:
        """Return the answer in an object with `value` or `residuals`, and `constraints` or a `reason`."""
        key = self.key if self.key in answer else "value"
        if key not in answer:
            raise EvaluationFailed(f'the answer has no "{self.key}": {quote_text(json.dumps(answer))}')
        if answer[key] is None:
            raise NoAnswer(str(answer.get("reason") or f"the answer's {key} is null"))
        result = _to_list(answer[key]) if self.residuals else [answer[key]]
        if self.residuals and len(result) != self.residuals:
            raise EvaluationFailed(
                f"the answer has {len(result)} residual(s), but the study has residuals = {self.residuals}"
            )
        numbers = [
            self.numbers.parse_number(entry) if isinstance(entry, str) else read_number(json.dumps(entry))
            for entry in result + _to_list(answer.get("constraints"))
        ]
        return self._build_answer(numbers, json.dumps(answer))

    @property
    def _number_count(self) -> int:
        return (self.residuals or 1) + self.constraints

    def _find_last_match(self, lines: Sequence[str]) -> re.Match[str]:
        assert self.pattern
        if match := find_last_match(self.pattern, "\n".join(lines)):
            return match
        raise EvaluationFailed(f"no output matches the pattern {quote_text(self.pattern.pattern)}")

    def _parse_match(self, match: re.Match[str]) -> Answer:
        if match.re.groups:
            tokens = extract_group_tokens(match, self.numbers)
            return self._parse_tokens(tokens, " ".join(tokens))
        text, start = extract_trailing_text(match, self.numbers, self._number_count)
        if vector := find_leading_vector(text):
            return self._parse_tokens(split_tokens(vector), vector)
        tokens = self._split_tokens(text)
        if not self.residuals:
            return self._parse_tokens(tokens[: self._number_count], text)
        if len(tokens) < self._number_count:
            tokens += self._split_tokens(
                " ".join(self._take_numeric_lines(match.string[start:].split("\n")[1:]))
            )
        return self._parse_tokens(itertools.takewhile(self.numbers.is_number, tokens), text)

    def _take_numeric_lines(self, lines: Iterable[str]) -> list[str]:
        """Return the leading lines that hold only numbers: a long vector is wrapped over several."""
        return list(
            itertools.takewhile(
                lambda line: all(map(self.numbers.is_number, self._split_tokens(line))), lines
            )
        )

    def _strip_list_brackets(self, text: str) -> str:
        """Residuals may come as a printed list or array."""
        return text.strip().strip("[]") if self.residuals else text

    def _split_tokens(self, text: str) -> list[str]:
        return split_tokens(self._strip_list_brackets(text))

    def _parse_tokens(self, tokens: Iterable[str], source: str) -> Answer:
        return self._build_answer([self.numbers.parse_number(token) for token in tokens], source)

    def _build_answer(self, entries: list[float | None], source: str) -> Answer:
        numbers = [number for number in entries if number is not None]
        if not entries or len(numbers) < len(entries):
            hint = "" if self.pattern or source.startswith("{") else ": print it last, or set a pattern"
            raise EvaluationFailed(f"the answer {quote_text(source)} is not a number{hint}")
        if any(map(math.isnan, numbers)):
            raise NoAnswer(f"the answer {quote_text(source)} is not finite")
        if len(numbers) != self._number_count:
            counts = f"constraints = {self.constraints}"
            raise EvaluationFailed(
                f"the answer {quote_text(source)} has {len(numbers)} number(s), "
                f"but the study has residuals = {self.residuals} and {counts}"
                if self.residuals
                else f"the answer {quote_text(source)} has {len(numbers) - 1} constraint value(s) "
                f"after its value, but the study has {counts}"
            )
        result = numbers[: self.residuals] if self.residuals else numbers[0]
        return (result, numbers[-self.constraints :]) if self.constraints else result


def _to_list(entry: Any) -> list[Any]:
    return entry if isinstance(entry, list) else [] if entry is None else [entry]
