import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.browser.reading import leave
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


@pytest.fixture(scope="module")
def tab(browser):
    """One tab serves all of a module's tests, since a new one takes half a second."""
    page = browser.new_page()
    page.set_default_timeout(PATIENCE_S * 1000)
    page.add_init_script(  # the explorer's polls, five times as often
        "const every = setInterval; window.setInterval = (task, ms) => every(task, ms / 5)"
    )
    return page


@pytest.fixture
def errors():
    """The console's errors. A test that provokes one must take it out, or it fails."""
    return []


@pytest.fixture
def visit(tab, errors):
    """Open a page under `root`, a server's URL. Any request that leaves it fails the test."""
    inside, outside = ["data:"], []
    listeners = {
        "console": lambda message: message.type == "error" and errors.append(message.text),
        "pageerror": lambda error: errors.append(str(error)),
        "request": lambda sent: sent.url.startswith(tuple(inside)) or outside.append(sent.url),
    }
    for event, listener in listeners.items():
        tab.on(event, listener)
    tab.set_viewport_size({"width": 1280, "height": 720})

    def visit(root, path="/"):
        inside.extend((f"{root}/", f"blob:{root}/"))
        tab.goto(root + path)
        return tab

    yield visit
    leave(tab)
    tab.unroute_all()
    for event, listener in listeners.items():
        tab.remove_listener(event, listener)
    assert outside == []
    assert errors == []
