import pytest

from aega_server.files.study_file import StudyFile

STUDY = """
direction = "minimize"
budget = 9
residuals = "a * t - y"
variables.a = {{ low = 0, high = 1 }}
measurements = {}
"""
BY_NUMBER = '{ t = [0, 1], y = { file = "data.csv", column = 2 } }'


@pytest.fixture
def read(tmp_path):
    def read(table, entry='"data.csv"', encoding="utf-8"):
        (tmp_path / "data.csv").write_bytes(table.encode(encoding))
        (tmp_path / "study.toml").write_text(STUDY.format(entry))
        return StudyFile.read(tmp_path / "study.toml").settings.measurements

    return read


@pytest.mark.parametrize(
    "table",
    [
        "t,y\n0,1.5\n1,2.25\n",
        "Run 3, 2024\r\n\r\nt (s),note,y [°C]\r\n0,,1.5\r\n,,\r\n1,a b,2.25\r\n",
        "t,y\ns,mm\n0,1.5\n# again\nt,y\n1,2.25",
        "sep=;\nt;y;\n0;1,5;\n1;2,25;\n",
        '"t","y"\n"0","1,5"\n"1","2,25"\n',
        "# made by savetxt\n# t y\n0.0e0 1.5e0\n1.0e0 2.25e0\n",
        "t (s)   y (mm)\n0   1,5\n1   2,25\n",
        "t\ty\tz\n0\t1.5\t7\n1\t2.25\t\n",
        't,note,y\n0,"two\nlines",1.5\n1,5" wide,2.25',
        ",t,y\n0,0,1.5\n1,1,2.25\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_the_columns_that_formulas_name_are_read(read, table, encoding):
    assert read(table, encoding=encoding) == {"t": (0, 1), "y": (1.5, 2.25)}


@pytest.mark.parametrize(
    ("table", "entry"),
    [
        ("0 1.5\n1 2.25", BY_NUMBER),
        ("time,Height (m)\n0,1.5\n1,2.25", '{ t = [0, 1], y = { file = "data.csv", column = "height" } }'),
        ("1.5\n2.25", '{ t = [0, 1], y = "data.csv" }'),
        ("y\n1,5\n2,25", '{ t = [0, 1], y = "data.csv" }'),
        ("1,5\n2,25", '{ t = [0, 1], y = { file = "data.csv", decimal_comma = true } }'),
    ],
)
def test_a_measurement_can_be_named_in_the_study_file(read, table, entry):
    assert read(table, entry) == {"t": (0, 1), "y": (1.5, 2.25)}


@pytest.mark.parametrize(
    ("table", "entry", "cause"),
    [
        ("t,y\n0,1.5\n1,inf\n", '"data.csv"', "line 3: 'inf' is not finite"),
        ("t,y\n0,1.5\n1,2,25\n2,3", '"data.csv"', "line 3: this row has 3"),
        ("t,y\n0,1,5\n1,2,25\n", '"data.csv"', "line 2: this row has 3"),
        ("t y\n0 1.5\n2\n3 4", '"data.csv"', "line 3: this row has 1"),
        ("t,y\n0,1.5\nTotal,1.5", BY_NUMBER, "line 3: 'Total' is not a number"),
        ("t,n,y\n0,a\n1,b,2\n2,c,3", '"data.csv"', "line 2: "),
        ("t,y,y\n0,1,2", '"data.csv"', "more than one column is called y"),
        ("time,height\n0,1", '"data.csv"', "no formula uses a column of data.csv, which has time, height"),
        ("t,y\n", '"data.csv"', "no row of numbers"),
        ("1,5\n2,25", BY_NUMBER, "is this a decimal comma"),
        ("0 1\n1 2", '{ y = "data.csv" }', "there are 2 columns"),
        ("", '"absent.csv"', "cannot read the measurements"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_line(read, table, entry, cause):
    with pytest.raises(ValueError, match=cause):
        read(table, entry)


def test_a_title_may_have_capitals(tmp_path):
    (tmp_path / "data.csv").write_text("t,Measured (mV)\n0,1.5")
    (tmp_path / "study.toml").write_text(STUDY.format('"data.csv"').replace("- y", "- measured"))
    assert list(StudyFile.read(tmp_path / "study.toml").settings.measurements["measured"]) == [1.5]


def test_a_misspelt_column_is_refused_before_any_run(tmp_path):
    (tmp_path / "data.csv").write_text("t,measured\n0,1")
    (tmp_path / "study.toml").write_text(STUDY.format('"data.csv"').replace("- y", "- measurd"))
    with pytest.raises(ValueError, match=r"uses measurd, but the column in data\.csv is measured"):
        StudyFile.read(tmp_path / "study.toml")


def test_a_title_in_the_code_page_of_windows_is_found(read):
    entry = '{ t = [0, 1], y = { file = "data.csv", column = "Stärke" } }'
    assert list(read("t,Stärke\n0,1.5\n1,2.25\n", entry, "cp1252")["y"]) == [1.5, 2.25]


@pytest.mark.parametrize("gap", ["", "NA", "nan", "#N/A"])
@pytest.mark.parametrize("row", range(3))
def test_a_gap_keeps_its_row(read, gap, row):
    cells = [gap if index == row else "1.5" for index in range(3)]
    column = read("t,y\n" + "".join(f"{t},{cell}\n" for t, cell in enumerate(cells)))["y"]
    assert [number != 1.5 for number in column] == [index == row for index in range(3)]
