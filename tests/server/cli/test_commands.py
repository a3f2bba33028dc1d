import csv
import io
import json
import re
import signal
import urllib.request
from pathlib import Path

import pytest

EARLIER = "x,value,reason,operator\n0.25,0.30000000000000004,,Ada\n0.5,,=1+1 \x1b[2J[bold],Bo\n"


@pytest.fixture(params=["store", "server"])
def source(request):
    if request.param == "store":
        return ["--store", "own.db"]
    return ["--server", request.getfixturevalue("server").address]


def test_a_study_is_created_listed_extended_and_deleted(aega, study_file, source):
    assert "Created study" in aega("create", study_file(), *source).stdout
    assert "Found study" in aega("create", study_file(), *source).stdout
    aega("extend", "study", "--budget", 50, *source)
    assert "new total" in aega("extend", "study", "--budget", 20, *source, status=1).output
    aega("delete", "study", *source, input="n\n", status=1)
    assert aega("list", *source).stdout == "study  unfinished  0 of 50 evaluations\n"
    status = aega("status", "study", *source).stdout
    assert "no results yet" in status
    assert status.splitlines()[-1].startswith("Estimate: ")
    aega("delete", "study", "--yes", *source)
    assert "study" in aega("status", "study", *source, status=1).output


def test_imported_rows_come_back_exactly_and_text_stays_text(aega, study_file, source):
    aega("create", study_file(), *source)
    Path("earlier.csv").write_text(EARLIER)
    output = aega("import", "study", "earlier.csv", *source).output
    assert "Imported 2 evaluations (1 failed)" in output
    assert "Ignored columns: operator" in output
    (best,) = json.loads(aega("optima", "study", "--format", "json", *source).stdout)
    assert (best["params"], best["value"]) == ({"x": 0.25}, 0.1 + 0.2)
    (row,) = csv.DictReader(io.StringIO(aega("optima", "study", "--format", "csv", *source).stdout))
    assert (row["x"], row["value"]) == ("0.25", "0.30000000000000004")
    aega("export", "study", "--output", "all.json", *source)
    assert [row["reason"] for row in json.loads(Path("all.json").read_text())] == [None, "=1+1 \x1b[2J[bold]"]
    assert ",'=1+1" in aega("export", "study", *source).stdout


def test_an_import_is_all_or_nothing(aega, study_file, source):
    aega("create", study_file(), *source)
    Path("earlier.csv").write_text(EARLIER + "seven,1,,\n")
    assert re.search(
        "earlier.csv, line 4: .*seven", aega("import", "study", "earlier.csv", *source, status=1).output
    )
    assert json.loads(aega("status", "study", "--format", "json", *source).stdout)["added"] == 0


@pytest.mark.parametrize(
    "simulator",
    [
        ["--", "sh", "sim.sh", "{x}"],
        ["--study-file", "study.toml"],
        ["--objective", "model.py:f"],
        ["--persistent", "--stdin", "x = {x}", "--pattern", "x", "--decimal-comma", "--", "cat"],
        ["--template", "in=deck", "--copy", "sim.sh", "--output", "out", "--", "cp", "in", "out"],
    ],
    ids=lambda words: words[0],
)
def test_work_finishes_a_served_study(aega, study_file, server, simulator):
    Path("model.py").write_text("def f(x): return x")
    Path("deck").write_text("{x}")
    aega("create", study_file(), "--server", server.address)
    assert (
        "made 12 evaluations."
        in aega("work", "study", "--server", server.address, "--workers", 2, *simulator).stdout
    )
    rows = json.loads(aega("export", "study", "--format", "json").stdout)  # from the store being served
    assert [row["value"] for row in rows] == [row["params"]["x"] for row in rows]


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["run", "absent.toml"], 1, "absent.toml: No such file"),
        (["status", "study", "--store", "absent.db"], 1, "absent.db"),
        (["status", "study", "--store", "a.db", "--server", "SERVER"], 2, "not both"),
        (["work", "study", "--server", "SERVER"], 2, "give one of"),
        (["export", "study", "--output", "studies.db"], 1, "is a store"),
        (["serve", "--host", "0.0.0.0", "--port", 0, "--store", "absent/absent.db"], 1, "insecure"),
    ],
)
def test_a_wrong_call_gets_a_message_and_changes_nothing(
    aega, study_file, server, arguments, status, message
):
    aega("create", study_file(), "--server", server.address)
    arguments = [server.address if word == "SERVER" else word for word in arguments]
    assert message in aega(*arguments, status=status).output
    assert not Path("absent.db").exists()
    assert aega("list").stdout.startswith("study")


def test_serve_and_its_clients_take_tls_and_a_token(aega, study_file, serve, certificate):
    Path("token").write_text("a-long-enough-secret\n")
    server = serve("--tls-cert", certificate.cert, "--tls-key", certificate.key, "--token-file", "token")
    stranger = ["--server", server.address, "--tls-ca", certificate.cert]
    assert "token" in aega("create", study_file(), *stranger, status=1).output
    aega("create", study_file(), *stranger, "--token-file", "token")
    assert "finished" in aega("work", "study", *stranger, "--token-file", "token", "--", "echo", "{x}").stdout


def test_serve_shows_its_dashboard_and_ends_on_ctrl_c(serve):
    pytest.importorskip("plotly")
    process = serve("--dashboard", 0).process
    url = process.stdout.readline().removeprefix("Dashboard on ").strip()
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as page:
        assert b"<html" in page.read()
    process.send_signal(signal.SIGINT)
    assert process.wait(60) == 0
