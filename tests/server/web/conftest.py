import contextlib

import numpy as np
import pytest

from aega_core import Optimizer
from aega_server.store.studies import Studies
from aega_server.web import write_report
from aega_server.web.page import to_json
from aega_server.web.view import build_view
from benchmarks.estimates.problems import himmelblau

READY = "body[data-ready]"


@pytest.fixture(scope="module")
def chromium():
    pytest.importorskip("playwright", reason="the browser tests need the playwright package")
    from benchmarks.estimates import browser

    if browser.find_chromium() is None:
        pytest.skip("the browser tests need Chromium on PATH (Debian: apt-get install chromium)")
    with browser.launch_chromium() as running:
        yield running


@contextlib.contextmanager
def open_chromium_page(chromium, **options):
    """A page whose `errors` collects uncaught exceptions and violations of the content security policy."""
    with chromium.new_context(viewport={"width": 1280, "height": 900}, **options) as context:
        page = context.new_page()
        page.errors = []
        page.set_default_timeout(120_000)
        page.on("pageerror", lambda error: page.errors.append(error))
        page.on("console", lambda line: "Content Security Policy" in line.text and page.errors.append(line))
        yield page


@pytest.fixture(scope="module")
def chromium_tab(chromium):
    with open_chromium_page(chromium) as page:
        yield page


@pytest.fixture(scope="session")
def firefox_tab(tmp_path_factory):
    pytest.importorskip("websockets", reason="the Firefox tests need the websockets package")
    from tests.server.web.firefox import find_firefox, launch_firefox

    if find_firefox() is None:
        pytest.skip("the Firefox tests need Firefox on PATH (Debian: apt-get install firefox-esr)")
    with launch_firefox(tmp_path_factory.mktemp("firefox")) as page:
        yield page


@pytest.fixture
def tab(request):
    """A tab that tests share, because Plotly loads slowly. It is Chromium's unless `in_both_browsers`."""
    page = request.getfixturevalue(f"{getattr(request, 'param', 'chromium')}_tab")
    page.errors.clear()
    yield page
    assert page.errors == []


@pytest.fixture
def open_url(tab):
    """open_url(url) loads it in `tab`, and returns that once every figure is drawn."""

    def load_url(url):
        tab.goto("about:blank")
        tab.goto(url)
        tab.wait_for_selector(READY)
        return tab

    return load_url


@pytest.fixture
def open_in_new_context(chromium):
    """open_in_new_context(url, **options) is `open_url` with options of Playwright's `new_context`."""
    pages = []
    with contextlib.ExitStack() as stack:

        def load_url(url, **options):
            pages.append(page := stack.enter_context(open_chromium_page(chromium, **options)))
            page.goto(url)
            page.wait_for_selector(READY)
            return page

        yield load_url
    assert [error for page in pages for error in page.errors] == []


@pytest.fixture(scope="session")
def empty_report_url(tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    write_report(Optimizer([(0, 1)], direction="minimize", budget=1), path)
    return path.as_uri()


@pytest.fixture
def show_study(tab, open_url, empty_report_url, request):
    """show_study(study) renders it in `tab`. A second call is an update, as on the dashboard."""
    if not tab.evaluate("location.href").startswith(empty_report_url):
        open_url(empty_report_url)
    tab.evaluate("history.replaceState(null, '', '#')")  # clear the previous test's filters

    def render_study(study, **options):
        view = to_json(build_view(study, request.node.name, **options))
        tab.evaluate("(text) => studyPage.show(JSON.parse(text))", view)
        return tab

    return render_study


@pytest.fixture
def studies(tmp_path):
    with Studies(tmp_path / "studies.db") as opened:
        yield opened


@pytest.fixture(scope="session")
def himmelblau_study():
    """Himmelblau's four optima, with a third variable, and a corner in which the simulator fails."""
    space = {"x": (-6, 6), "y": (-6, 6), "z": (-1, 1)}
    optimizer = Optimizer(space, direction="minimize", budget=500, seed=1)
    while not optimizer.done:
        batch = optimizer.ask()
        x, y, z = batch.x.T
        reasons = [f"diverged at residual {total:.4f}\nstack of {total}" for total in x + y]
        optimizer.tell(
            batch.ids, np.where(x + y > 7, np.nan, himmelblau(batch.x) + 99 * z**2), reasons=reasons
        )
    return optimizer
