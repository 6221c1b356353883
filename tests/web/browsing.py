"""What a user does on the page, and what they read from it."""

import re

from playwright.sync_api import expect

from tailbound.examples import example

RAISED = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻−", "0123456789--", ",")
DROP = """([name, text]) => {
    const dataTransfer = new DataTransfer();
    dataTransfer.items.add(new File([text], name));
    document.body.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true }));
}"""


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def editor(page):
    return page.get_by_role("textbox", name="Problem")


def edit(page, old, new):
    text = editor(page).input_value()
    assert old in text
    editor(page).fill(text.replace(old, new))


def pick(page, name):
    page.get_by_label("Examples").select_option(label=example(name).title)
    expect(editor(page)).to_have_value(example(name).text)


def drop(page, name, text):
    page.evaluate(DROP, [name, text])


def choose(page, button, *paths):
    with page.expect_file_chooser() as chooser:
        press(page, button)
    chooser.value.set_files(paths)


def card(page, title):
    return page.locator(".card", has=page.get_by_role("heading", name=title, exact=True))


def figure(text):
    return float(text.translate(RAISED).replace("×10", "e"))


def tile(page, label):
    return figure(page.locator(f"dt:text-is('{label}') + dd").inner_text())


def rows(place):
    expect(place.locator("tbody tr").first).to_be_visible()
    return place.locator("tbody tr").evaluate_all(
        "rows => rows.map(row => [...row.cells].map(cell => cell.textContent))"
    )


def traces(place):
    """The data of a chart, once Plotly has drawn it."""
    expect(place.locator(".main-svg .trace").first).to_be_attached()
    return place.locator(".chart").first.evaluate(
        "chart => chart.data.map(({ name, x, y }) => ({ name, x, y }))"
    )


def has_status(page, status):
    expect(page.locator(".heading .pill")).to_have_text(status)


def solve(page, server, status="optimal"):
    """Press Solve, wait for the ending, and return the server's own result."""
    press(page, "Solve")
    has_status(page, status)
    return server.result(re.search(r"#/jobs/(.+)", page.url)[1])


def fits_its_window(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")
