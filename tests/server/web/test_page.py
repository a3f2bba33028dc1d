"""The report file, in a real browser without a network."""

import subprocess

import numpy as np
import pytest

from aega_core import Choice, Integer, Optimizer, Real
from aega_server.store.studies import Studies
from aega_server.web import figures, write_report
from tests.server.web.helpers import (
    MINIMIZE,
    get_axis_title,
    get_column,
    get_texts,
    get_traces,
    in_both_browsers,
    run_aega,
    run_study,
)

CHARTS = ["map", "widths", "parallel", "optima", "best", "population", "effort"]
CRASHING_SIMULATOR = """
#include <stdexcept>
#include <string>
int main(int, char** arguments) {
  int n = std::stoi(arguments[1]);
  if (n % 3 == 0) throw std::runtime_error("the mesh is too coarse");
  if (n % 3 == 1) throw std::runtime_error("diverged at step " + std::to_string(7 * n));
  throw std::bad_alloc();
}
"""


@pytest.fixture
def open_report(open_in_new_context, tmp_path):
    def render_study(study, **options):
        write_report(study, tmp_path / "report.html", **options)
        return open_in_new_context((tmp_path / "report.html").as_uri(), offline=True)

    return render_study


def sample_function(space, function, count, constraint=None):
    study = Optimizer(space, direction="maximize", budget=count, seed=1, constraints=int(bool(constraint)))
    while not study.done:
        batch = study.ask(50)
        study.tell(batch.ids, function(batch.x), constraint and constraint(batch.x))
    return study


def test_a_finished_study_shows_everything_and_answers_to_the_mouse(open_report, himmelblau_study):
    page, optima = open_report(himmelblau_study, name="valve"), himmelblau_study.optima()
    assert page.inner_text("h1#name") == "valve"
    assert page.inner_text("#found") == str(len(optima))
    assert list(map(float, get_column(page, "x"))) == pytest.approx([o.x[0] for o in optima], rel=1e-5)
    assert page.locator(".estimate").all_inner_texts() == ["estimate", "estimate"]
    assert any(width.endswith("%") for width in get_column(page, "narrowest width"))
    assert page.locator("#chart-map .point").count() == 500 + len(optima)
    assert page.locator("#chart-parallel .scatterlayer .js-line").count() == len(optima)
    assert all(page.locator(f"#chart-{chart} :is(.trace, .hm)").count() for chart in CHARTS)
    assert "climbs" in page.text_content("#chart-effort .legend")

    failed = np.isnan(himmelblau_study.history().values).sum()
    assert page.inner_text("#failures summary").startswith(f"{failed}×diverged at residual")
    page.click("#failures summary")
    assert "stack of" in page.inner_text("#failures pre")

    rising = sorted(get_column(page, "y"), key=float)
    page.click("#optima th button:text-is('y')")
    assert get_column(page, "y") == rising
    page.click("#optima th button:text-is('y')")
    assert get_column(page, "y") == rising[::-1]

    page.select_option("#map-y", label="z")
    page.wait_for_selector("#chart-map .ytitle:text-is('z')")
    assert get_traces(page, "map")["optimum"]["y"] == [optimum.x[2] for optimum in optima[::-1]]

    page.click("#optima tbody tr")
    topmost = max(optima, key=lambda optimum: optimum.x[1])
    assert get_traces(page, "map")["selected"]["x"] == [topmost.x[0]]
    assert "selected" in get_traces(page, "parallel")


def test_no_evaluations_is_said_in_words(show_study):
    study = Optimizer([(0, 1), (0, 1)], direction="minimize", budget=10)
    study.ask(3)
    page = show_study(study)
    assert page.inner_text("#optima-note") == "No evaluations yet."
    assert page.inner_text("#verdict") == "Too early to say"
    assert all(page.text_content(f"#chart-{chart} .annotation").startswith("No ") for chart in CHARTS)


def test_nothing_feasible_is_said_in_words(show_study):
    page = show_study(
        sample_function([(0, 1), (0, 1)], lambda x: x[:, 0], 50, constraint=lambda x: 1 + x[:, 1])
    )
    assert page.inner_text("#optima-note").startswith("Nothing feasible yet")
    assert list(get_traces(page, "map")) == ["infeasible"]
    assert page.locator("#optima tr").count() == 0


