"""The directory of one run of a program, and reading its files."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from aega_client.errors import EvaluationFailed
from aega_client.program.answer import Answer
from aega_client.program.output_files import (
    MAX_READ_BYTES,
    TOO_LONG,
    FileSignature,
    TruncatedLines,
    read_blocks,
    read_last_lines,
)
from aega_client.program.reading import ResultReader

# This much of a file's end is read first, if only its last line counts.
_LAST_LINE_BYTES = 1 << 20


@dataclass
class ProgramRun:
    """The files of one run. Only `Program.trace_run` fills in `inputs`, `answer` and `failure`.

    Attributes:
        commands: those that have started, with the point's values.
        bad_exit_status: an exit status that was not accepted.
        inputs: for each input, the lines that hold the point's values, by line number.
    """

    directory: Path
    reader: ResultReader
    commands: list[list[str]] = field(default_factory=list)
    bad_exit_status: int | None = None
    inputs: dict[str, dict[int, str]] = field(default_factory=dict)
    answer: Answer | None = None
    failure: EvaluationFailed | None = None

    def __post_init__(self) -> None:
        self.working_directory = self.directory / "work"
        self.stdin, self.stdout, self.stderr = (
            self.directory / f"std{name}.txt" for name in ("in", "out", "err")
        )
        self._cached_lines: dict[str | None, list[str]] = {}
        self._signatures: dict[str | None, FileSignature] = {}

    @property
    def output_paths(self) -> list[Path]:
        """The files that are read."""
        return [self.stdout, self.stderr, *(self.working_directory / name for name in self.reader.files)]

    def record_existing_outputs(self) -> None:
        """Call this before the program starts, so that an old output file is not read as this run's."""
        paths = {name: self.working_directory / name for name in self.reader.files}
        self._signatures = {
            name: FileSignature.from_path(path) for name, path in paths.items() if path.is_file()
        }

    def read_lines(self, file: str | None) -> list[str]:
        """Return the lines of a file in the working directory, or of standard output for None."""
        if file not in self._cached_lines:
            (path, offset), needs_all = self._locate_output(file), self.reader.needs_whole_output
            lines = read_last_lines(path, MAX_READ_BYTES if needs_all else _LAST_LINE_BYTES, offset)
            if isinstance(lines, TruncatedLines) and not needs_all:
                last_line = next((line.rstrip() for line in reversed(lines[1:]) if line.strip()), "}")
                is_long = last_line.endswith("}") or self.reader.format.residuals
                lines = read_last_lines(path, MAX_READ_BYTES, offset) if is_long else list(lines)
            self._cached_lines[file] = lines
        return self._cached_lines[file]

    def read_stderr(self) -> list[str]:
        return read_last_lines(self.stderr, MAX_READ_BYTES) if self.stderr.exists() else []

    def check_failure_pattern(self) -> None:
        """After a command, raise FailurePatternMatched if it wrote the failure pattern."""
        self._cached_lines.clear()
        self.reader.check_failure_pattern(self._read_blocks, lambda: read_blocks(self.stderr))

    def read_result(self) -> Answer:
        """Return the run's result, or raise EvaluationFailed."""
        try:
            return self.reader.read_result(self.read_lines)
        except EvaluationFailed as failure:
            is_truncated = any(isinstance(lines, TruncatedLines) for lines in self._cached_lines.values())
            if TOO_LONG in str(failure) or not is_truncated:
                raise
            raise type(failure)(f"{TOO_LONG}, and in its end: {failure}") from None

    def _read_blocks(self, file: str | None) -> Iterator[str]:
        return read_blocks(*self._locate_output(file))

    def _locate_output(self, file: str | None) -> tuple[Path, int]:
        """Return the file's path, and the offset at which this run began to write it."""
        path, signature = self.working_directory / file if file else self.stdout, self._signatures.get(file)
        if not path.is_file():
            raise EvaluationFailed(f"the program did not write {file}")
        if signature and signature.is_unchanged(path):
            raise EvaluationFailed(
                f"the program did not write {file}: an old one was copied in before the run, and is unchanged"
            )
        return path, signature.get_append_offset(path) if signature else 0
