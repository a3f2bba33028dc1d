import csv
import io
import json
import re
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aega_core import Choice, Integer, Optimizer, Ordered, Real
from aega_server.files.cells import escape_formulas, unescape_formulas
from aega_server.files.duplicate_rows import NEW, find_stored_ids
from aega_server.files.export import write_evaluations, write_optima
from aega_server.files.table import read_table

FORMULAS = ["=1+1", "+a", "-a", "@a", "\t=a", " =a", "'=a", "a;=b", "a\n=b", "{=1}", "<r>&</r>", "http://a"]


def make_awkward_study():
    space = {
        "=x": Real(-1e300, 1e300),
        "T": Real(1e-9, 1, log=True),
        "t": Integer(-5, 5),
        "value": Choice([*FORMULAS, "", " a ", "a", "A", 'say "a", b', "é", "007", "mean", "\x1b"]),
        "id": Choice([1, "1", True, "true", None, -2.5]),
    }
    optimizer = Optimizer(space, direction="minimize", budget=200, constraints=2, seed=1)
    rng = np.random.default_rng(1)
    x = optimizer.settings.space.from_unit(rng.random((150, 5)))
    values = np.where(np.arange(150) < len(FORMULAS), np.nan, rng.normal(size=150))
    optimizer.add(x, values, rng.normal(size=(150, 2)), reasons=FORMULAS + [None] * (150 - len(FORMULAS)))
    return optimizer


def make_study(answer, **options):
    """A study whose first run fails, and whose last alone has the output `late`."""
    space = {
        "x": Real(0.1, 2, step=0.1),
        "cool": Choice(["none", "fan"]),
        "size": Ordered(["S", "L"], when={"cool": ["fan"]}),
    }
    optimizer = Optimizer(space, direction="minimize", budget=9, **options)
    answers = [None, *(answer(x) for x in (0.3, 0.7)), answer(1.1) | {"late": 1 / 3, "kind": 2.0}]
    x = [[0.1, 0, 0], [0.3, 1, 1], [0.7, 0, 0], [1.1, 1, 0]]
    optimizer.add(x, answers, reasons=["no licence", None, None, None])
    return optimizer


def make_vector_study():
    space = {
        "metal": Choice(["none", "=tin"], size=2),
        "t": Real(0, 9, size=2, when={"metal": ["=tin"]}),
    }
    optimizer = Optimizer(space, direction="minimize", budget=9)
    optimizer.add([[1, 1, 0.5, 1 / 3], [0, 1, 0, 7]], [1, 2])
    return optimizer


STUDIES = {
    "awkward": make_awkward_study,
    "outputs": lambda: make_study(lambda x: {"value": x, "modes": [x, 2 * x], "state": 1.0 + x}),
    "residuals": lambda: make_study(lambda x: {"residuals": [x, -1.5]}, residuals=2),
    "formulas": lambda: make_study(
        lambda x: {"mass": x / 3, "f1": 100 * x}, value="sqrt(mass - 0.2)", constraints={"f1": "f1 >= 80"}
    ),
    "a formula of the value": lambda: make_study(lambda x: {"value": x}, value="2 * value"),
    "a formula of variables": lambda: make_study(lambda x: {}, value="2 * x"),
    "derived names": lambda: make_study(
        lambda x: {"value": x, "gain": 3 * x},
        derived={"swr": "gain / x", "ratio": "gain / value", "twice": "[x, 2 * x]"},
        constraints={"swr": "swr <= 4"},
    ),
    "standard errors": lambda: make_study(lambda x: {"value": x, "standard_error": x / 10}, noisy=True),
    "vectors": make_vector_study,
    "a fit": lambda: make_study(lambda x: {"y": [x, x]}, residuals="y - data", measurements={"data": [1, 2]}),
}


def iterate_pages(optimizer, size=2):
    return (
        (first, optimizer.history(slice(first, first + size)))
        for first in range(0, len(optimizer.history().x), size)
    )


def export_history(optimizer, format):
    file = io.BytesIO() if format == "xlsx" else io.StringIO(newline="")
    write_evaluations(file, format, optimizer.settings, iterate_pages(optimizer))
    return file.getvalue()


@pytest.mark.parametrize("format", ["csv", "json", "xlsx"])
@pytest.mark.parametrize("name", STUDIES)
def test_import_reads_back_exactly_what_export_wrote(tmp_path, name, format):
    optimizer = STUDIES[name]()
    history = optimizer.history()
    optimizer.ask(3)  # pending points are not exported
    content, path = export_history(optimizer, format), tmp_path / "runs"
    path.write_bytes(content if format == "xlsx" else content.encode())
    table = read_table(path, optimizer.settings)
    np.testing.assert_array_equal(table.x, history.x)
    for column in ("values", "constraints", "residuals"):
        np.testing.assert_array_equal(getattr(table.results, column), getattr(history, column))
    outputs = {name.rstrip("_"): list(column) for name, column in table.results.outputs.items()}
    np.testing.assert_equal(outputs, {name: list(column) for name, column in history.outputs.items()})
    assert {
        row: reason for row, reason in enumerate(table.results.get_reasons()) if reason
    } == history.reasons
    assert table.warnings == ["Read the sheet evaluations."] * (format == "xlsx")
    assert find_stored_ids(table.x, table.results, iterate_pages(optimizer), noisy=False).tolist() == [
        *range(len(table.x))
    ]