def test_one_variable_gives_a_curve(show_study):
    page = show_study(sample_function({"fixed": (3, 3), "t": (0, 9)}, lambda x: np.sin(x[:, 1]), 60))
    curve = get_traces(page, "map")["evaluated"]
    assert "lines" in curve["mode"]
    assert curve["x"] == sorted(curve["x"])
    assert curve["y"] == pytest.approx(np.sin(curve["x"]))
    assert page.is_hidden("#map-pickers")


def test_thirty_variables_of_every_kind_fit_the_window(show_study):
    space = {"rate": Real(1e-6, 1, log=True), "layers": Integer(1, 9), "metal": Choice(["iron", None, 2.5])}
    space |= {f"thickness_{number}": (1e9, 1e9 + 1) for number in range(27)}
    study = sample_function(space, lambda x: -x[:, 2], 80)
    page = show_study(study)
    assert page.evaluate("document.documentElement.scrollWidth") <= 1280
    assert page.locator("#chart-parallel .xtick").all_text_contents() == ["value", *space]
    assert get_column(page, "metal")[0] == "iron"
    assert float(get_column(page, "thickness_0")[0]) == pytest.approx(study.optima()[0].x[3], abs=1e-5, rel=0)

    page.select_option("#map-x", label="rate")
    page.select_option("#map-y", label="metal")
    page.wait_for_selector("#chart-map .ytick :text-is('None')")
    assert page.eval_on_selector("#chart-map", "box => box.layout.xaxis.type") == "log"


def test_names_choices_and_reasons_stay_text(open_report):
    name, choice = "<b>%{x}$a$&lt;", "<a href=x>y</a>"
    markup = "</script><script>ran=1</script><img src=x onerror=ran=1><!--<script>${data}"
    study = Optimizer({name: (0, 1), markup: Choice([choice, markup])}, direction="minimize", budget=9)
    study.add([[0.5, 0], [0.1, 1], [0.9, 0]], [1, 2, None], reasons=[None, None, markup])
    page = open_report(study, name=markup)
    page.click("#failures summary")
    assert page.inner_text("#name") == page.inner_text("#failures pre") == markup
    assert page.locator("#optima th").all_text_contents()[-4:] == [name, markup, "visits", "id"]
    assert page.text_content("#chart-map .xtitle") == name
    assert page.locator("#chart-map .ytick").first.text_content() == choice
    assert name in page.locator("#chart-parallel .xtick").all_text_contents()
    page.evaluate("Plotly.Fx.hover('chart-parallel', [{curveNumber: 0, pointNumber: 1}])")
    assert page.text_content("#chart-parallel .hovertext") == f"optimum 1: {name} = 0.5"
    assert page.locator("main :is(img, script, svg a)").count() == 0
    assert page.evaluate("window.ran") is None


def test_many_evaluations_are_thinned_without_losing_the_rare_ones(show_study):
    study = Optimizer([(0, 1)] * 2, direction="minimize", budget=1, seed=1)
    x = np.random.default_rng(0).random((100_000, 2))
    values = ((x - 0.5) ** 2).sum(axis=1)
    values[[7, 50_000, 99_999]] = np.nan
    study.add(x, values)
    page = show_study(study)
    assert page.evaluate("JSON.stringify(studyPage.view).length") < 1e6
    assert page.inner_text("#map-note").startswith("A sample of 5,000 of 100,000 results")
    assert len(get_traces(page, "map")["failed"]["x"]) == 3
    assert float(page.inner_text("#best")) == pytest.approx(np.nanmin(values), rel=1e-5)


@pytest.mark.needs_program("g++", package="g++")
def test_each_cause_of_a_real_crash_has_one_row(show_study, tmp_path):
    (tmp_path / "simulator.cc").write_text(CRASHING_SIMULATOR)
    subprocess.run(["g++", "simulator.cc", "-o", "simulator"], cwd=tmp_path, check=True)
    (tmp_path / "crash.toml").write_text(
        'direction = "minimize"\nbudget = 12\ncommand = ["./simulator", "{n}"]\n'
        '[variables]\nn = { low = 1, high = 12, type = "integer" }\n'
    )
    run_aega("run", tmp_path / "crash.toml", "--store", tmp_path / "crash.db", "--give-up-after", 0)
    with Studies(tmp_path / "crash.db", read_only=True) as store:
        rows = get_texts(show_study(store.study("crash")), "#failures summary")
    assert len(rows) == 3
    for cause in ("the mesh is too coarse", "diverged at step", "bad_alloc"):
        assert [row.split("×")[0] for row in rows if cause in row] == ["4"]


