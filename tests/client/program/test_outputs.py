import sys

import pytest

from aega_client import EvaluationFailed
from aega_client.errors import NoAnswer
from aega_client.program import Program
from aega_client.program.answer import AnswerFormat
from aega_client.program.numerals import NumberNotation
from aega_client.program.outputs import OutputLocator
from aega_client.program.text import split_lines

MODES = """\
Solver 2.0, build 3
 MODE NO   EIGENVALUE   FREQUENCY
                        (CYCLES/TIME)

   1   0.25D+06   79.9
   2   0.15D+07   200.2
TOTAL  0.17D+07   280.1

 MODE NO   X   Y
   1   -1.0E-15-5.9E-02
   2    2.0E-16-7.3E-13
"""
PAGED = "title\n---\nIndex  f  v(b)\n---\n0\t1\t-1\t\n1\t2\t-2\t\n\f\nIndex  f  v(b)\n---\n2\t3\t-3\t\n"


def extract_output(text, entry, **notation):
    return OutputLocator.from_entry(entry).extract_output(split_lines(text), NumberNotation(**notation))


def create_shell_program(script, *arguments, **options):
    return Program(["sh", "-c", script, "sh", *arguments], **options)


@pytest.mark.parametrize(
    ("text", "entry", "value"),
    [
        ("Mode 1: 7 Hz\nMode 1: 8.5D+01 Hz\nMode 2: 9", "Mode 1:", 85),
        ("mass =\n  2.5 kg", "mass", 2.5),
        ("Mass ........ -.5 (kg)", "Mass", -0.5),
        ("Mass (kg) . . . : 2.5", "Mass", 2.5),
        ("E [eV] -> -4", "^E", -4),
        ("f1 = 3\nf10 = 4", "f1", 3),
        ("stress 1\nmax_stress 2\nstress2 3", "stress", 1),
        ("max_stress 2", "stress", 2),
        ("time y\n0 1\n1 2\n\nTotal time = 7\nFree memory = 9", {"column": "time"}, [0, 1]),
        ("time y\n0 1\n1 2\n\nSetup time 7\nSolver steps 9", {"column": "time"}, [0, 1]),
        ("z = 1.5 -2", r"z = (\S+) (\S+)", [1.5, -2]),
        ("e: 1\ne: 2\n", {"pattern": "e:", "all": True}, [1, 2]),
        ("e: 1\n", {"pattern": r"e: (\S+)", "all": True}, [1]),
        ("log\n7\n\n", {"file": "f"}, 7),
        (MODES, {"pattern": "CYCLES/TIME", "column": 3}, [79.9, 200.2]),
        (MODES, {"pattern": "EIGENVALUE", "column": 2, "row": -1}, 1.5e6),
        (MODES, {"pattern": "X +Y", "column": 3, "row": 1}, -0.059),
        (MODES, {"column": "Frequency"}, [79.9, 200.2]),
        (PAGED, {"column": "v(b)"}, [-1, -2, -3]),
        (PAGED, {"pattern": "Index", "column": 3}, [-1, -2, -3]),
        ("t,y\n0,1\n1,2\n", {"column": "y"}, [1, 2]),
        ("t,y\n0,1\n1,2\n", {"column": 2}, [1, 2]),
        ('"t","y (mm)"\r\ns,mm\r\n0,1.5\r\n\r\n1,2\r\n', {"column": "y"}, [1.5, 2]),
        ("# t y\n0 1\n1 2\nTook 3", {"column": 2}, [1, 2]),
        ("| t | y |\n|---|---|\n| 0 | 1 |\n| 1 | 2 |\n", {"column": "y"}, [1, 2]),
        ("a,b,c,y\nx,x,x,1\nx,x,x,2", {"column": "y"}, [1, 2]),
        ("t y\n0 1\nstep 2 of 2\nt y\n0 3\n1 4", {"column": "y"}, [3, 4]),
        ("t y\n0 1", {"column": "y"}, [1]),
        ("t,n,y\n0,a;b,1\n1,2026-01-02 12:00,2", {"column": "y"}, [1, 2]),
        ('{"modes": [{"f": 80}, {"f": 200}]}', {"key": "modes.1.f"}, 200),
        ('log\n{"a.b": [1, "2"]}', {"key": "a.b"}, [1, 2]),
    ],
)
def test_outputs_as_programs_print_them(text, entry, value):
    assert extract_output(text, entry).value == value


