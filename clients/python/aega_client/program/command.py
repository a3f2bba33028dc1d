"""Any program as a function of a point."""

import contextlib
import json
import math
import shutil
import subprocess
import time
import weakref
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from aega_client.errors import EvaluationFailed, SetupFailed
from aega_client.program.answer import Answer, AnswerFormat
from aega_client.program.cases import Cases, evaluate_cases
from aega_client.program.command_lines import Command, CommandLines
from aega_client.program.dependencies import CODE_SUFFIXES, find_dependencies
from aega_client.program.disk import DiskMonitor
from aega_client.program.error_output import append_error_output
from aega_client.program.evaluator import Evaluator, get_run_id
from aega_client.program.fingerprint import Fingerprint, compute_fingerprint
from aega_client.program.inputs import Inputs, PathLike
from aega_client.program.kept_directories import PARAMS_FILE, create_kept_directory
from aega_client.program.numerals import NumberNotation
from aega_client.program.outputs import OutputEntry
from aega_client.program.patterns import compile_pattern
from aega_client.program.persistent_process import PersistentProcess
from aega_client.program.persistent_program import PersistentProgram
from aega_client.program.placeholders import (
    check_placeholders,
    fill_argument,
    fill_placeholders,
    get_run_environment,
)
from aega_client.program.processes import describe_timeout, validate_timeout
from aega_client.program.reading import ResultReader
from aega_client.program.run import ProgramRun

_POLL_SECONDS = 0.05


