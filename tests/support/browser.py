"""Chromium, and a page that notices console errors and requests that leave the host."""

import os
import re
import shutil
from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import expect, sync_playwright

from support.server import unavailable

PATIENCE_MS = 90_000
_QUIET = ("gpu", "quic", "background-networking", "component-update", "sync")


@contextmanager
def chromium():
    """The browser in MECBO_TEST_CHROMIUM, else the one on PATH, else Playwright's own."""
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        named = os.environ.get("MECBO_TEST_CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
        if not named and not Path(playwright.chromium.executable_path).exists():
            unavailable("no Chromium: set MECBO_TEST_CHROMIUM, put it on PATH, or run `playwright install chromium`")
        flags = ["--no-first-run", *(f"--disable-{feature}" for feature in _QUIET)]
        browser = playwright.chromium.launch(executable_path=named, args=flags)
        yield browser
        browser.close()


class Tab:
    """A page on one server. `faults` collects what went wrong in it, and `requests` every address that it asked for."""

    def __init__(self, browser, url, **options):
        self.url, self.faults, self.requests = url, [], []
        self.context = browser.new_context(**options)
        self.context.set_default_timeout(PATIENCE_MS)
        self.context.route(lambda address: not address.startswith(f"{url}/"), self._refuse)
        self.page = self.context.new_page()
        self.page.on("console", lambda message: message.type in ("error", "warning") and self._fail(message.text))
        self.page.on("pageerror", lambda error: self._fail(error.stack))
        self.page.on("dialog", lambda dialog: self._fail(f"a dialog opened: {dialog.message}") or dialog.dismiss())
        self.page.on("request", lambda request: self.requests.append(request.url))

    def _fail(self, fault):
        self.faults.append(fault)

    def _refuse(self, route):
        self._fail(f"a request left the host: {route.request.url}")
        route.abort()

    def open(self, place="/"):
        """Goes to what follows the `#`, and waits until it is drawn."""
        self.page.goto(f"{self.url}/#{place}")
        return self.settled()

    def settled(self):
        self.page.evaluate("() => new Promise((done) => setTimeout(done))")  # lets `hashchange` fire
        self.page.wait_for_selector("main[aria-busy=false]")
        return self.page

    def card(self, title):
        return self.page.get_by_role("region", name=title, exact=True)

    def traces(self, title):
        """What a card's charts were drawn from, by the name of the trace or else its type."""
        charts = self.card(title).locator(".js-plotly-plot")
        charts.first.wait_for()
        drawn = charts.evaluate_all("(charts) => charts.flatMap((chart) => chart.data)")
        return {trace.get("name", trace.get("type")): trace for trace in drawn}

    def check(self, *expected):
        """Fails on any fault but those that hold one of these texts. A browser logs every 4xx answer as an error."""
        faults, self.faults = self.faults, []
        assert [fault for fault in faults if not any(text in fault for text in expected)] == []


def figure(text):
    """The first number in a text, without its unit's prefix: "12 %" is 0.12, and "80 ms" is 0.08."""
    digits, unit = re.search(r"(-?[\d.]+(?:e-?\d+)?)\s?(%|ms|µs)?", text.replace(",", "").replace("−", "-")).groups()
    return float(digits) * {"%": 0.01, "ms": 1e-3, "µs": 1e-6, None: 1}[unit]


def assert_fits_a_phone(tab):
    """Also that each chart's axis names its unit."""
    page = tab.page
    for title in page.locator(".ytitle").all_text_contents():
        assert re.search(r"\(.+\)|per unit|^Device$", title)
    page.set_viewport_size({"width": 360, "height": 700})
    fits = "(each) => each.closest(':not(.stacked) > .scroll') || each.getBoundingClientRect().right <= 360"
    parts = "main .card, .tile, .pill, .toolbar > *, .main-svg, .network svg, .deployments td, .top > *, dialog"
    parts += ", .trend, .stacked td"
    page.wait_for_function(f"() => [...document.querySelectorAll('{parts}')].every({fits})")
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
