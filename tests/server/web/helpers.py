"""Building studies, and reading the page in either browser."""

import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

MINIMIZE = {"direction": "minimize", "seed": 1}

# Runs a test that uses the `tab` fixture in Firefox too.
in_both_browsers = pytest.mark.parametrize(
    "tab", ["chromium", pytest.param("firefox", marks=pytest.mark.slow)], indirect=True
)


def run_study(study, function, max_evaluations=np.inf):
    while not study.done and study.evaluations < max_evaluations:
        batch = study.ask(1)
        study.tell(batch.ids, [function(**params) for params in batch.params])
    return study


def run_aega(*arguments, prelude=""):
    program = f"{prelude}\nfrom aega_server.cli import main; main()"
    command = [sys.executable, "-c", program, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True)


def replace_optima(study, optima, **attributes):
    """A view of `study` that lists `optima`, whatever a search would make of its runs."""
    inherited = {name: getattr(study, name) for name in ("settings", "done", "history", "trace")}
    return SimpleNamespace(**inherited, optima=lambda: optima, **attributes)


def get_texts(page, selector):
    return page.evaluate("(css) => [...document.querySelectorAll(css)].map((n) => n.innerText)", selector)


def get_ranks(page):
    return [int(rank) for rank in get_texts(page, "#optima .rank")]


def get_cells(page, title):
    """Each cell under a heading of the table of optima, as a list of lines."""
    index = get_texts(page, "#optima th").index(title) + 1
    return [text.split("\n") for text in get_texts(page, f"#optima td:nth-child({index})")]


def get_column(page, title):
    return [lines[0] for lines in get_cells(page, title)]


def get_traces(page, chart):
    script = "(id) => document.getElementById(id).data.map(({name, x, y, mode}) => [name, {x, y, mode}])"
    return dict(page.evaluate(script, f"chart-{chart}"))


def get_axis_title(page, chart, axis="xaxis"):
    return page.evaluate(f"document.getElementById('chart-{chart}').layout.{axis}.title.text")


def set_range_filter(page, title, low="", high=""):
    page.select_option("#add-filter", label=title)
    page.fill(f"[aria-label='{title} from']", str(low))
    page.fill(f"[aria-label='{title} to']", str(high))


def remove_filter(page, title):
    page.click(f"[aria-label='Remove the filter on {title}']")


def toggle_option(page, label):
    index = get_texts(page, ".chip:last-child label").index(label) + 1
    page.click(f".chip:last-child label:nth-of-type({index}) input")


def toggle_comparison(page, *ranks):
    for rank in ranks:
        page.click(f"[aria-label='Compare optimum {rank}']")