def test_an_output_knows_its_lines():
    assert extract_output("mass 1\n\nmass\n2\n", "mass").line_indices == [3]
    assert extract_output(MODES, {"pattern": "CYCLES", "column": 3}).line_indices == [4, 5]
    assert extract_output("a\nb 1\nc 2", r"a\n.*\nc (\S+)").line_indices == [2]


@pytest.mark.parametrize("text", ["t;y\n0,5;1,5\n1;2,5", "t y\n0,5 1,5\n1 2,5", "y\n1,5\n2,5"])
def test_a_decimal_comma_in_a_table_is_read_only_if_declared(text):
    assert extract_output(text, {"column": "y"}, decimal_comma=True).value == [1.5, 2.5]
    for column in ("y", 1):
        with pytest.raises(EvaluationFailed, match="decimal comma"):
            extract_output(text, {"column": column})


@pytest.mark.parametrize(
    ("text", "entry", "cause"),
    [
        ("mass: 1", "Mass:", "nothing matches the pattern 'Mass:'"),
        ("Mass (kg)\n1 2", "Mass", "is not a number"),
        ("Mass (-2.5) 3", "Mass", "is not a number"),
        ("Mass....5", "Mass", "is not a number"),
        ("Mass > 5", "Mass", "is not a number"),
        ("f10 = 4", "f1", "nothing matches"),
        ("mass: heavy", "mass", "'heavy' is not a number"),
        ("mass: *****", "mass", "not finite"),
        ("t,y\n0,1.5\n1,\n2,3", {"column": "y"}, "'' is not a number"),
        ("0 1 2\n1 2\n2 3 4", {"column": 2}, "the row '1 2' has 2 cell"),
        ("0\t1\n1\t\n2\t3", {"column": 2}, "has 1 cell"),
        ("t,n,y\n0,a,1\n1,b,(2)\n2,c,3", {"column": "y"}, "is not a number"),
        ("t,y\n0,(1)\n1,2", {"column": 2}, "is not a number"),
        ("t,y\n0,1\nabout 1,2\n2,3", {"column": 2}, "does not fit"),
        ("1\n2,5", {"column": 1}, "decimal comma"),
        ("t y\n0 1\n1 nan", {"column": "y"}, "not finite"),
        ("t y\n0 1", {"column": "z"}, "no table has a column 'z'"),
        ("t y\n0 1", {"column": 3}, "no table has a column 3"),
        ("y y\n0 1", {"column": "y"}, "give its number"),
        ("mode no y\n0 1", {"column": "y"}, "give its number"),
        ("t y\n0 1", {"column": 1, "row": 2}, "no row 2"),
        ('{"mass": 1}', {"key": "cost"}, "no key 'cost', only 'mass'"),
    ],
)
def test_a_missing_output_names_the_cause(text, entry, cause):
    with pytest.raises(EvaluationFailed, match=cause):
        extract_output(text, entry)


@pytest.mark.parametrize(
    ("output", "constraints"),
    [
        ("log\n1 2 3", 0),
        ("7\n1, 2, 3", 0),
        ("log\n1\n2\n\n3\n", 0),
        ("log\n[1. 2.\n 3.]", 0),
        ("[1.0, 2.0, 3.0]", 0),
        ('{"residuals": [1, 2, 3]}', 0),
        ("1 2 3 -4", 1),
        ('{"value": [1, 2, 3], "constraints": [-4]}', 1),
    ],
)
def test_residuals_stand_in_place_of_the_value(output, constraints):
    answer = AnswerFormat(constraints, residuals=3).parse_output(output.splitlines())
    assert answer == (([1, 2, 3], [-4]) if constraints else [1, 2, 3])


@pytest.mark.parametrize(
    ("output", "cause"),
    [
        ("1 2", "has 2 number"),
        ("1\n2\n3\n4", "has 4 number"),
        ("1 nan 3", "not finite"),
        ('{"residuals": [1]}', "has 1"),
    ],
)
def test_a_wrong_count_of_residuals_fails(output, cause):
    with pytest.raises(EvaluationFailed, match=cause):
        AnswerFormat(residuals=3).parse_output(output.splitlines())


def test_residuals_follow_a_pattern_over_several_lines():
    assert create_shell_program("echo r: 1 2; echo 3; echo done", pattern="r:", residuals=3)({}) == [1, 2, 3]


def test_outputs_come_from_files_patterns_and_json_at_once():
    script = """echo Mode 1: 80; echo 'f 200' > beam.dat; echo '{"mass": 2, "v": [1, 2], "note": "ok"}'"""
    outputs = {"f1": "Mode 1:", "f2": {"file": "beam.dat", "pattern": "f"}}
    assert create_shell_program(script, outputs=outputs)({}) == {"f1": 80, "f2": 200, "mass": 2, "v": [1, 2]}


