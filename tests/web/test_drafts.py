"""The routes that read and write a problem's text for the editor."""

import json

import psutil
import pytest

from tailbound.examples import catalogue, example
from tailbound.problem.document import parse_document
from tailbound_api.web.writing import to_yaml

AWKWARD = ["true", "No", "1e3", "0x1F", "-1", "a: b", "a #b", "", " a", "é", "[a]", "a, b", "~"]
AWKWARD += ["<<", "a\n", "a,\xa0b", "a\x85b\u2028\x7f", "😀", "*a", "```", 'a"\\', ".inf", "007"]


def outline(server, text, expect=200):
    return server.call("POST", "/v1/drafts/outline", expect, content=text)


def named(server, text, name):
    answer = server.call("POST", "/v1/drafts/scenario-file", params={"name": name}, content=text)
    return answer["text"]


def test_a_problem_is_written_as_the_same_problem():
    problems = [parse_document(each.text.encode()).data for each in catalogue()]
    problems.append({"list": AWKWARD, "keys": {word: word for word in AWKWARD}, "empty": {}})
    problems.append({"seed": 2**63 - 1, "sizes": [1e-7, 1e21, -0.5, None], "rows": [[1], []]})
    for problem in problems:
        assert parse_document(to_yaml(problem).encode()).data == problem


def test_a_problem_is_written_without_needless_signs():
    problem = {"data": {"a": 1.0, "m": [[1, 2.5]]}, "minimize": "cvar(-r @ w, 0.9)"}
    assert to_yaml(problem) == "data:\n  a: 1\n  m:\n    - [1, 2.5]\nminimize: cvar(-r @ w, 0.9)\n"


def test_an_outline_names_the_table_and_the_numbers(server):
    text = f"""# file: comment.csv
data: {{a: 2, b: [1], c: true, d: .nan, e: {"9" * 400}, f: {{file: f.csv, skip_rows: 1}}}}
scenarios:
  file: some\\folder/mine.csv
random: {{r: {{columns: all}}}}
"""
    file = {"name": "mine.csv", "line": 4}
    data = {"numbers": {"a": 2}, "data_files": {"f": {"name": "f.csv", "line": 2}}}
    data["reading"] = {"data.f": {"skip_rows": 1}}
    assert outline(server, text) == {"file": file, "needs_table": True, **data}


@pytest.mark.parametrize(
    "text",
    [
        "random: {r: {distribution: normal}}  # columns: all",
        "random: {r: {column: a}}\nscenarios: {dataset: abc}",
        "random: {r: {column: a}}\nscenarios: {columns: [a], rows: [[1]]}",
        "random: [1]\nscenarios: {file: [a]}\ndata: 3",
    ],
)
def test_some_problems_need_no_table(server, text):
    assert outline(server, text) == {
        "file": None,
        "needs_table": False,
        "numbers": {},
        "data_files": {},
        "reading": {},
    }


def test_half_a_character_is_no_fault_of_the_server(server):
    text = json.dumps({"scenarios": {"file": "\ud800.csv"}, "data": {"\ud800": 1}})
    assert outline(server, text)["file"]["name"] == "?.csv"
    assert json.loads(named(server, text, "a.csv"))["scenarios"] == {"file": "a.csv"}


def test_broken_text_is_refused_with_its_line(server):
    assert outline(server, "a: 1\nb: c: d", 422)["errors"][0]["line"] == 2


@pytest.mark.parametrize(
    ("text", "old", "new"),
    [
        ("# file: a.csv\nscenarios:\n  file: @  # file: a.csv\n", "data/a.csv", "b.csv"),
        ("data: {c: {file: a.csv}, n: .nan}\nscenarios: {file: @, sheet: x}", "a.csv", "b.csv"),
        ("scenarios: {file: @}", "'it''s, a.csv'", "b.csv"),
        ("scenarios:\n  file:\n    @\n", "a, b#1.csv", "b.csv"),
        ("```yaml\nscenarios:\xa0{file:\xa0@}\n```", "a.csv", "b.csv"),
        ('{"data": {"c": {"file": "a"}},\t"scenarios": {"file": @}}', '"\\u00e9"', '"b.csv"'),
    ],
)
def test_only_the_file_s_name_is_changed(server, text, old, new):
    assert named(server, text.replace("@", old), "b.csv") == text.replace("@", new)


@pytest.mark.parametrize("name", [word for word in AWKWARD if word])
def test_a_file_s_name_stays_text(server, name):
    text = named(server, "scenarios: {file: a.csv}", name)
    assert parse_document(text.encode()).data == {"scenarios": {"file": name}}


@pytest.mark.parametrize(
    "text", ["minimize: x", "scenarios: {file: data/b.csv}", "name: &a a\nscenarios: {file: *a}"]
)
def test_text_with_no_name_to_change_stays(server, text):
    assert named(server, text, "b.csv") == text


def test_a_job_s_draft_names_its_table_while_that_is_stored(server):
    dataset = server.upload("draft, 1.csv", b"a,b,c\n0.11,0.2,0.3\n-0.1,0.05,0.2\n")
    problem = parse_document(example("portfolio").text.encode()).data
    problem["options"] = {"seed": 2**63 - 1}
    job = server.submit(problem, dataset=dataset["id"])
    server.ended(f"/v1/jobs/{job}")
    stored = server.call("GET", f"/v1/jobs/{job}/problem")

    def draft():
        found = server.call("GET", f"/v1/jobs/{job}/draft")
        return parse_document(found["text"].encode()).data, found["dataset"]

    assert draft() == (stored | {"scenarios": {"file": "draft, 1.csv"}}, dataset)
    server.call("DELETE", f"/v1/datasets/{dataset['id']}", 204)
    assert draft() == (stored, None)
    server.call("GET", "/v1/jobs/absent/draft", 404)


def test_a_clerk_writes_a_job_s_draft(server):
    """The server only passes the text on, which takes a small part of the work."""
    numbers = [k + 0.5 for k in range(200_000)]
    problem = {"variables": {"x": {"lower": 0}}, "data": {"c": numbers}, "minimize": "x + c[1]"}
    server.ended(f"/v1/jobs/{(job := server.submit(problem))}")
    processes = [psutil.Process(server.process.pid), *server.clerks()]
    before = [each.cpu_times().user for each in processes]
    text = server.call("GET", f"/v1/jobs/{job}/draft")["text"]
    own, *clerks = (p.cpu_times().user - was for p, was in zip(processes, before, strict=True))
    assert f"  c: {numbers}\n" in text
    assert own < sum(clerks) / 2


def test_a_legacy_file_is_decoded(server):
    text = "name: Größe in €\n"
    assert server.call("POST", "/v1/drafts/text", content=text.encode("cp1252")) == {"text": text}
