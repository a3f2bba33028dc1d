"""Sheets from `aega ask`, as people fill them in."""

import csv
import json
import os
from pathlib import Path

import openpyxl
import pytest

from aega_server.rpc.server import Server
from aega_server.store.studies import Studies

STUDY = """
direction = "maximize"
budget = 24
seed = 1
noisy = true
variables.heat = { low = 60, high = 100 }
variables.hours = { low = 1, high = 9 }
variables.base = { choices = ["soda", "potash"] }
"""


@pytest.fixture(params=["store", "server"])
def server_options(aega, request):
    """The options that lead to a new study."""
    Path("lab.toml").write_text(STUDY)
    aega("create", "lab.toml")
    if request.param == "store":
        yield []
        return
    with Studies("studies.db", lease_seconds=0.01) as studies, Server(studies, port=0) as server:
        yield ["--server", server.address]


@pytest.fixture
def lab(aega, server_options):
    """Run a command on that study."""
    return lambda verb, *arguments, **options: aega(verb, "lab", *arguments, *server_options, **options)


def parse_rows(text):
    return list(csv.DictReader(text.splitlines()))


def save_rows(rows, name="round.csv"):
    with open(name, "w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    return name


def get_stored(lab):
    return {row["id"]: row for row in json.loads(lab("export", "--format", "json").stdout)}


def get_counts(lab):
    status = json.loads(lab("status", "--format", "json").stdout)
    return status["evaluations"], status["pending"], status["failed"]


def test_a_sheet_comes_back_as_people_save_it(lab):
    rows = parse_rows(lab("ask", "--count", 5).stdout)
    assert list(rows[0]) == ["id", "heat", "hours", "base", "value"]
    lines = [
        f"{row['base']};{row['id']};{float(row['heat']):.2f};{float(row['hours']):.3f};{value};hazy".replace(
            ".", ","
        )
        for row, value in zip(rows, [1.5, "", "Failed", 4.25, "pending"], strict=True)
    ]
    Path("round.csv").write_text(
        "\r\n".join(["Week 3", "base;id;heat (°C);hours;value;remarks", *lines[::-1], ";;;;;"])
    )

    assert "Stored 3 evaluations (1 failed)" in lab("tell", "round.csv").stdout
    told = get_stored(lab)
    assert [(point, row["value"]) for point, row in told.items()] == [(0, 1.5), (2, None), (3, 4.25)]
    assert told[3]["params"]["heat"] == float(rows[3]["heat"])
    assert "had 3 already" in lab("tell", "round.csv").stdout and get_stored(lab) == told


def test_open_points_wait_and_can_be_listed_or_given_up(lab):
    first, second = (parse_rows(lab("ask", "--count", 3).stdout) for _ in range(2))
    assert parse_rows(lab("ask", "--open").stdout) == first + second

    lab("ask", "--give-up", "1-2")

    assert (
        get_counts(lab) == (0, 4, 0)
        and "not the id of an open" in lab("ask", "--give-up", 1, status=1).output
    )
    assert not {row["heat"] for row in first} & {row["heat"] for row in parse_rows(lab("ask").stdout)}


def test_a_changed_setting_and_a_correction_keep_their_id(lab):
    rows = [row | {"value": 7} for row in parse_rows(lab("ask", "--count", 2).stdout)]
    rows[1]["heat"] = 82
    assert "changed: id 1" in lab("tell", save_rows(rows)).output
    lab("tell", "round.csv")
    assert get_stored(lab)[1]["params"]["heat"] == 82 and get_counts(lab) == (2, 0, 0)

    rows[1]["value"] = 9
    assert "value is 9, not 7. Nothing was stored" in lab("tell", save_rows(rows), status=1).output
    lab("tell", "round.csv", "--correct")
    (best,) = json.loads(lab("optima", "--format", "json").stdout)
    assert (best["id"], best["value"], best["params"]["heat"], best["standard_error"]) == (1, 9, 82, None)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"value": "about 3"}, "not a number"),
        ({"id": 99}, "no id that this study"),
        ({"id": 0}, "settings of id 2"),
        ({"id": ""}, "no id"),
        ({"heat": ""}, "the cell is empty"),
        ({"base": "lye"}, "not one of"),
    ],
)
def test_a_bad_sheet_stores_nothing_and_names_the_row(lab, change, cause):
    rows = [row | {"value": 7} for row in parse_rows(lab("ask", "--count", 3).stdout)]
    rows[2] |= change
    output = lab("tell", save_rows(rows), status=1).output
    assert "line 4" in output and cause in output and get_counts(lab) == (0, 3, 0)