def test_the_answer_is_read_beside_the_outputs_if_it_is_needed():
    options = {"outputs": {"steps": "steps"}, "constraints": 1}
    expected = {"value": 1.5, "constraints": [-2], "steps": 7}
    assert create_shell_program("echo steps 7; echo 1.5 -2", needs=["value"], **options)({}) == expected
    assert create_shell_program("echo cost 1.5 -2; echo steps 7", pattern="cost", **options)({}) == expected


def test_only_a_needed_output_fails_a_run(caplog):
    outputs = {"mass": "mass", "time": "time"}
    assert create_shell_program("echo mass 2", outputs=outputs, needs=["mass"])({}) == {"mass": 2}
    assert "Output time is left empty" in caplog.text
    with pytest.raises(EvaluationFailed, match="output time: nothing matches"):
        create_shell_program("echo mass 2", outputs=outputs)({})
    with pytest.raises(EvaluationFailed, match=r"mas is missing \(did you mean mass"):
        create_shell_program("""echo '{"mass": 2}'""", needs=["mas"])({})
    assert create_shell_program("""echo '{"mass": "2.5"}'""", needs=["mass"])({}) == {"mass": 2.5}
    with pytest.raises(NoAnswer, match=r"^no mesh$"):
        create_shell_program("""echo '{"reason": "no mesh"}'""", needs=["mass"])({})


def test_only_the_listed_exit_statuses_are_good():
    program = create_shell_program("echo 2; exit $1", "{x}", exit_statuses=[0, 1])
    assert [program({"x": 0}), program({"x": 1})] == [2, 2]
    with pytest.raises(EvaluationFailed, match="status 2"):
        program({"x": 2})


@pytest.mark.parametrize(
    ("where", "pattern"),
    [
        ("", "not conv"),
        (">&2", "not conv"),
        (">> out", "not conv"),
        ("> log", {"file": "log", "pattern": "not conv"}),
    ],
)
def test_the_failure_pattern_overrules_a_plausible_number(where, pattern):
    program = create_shell_program(
        f'echo "It did $1 converge" {where}; echo 2 >> out', "{x}", output="out", failure_pattern=pattern
    )
    assert program({"x": "indeed"}) == 2
    with pytest.raises(EvaluationFailed, match="reported 'It did not converge'"):
        program({"x": "not"})


def test_commands_run_in_turn_in_one_directory(tmp_path):
    steps = [["sh", "-c", "echo {x} > mesh; exit {x}"], ["touch", f"{tmp_path}/{{x}}"], ["cat", "mesh"]]
    program = Program(steps, exit_statuses=[0, 1])
    assert program({"x": 1}) == 1
    with pytest.raises(EvaluationFailed, match=r"status 2 \(command 1, sh\)"):
        program({"x": 2})
    assert [path.name for path in tmp_path.iterdir()] == ["1"]


@pytest.mark.parametrize("mesher", [["sh", "-c", "echo {x} > mesh"], ["sh", "mesher", "{x}", "mesh"]])
def test_what_a_run_by_hand_left_behind_is_neither_read_nor_changed(tmp_path, mesher):
    (tmp_path / "mesh").write_text("99")
    (tmp_path / "mesher").write_text('echo "$1" > "$2"')
    assert Program([mesher, ["cat", "mesh"]], folder=tmp_path)({"x": 3}) == 3
    assert (tmp_path / "mesh").read_text() == "99"


def test_a_command_may_build_the_next_ones_program():
    build = ["sh", "-c", "printf '#!/bin/sh\\necho {x}' > $1; chmod +x $1", "-o", "solver"]
    assert Program([build, ["./solver"]])({"x": 3}) == 3


def test_the_timeout_covers_all_commands():
    with pytest.raises(EvaluationFailed, match="timeout"):
        Program([["sleep", "0.2"], ["sleep", "0.2"], ["echo", "1"]], timeout=0.3)({})


