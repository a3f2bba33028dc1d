import re

import numpy as np
import pytest

from aega_core import Choice, Integer, Ordered, Real
from aega_core.study.settings import Settings
from aega_server.files.runs import describe_unlisted_rows
from aega_server.files.table import ImportOptions, read_table

BEAM = Settings.from_arguments(
    {"Länge": Real(0, 5000), "metal": Choice(["steel", "Blei"]), "fixed": Real(2, 2)},
    direction="minimize",
    budget=9,
)
CLEAN = "Länge,metal,value\n1.5,steel,-0.25\n1250,Blei,\n"


@pytest.fixture
def read(tmp_path):
    def read(text, study=BEAM, saved_as="utf-8", **options):
        (tmp_path / "runs.txt").write_bytes(text.encode(saved_as))
        return read_table(tmp_path / "runs.txt", study, ImportOptions(**options))

    return read


def describe_unlisted(table, study):
    return " ".join(describe_unlisted_rows(study, table.x, table.results, table.lines))


def assert_is_clean(table):
    np.testing.assert_array_equal(table.x, [[1.5, 0, 2], [1250, 1, 2]])
    np.testing.assert_array_equal(table.results.values, [-0.25, np.nan])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_encodings(read, encoding):
    assert_is_clean(read(CLEAN, saved_as=encoding))


