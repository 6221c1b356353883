import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from programs import lacking
from web.browsing import fits_its_window

BROWSERS = ["chromium", "chromium-browser", "google-chrome"]
OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
PATIENCE = 60_000


@pytest.fixture(scope="module")
def browser():
    """Per module, since Playwright's event loop would get in the way of other tests' own."""
    path = next(filter(None, map(shutil.which, BROWSERS)), None)
    if path is None:
        lacking("The web page is not tested: there is no chromium on PATH.")
    expect.set_options(timeout=PATIENCE)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=OFFLINE)


@pytest.fixture
def tab(browser):
    """A blank tab. A script error, a breach of the policy or an outside request fails the test."""
    context = browser.new_context(viewport={"width": 1280, "height": 900})
    context.set_default_timeout(PATIENCE)
    tab, faults = context.new_page(), []

    def logged(message):
        if message.type == "error" and not message.text.startswith("Failed to load resource"):
            faults.append(message.text)

    def requested(request):
        if not request.url.removeprefix("blob:").startswith("http://127.0.0.1:"):
            faults.append(request.url)

    tab.on("pageerror", lambda error: faults.append(error.stack))
    tab.on("console", logged)
    tab.on("request", requested)
    tab.on("dialog", lambda dialog: dialog.accept())
    yield tab
    context.close()
    assert faults == []


@pytest.fixture
def page(tab, server):
    """The first view, with its first example loaded."""
    tab.goto(server.url)
    expect(tab.get_by_text("750 rows × 8 columns")).to_be_visible()
    return tab


@pytest.fixture(params=[1280, 360], ids=["desktop", "phone"])
def either(page, request):
    """The same at each width. What the test leaves on the page must fit it."""
    page.set_viewport_size({"width": request.param, "height": 800})
    yield page
    assert fits_its_window(page)
