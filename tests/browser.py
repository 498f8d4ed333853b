"""Opens the pages that changen writes in a real browser."""

import os
import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import sync_playwright

NAMES = ("chromium", "chromium-browser", "google-chrome")
BROWSER = os.environ.get("CHANGEN_TEST_BROWSER") or next(
    filter(None, map(shutil.which, NAMES)), None
)
# CI installs one, and must not pass without it.
needs_browser = pytest.mark.skipif(not (BROWSER or os.environ.get("CI")), reason="no Chromium")


@contextmanager
def open_page(path, width):
    """It fails if the page raises an error, opens a dialog, or asks for anything but itself."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=BROWSER)
        page, faults = browser.new_page(viewport={"width": width, "height": 900}, offline=True), []
        page.on("pageerror", faults.append)
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("request", lambda sent: sent.url == path.as_uri() or faults.append(sent.url))
        page.goto(path.as_uri())
        yield page
        browser.close()
    assert not faults