@pytest.mark.parametrize("encoding", ["cp850", "mac-roman"])
def test_another_code_page_is_refused_until_it_is_named(read, caplog, encoding):
    with pytest.raises(ValueError, match="no column for Länge"):
        read(CLEAN, saved_as=encoding)
    assert "--encoding" in caplog.text
    assert_is_clean(read(CLEAN, saved_as=encoding, encoding=encoding))


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.upper(),
        CLEAN + CLEAN.splitlines()[0],
        "sep=;\nLänge;metal;value\n1,5;steel;-0,25\n1.250,0;Blei;#N/A\n",
        'Länge,metal,value\n"1,5",steel,"-2,5E-01"\n1 250,Blei,NaN\n',
        'Länge,metal,value\n1.5,steel,−0.25\n"1,250.0",Blei,failed\n',
        '"Runs of May, value by metal\n\n,,\n' + CLEAN.replace("\n", "\n\n,,\n"),
        'note,Value,,metal,Länge\n"two\nlines",-0.25,,steel,1.5\n# a remark\n,,,Blei,1250\n',
        "Länge,metal,value\n1.5,steel,-0.25,\n1250,Blei,,\n",
        "# Länge metal value\n  1.5D0   steel -0.25 \n 1250 Blei  nan\n",
        '[{"Länge": 1.5, "metal": "steel", "Value": -0.25},'
        '{"Länge": "1250", "metal": "blei", "value": null}]',
        '{"params": {"Länge": 1.5, "metal": "steel"}, "value": -0.25}\n'
        '{"Länge": 1250, "metal": "Blei", "value": NaN}',
    ],
    ids=range(15),
)
def test_tables_as_people_save_them_read_like_clean_ones(read, text):
    assert_is_clean(read(text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no line is a header"),
        ("Länge,metal,value\n", "no rows"),
        ("Title\nlength,metal,value\n", "line 2: there is no column for Länge"),
        ("Länge,metal,value,VALUE\n", "line 1: there are two columns for value"),
        ("Länge,metal,value,constraint 1\n", "the study has constraints = 0"),
        (CLEAN + "\n1e99,steel,1\n", "line 5: Länge: 1e+99 is outside the study's range"),
        (CLEAN + ",steel,1\n", "line 4: Länge: the cell is empty"),
        (CLEAN + "1,wood,1\n", "line 4: metal: 'wood' is not one of 'steel, Blei'"),
        (CLEAN + "1,steel,12%\n", "line 4: value: '12%' is not a number"),
        (
            CLEAN + "1,steel,2,5\n",
            "line 4: this row has 4 cell(s) and the header has 3: is there a decimal comma",
        ),
        ("Länge,metal,value,note\n1,steel,2,\n1,steel,2,5,\n", "line 3: this row has 5 cell(s)"),
        (CLEAN + "1,steel", "line 4: this row has 2 cell(s)"),
        (CLEAN + '1,steel,"2\n3,steel,4\n', "line 4: a quote is not closed"),
        (CLEAN + '1,steel,"2,5"\n', "line 4: value: '2,5' does not have this table's decimal point"),
        (CLEAN + '"1,250",steel,1\n', "line 4: Länge: '1,250' may be 1.25 or 1250: pass --decimal"),
        ("Länge;metal;value\n1.250;steel;1\n", "line 2: Länge: '1.250' may be 1.25 or 1250"),
        ("PK\x03\x04", "damaged workbook"),
        (
            '[{"Länge": 1, "metal": "steel", "value": 1},\n{"Länge": 1}]',
            "line 2: there is no column for metal",
        ),
        ('[{"Länge": 1, "metal": "steel", "value": true}]', "line 1: value: 'True' is not a number"),
        ('[{"Länge": 1, "metal": "steel", "value": 1}', "ends too early"),
    ],
    ids=range(20),
)
def test_a_bad_table_names_the_line_and_the_cause(read, text, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        read(text)


def test_options_settle_what_the_table_leaves_open(read, caplog):
    text = "Länge;metal;value;reason\n1.250;steel;;€\n"
    assert read(text, decimal_mark=".").x[0, 0] == 1.25
    assert read(text, decimal_mark=",").x[0, 0] == 1250
    assert read(text, saved_as="iso8859-15", encoding="iso8859-15", decimal_mark=".").answers.reasons == ["€"]
    assert not caplog.text
    read(text, saved_as="cp1252", decimal_mark=".")
    assert "read as cp1252" in caplog.text


def test_integers_and_constraints_are_checked(read):
    study = Settings.from_arguments({"n": Integer(0, 9)}, direction="minimize", budget=9, constraints=1)
    assert "line 2 (n: 1.5 is not a whole number)" in describe_unlisted(
        read("n,value,constraint_1\n1.5,1,1", study), study
    )
    with pytest.raises(ValueError, match="line 3: constraint_1 is missing"):
        read("n,value,constraint_1\n1,,\n1,1,", study)


XY = Settings.from_arguments({"x": (0, 10), "y": (0, 10)}, direction="minimize", budget=9)
TWO_RUNS = "run,x,y,value\n1,1,2,68\n2,2,1,52\n"


def get_rows(table):
    return np.column_stack([table.x, table.results.values]).tolist()


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (TWO_RUNS + "Total,3,3,120\n", "line 4: a summary"),
        (TWO_RUNS + "Total (kg):,,,120\n", "line 4: a summary"),
        (TWO_RUNS + "Total: 2 runs\n", "line 4: a summary"),
        (
            TWO_RUNS + "mean,1.5,1.5,60\nstd,0.7,0.7,11.3\n25%,1.25,1.25,56\nMin,1,1,52\n",
            "lines 4-7: a summary",
        ),
        (TWO_RUNS + "Std. dev.,0.7,0.7,11\nSkewness,0,0,0\n", "lines 4-5: a summary"),
        ("run,x,y,value\n1,1,2,68\nTarget,2,1,52\n", "Line 3 counts as a run, though a word stands"),
        ("x,y,value,state\n1,2,68,ok\n2,1,52,\n", "Line 3 counts as a run, though its state is empty"),
        ("x_mm,y mm,value_kg,x_max\n1,2,68,9\n2,1,52,9\n", "Read x_mm as x, y mm as y, value_kg as value"),
        (TWO_RUNS + ",3,3,120\n", "line 4: a summary"),
        (TWO_RUNS + "Keskiarvo,1.5,1.5,60\n", "line 4: a summary"),
        ("run,x,y,value\nAverage,1.5,1.5,60\n1,1,2,68\n2,2,1,52\n", "line 2: a summary"),
        ("run,x,y,value\na,1,2,68\nSubtotal,1,2,68\nb,2,1,52\nmin,1,1,52\n", "lines 3, 5: a summary"),
        ("x,y,value,note\n1,2,68,\n2,1,52,best\n3,3,120,sum\n", "line 4: a summary"),
        ("x,y,value\n1,2,68\n2,1,52\nSumme,,120\n", "line 4: a summary"),
        ("x,y,value\nmm,mm,kg\n1,2,68\n2,1,52\n", "line 2: units"),
        ("x,y,value\nlength,width,mass\n[1/s],1,\n1,2,68\n2,1,52\n", "lines 2-3: units"),
        ("x,y,value,state\n1,2,68,COMPLETE\n2,1,0.5,PRUNED\n2,1,52,complete\n", "line 3: unfinished"),
        ("x,y,value,Status\n1,2,68,ok\n2,1,52,\n,,,TrialState.RUNNING\n", "line 4: unfinished"),
        ("x,y,value,done\n1,2,68,True\n2,1,52,True\n2,1,0.5,False\n", "line 4: unfinished"),
        ("x,y,value,state\n1,2,68,solid\n2,1,52,solid\n", "Ignored columns: state"),
        ("x,y,value,exit code\n1,2,68,0\n2,1,52,1\n", "The column exit code varies"),
        ("x (mm),y [mm],Value / kg\n1,2,68\n2,1,52\n", "x (mm) as x, y [mm] as y, Value / kg as value"),
        ("x (mm) y (mm) value\n1 2 68\n2 1 52\n", "x(mm) as x"),
        ("x,y,value (std),value\n1,2,0.1,68\n2,1,0.1,52\n", "Ignored columns: value (std)"),
        ('"x" "y" "value"\n"1" 1 2 68\n"2" 2 1 52\n', "(row names)"),
        ("x\ty\tvalue\tnote\n7\t1\t2\t68\t\n3\t2\t1\t52\tfine\n", "(row names)"),
        ("x;y;value\na;1,0;2;68\nb;2;1;52\n", "(row names)"),
        (
            '{"x":1,"y":2,"value":68}{"x":2,"y":1,"value":52}{"x":3,"y":3,"value":1,"state":"PRUNED"}',
            "unfinished",
        ),
    ],
    ids=range(28),
)
def test_what_is_no_run_is_left_out_with_a_warning(read, text, warning):
    table = read(text, XY)
    assert get_rows(table) == [[1, 2, 68], [2, 1, 52]]
    assert warning in " ".join(table.warnings)


