"""Stores, earlier exports and imported tables come to no harm, and nothing false is read from them."""

import contextlib
import json
import resource
import sqlite3
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import openpyxl
import pytest
import xlsxwriter


def export_runs(aega):
    return json.loads(aega("export", "study", "--format", "json").stdout)


def test_a_store_among_the_copied_files_outlives_a_backup_and_a_kill(aega, start, study_file):
    options = 'command = ["sh", "sim.sh", "{x}"]\nfiles = ["."]\nkeep = "runs"'
    run = start("run", study_file('echo >> count; sleep 0.05; echo "$1"', 500, options))

    def wait_for_run_count(count):
        while not Path("count").exists() or len(Path("count").read_text()) < count:
            assert run.poll() is None
            time.sleep(0.02)

    wait_for_run_count(4)
    with contextlib.closing(sqlite3.connect("studies.db")) as store:
        store.execute("VACUUM INTO 'backup'")
    wait_for_run_count(14)
    run.kill()
    run.wait()

    assert len(export_runs(aega)) >= 13
    assert not [path for path in Path("runs").rglob("*") if path.name.startswith(("studies.db", "runs"))]


@pytest.mark.parametrize(
    "command", ["export -o a.csv", "export -o a.xlsx", "optima -o a.json", "report -o a.html"]
)
def test_an_earlier_file_outlives_a_write_that_fails(aega, study_file, command):
    aega("run", study_file())
    verb, _, name = command.split()
    Path(name).write_text("earlier")

    done = subprocess.run(
        [sys.executable, "-B", "-m", "aega_server", verb, "study", "-o", name],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (50, 50)),
        capture_output=True,
        text=True,
    )

    assert done.returncode == 1 and "too large" in done.stderr
    assert Path(name).read_text() == "earlier" and not list(Path().glob(".aega-*"))


def test_a_corrected_row_is_named_and_an_undo_takes_out_no_earlier_import(aega, study_file):
    aega("create", study_file())
    for mass in (7, 8):
        Path("runs.csv").write_text(f"x,value,mass\n0.1,1,5\n0.2,2,{mass}\n")
        output = aega("import", "study", "runs.csv", "--keep", "mass").output
    assert "Line 3 differs from the imported row 1: mass is 8, not 7" in output and "--undo --ids 1" in output
    assert "added no row" in aega("import", "study", "--undo", status=1).output

    assert "ids 1, from runs.csv" in aega("import", "study", "--undo", "--ids", 1).output
    aega("import", "study", "runs.csv", "--keep", "mass")
    assert [row["outputs"]["mass"] for row in export_runs(aega)] == [5, 8]


def write_ods(name, rows):
    names = " ".join(
        f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in ("office", "table", "text")
    )
    head = "".join(
        f'<table:table-cell office:value-type="string"><text:p>{t}</text:p></table:table-cell>'
        for t in ("x", "value")
    )
    table = f'<table:table table:name="runs"><table:table-row>{head}</table:table-row>{rows}</table:table>'
    with zipfile.ZipFile(name, "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest/>")
        body = f"<office:body><office:spreadsheet>{table}</office:spreadsheet></office:body>"
        book.writestr("content.xml", f"<office:document-content {names}>{body}</office:document-content>")


HALF = '<table:table-cell office:value-type="float" office:value="0.5"/>'


@pytest.mark.parametrize("name", ["runs.xlsx", "runs.ods"])
def test_a_stray_cell_costs_no_memory(aega, study_file, name):
    aega("create", study_file())
    if name == "runs.ods":
        gap = '<table:table-row table:number-rows-repeated="1048573"><table:table-cell/></table:table-row>'
        stray = f'<table:table-cell table:number-columns-repeated="25"/>{HALF}'
        write_ods(
            name,
            f"<table:table-row>{HALF * 2}</table:table-row>{gap}<table:table-row>{stray}</table:table-row>",
        )
    else:
        with xlsxwriter.Workbook(name) as book:
            sheet = book.add_worksheet()
            sheet.write_column("A1", ["x", 0.5])
            sheet.write_column("B1", ["value", 0.5])
            sheet.write("Z1048576", "stray")
    code = (
        "import sys; from aega_server.cli import main; main(sys.argv[1:], standalone_mode=False)\n"
        "print(next(line for line in open('/proc/self/status') if 'VmHWM' in line))"
    )

    output = subprocess.check_output([sys.executable, "-c", code, "import", "study", name], text=True)

    assert "Imported 1 evaluation" in output and int(output.split()[-2]) < 300_000


@pytest.mark.parametrize("writer", ["openpyxl", "xlsxwriter", "ods"])
def test_a_formula_that_was_never_calculated_is_refused(aega, study_file, writer):
    aega("create", study_file())
    rows, name = [["x", "value"], [0.5, 0.5], [0.25, "=A3*2"]], "runs.ods" if writer == "ods" else "runs.xlsx"
    if writer == "ods":
        cells = (HALF * 2, f'{HALF}<table:table-cell table:formula="of:=[.A3]*2"/>')
        write_ods(name, "".join(f"<table:table-row>{row}</table:table-row>" for row in cells))
    elif writer == "openpyxl":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(name)
    else:
        with xlsxwriter.Workbook(name) as book:
            sheet = book.add_worksheet()
            for index, row in enumerate(rows):
                sheet.write_row(index, 0, row)

    assert "B3 was never calculated: open" in aega("import", "study", name, status=1).output
    assert export_runs(aega) == []


def test_a_column_in_another_case_is_named_before_any_run(aega, study_file):
    Path("seen.csv").write_text("T (s),seen\n1,0.5\n2,\n3,0.125\n")
    options = 'command = ["echo", "1"]\nmeasurements = "seen.csv"\nresiduals = "x^{} - seen"'
    assert (
        "the column in seen.csv is T" in aega("run", study_file(options=options.format("t")), status=1).output
    )
    assert "1 of 3 residuals are left out" in aega("run", study_file(options=options.format("T"))).output
