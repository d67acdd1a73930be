import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.servers import PATIENCE_S

expect.set_options(timeout=PATIENCE_S * 1000)


# Not for the session: while Playwright runs, its event loop stops other tests starting theirs.
@pytest.fixture(scope="module")
def browser():
    names = ("chromium", "chromium-browser", "google-chrome")
    executable = next(filter(None, map(shutil.which, names)), None)
    if executable is None:
        pytest.skip("Chromium is not on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=executable)


@pytest.fixture
def errors():
    """The console's errors. A test that provokes one must take it out, or it fails."""
    return []


@pytest.fixture
def visit(browser, errors):
    """Open a page under `root`, a server's URL. Any request that leaves it fails the test."""
    context = browser.new_context()
    context.set_default_timeout(PATIENCE_S * 1000)
    context.on("console", lambda message: message.type == "error" and errors.append(message.text))
    context.on("weberror", lambda event: errors.append(str(event.error)))
    context.add_init_script(  # the explorer's poll, ten times as often
        "const every = setInterval; window.setInterval = (task, ms) => every(task, ms / 10)"
    )
    outside = []

    def visit(root, path="/"):
        page = context.new_page()
        inside = (f"{root}/", f"blob:{root}/", "data:")
        page.on("request", lambda sent: sent.url.startswith(inside) or outside.append(sent.url))
        page.goto(root + path)
        return page

    yield visit
    context.close()
    assert outside == []
    assert errors == []