@pytest.mark.parametrize(
    "text",
    [
        "x,y,value\n1,2,3\n2,1,3\n3,3,6\n",
        "x,y,value\n1,1,2\n3,3,6\n2,2,4\n",
        "run,x,y,value\n1,1,2,68\n2,2,1,52\n3,3,3,120\n",
        "who,x,y,value\nAda,1,2,68\nBo,2,1,52\nMax,3,3,60\n",
        "x,y,value,note\n1,2,68,\n2,1,52,total failure of the fan\n3,3,7,best\n",
        "run,x,y,value\n1,1,2,68\n2,2,1,52\n2b,2,2,50\n",
        "who,x,y,value\nAda,1,2,68\nBo,2,1,52\nMax,3,3,68\n",
        "who,run,x,y,value\nAda,1,1,2,68\nBo,2,2,1,52\nMax,3,2,2,68\n",
        "x,y,value,quality\n1,2,68,good\n2,1,52,average\n3,3,7,poor\n",
        "pooling,run,x,y,value\nmean,1,1,2,68\nsum,2,2,1,52\nmedian,3,3,3,7\n",
    ],
    ids=range(10),
)
def test_runs_that_resemble_a_summary_stay(read, text):
    assert len(read(text, XY).x) == 3


@pytest.mark.parametrize(
    ("text", "message", "options", "rows"),
    [
        ("x (mm),y (mm),mass\n1,2,68\n", "--value TITLE", {"value": "mass"}, [[1, 2, 68]]),
        ("L,y,x,value\n1,2,99,68\n", None, {"columns": {"x": "l"}}, [[1, 2, 68]]),
        ("a,b,m (kg)\n1,2,68\n", "--column", {"columns": {"x": "a", "y": "b"}, "value": "m"}, [[1, 2, 68]]),
        ("x,y,value\n1,2,68\n", None, {"columns": {"x": "y", "y": "x"}}, [[2, 1, 68]]),
        ("x (mm),x (in),y,value\n1,9,2,68\n", "two columns", {"columns": {"x": "x (mm)"}}, [[1, 2, 68]]),
        ("x,y,value\n1,2,68\n11,2,0\n", None, {"skip_outside": True}, [[1, 2, 68]]),
        ("x\ty\tvalue\tnote\n1\t1.5\t2\t47.75\t\n", "--row-names", {"row_names": True}, [[1.5, 2, 47.75]]),
        ("x y value note\n1 1.5 2 47.75 \n", "--row-names", {"row_names": True}, [[1.5, 2, 47.75]]),
        ("x,y,value,note\n1,2,68,,\n", "--no-row-names", {"row_names": False}, [[1, 2, 68]]),
        ("x,y,value\n1,1,2,68\n", "decimal comma", {"row_names": True}, [[1, 2, 68]]),
        (
            "x,y,value,state\n1,2,68,ok\n2,1,5,hm\n",
            "--ignore",
            {"ignore": ["state"]},
            [[1, 2, 68], [2, 1, 5]],
        ),
    ],
    ids=range(11),
)
def test_a_table_in_doubt_names_the_option_that_settles_it(read, text, message, options, rows):
    if message:
        with pytest.raises(ValueError, match=message):
            read(text, XY)
    assert get_rows(read(text, XY, **options)) == rows


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("who,x,y,value\nAda,1,2,68\nMax,2,1,5o\n", "line 3: value: '5o' is not a number"),
        ("who,x,y,value\nAda,1,2,68\nMax,,1,52\n", "line 3: x: the cell is empty"),
        ("x,y,value,Status\n1,2,68,\n2,1,52,contaminated\n", "line 3: Status: 'contaminated'"),
        ("x,y,value,Status\n1,2,68,fine\n2,1,52,pump failed\n", "line 3: Status: 'pump failed'"),
    ],
)
def test_a_doubtful_row_is_neither_dropped_nor_counted(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text, XY)


