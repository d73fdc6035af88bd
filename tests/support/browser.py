"""A real Chromium for tests of pages."""

import shutil
from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import sync_playwright

from support.server import unavailable


@contextmanager
def chromium():
    """The system's Chromium, or else Playwright's own."""
    with sync_playwright() as playwright:
        path = shutil.which("chromium") or shutil.which("chromium-browser") or playwright.chromium.executable_path
        if not Path(path).exists():
            unavailable("Chromium is not installed; run `playwright install chromium`")
        with playwright.chromium.launch(executable_path=path, timeout=120_000) as browser:
            yield browser
