"""Output that is easily misread gives the right number, or a failure that names the cause."""

import pytest

from aega_client import EvaluationFailed
from aega_client.program import Program
from aega_client.program.numerals import NumberNotation
from aega_client.program.outputs import OutputLocator


def extract_output(text, entry, **notation):
    return OutputLocator.from_entry(entry).extract_output(text.split("\n"), NumberNotation(**notation))


@pytest.mark.parametrize("entry", [{"column": "y"}, {"column": 2}, {"pattern": "^t y", "column": 2}])
@pytest.mark.parametrize("index", range(4))
@pytest.mark.parametrize(
    "message",
    [
        "WARNING: cutback",
        "\n *WARNING in step 3: the increment is reduced\n",
        "[warn] slow\nNote: retrying\nsolver: warning: ill conditioned",
        "WARNING: cutback at 0.5",
    ],
)
def test_a_table_is_read_past_a_warning(entry, index, message):
    rows = ["0 5", "1 6", "2 7", "3 8"]
    text = "\n".join(["t y", *rows[:index], message, *rows[index:], "done"])
    assert extract_output(text, entry)[::2] == ([5, 6, 7, 8], 1)


@pytest.mark.parametrize("entry", [{"column": "y"}, {"column": 2}, {"pattern": "^t y", "column": 2}])
@pytest.mark.parametrize("interruption", ["t y", "\nt y\n---", "-----"])
def test_a_table_is_read_past_its_repeated_header_or_a_rule(entry, interruption):
    assert extract_output(f"t y\n0 5\n1 6\n{interruption}\n2 7", entry)[::2] == ([5, 6, 7], 1)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("t y\n0 5\n1 6\nstep reduced\n1.5 7", "line 4, 'step reduced', interrupts"),
        ("t y\n0 5\n1 6\n\nwriting the restart file\n\n2 7", "line 5, 'writing the restart file'"),
        ("t y\n0 5\n1 6\n\nWARNING: the step\n  is too large\n\n1.5 7", "line 5, 'WARNING: the step'"),
        ("t y\n0 5\n1 6\nWARNING: starting again\n0 7", "line 4"),
        ("t y\n0 5\nWARNING: cutback1 6\n2 7", "line 3"),
        ("t y\n0 5\n1 6 WARNING: cutback", "does not fit"),
        ("t y\n0 5\n1 6 *\n2 7", "does not fit"),
        ("t y\n0 5\n1\nWARNING: cutback\n2 7", "line 4"),
        ("y\n5\n6\nreducing the step\n7", "line 4"),
    ],
)
def test_other_text_between_rows_fails_unless_an_earlier_row_suffices(text, cause):
    with pytest.raises(EvaluationFailed, match=cause):
        extract_output(text, {"column": "y"})
    assert extract_output(text, {"column": "y", "row": 1}).value == 5


@pytest.mark.parametrize(
    "text", ["A\n1 5\n2 6\nB\n1 7\n2 8", "A\n\n1 5\n2 6\n\nset B\n\n9 7", "A\n1 5\n2 6\nWARNING: slow\ndone"]
)
def test_the_next_table_is_no_continuation(text):
    assert extract_output(text, {"pattern": "^A", "column": 2}).value == [5, 6]


SWEEP = "".join(f"FREQUENCY = {f} MHz\n\nangle gain\n0 {f}.5\n90 -{f}.5\n\n" for f in (1, 2, 3))


@pytest.mark.parametrize("entry", [{"column": "gain"}, {"column": 2}, {"pattern": "FREQ", "column": 2}])
@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, [3.5, -3.5]),
        ({"all": True}, [1.5, -1.5, 2.5, -2.5, 3.5, -3.5]),
        ({"all": True, "row": -1}, [-1.5, -2.5, -3.5]),
        ({"match": 1}, [1.5, -1.5]),
        ({"match": -2, "row": 1}, 2.5),
    ],
)
def test_any_or_all_of_several_tables_are_read(entry, keys, expected):
    assert extract_output(SWEEP, entry | keys)[::2] == (expected, 3)


def test_any_of_several_matches_is_read():
    assert extract_output(SWEEP, {"pattern": "FREQUENCY", "match": 2}).value == 2
    with pytest.raises(EvaluationFailed, match="no match 4"):
        extract_output(SWEEP, {"pattern": "FREQUENCY", "match": 4})


@pytest.mark.parametrize(
    "text",
    [
        "12.5 mass\n-0.3 stress",
        "12.5 kg total mass\n\n-0.3 MPa stress",
        "12.5 = mass\n-0.3 = stress",
        "12.5 mass -0.3 stress",
        "stress mass\n-0.3 12.5",
    ],
)
def test_a_label_does_not_take_the_number_of_another(text):
    with pytest.raises(EvaluationFailed, match="which number belongs to 'mass'"):
        extract_output(text, "mass")
    with pytest.raises(EvaluationFailed, match="which number belongs to 'mass'"):
        Program(["echo", text], pattern="mass")({})


