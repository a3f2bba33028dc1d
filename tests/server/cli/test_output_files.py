"""No --output replaces results that no study holds."""

from pathlib import Path

import openpyxl
import pytest

COMMANDS = ["export", "optima", "ask", "report"]


@pytest.fixture(autouse=True)
def study(aega, study_file):
    aega("create", study_file(options="constraints = 1"))
    Path("runs.csv").write_text("x,value,constraint_1,mass\n0.25,3,-1,5\n0.75,2,-1,6\n0.5,failed,,\n")
    aega("import", "study", "runs.csv", "--keep", "mass")


def fill_sheet(aega, name="study", cells="7,-1"):
    header, row = aega("ask", name, "--count", 1).stdout.splitlines()
    Path("round.csv").write_text(f"{header}\n{row.rstrip(',')},{cells}\n")


def assert_is_protected(aega, command, name):
    content = Path(name).read_bytes()
    assert "would be lost" in aega(command, "study", "-o", name, status=1).output
    assert Path(name).read_bytes() == content


@pytest.mark.parametrize("command", COMMANDS)
def test_a_sheet_is_protected_until_it_is_told(aega, command):
    fill_sheet(aega)
    assert_is_protected(aega, command, "round.csv")
    aega("tell", "study", "round.csv")
    told = Path("round.csv").read_text()

    Path("round.csv").write_text(told.replace(",-1", ",-2"))
    assert_is_protected(aega, command, "round.csv")
    Path("round.csv").write_text(told.replace("_1\n", "_1,purity\n").replace(",-1\n", ",-1,99.5\n"))
    assert_is_protected(aega, command, "round.csv")

    Path("round.csv").write_text(told)
    aega(command, "study", "-o", "round.csv")
    assert Path("round.csv").read_text() != told


@pytest.mark.parametrize("cells", ["7,", "about 7,-1"])
def test_a_sheet_that_cannot_be_told_yet_is_protected(aega, cells):
    fill_sheet(aega, cells=cells)
    assert_is_protected(aega, "export", "round.csv")


def test_another_studys_sheet_is_protected_until_it_is_told(aega):
    Path("other.toml").write_text('direction = "minimize"\nbudget = 9\nvariables.y = { low = 0, high = 1 }')
    aega("create", "other.toml")
    fill_sheet(aega, "other", "7")
    assert_is_protected(aega, "export", "round.csv")
    aega("tell", "other", "round.csv")
    aega("export", "study", "-o", "round.csv")


@pytest.mark.parametrize("text", ["x,value\n0.1,5\n", "t y\n0 1.5\n", '[{"x": 0.1, "value": 5}]'])
def test_a_users_own_table_is_protected(aega, text):
    Path("data.csv").write_text(text)
    assert_is_protected(aega, "export", "data.csv")


@pytest.mark.parametrize("command", ["export", "optima"])
@pytest.mark.parametrize("name", ["out.csv", "out.json", "out.xlsx", "out.txt"])
def test_an_earlier_output_of_the_study_is_replaced(aega, command, name):
    aega(command, "study", "-o", name)
    aega(command, "study", "-o", name)
    aega("import", "study", "--undo")
    aega(command, "study", "-o", name)


def test_an_export_is_protected_once_it_is_the_only_copy(aega):
    aega("export", "study", "-o", "out.csv")
    aega("delete", "study", "--yes")
    aega("create", "study.toml")
    assert_is_protected(aega, "export", "out.csv")


@pytest.mark.parametrize("addition", ["column", "sheet"])
def test_an_export_with_the_users_own_numbers_is_protected(aega, addition):
    aega("export", "study", "-o", "out.xlsx")
    book = openpyxl.load_workbook("out.xlsx")
    sheet = book.active if addition == "column" else book.create_sheet()
    sheet["H1"], sheet["H2"] = "purity", 99.5
    book.save("out.xlsx")
    assert_is_protected(aega, "export", "out.xlsx")