def test_derived_names_are_exported():
    optimizer = STUDIES["derived names"]()
    rows = list(csv.DictReader(io.StringIO(export_history(optimizer, "csv"))))
    assert [row["swr"] and float(row["swr"]) for row in rows] == ["", *[pytest.approx(3)] * 3]
    assert float(rows[1]["swr_"]) < 0 and rows[0]["twice"] == "[0.1, 0.2]"
    assert json.loads(export_history(optimizer, "json"))[1]["outputs"]["ratio"] == pytest.approx(3)
    write_optima(table := io.StringIO(), "csv", optimizer.settings, optimizer.optima())
    assert float(next(csv.DictReader(table.getvalue().splitlines()))["swr"]) == pytest.approx(3)


def test_a_vector_is_columns_in_a_table_and_a_list_in_json():
    optimizer = make_vector_study()
    assert export_history(optimizer, "csv").startswith("id,metal[0],metal[1],t[0],t[1],value,")
    expected = {"metal": ["=tin", "=tin"], "t": [0.5, 1 / 3]}
    assert json.loads(export_history(optimizer, "json"))[0]["params"] == expected
    write_optima(table := io.StringIO(), "csv", optimizer.settings, optimizer.optima())
    assert table.getvalue().splitlines()[1].startswith(f"'=tin,'=tin,0.5,{1 / 3},1.0,")


def test_a_noisy_study_keeps_each_repeat_once(tmp_path):
    optimizer = Optimizer({"x": (0, 1)}, direction="minimize", budget=9, noisy=True)
    optimizer.add([[1 / 3]], [2 / 3])
    (tmp_path / "runs").write_text("x,value\n" + "0.333333333333333,0.666666666666667\n" * 2 + "0.5,1")
    table = read_table(tmp_path / "runs", optimizer.settings)
    assert sorted(find_stored_ids(table.x, table.results, iterate_pages(optimizer), noisy=True)) == [
        NEW,
        NEW,
        0,
    ]


def test_text_stays_text_in_a_workbook():
    openpyxl = pytest.importorskip("openpyxl")
    optimizer, optima = make_awkward_study(), io.BytesIO()
    write_optima(optima, "xlsx", optimizer.settings, optimizer.optima())
    for file in (io.BytesIO(export_history(optimizer, "xlsx")), optima):
        cells = [cell for row in openpyxl.load_workbook(file).active for cell in row]
        assert {cell.data_type for cell in cells} <= {"s", "n", "b"}
        assert not any(cell.hyperlink for cell in cells)
        assert {"=x", *[*FORMULAS, "007"] * (file is not optima)} <= {cell.value for cell in cells}


@pytest.mark.parametrize("format", ["csv", "json", "xlsx"])
def test_an_export_takes_no_more_memory_for_more_pages(tmp_path, format):
    optimizer = Optimizer([(0, 1)] * 3, direction="minimize", budget=9)
    optimizer.add(np.random.default_rng(0).random((200, 3)), np.zeros(200))
    peaks = []
    for count in (2, 2, 20):  # the first round loads libraries
        with (tmp_path / "runs").open("wb" if format == "xlsx" else "w") as file:
            tracemalloc.start()
            write_evaluations(
                file, format, optimizer.settings, ((0, optimizer.history()) for _ in range(count))
            )
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


@pytest.mark.parametrize("delimiter", ",;")
def test_no_exported_cell_is_a_formula_however_a_spreadsheet_splits_it(delimiter):
    rows = csv.reader(
        io.StringIO(export_history(make_awkward_study(), "csv"), newline=""), delimiter=delimiter
    )
    risky = [cell for row in rows for cell in row if cell.lstrip().startswith(tuple("=+-@"))]
    assert all(re.fullmatch(r"-[\d.e+-]+", cell) for cell in risky), risky


def test_an_empty_export_is_still_valid():
    optimizer = Optimizer([(0, 1)], direction="minimize", budget=9)
    assert json.loads(export_history(optimizer, "json")) == []
    assert export_history(optimizer, "csv") == "id,x0,value,kind,reason\r\n"


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.text("=-'\" ;\t\r\na", max_size=8))
def test_escaping_text_is_reversible(text):
    assert unescape_formulas(escape_formulas(text)) == text


def test_equivalent_designs_are_counted_in_the_export():
    optimizer = Optimizer(
        {"x": (-2, 2)},
        direction="minimize",
        budget=200,
        seed=1,
        distinct_by=["size"],
        derived={"size": "abs(x)"},
    )
    while not optimizer.done:
        batch = optimizer.ask()
        optimizer.tell(batch.ids, (batch.x[:, 0] ** 2 - 1) ** 2)
    write_optima(table := io.StringIO(), "csv", optimizer.settings, optimizer.optima())
    assert [row["equivalent_count"] for row in csv.DictReader(table.getvalue().splitlines())] == ["2"]