@pytest.mark.parametrize(
    ("text", "pattern"),
    [
        ("12.5 mass\n-0.3 stress", r"(\S+) mass"),
        ("step 3 mass 12.5 kg", "mass"),
        ("3 mass = 12.5 kg", "mass"),
        ("Total mass\n12.5 kg", "mass"),
        ("mass 12.5 345", "mass"),
        ("mass 12.5 x 10", "mass"),
        ("mass 12.5mm", r"mass ([\d.]+)"),
        ("mass 12.5k", r"mass ([\d.]+)k"),
        ("mass 12.5", r"mass\s"),
    ],
)
def test_an_unambiguous_label_is_read(text, pattern):
    assert extract_output(text, pattern).value == 12.5


@pytest.mark.parametrize("pattern", ["mass =", r"mass = (\S+)", r"mass = ([\d.]+)", r"([\d.]+) kg"])
@pytest.mark.parametrize(
    "number",
    [
        *("12 345", "12 345.6", "1 234 567", "12\u202f345", "12\xa0345", "12'345", "12_345"),
        *("1.25 x 10^3", "1.25*10**3", "1.25 × 10^-3", "1.25 E+03", "1.25E 03", "1.25*^3", "10^3"),
    ],
)
def test_part_of_a_number_is_never_read(pattern, number):
    with pytest.raises(EvaluationFailed, match=r"only a part|not a number|misses the start"):
        extract_output(f"mass = {number} kg", pattern)


@pytest.mark.parametrize("number", ["1.25×10³", "1.5 + 2i", "2 million", "4.7k", "–3"])
def test_a_group_does_not_drop_a_factor_or_a_sign(number):
    with pytest.raises(EvaluationFailed, match=r"only a part|misses the"):
        extract_output(f"mass = {number}", r"mass = \D?([\d.]+)")


def test_numbers_that_the_pattern_or_the_study_expects_are_not_one_number():
    assert extract_output("Mode 1 200", "Mode 1").value == extract_output("1 200", r"^1 (\S+)").value == 200
    assert extract_output("size 12 345", r"size (\d+) (\d+)").value == [12, 345]
    assert Program(["echo", "cost 12 345"], pattern="cost", constraints=1)({}) == (12, [345])
    with pytest.raises(EvaluationFailed, match="detached exponent"):
        extract_output("0 1.25 x 10^3\n1 2.5 x 10^3", {"column": 2})


FORCES = (
    "# Time forces(pressure viscous)\n100\t((1.5 0.2 0) (0.3 0.01 0))\n200\t((1.4 0.21 0) (0.31 0.02 -1e-3))"
)


@pytest.mark.parametrize(
    ("text", "entry", "expected"),
    [
        (FORCES, {"column": 2}, [1.5, 1.4]),
        (FORCES, {"column": 7, "row": -1}, -0.001),
        (FORCES, {"file": "forces.dat"}, [200, 1.4, 0.21, 0, 0.31, 0.02, -0.001]),
        (FORCES, "^200", [1.4, 0.21, 0, 0.31, 0.02, -0.001]),
        (FORCES, r"^200\s+\((\(.*?\))", [1.4, 0.21, 0]),
        ("Total : (-1.4 0.21 0) after 7 steps", "Total", [-1.4, 0.21, 0]),
        ("value 2((1 2) (3 4));", "value", [1, 2, 3, 4]),
    ],
)
def test_openfoam_vectors(text, entry, expected):
    assert extract_output(text, entry).value == expected


@pytest.mark.parametrize(
    ("token", "expected"),
    [
        *(
            ("4.7k", 4700),
            ("12.3n", 12.3e-9),
            ("-2MEG", -2e6),
            ("2M", 0.002),
            ("3µ", 3e-6),
            ("2mil", 50.8e-6),
        ),
        *(("10uF", 1e-5), ("4.7kOhm", 4700), ("5V", 5), ("5A", 5), ("5a", 5e-18), ("1e3", 1000)),
    ],
)
def test_spice_suffixes_are_read_where_declared(token, expected):
    for entry in ("r =", r"r = (-?[\d.]+)", {"column": "r"}):
        value = extract_output(f"r = {token}\n\nt r\n0 {token}", entry, spice_suffixes=True).value
        assert value in (expected, [expected])
    assert Program(["echo", token], spice_suffixes=True)({}) == expected


def test_an_undeclared_spice_suffix_names_the_option():
    with pytest.raises(EvaluationFailed, match="set spice_suffixes"):
        Program(["echo", "4.7k"])({})


@pytest.mark.parametrize("entry", ["^0", r"^0 (\S+)", {"column": 2}, {"column": "y"}, {"file": "f"}])
@pytest.mark.parametrize("unit", ["7", "7 ", "7.", " ", "(7 "])
def test_a_very_long_cell_does_not_hang(entry, unit):
    with pytest.raises(EvaluationFailed):
        extract_output(f"t y\n0 q{unit * 20_000}z\n0 1.{'7' * 100_000}z", entry)