def test_a_workbook_is_not_replaced_until_its_results_are_told(lab):
    lab("ask", "--count", 2, "-o", "round.xlsx")
    book = openpyxl.load_workbook("round.xlsx")
    book.active["E3"] = 5
    book.save("round.xlsx")

    assert "not told yet" in lab("ask", "-o", "round.xlsx", status=1).output
    lab("tell", "round.xlsx")
    lab("ask", "--count", 2, "-o", "round.xlsx")
    assert get_stored(lab)[1]["value"] == 5 and get_counts(lab) == (1, 3, 0)


def ask_filled(lab, count=3, **cells):
    """A new sheet's rows, each with the value 7, and with further columns in front."""
    return [cells | row | {"value": 7} for row in parse_rows(lab("ask", "--count", count).stdout)]


@pytest.mark.parametrize("operator", ["Max", "Min", "best", "Average", "Sum"])
def test_a_row_with_an_open_id_is_a_result_whatever_its_label(lab, operator):
    rows = ask_filled(lab, operator="Ada")
    rows[1]["operator"] = operator
    summary = rows[0] | {"operator": "Max", "id": "", "value": 21}

    assert "Skipped line 5: a summary" in lab("tell", save_rows([*rows, summary])).output
    assert get_counts(lab) == (3, 0, 0)


@pytest.mark.parametrize(
    ("header", "usual", "cell", "value", "expected_counts"),
    [
        ("Status", "", "aborted", 7, (3, 0, 1)),
        ("Status", "ok", "Aborted", "", (3, 0, 1)),
        ("Run status", "done", "crashed", 7, (3, 0, 1)),
        ("Failed?", "", "x", 7, (3, 0, 1)),
        ("valid", "yes", "no", 7, (3, 0, 1)),
        ("Status", "done", "running", 7, (2, 1, 0)),
        ("Status", "done", "cancelled", "", (2, 1, 0)),
        ("Outcome", "yellow solid", "", "", (2, 1, 0)),
    ],
)
def test_the_value_of_a_run_that_did_not_finish_never_counts(
    lab, header, usual, cell, value, expected_counts
):
    rows = ask_filled(lab, **{header: usual})
    rows[1] |= {header: cell, "value": value}

    lab("tell", save_rows(rows))

    assert get_counts(lab) == expected_counts and get_stored(lab).get(1, {}).get("value") is None


@pytest.mark.parametrize(
    ("header", "cell"),
    [("Status", "contaminated"), ("Status", "aborted: the pump broke"), ("remarks", "aborted (leak)")],
)
def test_a_doubtful_status_is_named(lab, header, cell):
    rows = ask_filled(lab, **{header: ""})
    rows[1][header] = cell

    output = lab("tell", save_rows(rows), status=1).output
    assert f"line 3: {header}" in output and cell in output and get_counts(lab) == (0, 3, 0)
    lab("tell", "round.csv", "--ignore", header)
    assert get_counts(lab) == (3, 0, 0)


def test_a_percentage_in_a_sheet_is_refused(lab):
    lab("ask", "--count", 2, "-o", "round.xlsx")
    book = openpyxl.load_workbook("round.xlsx")
    book.active["E2"], book.active["E3"] = 61, 0.88
    book.active["E3"].number_format = "0%"
    book.save("round.xlsx")

    assert "the cell E3 shows 88%" in lab("tell", "round.xlsx", status=1).output
    assert get_counts(lab) == (0, 2, 0)


@pytest.mark.parametrize(
    ("variable", "asked", "typed", "expected"),
    [
        ("low = 0.001, high = 50, log = true", 0.00148, 0.001, 0.001),
        ("low = 0.001, high = 50, log = true", 0.001482, 0.00148, 0.001482),
        ("low = 0.001, high = 50, log = true", 41.4, 41, 41.4),
        ("low = 1000, high = 1002", 1000.6, 1001, 1001),
        ("low = 0, high = 100", 50.3, 50, 50.3),
        ("low = 0, high = 100, step = 0.1", 50.3, 50, 50),
        ("low = 0, high = 100, step = 0.25", 50.25, 50.3, 50.25),
        ("levels = [0.001, 0.00148, 50]", 0.00148, 0.001, 0.001),
    ],
)
def test_rounding_is_judged_on_the_variables_own_scale(aega, variable, asked, typed, expected):
    lines = [
        'direction = "maximize"',
        "budget = 9",
        f"start = [[{asked}]]",
        f"variables.dose = {{ {variable} }}",
    ]
    Path("lab.toml").write_text("\n".join(lines))
    aega("create", "lab.toml")
    (row,) = parse_rows(aega("ask", "lab", "--count", 1).stdout)
    assert float(row["dose"]) == asked

    aega("tell", "lab", save_rows([row | {"dose": typed, "value": 7}]))

    assert float(parse_rows(aega("export", "lab").stdout)[0]["dose"]) == expected


