"""Opens the pages that changen writes in a real browser."""

import os
import shutil
from contextlib import contextmanager
from functools import partial

import pytest
from playwright.sync_api import sync_playwright

NAMES = ("chromium", "chromium-browser", "google-chrome")
BROWSER = os.environ.get("CHANGEN_TEST_BROWSER") or next(
    filter(None, map(shutil.which, NAMES)), None
)
# CI installs one, and must not pass without it.
needs_browser = pytest.mark.skipif(not (BROWSER or os.environ.get("CI")), reason="no Chromium")


@pytest.fixture(scope="module")
def open_page():
    """One browser serves a module. Each page has a storage of its own."""
    with sync_playwright() as playwright:
        yield partial(_open_page, playwright.chromium.launch(executable_path=BROWSER))


@contextmanager
def _open_page(browser, path, width):
    """It fails if the page raises an error, opens a dialog, or asks for anything but itself."""
    screen = {"viewport": {"width": width, "height": 900}, "has_touch": width < 500}
    with browser.new_context(**screen, offline=True) as context:
        page, faults = context.new_page(), []
        page.on("pageerror", faults.append)
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("request", lambda sent: sent.url == path.as_uri() or faults.append(sent.url))
        page.goto(path.as_uri())
        yield page
    assert not faults


def figures_by_row(page, table):
    """Each row's figures by their headings, as far as they and the row's name fit the screen."""
    return page.locator(table).evaluate("""table => {
        const fits = one => {
            const {left, right, width} = one.getBoundingClientRect();
            return width > 0 && left >= 0 && right <= innerWidth && one.scrollWidth <= width + 1;
        };
        const heading = cell => getComputedStyle(cell, "::before").content.slice(1, -1);
        const names = [...table.querySelectorAll("th[scope=row]")].filter(fits);
        return Object.fromEntries(names.map(name => [name.innerText, Object.fromEntries(
            [...name.parentElement.querySelectorAll("td")].filter(fits)
                .map(cell => [heading(cell), cell.innerText])
        )]));
    }""")
