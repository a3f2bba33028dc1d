"""One evaluation, shown step by step."""

import contextlib
import json
import logging
import math
import shlex
import shutil
import tempfile
import threading
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import click
import numpy as np

from aega_client import EvaluationFailed
from aega_client.program import Objective, Program
from aega_client.program.answer import Answer
from aega_client.program.cases import evaluate_cases
from aega_client.program.outputs import OutputLocator
from aega_client.program.run import ProgramRun
from aega_core.arrays import Floats
from aega_core.problem.spelling import format_suggestion
from aega_core.problem.variables import get_indexed_options
from aega_core.study.answers import Answers, apply_formulas, read_answer
from aega_core.study.current_run import CurrentRun, set_current_run
from aega_core.study.outputs import columns_to_rows
from aega_core.study.settings import Settings
from aega_server.cli import hints
from aega_server.cli.terminal import escape_control_characters, format_count, print_message

_MAX_INPUT_LINES = 20
_LONG_WAIT_SECONDS = 5
_UNITS = (("days", 86_400), ("h", 3600), ("min", 60))


class TrialRun:
    """What `aega check` does, at the study's first guess or its middle, changed by `values`."""

    def __init__(self, settings: Settings, values: Mapping[str, str]) -> None:
        self._settings = settings
        self._x, self._origin = _choose_point(settings, values)
        self._params = settings.space.to_params(self._x)[0]

    def show_evaluation(self, simulator: Program | Objective, workers: int, keep: bool) -> None:
        """Evaluate and show the point, or raise a ClickException with what went wrong."""
        space = self._settings.space
        entries = zip(
            space.to_flat_params(self._x)[0].items(), space.get_active_mask(self._x)[0], strict=True
        )
        _print_section(
            f"Point{self._origin}", [f"{n} = {v}{'' if on else ' (unused)'}" for (n, v), on in entries]
        )
        current = CurrentRun(self._settings, self._x[0], 0, is_control=True)
        _print_section(
            "Derived", [f"{name} = {_format_numbers(value)}" for name, value in current.derived.items()]
        )
        started, runs = _read_run_clock(simulator), dict[str | None, ProgramRun]()
        directory = Path(tempfile.mkdtemp(prefix="check-")) if isinstance(simulator, Program) else None
        with _suppress_output_warnings(), _report_long_wait(directory), set_current_run(current):
            try:
                returned = self._evaluate_point(simulator, directory, runs)
                answers = apply_formulas(self._settings, self._x, read_answer(self._settings, returned))
            except EvaluationFailed as failure:
                answers = Answers.create_failures(self._settings, [str(failure)])
        seconds, missing, run = _read_run_clock(simulator) - started, [], None
        for case in runs or [None]:
            if case:
                print_message(f"Case {case}")
            missing += self._show_run(run := runs.get(case), answers)
        problem = answers.get_reasons()[0] if np.isnan(answers.values[0]) else None
        if problem is None:
            self._show_result(answers, hints.cite_answer(run) if run and len(runs) == 1 else [])
            self._show_time(seconds, workers)
        elif run:
            _print_section("Hints", hints.explain_failure(run, bool(missing)))
        if missing and not problem:
            problem = f"no formula needs {', '.join(missing)}, but a study would have to leave it empty"
        if run and (problem or keep):
            print_message(f"The working folder is kept: {run.working_directory}")
        elif directory:
            shutil.rmtree(directory, ignore_errors=True)
        if problem:
            raise click.ClickException(escape_control_characters(problem))

    def _evaluate_point(
        self, simulator: Program | Objective, directory: Path | None, runs: dict[str | None, ProgramRun]
    ) -> Answer:
        """Evaluate the point, and store a program's run of each case in `runs`."""
        if isinstance(simulator, Objective):
            return simulator(self._params)

        def evaluate_case(case: str | None) -> Answer:
            assert directory
            run = runs[case] = simulator.trace_run(self._params, directory, case)
            if run.failure:
                raise run.failure
            assert run.answer is not None
            return run.answer

        return (
            evaluate_cases(simulator.cases, simulator.reader.format.key, evaluate_case)
            if simulator.cases
            else evaluate_case(None)
        )

    def _show_run(self, run: ProgramRun | None, answers: Answers) -> list[str]:
        """Show the inputs, commands and outputs, and return the names of the outputs that were not found."""
        lines, missing, locators = [], [], (run and run.reader.outputs) or {}
        if run:
            _print_section("Inputs", _format_input_lines(run))
            _print_section(
                "Commands" if len(run.commands) > 1 else "Command", list(map(shlex.join, run.commands))
            )
        for name, output in locators.items():
            assert run
            file = output.file or run.reader.file
            try:
                value, line_indices, match_count = run.reader.extract_output(output, run.read_lines)
            except EvaluationFailed as failure:
                missing.append(name)
                lines += [
                    f"{name}: {failure}",
                    *(f"    {hint}" for hint in hints.explain_missing_output(run, output)),
                ]
                continue
            ends = sorted({*line_indices[:1], *line_indices[-1:]})
            lines += [
                f"{name} = {_format_numbers(value)}{_describe_matches(output, match_count)}",
                *(f"    {hints.cite_line(run, file, line)}" for line in ends),
            ]
        source = "    in the JSON answer" if run else ""
        for name, stated in columns_to_rows(answers.outputs, 1)[0].items():
            if name not in locators and name != "value":
                lines.append(f"{name} = {_format_numbers(stated)}{source}")
        _print_section("Outputs", lines)
        return missing

    def _show_result(self, answers: Answers, source: list[str]) -> None:
        settings, value = self._settings, _format_numbers(answers.values[0])
        if answers.residuals is not None:
            formula = f"{settings.residual_formula} = " if settings.residual_formula else ""
            _print_section("Residuals", [formula + _format_numbers(answers.residuals[0]), *source])
            _print_section("Value", [f"{value}, their sum of squares"])
        elif settings.objectives:
            assert settings.formulas
            values = settings.formulas.evaluate_objectives(self._x[0], columns_to_rows(answers.outputs, 1)[0])
            _print_section(
                "Objectives",
                [f"{n} = {_format_numbers(v)}" for n, v in zip(settings.objectives, values, strict=True)],
            )
        else:
            _print_section("Value", [f"{settings.value} = {value}" if settings.value else value, *source])
        lines, excess = [], settings.compute_excess(answers.constraints[0])
        for name, number, beyond in zip(
            settings.constraint_names, answers.constraints[0], excess, strict=True
        ):
            rule = settings.named_constraints.get(name, f"{_format_numbers(number)} <= 0")
            status = (
                f"met, with {abs(beyond):.4g} to spare" if beyond <= 0 else f"broken, by {abs(number):.4g}"
            )
            lines.append(f"{name}: {rule} is {status}")
        _print_section("Constraints", lines)

    def _show_time(self, seconds: float, workers: int) -> None:
        budget = self._settings.budget
        total = _format_duration(seconds * math.ceil(budget / workers))
        whole = f"the budget of {budget:,} would take about {total} with {format_count(workers, 'worker')}"
        _print_section("Time", [f"{_format_duration(seconds)}, so {whole}"])


