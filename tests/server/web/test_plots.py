"""The figures from Python, and the report command."""

import json

import numpy as np
import pytest

from aega_core import Choice, Integer, Optimizer, Optimum
from aega_server.store.studies import Studies
from aega_server.web import figures, write_report
from aega_server.web.page import to_json
from aega_server.web.view import build_view
from tests.server.web.helpers import (
    MINIMIZE,
    replace_optima,
    run_aega,
)


def get_trace(figure, name):
    return next(trace for trace in figure.data if trace.name == name)


def test_the_figures_show_the_study(himmelblau_study):
    charts, history = figures(himmelblau_study, x="z", y="value"), himmelblau_study.history()
    assert list(charts) == ["map", "widths", "parallel", "optima", "best", "population", "effort"]
    assert sorted(get_trace(charts["map"], "evaluated").x) == sorted(history.x[~np.isnan(history.values), 2])
    assert sorted(get_trace(charts["map"], "optimum").y) == [
        optimum.value for optimum in himmelblau_study.optima()
    ]
    assert charts["optima"].data[0].y[-1] == len(himmelblau_study.optima())
    assert charts["population"].data[0].y[-1] == len(himmelblau_study.population())
    assert (charts["best"].data[0].x[-1], charts["best"].data[0].y[-1]) == (500, np.nanmin(history.values))
    evaluation_counts = {bar.name.split()[0]: np.dot(bar.y, bar.width) for bar in charts["effort"].data}
    assert evaluation_counts["climbs"] == pytest.approx((history.kinds == "climb").sum())
    assert sum(evaluation_counts.values()) == pytest.approx(500)


def test_the_map_opens_on_the_variables_in_which_the_optima_differ(himmelblau_study):
    for choice, titles in [({}, ("x", "y")), ({"x": "y"}, ("y", "x")), ({"y": "z"}, ("x", "z"))]:
        layout = figures(himmelblau_study, **choice)["map"].layout
        assert (layout.xaxis.title.text, layout.yaxis.title.text) == titles
    with pytest.raises(ValueError, match=r"y must be one of \['x', 'y', 'z', 'value'\], not 'w'"):
        figures(himmelblau_study, y="w")


def test_the_best_value_follows_arrival_and_skips_infeasible_results():
    study = Optimizer([(0, 1)], direction="maximize", budget=9, constraints=1)
    ids = study.ask(5).ids
    study.tell(ids[[3, 0, 2, 1]], [1, 9, 3, 2], [0, 1, -1, -1])
    line = figures(study)["best"].data[0]
    assert (line.x, line.y) == ((1, 3, 4), (1, 3, 3))


def test_a_fit_shows_the_size_of_its_residuals():
    study = Optimizer([(0, 1)], direction="minimize", budget=9, residuals=2)
    study.add([[0.2], [0.7]], [[1, -7], [9, 9]])
    assert build_view(study, "fit")["optima"][0]["residuals"] == "rms 5; largest -7 (no. 2)"


def test_a_remote_study_gives_the_same_figures_as_the_stored_one(client, tmp_path):
    remote = client.create_study("bowl", [(-1, 1), (-1, 1)], direction="minimize", budget=120, seed=1)
    while not remote.done:
        batch = remote.ask(10)
        remote.tell(batch.ids, (batch.x**2).sum(axis=1))
    with Studies(tmp_path / "studies.db", read_only=True) as store:
        assert figures(remote) == figures(store.study("bowl"))
    assert len(get_trace(figures(remote)["map"], "evaluated").x) == 120


@pytest.mark.parametrize(
    "space", [[(0, 1)], [(1, 1)], {"c": Choice(["a", "b"])}, {"c": Choice([1, 2]), "n": Integer(0, 1)}]
)
@pytest.mark.parametrize("values", [[None], [0.0], [1e300, -1e300], [5.0] * 30])
def test_degenerate_studies_can_be_drawn(space, values):
    study = Optimizer(space, direction="minimize", budget=5)
    study.add(np.tile(study.settings.space.high, (len(values), 1)), values)
    assert json.loads(to_json(build_view(study, "odd")))["counts"]["results"] == len(values)


@pytest.mark.parametrize("variables", [16, 300])
def test_thousands_of_optima_still_fit_in_ten_megabytes(variables, tmp_path):
    rng, study = np.random.default_rng(0), Optimizer([(0, 1)] * variables, direction="minimize", budget=1)
    x = rng.random((5000, variables))
    study.add(x, x[:, 0])
    x = x[np.argsort(x[:, 0])][:2500]
    optima = [
        Optimum(row, p, row[0], True) for row, p in zip(x, study.settings.space.to_params(x), strict=True)
    ]
    write_report(replace_optima(study, optima), tmp_path / "report.html")
    assert (tmp_path / "report.html").stat().st_size < 10e6


def test_the_command_reports_on_a_store_while_it_is_served(client, tmp_path):
    client.create_study("bowl", [(-1, 1)], direction="minimize", budget=9).add([[0.25]], [1234.5])
    store, output = tmp_path / "studies.db", tmp_path / "out.html"
    result = run_aega("report", "bowl", "--store", store, "--output", output, "--tolerance", 0.75)
    assert (result.returncode, result.stdout) == (0, f"Wrote {output}\n")
    assert '"tolerance":0.75' in output.read_text(encoding="utf-8")
    assert '"value":1234.5' in output.read_text(encoding="utf-8")

    result = run_aega("report", "bowl", "--store", store, "--output", store)
    assert result.returncode == 1
    assert "is a store" in result.stderr

    no_plotly = "import sys; sys.modules['plotly'] = None"
    result = run_aega("report", "bowl", "--store", store, "--output", output, prelude=no_plotly)
    assert result.returncode == 1
    assert result.stderr.startswith("Error: plots need Plotly")


def test_an_unknown_standard_error_is_sent_as_null():
    study = Optimizer([(0, 1)], budget=9, noisy=True, **MINIMIZE)
    study.tell(study.ask(1).ids, [1.0])
    assert '"standard_error":null' in to_json(build_view(study, "s"))