def test_a_persistent_program_gives_outputs_and_its_marked_failure_affects_no_other_point():
    script = 'while read x; do [ $x = 0 ] && echo diverged; echo "a = $x"; echo log; echo "b = -$x"; done'
    options = {"stdin": "{x}", "persistent": True, "timeout": 30}
    with create_shell_program(
        script, outputs={"a": "a =", "b": "b ="}, failure_pattern="diverged", **options
    ) as program:
        assert program({"x": 1}) == {"a": 1, "b": -1}
        with pytest.raises(EvaluationFailed, match="diverged"):
            program({"x": 0})
        assert program({"x": 2}) == {"a": 2, "b": -2}
    script = "import sys\nfor line in sys.stdin: print('{\"step\": 1}'); print(line)"
    with Program([sys.executable, "-S", "-c", script], persistent=True, needs=["x"], timeout=30) as program:
        assert program({"x": 3}) == {"x": 3}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"outputs": {"f": "("}}, "outputs.f: pattern is not a regular expression"),
        ({"outputs": {"f": {"patern": "x"}}}, "the keys are"),
        ({"outputs": {"f": {"file": "../x"}}}, "inside the working directory"),
        ({"outputs": {"f": {"column": 0}}}, "counts from 1"),
        ({"outputs": {"f": {"pattern": "x", "row": 1}}}, "row needs column"),
        ({"outputs": {"f": {"column": 1}}, "persistent": True}, "no known end"),
        ({"failure_pattern": "error|"}, "every run would fail"),
        ({"exit_statuses": []}, "from 0 to 255"),
        ({"command": [["true"], []]}, "list of words"),
        ({"command": [["true"], ["./absent"]]}, "not found"),
    ],
)
def test_a_wrong_entry_is_an_error_before_anything_runs(options, cause):
    with pytest.raises(ValueError, match=cause):
        Program(**{"command": ["true"], **options})


ROWS = ["   1.500  10.000", "   1.600  20.000", "   1.800  40.000"]


@pytest.mark.parametrize("index", range(4))
@pytest.mark.parametrize("column", [2, "stress"])
def test_full_fields_are_read_by_the_columns_of_the_rows_around_them(index, column):
    def format_table(row):
        return "\n".join(["    time  stress", *ROWS[:index], row, *ROWS[index:], "done"])

    assert extract_output(format_table("   1.7001234.567"), {"column": column}).value[index] == 1234.567
    assert len(extract_output(format_table("   1.7001234.567"), {"column": column}).value) == 4
    for row in ("   1.700********", "1.700********", "1.7001234.567"):
        with pytest.raises(EvaluationFailed):
            extract_output(format_table(row), {"column": column})


def test_whole_numbers_run_together_too_and_stars_may_frame_a_table():
    assert extract_output("   1  20\n   21234", {"column": 2}).value == [20, 1234]
    assert extract_output("********\n   1  20\n   2  30\n********", {"column": 2}).value == [20, 30]
    with pytest.raises(EvaluationFailed, match="not finite"):
        extract_output("   1  20\n   2  30\n********", {"column": 2})
    with pytest.raises(EvaluationFailed, match="run together"):
        extract_output("1.0002.000 3.0 4.0\n1.0002.000 3.0 4.0", {"column": 2})


@pytest.mark.parametrize("overflow", ["*******", "NaN", "-inf"])
@pytest.mark.parametrize("reads_all", [True, False])
def test_a_pattern_does_not_pass_over_a_number_that_could_not_be_printed(overflow, reads_all):
    entry = {"pattern": r"stress =\s*([\d.]+)", "all": reads_all}
    assert extract_output("stress = 2.5\n*** done ***", entry).value in (2.5, [2.5])
    with pytest.raises(NoAnswer):
        extract_output(f"stress = 2.5\nstress ={overflow}", entry)


@pytest.mark.parametrize(
    ("token", "value"), [("2.5-3", 0.0025), ("1.25+8", 1.25e8), ("-.5-12", -5e-13), ("7.+2", 700)]
)
def test_short_reals(token, value):
    assert AnswerFormat().parse_output([token]) == value
    assert (
        extract_output(f"s = {token} mm", "s =").value
        == extract_output(f"s = {token}.", r"s = (-?[\d.]+)").value
        == value
    )
    assert extract_output(f"1 1.0\n2 {token}", {"column": 2}).value == [1, value]


def test_a_range_is_no_short_real():
    assert extract_output("band 2.5-3", r"band ([\d.]+)-([\d.]+)").value == [2.5, 3]
    for token in ("2-3", "2.5-3.5"):
        with pytest.raises(EvaluationFailed, match="a range or two numbers"):
            extract_output(f"band {token}", "band")


def test_a_standard_error_is_returned_with_the_value_and_kept_apart_for_cases():
    command = ["echo", '{"value": 2, "standard_error": 0.5}']
    assert Program(command)({}) == {"value": 2, "standard_error": 0.5}
    cases = {"cold": {"t": 0}, "hot": {"t": 1}}
    assert Program(command, cases=cases)({}) == {"value": [2, 2], "case_standard_error": [0.5, 0.5]}