def _choose_point(settings: Settings, values: Mapping[str, str]) -> tuple[Floats, str]:
    """Return the point, of shape (1, variables), and a description of its origin."""
    space, known = settings.space, settings.formulas.known if settings.formulas else None
    x, origin = space.from_unit(np.full((1, space.dimensions), 0.5)), "the middle of the ranges"
    rounded = np.array([[float(f"{number:.12g}") for number in x[0]]])  # 1000, not 1000.0000000000007
    x = x if space.get_outside_mask(rounded).any() else space.validate_points(rounded)
    if settings.start:
        x, origin = np.array(settings.start[:1]), "the first guess"
    elif known and not known.is_feasible(x)[0]:
        x, origin = space.from_unit(np.atleast_2d(known.example)), "one that the constraints allow"
    if not values:
        return x, f" ({origin}; --at NAME=VALUE moves it)"
    params = space.to_flat_params(x)[0]
    for name, text in values.items():
        params |= space.expand_vectors({name: parse_variable_value(settings, name, text, "--at")}, "--at")
    try:
        return space.validate_points([params], "--at"), ""
    except ValueError as error:
        raise ValueError(str(error).replace("--at[0]", "--at")) from None


def parse_variable_value(settings: Settings, name: str, text: str, flag: str) -> Any:
    """Parse the value in `flag name=text`. A vector takes a list such as 1,2,3, or one value for all."""
    if elements := settings.space.vectors.get(name):
        parts = text.strip("[]").split(",")
        values = [parse_variable_value(settings, elements[0], part.strip(), flag) for part in parts]
        return values if len(values) > 1 else values[0]
    if name not in settings.space.variables:
        names = [*settings.space.vectors, *settings.space.names]
        raise ValueError(f"{flag}: there is no variable {name}{format_suggestion(name, names)}")
    options = get_indexed_options(settings.space.variables[name])
    for option in options or ():
        if text in (option, json.dumps(option)):
            return option
    try:
        return float(text)
    except ValueError:
        expected = f"one of {', '.join(map(str, options))}" if options else "a number"
        raise ValueError(f"{flag}: {name} must be {expected}, not {text!r}") from None


