"""Renews the pictures of the report: `python -m docs.generate_pictures`. It needs ccx and Chromium."""

import math
import subprocess
import tempfile
from pathlib import Path

from playwright.sync_api import Browser

from aega_core import Optimizer, Real
from aega_server.web import write_report
from benchmarks.estimates.browser import READY, launch_chromium

DOCS = Path(__file__).resolve().parent
WIDTH = 1280
# Per picture, its study file and the id of the last section that it shows.
EXAMPLES = {
    "cantilever": ("cantilever/beam.toml", "widths"),
    "tradeoff": ("cantilever/tradeoff.toml", "front"),
    "fit": ("absorption/absorption.toml", "fit"),
}
# The made-up reactor's peaks: purity, temperature, pressure and minutes.
PEAKS = [(94, 344, 27, 32), (93, 445, 34, 30), (88, 400, 7, 39), (84, 466, 3, 64)]


def simulate_reactor(temperature: float, pressure: float, minutes: float) -> dict[str, float]:
    purity = max(
        height / (1 + ((temperature - t) / 30) ** 2 + math.log(pressure / p) ** 2 + ((minutes - m) / 40) ** 2)
        for height, t, p, m in PEAKS
    )
    return {"purity": purity, "wall_stress": pressure * temperature / 110}


def write_reactor_report(path: Path) -> None:
    study = Optimizer(
        {"temperature": (300, 500), "pressure": Real(1, 100, log=True), "minutes": (5, 60)},
        value="purity",
        constraints={"safe": "wall_stress <= 120"},
        direction="maximize",
        budget=600,
        seed=1,
    )
    while not study.done:
        batch = study.ask()
        study.tell(batch.ids, [simulate_reactor(**params) for params in batch.params])
    write_report(study, path, name="reactor")


def save_picture(browser: Browser, report: Path, name: str, last_id: str, tick_count: int = 0) -> None:
    """Save the page down to the element `last_id`, with the first `tick_count` rows compared."""
    with browser.new_page(viewport={"width": WIDTH, "height": 900}) as page:
        page.set_default_timeout(120_000)
        page.goto(report.as_uri())
        page.wait_for_selector(READY)
        for checkbox in page.locator("#optima input").all()[:tick_count]:
            checkbox.check()
        bottom = page.eval_on_selector(f"#{last_id}", "node => node.getBoundingClientRect().bottom + scrollY")
        clip = {"x": 0, "y": 0, "width": WIDTH, "height": bottom + 12}
        page.screenshot(path=DOCS / f"{name}.png", full_page=True, clip=clip)


def main() -> None:
    with tempfile.TemporaryDirectory() as directory, launch_chromium() as browser:
        report = Path(directory, "report.html")
        for name, (study_file, last_id) in EXAMPLES.items():
            path = DOCS.parent / "examples" / study_file
            for arguments in (["run", path], ["report", path.stem, "--output", report]):
                subprocess.run(["aega", *arguments], cwd=directory, check=True)
            save_picture(browser, report, name, last_id)
        write_reactor_report(report)
        save_picture(browser, report, "report", "widths", tick_count=2)


if __name__ == "__main__":
    main()