class Program(Evaluator):
    """Runs a command, without a shell, in a fresh working directory per point, and reads its answer.

    A call takes a dict of params and returns the value, or `(value, constraints)`. With `outputs`
    or `needs`, it returns a dict of outputs.

    >>> with Program(["echo", "energy = {x}"], pattern="energy") as program:
    ...     program({"x": 0.1})
    0.1

    Args:
        command: the program and its arguments, with `{name}` for a variable's value. Or several
            such lists, which run in turn.
        folder: where relative paths start; by default the current directory.
        constraints: how many constraint values follow the value.
        timeout: seconds after which the program, and all that it started, is terminated.
        stdin: text with placeholders for standard input; by default the params as a line of JSON.
        templates: file to write → its template, with placeholders. "-" is standard input.
        files: files and directories to copy into the working directory.
        output: the file that holds the answer; by default standard output.
        pattern: a regular expression. The groups of its last match, or else the numbers that
            follow that match, are the answer. By default the last non-empty line is.
        decimal_comma: whether the program reads and writes 1,5 for 1.5.
        spice_suffixes: whether the program writes 4.7k for 4700, and 12.3n for 12.3e-9.
        persistent: start the program once per thread, and read one answer per line sent to it.
        keep: a directory in which to keep every working directory, by the id of its evaluation.
        outputs: name → a pattern, or a dict with some of file, pattern, all, match, column, row and key.
            The numbers in a JSON answer need no entry.
        needs: the outputs without which a run has failed; "value" or "residuals" is the answer.
            By default all that are listed, and the answer if none is or if `pattern` is given.
        residuals: how many numbers the answer has in place of the value.
        exit_statuses: those of a good run.
        failure_pattern: a regular expression that marks a failed run, wherever the program writes
            it, or a dict with file and pattern.
        cases: name → placeholders. The program runs once for each, and every output becomes a vector.

    Raises:
        ValueError: the program or a file is missing, or the arguments do not go together.
        EvaluationFailed: from a call, on a crash, a timeout or an unreadable answer. It is a
            `SetupFailed` if a full disk or a preemption has invalidated the run.
    """

    def __init__(
        self,
        command: Command,
        *,
        folder: PathLike = ".",
        constraints: int = 0,
        timeout: float | None = None,
        stdin: str | None = None,
        templates: Mapping[str, PathLike] | None = None,
        files: Sequence[PathLike] = (),
        output: str | None = None,
        pattern: str | None = None,
        decimal_comma: bool = False,
        spice_suffixes: bool = False,
        persistent: bool = False,
        keep: PathLike | None = None,
        outputs: Mapping[str, OutputEntry] | None = None,
        needs: Collection[str] | None = None,
        residuals: int = 0,
        exit_statuses: Collection[int] = (0,),
        failure_pattern: OutputEntry | None = None,
        cases: Cases | None = None,
    ) -> None:
        self._base_directory = Path(folder).absolute()
        numbers = NumberNotation(decimal_comma, spice_suffixes)
        answer = AnswerFormat(constraints, compile_pattern("pattern", pattern), numbers, residuals)
        self.reader = ResultReader.from_options(answer, output, outputs, needs, failure_pattern, bool(cases))
        self._inputs = Inputs.from_options(self._base_directory, stdin, templates or {}, files, decimal_comma)
        self._commands = CommandLines(
            command, self._base_directory, {*self._inputs.names, *self.reader.files}
        )
        if persistent:
            self._validate_persistent(bool(templates))
        if not exit_statuses or not all(type(s) is int and 0 <= s < 256 for s in exit_statuses):
            raise ValueError("exit_statuses must be a list of numbers from 0 to 255, such as [0, 1]")
        self._exit_statuses = exit_statuses
        self._timeout, self._is_persistent = validate_timeout(timeout), persistent
        self._persistent_programs: dict[PersistentProcess, PersistentProgram] = {}
        self.keep_directory = None if keep is None else self._base_directory / keep
        if self.keep_directory:
            self.keep_directory.mkdir(parents=True, exist_ok=True)
        super().__init__(cases)
        self._disk = DiskMonitor(self.keep_directory or self._scratch.path)
        self._close_disk_monitor = weakref.finalize(self, self._disk.close)

    def finish(self) -> None:
        while self._borrowed_count:  # a call may yet find a surplus
            time.sleep(_POLL_SECONDS)
        # The stack runs every check, whichever of them raise.
        with contextlib.ExitStack() as checks:
            checks.callback(super().finish)
            for process in list(self._idle_processes):
                process.close_input()
                checks.callback(self._persistent_programs[process].check_last_answer)

    def close(self) -> None:
        self._close_disk_monitor()
        super().close()

    def check(self, params: Mapping[str, Any]) -> None:
        """Raise a ValueError if the placeholders do not fit points like this one. Nothing is run."""
        texts = [template.text for template in self._inputs.templates.values()]
        arguments = [word for command in self._commands.written for word in command[1:]]
        for case in self.cases or [None]:
            fields = {
                name: _replace_non_finite(value) for name, value in self._get_fields(params, case).items()
            }
            for text in [*arguments, *texts]:
                fill_placeholders(text, fields)
        check_placeholders(arguments, texts, params, [name for name in fields if name not in params])
        if self._is_persistent and any(fill_placeholders(word, fields) != word for word in arguments):
            raise ValueError("a persistent program starts only once: move command's placeholders to stdin")

    def fingerprint(self) -> Fingerprint:
        """Return a digest of each setting and file that determines a run's result."""
        inputs, reader = self._inputs, self.reader
        settings = {
            "command": self._commands.written,
            "stdin": inputs.templates.get("-"),
            "outputs": (reader.format.pattern, reader.file, reader.outputs, reader.format.numbers),
            "cases": self.cases,
        }
        paths = [*inputs.sources, *self.find_source_files(), *self._commands.get_absolute_files()]
        return compute_fingerprint(settings, paths, self._base_directory, self.keep_directory)

    def find_source_files(self) -> list[Path]:
        """Return the files and directories that each new process reads."""
        copied = list(self._inputs.files.values())
        scripts = [path for path in [*copied, *self._inputs.sources] if path.suffix in CODE_SUFFIXES]
        return [*copied, *self._commands.find_source_files(), *find_dependencies(scripts, [], code_only=True)]

    def __call__(self, params: Mapping[str, Any]) -> Answer:
        if self._is_persistent:
            return self._evaluate_cases(params, None)
        started_at, directory = time.monotonic(), self._prepare_run_directory(params)
        try:
            answer = self._evaluate_cases(params, directory)
        except EvaluationFailed:
            self._hold_answer(time.monotonic() - started_at)
            raise
        finally:
            if not self.keep_directory:
                shutil.rmtree(directory, ignore_errors=True)
        self._hold_answer(time.monotonic() - started_at)
        return answer

    def trace_run(self, params: Mapping[str, Any], directory: Path, case: str | None = None) -> ProgramRun:
        """Evaluate a point in `directory` and leave all its files there, for `aega check`."""
        run, fields = ProgramRun(directory / (case or ""), self.reader), self._get_fields(params, case)
        try:
            run.answer = (self._trace_persistent if self._is_persistent else self._run_commands)(fields, run)
        except EvaluationFailed as failure:
            run.failure = (
                failure if self._is_persistent else append_error_output(failure, run.stderr, run.stdout)
            )
        with contextlib.suppress(EvaluationFailed):
            run.inputs = self._inputs.get_filled_lines(fields)
        return run

    def _validate_persistent(self, has_templates: bool) -> None:
        if has_templates or self.reader.files:
            raise ValueError("a persistent program talks in lines: leave out templates and output files")
        if len(self._commands.written) > 1:
            raise ValueError("a persistent program is one command, not several")
        if any(one.column or one.all or one.match for one in (self.reader.outputs or {}).values()):
            raise ValueError("a persistent program's table has no known end: print vectors in a JSON answer")

    def _prepare_run_directory(self, params: Mapping[str, Any]) -> Path:
        self._processes.check_open()
        with self._disk.translate_errors():
            if self.keep_directory and (run_id := get_run_id()) is not None:
                directory = create_kept_directory(self.keep_directory, run_id)
            else:
                directory = self._create_run_directory(self.keep_directory)
            (directory / PARAMS_FILE).write_text(json.dumps(dict(params)))
        return directory

    def _evaluate_cases(self, params: Mapping[str, Any], directory: Path | None) -> Answer:
        def evaluate_case(case: str | None) -> Answer:
            fields = self._get_fields(params, case)
            if directory is None:
                with self._borrow_process(self._create_process) as process:
                    request = self._inputs.format_stdin(fields)
                    return self._persistent_programs[process].evaluate_request(request, get_run_id())
            run = ProgramRun(directory / (case or ""), self.reader)
            try:
                return self._run_commands(fields, run)
            except SetupFailed:
                raise
            except EvaluationFailed as failure:
                reason = f"{failure} (see {run.directory})" if self.keep_directory else str(failure)
                raise append_error_output(type(failure)(reason), run.stderr, run.stdout) from None

        return (
            evaluate_cases(self.cases, self.reader.format.key, evaluate_case)
            if self.cases
            else evaluate_case(None)
        )

    def _run_commands(self, fields: Mapping[str, Any], run: ProgramRun) -> Answer:
        started_at, step_count = time.monotonic(), len(self._commands.written)
        with self._disk.translate_errors():
            self._inputs.create_working_directory(run.working_directory, self.keep_directory)
            self._inputs.write_templates(fields, run.working_directory, run.stdin)
        run.record_existing_outputs()
        deadline = None if self._timeout is None else time.monotonic() + self._timeout
        for step in range(step_count):
            try:
                with self._disk.translate_errors():
                    program, *words = self._commands.prepare_command(
                        step, run.working_directory, self.keep_directory
                    )
                    arguments = (fill_argument(word, fields, self._inputs.decimal_comma) for word in words)
                    run.commands.append([program, *(one for filled in arguments for one in filled)])
                    status = self._run_process(run, deadline, get_run_environment(fields))
            finally:
                self._processes.check_open()
                self._disk.check_run(started_at, run.directory, run.output_paths)
            if status not in self._exit_statuses:
                run.bad_exit_status = status
                which = f" (command {step + 1}, {Path(program).name})" if step_count > 1 else ""
                raise EvaluationFailed(self._processes.describe_exit(status) + which)
            run.check_failure_pattern()
        return run.read_result()

    def _run_process(self, run: ProgramRun, deadline: float | None, variables: dict[str, str]) -> int:
        # Files never block as pipes do, however much the program prints or leaves unread.
        with run.stdin.open("rb") as stdin, run.stdout.open("ab") as stdout, run.stderr.open("ab") as stderr:
            process = self._processes.start_process(
                run.commands[-1], run.working_directory, stdin, stdout, stderr, variables
            )
        try:
            return process.wait(deadline and deadline - time.monotonic())
        except subprocess.TimeoutExpired:
            raise EvaluationFailed(describe_timeout(self._timeout)) from None
        finally:
            self._processes.terminate_processes(process)

    def _create_process(self, run: ProgramRun | None = None) -> PersistentProcess:
        run = run or ProgramRun(self._create_run_directory(self.keep_directory), self.reader)
        self._inputs.create_working_directory(run.working_directory, self.keep_directory)
        run.commands.append(self._commands.prepare_command(0, run.working_directory, self.keep_directory))
        process = PersistentProcess(self._processes, run.commands[0], run.working_directory, run.stderr)
        self._persistent_programs[process] = PersistentProgram(
            process, self.reader, self._timeout, self._hold_answer, self.invalid_run_ids
        )
        return process

    def _trace_persistent(self, fields: Mapping[str, Any], run: ProgramRun) -> Answer:
        program = self._persistent_programs.pop(self._create_process(run))
        try:
            answer = program.evaluate_request(self._inputs.format_stdin(fields), None)
            program.check_last_answer()
            return answer
        finally:
            program.process.terminate()
            run.stdout.write_text("\n".join(program.last_lines), encoding="utf-8")


def _replace_non_finite(value: Any) -> Any:
    """A derived name may have no value at just the point that is checked."""
    if isinstance(value, list):
        return list(map(_replace_non_finite, value))
    return 1.0 if isinstance(value, float) and not math.isfinite(value) else value