@pytest.mark.parametrize(
    ("text", "options", "values"),
    [
        ("id,x,y,value\n0,1,2,68\n1,2,1,\n2,3,3,failed\n3,4,4,n/a\n", {}, [68, np.nan]),
        ("x,y,value\n1,2,68\n2,1,\n3,3,7\n4,4,\n5,5,\n", {}, [68, 7]),
        ("x,y,value\n1,2,68\n2,1,pending\n3,3,-\n4,4,NaN\n", {}, [68, np.nan]),
        ("x,y,value\n1,2,\n2,1,52\n", {"empty": "skip"}, [52]),
        ("x,y,value\n1,2,\n2,1,52\n", {}, [np.nan, 52]),
        ("id,x,y,value\n0,1,2,68\n1,2,1,\n2,3,3,\n", {"empty": "failed"}, [68, np.nan, np.nan]),
        ("id,x,y,value,kind,reason\n0,1,2,68,a,\n1,2,1,,a,\n2,3,3,,a,\n", {}, [68, np.nan, np.nan]),
        ("id,x,y,value,status\n0,1,2,68,ok\n1,2,1,,crashed\n2,3,3,,\n", {}, [68, np.nan]),
    ],
    ids=range(8),
)
def test_a_row_that_has_not_been_run_is_no_failure(read, text, options, values):
    np.testing.assert_array_equal(read(text, XY, **options).results.values, values)


@pytest.mark.parametrize("cell", ["1" * 20_000 + "x", " " * 20_000 + "x", "x" + "(" * 20_000, "1," * 10_000])
@pytest.mark.parametrize("template", ['x,y,value\n1,2,"{}"\n', '"{}"\nx,y,value\n1,2,z\n'])
def test_a_very_long_cell_is_refused(read, cell, template):
    with pytest.raises(ValueError, match="is not a number"):
        read(template.format(cell).replace("value\n", "value\n1,1,1\n"), XY)


def test_a_failed_state_overrules_the_value(read):
    table = read("x,y,value,status\n1,2,0,crashed\n,,,FAIL\n", XY)
    np.testing.assert_array_equal(get_rows(table), [[1, 2, np.nan]])
    assert table.answers.reasons == ["status = crashed"]


def test_optunas_own_table_imports_as_it_is(read):
    optuna = pytest.importorskip("optuna")
    pytest.importorskip("pandas")
    study = optuna.create_study()
    for x, state in enumerate(["COMPLETE", "PRUNED", "FAIL", "RUNNING", "COMPLETE"]):
        study.enqueue_trial({"x": x, "y": 2})
        trial = study.ask({name: optuna.distributions.FloatDistribution(0, 10) for name in "xy"})
        trial.report(0.5, step=1)
        if state != "RUNNING":
            study.tell(trial, 10 + x if state == "COMPLETE" else None, optuna.trial.TrialState[state])
    frame = study.trials_dataframe()
    for text in (frame.to_csv(), frame.to_json(orient="records", date_format="iso")):
        np.testing.assert_array_equal(get_rows(read(text, XY)), [[0, 2, 10], [2, 2, np.nan], [4, 2, 14]])


