"""The dashboard of a real server, in a real browser."""

import csv
import signal
from types import SimpleNamespace

import pytest

from aega_client import Client
from aega_server.rpc.access import Access
from aega_server.rpc.server import Server
from aega_server.web.dashboard import Dashboard
from tests.server.web.helpers import (
    MINIMIZE,
    get_column,
    get_ranks,
    get_texts,
    in_both_browsers,
    run_aega,
    run_study,
    set_range_filter,
    toggle_comparison,
)


@pytest.fixture
def live(studies):
    """A server, its client and its dashboard."""
    with (
        Server(studies, port=0) as server,
        Client(server.address, connect_timeout=60) as client,
        Dashboard(studies, "127.0.0.1", 0, Access()) as dashboard,
    ):
        yield SimpleNamespace(client=client, url=dashboard.url, options=("--server", server.address))


def ask_sheet(live, path, count):
    result = run_aega("ask", "lab", "--count", count, "--output", path, *live.options)
    assert result.returncode == 0, result.stderr
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def tell_sheet(live, path, rows, values, *options):
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(row | {"value": value} for row, value in zip(rows, values, strict=True))
    result = run_aega("tell", "lab", path, *options, *live.options)
    assert result.returncode == 0, result.stderr


@in_both_browsers
def test_open_points_and_corrections_reach_the_page(live, open_url, tmp_path, wait_for):
    live.client.create_study("lab", {"x": (0, 1), "y": (0, 1)}, budget=50, **MINIMIZE)
    page = open_url(live.url)
    rows = ask_sheet(live, tmp_path / "round.csv", 8)
    wait_for(lambda: "waiting for 8 results from a sheet" in page.inner_text("#studies"))
    assert page.inner_text("#workers") == "None at the moment."

    page.click("#studies a")
    page.wait_for_selector("#open-points td")
    assert get_texts(page, "#open-points td:nth-child(1)") == [row["id"] for row in rows]
    assert get_texts(page, "#open-points td:nth-child(2)") == ["on a sheet"] * 8
    x = [float(text) for text in get_texts(page, "#open-points td:nth-child(3)")]
    assert x == pytest.approx([float(row["x"]) for row in rows], rel=1e-5)

    tell_sheet(live, tmp_path / "round.csv", rows, range(11, 19))
    wait_for(lambda: page.inner_text("#best") == "11")
    assert not page.is_visible("#open")
    tell_sheet(live, tmp_path / "round.csv", rows, [*range(11, 18), 1.5], "--correct")
    wait_for(lambda: page.inner_text("#best") == "1.5")


def evaluate_wells(x):
    return {"loss": (x * x - 1) ** 2 + 0.1 * x, "mass": 5 + x, "cost": 7.0}


@in_both_browsers
def test_a_revision_is_named_and_keeps_only_what_still_applies(live, open_url, wait_for):
    study = live.client.create_study("wells", {"x": (-2, 2)}, value="loss", budget=60, **MINIMIZE)
    run_study(study, evaluate_wells)
    page = open_url(f"{live.url}/#study=wells")
    assert get_ranks(page) == [1, 2] and not page.is_visible("#revision")
    ticked_id = get_column(page, "id")[0]
    toggle_comparison(page, 1)
    for title, high in [("value", 99), ("mass", 5), ("cost", 8)]:
        set_range_filter(page, title, high=high)
    shared_url = page.evaluate("location.href")

    # The right well becomes the better one. The left one keeps its run.
    revised = study.revised(value="loss - (x > 0)")
    page.wait_for_selector("#revision a")
    text = page.inner_text("#revision")
    assert text.startswith("Revision 2 of 2. Carried 60 of 60 runs")
    assert "removed: value, mass." in text
    assert get_texts(page, ".chip b") == ["cost"]
    assert page.inner_text("#evaluations-note") == "not finished · 60 carried over"
    assert get_column(page, "id") == [str(optimum.id) for optimum in revised.optima()]
    assert float(get_column(page, "x")[0]) > 0
    expected_ids = [ticked_id] * (ticked_id in get_column(page, "id"))
    assert get_texts(page, "#optima tr:has(:checked) [data-title=id]") == expected_ids

    page.click("#revision a")
    wait_for(lambda: page.inner_text("#revision").startswith("Revision 1 of 2."))
    assert (page.inner_text("#name"), get_texts(page, "#revision a")) == (
        "wells@1",
        ["Current revision: wells"],
    )
    assert get_ranks(open_url(shared_url))[0] == 1


def test_a_revision_that_drops_the_marked_optimum_marks_no_other(live, open_url):
    study = live.client.create_study("wells", {"x": (-2, 2)}, value="loss", budget=60, **MINIMIZE)
    run_study(study, evaluate_wells)
    page = open_url(f"{live.url}/#study=wells")
    page.click("#optima td[data-title=x]")
    assert get_texts(page, "#optima [aria-selected=true] .rank") == ["1"]
    study.revised(space={"x": (0.5, 2.5)})  # the right well is now where the left one was in its range
    page.wait_for_selector("#revision a")
    assert get_ranks(page) and get_texts(page, "#optima [aria-selected=true]") == []


@in_both_browsers
def test_a_missing_study_leaves_only_the_error(live, open_url, wait_for):
    live.client.create_study("first", [(0, 1)], budget=5, **MINIMIZE)
    page = open_url(f"{live.url}/#study=first")
    page.evaluate("location.hash = 'study=missing'")
    page.wait_for_selector("#error a")
    assert "no study 'missing'" in page.inner_text("#error")
    assert not page.is_visible("#study") and not page.is_visible("#worker-section")

    page.evaluate("location.hash = 'study=first'")
    page.wait_for_selector("#study")
    assert not page.is_visible("#error")
    live.client.delete_study("first")
    page.wait_for_selector("#error a")
    assert not page.is_visible("#study")


def test_a_suspended_server_shows_as_stale_until_it_is_back(open_url, serve):
    server = serve("--dashboard", 0)
    url = server.process.stdout.readline().split()[-1]
    with Client(server.address) as client:
        client.create_study("s", [(0, 1)], budget=5, **MINIMIZE)
    page = open_url(url)
    page.get_by_role("link", name="s", exact=True).focus()
    server.process.send_signal(signal.SIGSTOP)
    try:
        page.wait_for_selector("#error:has-text('out of date since')")
    finally:
        server.process.send_signal(signal.SIGCONT)
    page.wait_for_selector("#error", state="hidden")
    assert page.evaluate("document.activeElement.textContent") == "s"
