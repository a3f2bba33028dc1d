import datetime
import sys
import zipfile

import numpy as np
import pytest

from aega_core import Choice
from aega_core.study.settings import Settings
from aega_server.files.table import ImportOptions, read_table

openpyxl = pytest.importorskip("openpyxl")
xlwt = pytest.importorskip("xlwt")

STUDY = Settings.from_arguments(
    {"x": (0, 9), "part": Choice(["007", 7, "=a"])}, direction="minimize", budget=9
)
HEADER = ["x", "part", "value"]


@pytest.fixture
def read(tmp_path):
    def read(sheets, hidden=(), **options):
        book = openpyxl.Workbook()
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            sheet.sheet_state = "hidden" if name in hidden else "visible"
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "runs.xlsx")
        return read_table(tmp_path / "runs.xlsx", STUDY, ImportOptions(**options))

    return read


def test_a_sheet_as_people_lay_it_out(read):
    rows = [
        ["Runs of May"],
        [],
        [None, "run", "x (mm)", "Part", "value", "date"],
        [None, None, "mm", None, "kg"],
        [None, 1, 1.5, "007", 68, datetime.date(2024, 5, 1)],
        [],
        [None, 2, "2,5", 7, "#DIV/0!"],
        [None, "Total", "=SUM(C5:C7)", None, "=SUM(E5:E7)"],
    ]
    table = read({"notes": [["x is the length"]], "runs": rows, "old": [HEADER]}, hidden=["old"])
    assert table.x.tolist() == [[1.5, 0], [2.5, 1]]
    np.testing.assert_array_equal(table.results.values, [68, np.nan])
    assert table.lines.tolist() == [5, 7]


def test_one_of_several_sheets_is_picked_by_name(read):
    sheets = {"May": [HEADER, [1, 7, 1]], "June": [HEADER, [2, 7, 2]]}
    with pytest.raises(ValueError, match=r"'May', 'June' .* --sheet"):
        read(sheets)
    with pytest.raises(ValueError, match="did you mean June"):
        read(sheets, sheet="Juni")
    assert read(sheets, sheet="June").x.tolist() == [[2, 1]]


@pytest.mark.parametrize("cell", [datetime.date(2024, 5, 1), True])
def test_a_number_that_a_spreadsheet_has_turned_into_something_else_is_refused(read, cell):
    with pytest.raises(ValueError, match=r"line 2: x: .* is not a number"):
        read({"runs": [HEADER, [cell, 7, 1]]})


def read_formatted(path, cells):
    """Read a table whose values have the given numbers and formats."""
    book = openpyxl.Workbook()
    book.active.append(HEADER)
    for row, (number, number_format) in enumerate(cells, 2):
        book.active.append([row, 7, number])
        book.active.cell(row, 3).number_format = number_format
    book.save(path)
    return read_table(path, STUDY)


@pytest.mark.parametrize("number_format", ["0%", "0.00%", "0.0 %;[Red]-0.0 %"])
@pytest.mark.parametrize("plain", [61, "61"])
def test_a_percentage_among_plain_numbers_is_refused(tmp_path, number_format, plain):
    with pytest.raises(ValueError, match="line 3: value: the cell C3 shows 88%"):
        read_formatted(tmp_path / "runs.xlsx", [(plain, "General"), (0.88, number_format)])


def read_formatted_xls(path, cells):
    book = xlwt.Workbook()
    sheet = book.add_sheet("runs")
    for column, header in enumerate(HEADER):
        sheet.write(0, column, header)
    for row, (number, number_format) in enumerate(cells, 1):
        sheet.write(row, 0, row)
        sheet.write(row, 1, 7)
        sheet.write(row, 2, number, xlwt.easyxf(num_format_str=number_format))
    book.save(path)
    return read_table(path, STUDY)


@pytest.mark.parametrize("number_format", ["0%", "0.0 %"])
def test_a_percentage_among_plain_numbers_is_refused_in_an_xls_file(tmp_path, number_format):
    table = read_formatted_xls(tmp_path / "plain.xls", [(61, "General"), (88, '0"%"')])
    assert table.results.values.tolist() == [61, 88]
    with pytest.raises(ValueError, match="line 3: value: the cell C3 shows 88%"):
        read_formatted_xls(tmp_path / "runs.xls", [(61, "General"), (0.88, number_format)])


@pytest.mark.parametrize("number_format", ['0"%"', r"0\%"])
def test_a_literal_percent_sign_changes_no_number(tmp_path, number_format):
    table = read_formatted(tmp_path / "runs.xlsx", [(61, "General"), (88, number_format)])
    assert table.results.values.tolist() == [61, 88]


def test_a_whole_column_in_percent_holds_fractions(tmp_path):
    table = read_formatted(tmp_path / "runs.xlsx", [(0.61, "0%"), (1, "0%")])
    assert table.results.values.tolist() == [0.61, 1]
    assert "Read value as fractions: the 100% in C3 is 1." in table.warnings


def test_formulas_that_were_never_worked_out_are_no_failures(read):
    with pytest.raises(ValueError, match="C2 was never calculated"):
        read({"runs": [HEADER, [1, 7, "=A2*2"]]})


def write_open_document(path, *rows):
    def format_row(cells):
        spelled = (
            f'<table:table-cell office:value-type="string"><text:p>{cell}</text:p></table:table-cell>'
            if isinstance(cell, str)
            else f'<table:table-cell office:value-type="{"percentage" if 0 < cell < 1 else "float"}" '
            f'office:value="{cell}"/>'
            for cell in cells
        )
        return f"<table:table-row>{''.join(spelled)}</table:table-row>"

    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text")
    )
    sheet = f'<table:table table:name="runs">{"".join(map(format_row, rows))}</table:table>'
    body = f"<office:body><office:spreadsheet>{sheet}</office:spreadsheet></office:body>"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr("content.xml", f"<office:document-content {spaces}>{body}</office:document-content>")


def test_an_open_document_is_read_too(tmp_path):
    write_open_document(tmp_path / "runs.ods", HEADER, [1.25, "=a", 61], [2, 7, 0.88])
    with pytest.raises(ValueError, match="the cell C3 shows 88%"):
        read_table(tmp_path / "runs.ods", STUDY)
    write_open_document(tmp_path / "runs.ods", HEADER, [1.25, "=a", -3])
    table = read_table(tmp_path / "runs.ods", STUDY)
    assert (table.x.tolist(), table.results.values.tolist()) == ([[1.25, 2]], [-3])


def test_without_the_library_the_extra_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(ImportError, match="`workbooks` extra"):
        read({"runs": [HEADER]})