def test_the_new_kinds_of_variable_are_read_in_their_own_terms(read):
    space = {
        "turn": Real(0, 360, periodic=True),
        "sheet": Real(0.1, 2, step=0.1),
        "ohm": Ordered([100, 120]),
        "size": Ordered(["S", "L"]),
        "cool": Choice(["none", "fan"]),
        "rpm": Integer(500, 900, when={"cool": ["fan"]}),
    }
    study = Settings.from_arguments(space, direction="minimize", budget=9)
    text = "turn,sheet,ohm,size,cool,rpm,value\n-90,0.7000000000000001,120.0,l,none,-,1\n"
    assert read(text, study).x.tolist() == [[270, 0.7, 120, 1, 0, 500]]
    for row, message in [
        ("0,0.75,100,S,none,,1", "sheet: 0.75 is not on its steps"),
        ("0,0.7,110,S,none,,1", "ohm: 110 is not one of its levels"),
    ]:
        assert f"never listed: 1 of 2 rows, on line 3 ({message}" in describe_unlisted(
            read(text + row, study), study
        )
        assert len(read(text + row, study, skip_outside=True).x) == 1
    with pytest.raises(ValueError, match=r"line 3: size: 'M' is not one of.*--skip-outside"):
        read(text + "0,0.7,100,M,none,,1", study)
    assert len(read(text + "0,0.7,100,M,none,,1", study, skip_outside=True).x) == 1
    with pytest.raises(ValueError, match="line 3: rpm: the cell is empty"):
        read(text + "0,0.7,100,S,fan,,1", study, skip_outside=True)


def test_a_vector_is_read_element_by_element_and_errors_name_the_element(read):
    study = Settings.from_arguments({"t": Real(0, 9, size=2)}, direction="minimize", budget=9)
    for text in ("t[1] [mm],T[0] (mm),value\n2,1,5", '{"t": [1, 2], "value": 5}'):
        assert get_rows(read(text, study)) == [[1, 2, 5]]
    for text, message in [
        ("t[1],t[2],value\n1,2,5", "no column for t[0]"),
        ("t[0],t[1],value\n1,x,5", "t[1]: 'x' is not a number"),
        ('{"params": {"t": [1, 2, 3]}, "value": 5}', "t must be a list of 2 values"),
    ]:
        with pytest.raises(ValueError, match=re.escape(message)):
            read(text, study)


def test_a_column_of_standard_errors_is_read(read):
    text = "x,y,value,{}\n1,2,68,0.5\n2,1,52,\n"
    for header, options in [("Standard Error", {}), ("SE", {"columns": {"standard_error": "SE"}})]:
        outputs = read(text.format(header), XY, **options).results.outputs
        np.testing.assert_array_equal(outputs["standard_error"], [0.5, np.nan])
    with pytest.raises(ValueError, match="line 4: standard_error must be a number of at least 0"):
        read(text.format("standard_error") + "3,3,7,-1", XY)


def test_formulas_work_on_a_tables_outputs(read):
    options = {"value": "x * sqrt(mass)", "constraints": {"f1": "f1 >= 80"}}
    study = Settings.from_arguments({"x": (0, 9)}, direction="minimize", budget=9, **options)
    table = read("x,mass (kg),f1,cost,value\n2,9,70,5,0\n2,-1,90,6,0\n2,,90,7,\n", study, keep=["cost"])
    np.testing.assert_array_equal(table.results.values, [6, np.nan, np.nan])
    assert table.results.constraints[0, 0] > 0
    assert table.results.outputs["cost"].tolist() == [5, 6, 7]
    assert "mass" in table.results.reasons[2]
    with pytest.raises(ValueError, match="no column for f1"):
        read("x,mass,value\n2,9,0\n", study)


@pytest.mark.parametrize(
    "text",
    [
        "x,residual_2,residual_1\n1,4,3",
        'x,residuals\n1,"[3, 4]"',
        '{"x": 1, "residuals": [3, 4], "value": 0}',
    ],
)
def test_residuals_are_numbered_columns_or_one_list(read, text):
    study = Settings.from_arguments({"x": (0, 9)}, direction="minimize", budget=9, residuals=2)
    results = read(text, study).results
    assert (results.residuals.tolist(), results.values.tolist()) == ([[3, 4]], [25])
    with pytest.raises(ValueError, match="there are 2, but the study has residuals = 3"):
        read(text, Settings.from_arguments({"x": (0, 9)}, direction="minimize", budget=9, residuals=3))
