"""Signing in, losing the server, and how the page's files are served."""

from playwright.sync_api import expect

from serving import Server
from tailbound.examples import example
from tailbound.problem.document import parse_document
from web.browsing import has_status, press

TOKEN = "a-long-enough-token-for-a-test"


def test_a_link_asks_for_the_token_and_outlasts_a_restart(tab, tmp_path):
    problem = parse_document(example("paper").text.encode()).data
    with Server(tmp_path / "data", token=TOKEN, workers=1) as server:
        tab.goto(f"{server.url}/#/jobs/{server.submit(problem | {'options': {'tolerance': 1e-7}})}")
        tab.get_by_label("Token").fill("wrong")
        press(tab, "Sign in")
        expect(tab.get_by_role("alert")).to_have_text("That is not the token.")
        tab.get_by_label("Token").fill(TOKEN)
        press(tab, "Sign in")
        has_status(tab, "running")

        server.stop()
        expect(tab.locator("#offline")).to_be_visible()
        server.start()
        expect(tab.locator("#offline")).to_be_hidden()
        press(tab, "Cancel")
        has_status(tab, "cancelled")

        press(tab, "Sign out")
        expect(tab.get_by_label("Token")).to_be_visible()
        assert TOKEN not in tab.evaluate("JSON.stringify([sessionStorage, localStorage])")


def test_files_carry_a_strict_policy_and_are_sent_once(server):
    for path in ("/", "/static/main.js", "/static/plotly.js"):
        headers = server.http.get(path).raise_for_status().headers
        rules = [rule.split() for rule in headers["Content-Security-Policy"].split(";")]
        assert ["default-src", "'none'"] in rules
        assert {source for _, *sources in rules for source in sources} == {"'self'", "'none'"}
        assert server.http.get(path, headers={"If-None-Match": headers["ETag"]}).status_code == 304
    server.call("GET", "/static/routes.py", 404)