def _read_run_clock(simulator: Program | Objective) -> float:
    """Return the time in seconds, without the time for which answers were held."""
    return time.monotonic() - simulator.held_seconds


@contextlib.contextmanager
def _suppress_output_warnings() -> Iterator[None]:
    """A missing output is shown among the outputs instead."""
    log = logging.getLogger("aega_client.program.reading")
    log.disabled = True
    try:
        yield
    finally:
        log.disabled = False


@contextlib.contextmanager
def _report_long_wait(directory: Path | None) -> Iterator[None]:
    message = f"Still running{f' in {directory}' if directory else ''}. If it can hang, set timeout."
    timer = threading.Timer(_LONG_WAIT_SECONDS, print_message, [message], {"err": True})
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def _describe_matches(locator: OutputLocator, match_count: int) -> str:
    if match_count == 1:
        return ""
    if locator.all:
        return f", from all {match_count} matches"
    default = "the longest" if isinstance(locator.column, int) and not locator.pattern else "the last"
    return f", from {f'match {locator.match}' if locator.match else default} of {match_count} matches"


def _format_input_lines(run: ProgramRun) -> list[str]:
    lines = [
        f"{'standard input' if name == '-' else name}, line {number}: {hints.truncate_line(line)}"
        for name, filled in run.inputs.items()
        for number, line in filled.items()
    ]
    more = len(lines) - _MAX_INPUT_LINES
    return (
        lines if more <= 0 else [*lines[:_MAX_INPUT_LINES], f"and {more:,} more, which --keep leaves to see"]
    )


def _print_section(title: str, lines: list[str]) -> None:
    if lines:
        print_message("\n  ".join([title, *lines]))


def _format_numbers(value: Any) -> str:
    if not np.ndim(value):
        return f"{value:.10g}"
    shown = [f"{number:.6g}" for number in value]
    ends = shown if len(shown) <= 6 else [*shown[:3], "...", *shown[-2:]]
    return f"[{', '.join(ends)}] ({format_count(len(shown), 'number')})"


def _format_duration(seconds: float) -> str:
    unit, length = next((pair for pair in _UNITS if seconds >= 2 * pair[1]), ("s", 1))
    return f"{float(f'{seconds / length:.2g}'):g} {unit}"
