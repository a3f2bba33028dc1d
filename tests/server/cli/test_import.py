import json
from pathlib import Path

import pytest
import xlsxwriter


@pytest.fixture(params=["store", "server"])
def on_study(request, aega, study_file):
    source = ["--server", request.getfixturevalue("server").address] if request.param == "server" else []
    aega("create", study_file(), *source)
    Path("good.csv").write_text("x,value\n0.25,3\n0.75,2\n0.25,3\n")
    Path("false.csv").write_text("x (mm),mass\n0.5,-50\n0.6,4\n7,1\n")
    return lambda command, *arguments, **options: aega(command, "study", *arguments, *source, **options)


def get_exported_values(on_study):
    return [row["value"] for row in json.loads(on_study("export", "--format", "json").stdout)]


def test_a_dry_run_shows_the_rows_and_the_same_rows_go_in_once(on_study):
    lines = on_study("import", "good.csv", "--dry-run").stdout.splitlines()
    assert [line.split() for line in lines[:3]] == [
        ["line", "x", "value"],
        ["2", "0.25", "3"],
        ["3", "0.75", "2", "best"],
    ]
    assert get_exported_values(on_study) == []
    assert "Imported 2 evaluations" in on_study("import", "good.csv").stdout
    assert "2 rows that the study has already" in on_study("import", "good.csv").output
    on_study("export", "--output", "all.xlsx")
    assert "Imported 0 evaluations" in on_study("import", "all.xlsx").stdout
    assert get_exported_values(on_study) == [3, 2]


def test_a_false_row_can_be_taken_out_again(on_study):
    def best():
        return json.loads(on_study("optima", "--format", "json").stdout)[0]["value"]

    false = ["false.csv", "--value", "mass", "--skip-outside"]
    on_study("import", "good.csv")
    on_study("import", *false)
    assert best() == -50
    assert "Took 2 imported" in on_study("import", "--undo").stdout
    assert (best(), get_exported_values(on_study)) == (2, [3, 2])

    on_study("import", *false)
    on_study("import", "--undo", "--ids", "4")
    assert "Would take 2" in on_study("import", "good.csv", "--undo", "--dry-run").stdout
    assert get_exported_values(on_study) == [3, 2, 4]
    on_study("import", "good.csv", "--undo")
    assert (best(), get_exported_values(on_study)) == (4, [4])
    assert "nothing was taken out" in on_study("import", "good.csv", "--undo", status=1).output


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["import", "study"], "give a TABLE"),
        (["import", "study", "--undo", "--ids", "5-2"], "rising ranges"),
        (["import", "study", "--undo", "--dry-run"], "give a TABLE"),
        (["import", "study", "a.csv", "--column", "x"], "NAME=TITLE"),
        (["export", "study", "-o", "a.ods"], ".xlsx"),
    ],
)
def test_a_wrong_call_is_explained(aega, arguments, message):
    assert message in aega(*arguments, status=2).output


MIXTURE = """
direction = "maximize"
budget = 9
constraints.total = "a + b + c == 100"
[variables]
a = { low = 0, high = 100 }
b = { low = 0, high = 100 }
c = { low = 0, high = 100 }
"""


def test_a_constraint_is_met_to_the_digits_given_and_infeasible_rows_are_counted(aega):
    Path("mixture.toml").write_text(MIXTURE)
    Path("runs.csv").write_text("a,b,c,value\n50,25,25,3\n33.3,33.3,33.3,8\n40,40,40,9\n")
    aega("create", "mixture.toml")

    output = aega("import", "mixture", "runs.csv").output

    assert "Infeasible, and so never listed: 1 of 3 rows, on line 4 (they violate total)" in output
    best = json.loads(aega("optima", "mixture", "--format", "json").stdout)[0]
    assert best["value"] == 8 and list(best["params"].values()) == pytest.approx([100 / 3] * 3)
    assert "Imported 0" in aega("import", "mixture", "runs.csv").output


def test_a_column_in_percent_is_refused_where_the_study_has_plain_numbers(on_study):
    Path("plain.csv").write_text("x,value\n0.1,61\n0.2,70\n")
    on_study("import", "plain.csv")
    with xlsxwriter.Workbook("percent.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_column("A1", ["x", 0.5])
        sheet.write_column("B1", ["value", 0.88], book.add_format({"num_format": "0%"}))

    assert "the cell B2 shows 88%" in on_study("import", "percent.xlsx", status=1).output


def test_a_run_outside_the_space_is_stored_and_never_listed(on_study):
    output = on_study("import", "false.csv", "--value", "mass").output
    Path("outside.csv").write_text("x,value\n1.25,-99\n")
    on_study("import", "outside.csv")

    assert "never listed: 1 of 3 rows, on line 4 (x: 7 is outside the study's range" in output
    assert get_exported_values(on_study) == [-50, 4, 1, -99]
    assert json.loads(on_study("optima", "--format", "json").stdout)[0]["value"] == -50