@pytest.fixture(scope="module")
def switched_study():
    """Each choice switches on one of two variables, as in examples/matching."""
    space = {"series": Choice(["coil", "cap"]), "shunt": Choice(["coil", "cap"])}
    for name in ("series", "shunt"):
        space |= {f"{name}_{kind}": Real(0, 1, when={name: [kind]}) for kind in ("coil", "cap")}

    def evaluate_design(**params):
        series, shunt = (params[f"{name}_{params[name]}"] for name in ("series", "shunt"))
        return ((series - 0.5) ** 2 - 0.16) ** 2 + 0.1 * (shunt - 0.1) ** 2

    return run_study(Optimizer(space, budget=300, **MINIMIZE), evaluate_design)


@in_both_browsers
def test_the_map_has_axes_that_are_active_together_and_counts_what_it_draws(show_study, switched_study):
    page, space = show_study(switched_study), switched_study.settings.space
    names = [get_axis_title(page, "map", axis) for axis in ("xaxis", "yaxis")]
    assert [name.split("_")[0] for name in names] == ["series", "shunt"]
    is_active = space.get_active_mask(switched_study.history().x)[
        :, [space.names.index(name) for name in names]
    ]
    count = is_active.all(axis=1).sum()
    assert 0 < count < 300
    assert page.inner_text("#map-note").startswith(f"{count} of 300 results.")
    assert f"{names[0]} is off" in page.inner_text("#map-note")
    assert len(get_texts(page, "#chart-map .trace:first-child .point")) == count

    page.select_option("#map-x", label="series_coil")
    page.select_option("#map-y", label="series_cap")
    assert page.inner_text("#map-note").startswith("0 of 300 results.")
    page.select_option("#map-x", label="series")
    page.select_option("#map-y", label="value")
    assert page.inner_text("#map-note") == "All 300 results. Large dots are optima."


@pytest.mark.parametrize("name", ["series_coil", "series_cap", "shunt_coil", "shunt_cap"])
def test_a_given_axis_gets_a_partner_that_is_active_with_it(switched_study, name):
    layout = figures(switched_study, y=name)["map"].layout
    assert layout.yaxis.title.text == name
    assert layout.xaxis.title.text.split("_")[0] != name.split("_")[0]


def test_the_map_does_not_count_failures_on_the_value_axis(show_study, himmelblau_study):
    page = show_study(himmelblau_study)
    page.select_option("#map-y", label="value")
    count = np.isfinite(himmelblau_study.history().values).sum()
    assert page.inner_text("#map-note").startswith(f"{count} of 500 results.")


def test_a_run_outside_the_space_is_drawn_apart_and_is_never_the_best(show_study):
    study = Optimizer({"oven": (80, 120), "time": (1, 9)}, budget=9, **MINIMIZE)
    with pytest.warns(RuntimeWarning, match="outside"):
        study.add([[100, 5], [125, 5], [90, 2]], [2, 1, 3])
    page = show_study(study)
    assert get_traces(page, "map")["outside the space"]["x"] == [125]
    assert page.evaluate("getElement('chart-map').layout.xaxis.range")[1] > 125
    assert (page.inner_text("#best"), get_traces(page, "best")[None]["y"][-1]) == ("2", 2)
    assert "1 outside the space" in page.inner_text("#evaluations-note")


def test_told_standard_errors_are_error_bars_on_a_curve():
    study = Optimizer({"x": (0, 1)}, budget=9, **MINIMIZE)
    study.add([[0.9], [0.1], [0.5]], [3, 2, 1], standard_errors=[0.3, 0.2, 0.1])
    assert figures(study)["map"].data[0].error_y.array == (0.2, 0.1, 0.3)