def test_standard_errors_are_stored_and_the_next_sheet_has_their_column(lab):
    rows = [row | {"standard_error": error} for row, error in zip(ask_filled(lab), [0.5, "", 2], strict=True)]

    lab("tell", save_rows(rows))

    assert [row["outputs"].get("standard_error") for row in get_stored(lab).values()] == [0.5, None, 2]
    assert "had 3 already" in lab("tell", "round.csv").stdout
    assert list(parse_rows(lab("ask").stdout)[0])[-2:] == ["value", "standard_error"]


def test_a_run_outside_the_space_is_stored_and_never_listed(lab):
    rows = ask_filled(lab)
    rows[1] |= {"heat": 125, "value": 99}

    output = lab("tell", save_rows(rows)).output

    assert "never listed: 1 of 3 rows, on line 3 (heat: 125 is outside the study's range" in output
    assert (get_stored(lab)[1]["params"]["heat"], get_stored(lab)[1]["value"]) == (125, 99)
    optima = json.loads(lab("optima", "--format", "json").stdout)
    assert optima and all(optimum["id"] != 1 for optimum in optima)
    assert "had 3 already" in lab("tell", "round.csv").stdout


def test_a_round_can_fix_and_share_settings_and_has_few_digits(lab):
    rows = parse_rows(lab("ask", "--count", 6, "--fix", "base=potash", "--share", "heat").stdout)

    assert [len({row[name] for row in rows}) for name in ("base", "heat", "hours")] == [1, 1, 6]
    assert rows[0]["base"] == "potash" and all(len(row["heat"] + row["hours"]) <= 12 for row in rows)
    assert len({row["heat"] for row in parse_rows(lab("ask").stdout)}) > 1


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["--fix", "base"], 2, "NAME=VALUE"),
        (["--fix", "base=lye"], 1, "soda, potash"),
        (["--fix", "heat=500"], 1, "heat"),
        (["--fix", "heat=70", "--fix", "heat=80"], 2, "twice"),
        (["--share", "haet"], 1, "did you mean heat"),
        (["--share", "heat", "--open"], 2, "new points"),
    ],
)
def test_a_bad_restriction_spends_no_point(lab, arguments, status, message):
    assert message in lab("ask", *arguments, status=status).output and get_counts(lab) == (0, 0, 0)


@pytest.mark.parametrize(
    ("old", "new", "was", "carried_count"),
    [
        ("seed = 1", "within = 5", [], 3),
        ("high = 100", "high = 60.001", [], 3),
        ("seed = 1", "variables.rpm = { low = 0, high = 9 }", ["--was", "rpm=3"], 3),
        ('["soda", "potash"]', '["lye", "lime"]', [], 0),
        ("variables.hours = { low = 1, high = 9 }", "", ["--was", "hours=0.5"], 0),
    ],
    ids=["same space", "narrower", "new variable", "other choices", "fewer variables"],
)
def test_a_sheet_outlives_a_revision(aega, lab, server_options, old, new, was, carried_count):
    rows = ask_filled(lab)
    lab("tell", save_rows(rows[:1]))
    Path("lab.toml").write_text(STUDY.replace(old, new))
    aega("create", "lab.toml", "--revise", *was, *server_options)
    if not carried_count:
        assert "`aega ask lab@1 --open`" in lab("ask", "--open", status=1).output
        assert len(parse_rows(aega("ask", "lab@1", "--open", *server_options).stdout)) == 2

    assert "Stored 2 evaluations, and had 1 already" in lab("tell", save_rows(rows)).stdout

    assert len(get_stored(lab)) == carried_count and get_counts(lab)[1] == 0
    assert "had 3 already" in lab("tell", "round.csv").stdout
    Path("lab.toml").write_text(STUDY)
    aega("create", "lab.toml", "--revise", *server_options)
    stored = [(run["params"]["hours"], run["value"]) for run in get_stored(lab).values()]
    assert stored == [(float(row["hours"]), 7) for row in rows]


def test_of_two_sheets_told_at_once_one_is_refused(aega, start, server):
    Path("lab.toml").write_text(STUDY)
    aega("create", "lab.toml", "--server", server.address)
    (row,) = parse_rows(aega("ask", "lab", "--count", 1, "--server", server.address).stdout)
    processes = []
    for value in (1, 2):
        os.mkfifo(name := f"{value}.csv")
        processes.append(start("tell", "lab", name, "--server", server.address))
    # A command opens its sheet after it has read the history, so both have then seen the point open.
    with open("1.csv", "w") as first, open("2.csv", "w") as second:
        for value, pipe in enumerate((first, second), 1):
            pipe.write(f"{','.join(row)}\n{','.join(row.values())}{value}\n")

    statuses = [process.wait() for process in processes]

    assert sorted(statuses) == [0, 1] and "told before" in processes[statuses.index(1)].stdout.read()
    (run,) = json.loads(aega("export", "lab", "--format", "json", "--server", server.address).stdout)
    assert run["value"] == statuses.index(0) + 1
