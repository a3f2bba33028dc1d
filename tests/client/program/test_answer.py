import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aega_client import EvaluationFailed
from aega_client.program.answer import AnswerFormat
from aega_client.program.numerals import NumberNotation
from aega_client.program.output_files import read_last_lines


@pytest.fixture
def read_answer(tmp_path):
    def read_answer(output, pattern=None, decimal_comma=False, **options):
        path = tmp_path / "output"
        path.write_bytes(output if isinstance(output, bytes) else output.encode())
        compiled = pattern and re.compile(pattern, re.MULTILINE)
        return AnswerFormat(pattern=compiled, numbers=NumberNotation(decimal_comma), **options).parse_output(
            read_last_lines(path, 1000)
        )

    return read_answer


@pytest.mark.parametrize(
    ("output", "value"),
    [
        ("step 1\nstep 2\n  1.5  \n\n", 1.5),
        ("log\r\n1.5\r\n", 1.5),
        ("10%\r100%\r1.5", 1.5),
        ("1.5D+03", 1500),
        ("0.15-102", 1.5e-103),
        ("+.5E+001", 5),
        ("5.", 5),
        ("−1.5", -1.5),
        ("\x1b[33m1.5\x1b[39m\n\x1b[0m", 1.5),
        (b"Temp\xe9rature \xff\xfe\n1.5\n\0", 1.5),
        ("1.5\r\n".encode("utf-8-sig"), 1.5),
        (("log\r\n" * 501 + "1.5\r\n").encode("utf-16"), 1.5),
        ("log\n1.5\n".encode("utf-16-be"), 1.5),
        ('{"value": 1.5, "steps": 7}', 1.5),
        ('{"value": "1.5D+03", "constraints": []}', 1500),
        ('log\n{\n  "mesh": {\n    "cells": 3\n  },\n  "value": 1.5\n}\n', 1.5),
    ],
)
def test_answers_as_programs_print_them(read_answer, output, value):
    assert read_answer(output) == value


@pytest.mark.parametrize(
    "output",
    ["1.5 -2.0 3.0", "1.5,-2.0,3.0", "1.5, -2, 3", "1.5;-2;3;", '{"value": 1.5, "constraints": [-2, 3]}'],
)
def test_constraints_follow_the_value(read_answer, output):
    assert read_answer(output, constraints=2) == (1.5, [-2, 3])


@pytest.mark.parametrize(
    "output",
    [
        "NaN",
        "-nan(ind)",
        "nan(0x8000)",
        "-1.#IND00",
        "1.#INF",
        "-Infinity",
        "*****",
        "1e999",
        '{"value": NaN}',
    ],
)
def test_what_is_not_finite_fails(read_answer, output):
    with pytest.raises(EvaluationFailed, match="not finite"):
        read_answer(output)


@pytest.mark.parametrize(
    ("output", "cause"),
    [
        ("\n \n", "output is empty"),
        ("1.5\nDone.", "'Done.' is not a number"),
        ("1_000", "not a number"),
        ("2024-120", "not a number"),
        ("1.234,5", "not a number"),
        ("7" * 5000, "not a number"),  # its start is beyond the part that is read
        ("1.5 2.5", "has 1 constraint"),
        ('{"value": 1.5, "constraints": [1]}', "has 1 constraint"),
        ('{"value": true}', "not a number"),
        ('{"result": 1}', 'no "value"'),
        ('{"value": null, "reason": "no mesh"}', "^no mesh$"),
        ('{"value": 1', "not valid JSON"),
    ],
    ids=lambda text: text[:20],
)
def test_an_unreadable_answer_names_the_cause(read_answer, output, cause):
    with pytest.raises(EvaluationFailed, match=cause):
        read_answer(output)


@pytest.mark.parametrize(
    ("output", "options"),
    [
        ("1,5", {}),
        ("1,5", {"constraints": 1}),
        ("1,234", {}),
        ("-1,5E+03", {}),
        ('{"value": 1,5}', {}),
        ("cost = 1,5 EUR", {"pattern": r"cost = ([\d.]+)"}),
        ("cost = 1,5 EUR", {"pattern": "cost"}),
        ("cost=1,5, mass=2", {"pattern": "cost=([^,]+)"}),
        ("cost=1,5, mass=2", {"pattern": r"cost=([\d.]+),"}),
    ],
)
def test_a_decimal_comma_is_named_and_never_misread(read_answer, output, options):
    with pytest.raises(EvaluationFailed, match="decimal comma"):
        read_answer(output, **options)


def test_a_declared_decimal_comma_is_read_and_a_point_is_then_refused(read_answer):
    assert read_answer("1,5; -2,25", constraints=1, decimal_comma=True) == (1.5, [-2.25])
    assert read_answer("cost = 1,5 EUR", r"cost = ([\d.]+)", decimal_comma=True) == 1.5
    with pytest.raises(EvaluationFailed, match="decimal point"):
        read_answer("1.234", decimal_comma=True)


@pytest.mark.parametrize("pattern", ["energy", r"energy =\s*(\S+)", r"energy =\s*([-\d.]+)", r"(\S+) J$"])
def test_the_last_match_of_a_pattern_is_read_whole(read_answer, pattern):
    assert read_answer("energy = 7 J\r\nenergy = -1.5D+03 J\r\nDone in 3 s\r\n", pattern) == -1500


def test_groups_give_the_value_and_the_constraints(read_answer):
    assert read_answer("mass 2.5\nstress -3\nbye", r"mass (\S+)\nstress (\S+)", constraints=1) == (2.5, [-3])
    assert read_answer("7,25\n", r"^\d+,(\d+)$") == 25
    assert read_answer("3,2.5,7\n", r",([^,]+),") == 2.5


@pytest.mark.parametrize(
    ("output", "pattern", "cause"),
    [
        ("-1.5", r"([\d.]+)$", "misses the start"),
        ("1.5D+03", r"(\d+)$", "misses the start"),
        ("1,5", r"([\d.]+)$", "misses the start"),
        ("1.234,5", r"^([\d.]+)", "not a number"),
        ("-1.#IND", r"(-[\d.]+)", "not finite"),
        ("nothing", r"cost (\S+)", "no output matches"),
    ],
)
def test_a_pattern_cannot_turn_part_of_a_number_into_the_answer(read_answer, output, pattern, cause):
    with pytest.raises(EvaluationFailed, match=cause):
        read_answer(output, pattern)


@settings(derandomize=True, deadline=None)
@given(st.floats(allow_nan=False, allow_infinity=False))
def test_every_double_is_read_exactly(number):
    assert AnswerFormat().parse_output([repr(number)]) == number
    assert AnswerFormat().parse_output([f"{number:.17E}".replace("E", "D")]) == number
