"""Headless Chromium, for measuring and testing the page."""

import contextlib
import shutil
from collections.abc import Iterator

from playwright.sync_api import Browser, sync_playwright

# The page sets this once all its figures are drawn.
READY = "body[data-ready]"


def find_chromium() -> str | None:
    return next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)


@contextlib.contextmanager
def launch_chromium() -> Iterator[Browser]:
    """The machine's own Chromium, without a GPU, as on a remote desktop."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=find_chromium(), args=["--disable-gpu"])
        try:
            yield browser
        finally:
            browser.close()
