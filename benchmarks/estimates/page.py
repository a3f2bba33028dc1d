"""Size and speed of the report on a million evaluations and a thousand optima."""

import tempfile
import time
from pathlib import Path

from aega_core import Optimizer
from aega_server.web import write_report
from benchmarks.estimates.browser import READY, launch_chromium
from benchmarks.estimates.problems import THOUSAND_PEAKS


def measure_page(study: Optimizer) -> tuple[float, float, float]:
    """Megabytes, seconds to write, and seconds until Chromium has drawn every figure."""
    with tempfile.TemporaryDirectory() as folder, launch_chromium() as browser:
        path, page = Path(folder, "report.html"), browser.new_page()
        start = time.perf_counter()
        write_report(study, path)
        written = time.perf_counter()
        page.goto(path.as_uri())
        page.wait_for_selector(READY, timeout=120_000)
        return path.stat().st_size / 1e6, written - start, time.perf_counter() - written


def main() -> None:
    """Print a row for a study without results, which is the cost of Plotly alone, and for the full one."""
    print("| Evaluations | Optima | File | Writing | Loading |\n|---|---|---|---|---|")
    study = THOUSAND_PEAKS.create_study(THOUSAND_PEAKS.budget, seed=1)
    _print_row(study)
    _print_row(THOUSAND_PEAKS.run_study(study))


def _print_row(study: Optimizer) -> None:
    cells = "{:.1f} MB | {:.1f} s | {:.1f} s".format(*measure_page(study))
    print(f"| {study.evaluations:,} | {len(study.optima()):,} | {cells} |", flush=True)
