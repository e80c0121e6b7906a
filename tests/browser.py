"""Pages in headless Chromium, opened from ``file://`` as a user opens them."""

import os
import shutil
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import pytest
from playwright.sync_api import Page, sync_playwright

_OFFLINE = ("--disable-background-networking", "--disable-component-update", "--host-resolver-rules=MAP * ~NOTFOUND")


@dataclass
class Visit:
    page: Page
    errors: list[str] = field(default_factory=list)
    """Console errors, uncaught exceptions and dialogs."""
    requests: list[str] = field(default_factory=list)
    """Whatever the page asked for, other than a local page that the user went to."""


@contextmanager
def chromium():
    executable = shutil.which("chromium")
    if not executable:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("needs chromium on PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=executable, args=_OFFLINE)
        try:
            yield browser
        finally:
            browser.close()


@contextmanager
def visit(browser, path: Path):
    """Open a page with storage of its own. On leaving, there must have been no error and no request."""
    with browser.new_context(viewport={"width": 1280, "height": 900}, offline=True) as context:
        seen = Visit(context.new_page())

        def on_request(request):
            went_to = request.is_navigation_request() and request.url.startswith("file:")
            if not went_to and not request.url.startswith(("data:", "blob:")):
                seen.requests.append(request.url)

        def on_dialog(dialog):
            seen.errors.append(f"dialog: {dialog.message}")
            dialog.dismiss()

        context.on("request", on_request)
        context.on("console", lambda message: message.type == "error" and seen.errors.append(message.text))
        context.on("weberror", lambda error: seen.errors.append(str(error.error)))
        context.on("dialog", on_dialog)
        seen.page.goto(path.absolute().as_uri())
        yield seen
        assert not seen.errors, seen.errors
        assert not seen.requests, seen.requests


@contextmanager
def open_page(path: Path):
    """``with open_page(path) as page:``, for a test that needs one page."""
    with chromium() as browser, visit(browser, path) as seen:
        yield seen.page
