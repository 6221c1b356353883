"""Problem files as people type them."""

import json
import math

import numpy as np
import pandas as pd
import pytest

from input.reading import refused
from tailbound.errors import InvalidInput, invalid
from tailbound.problem.document import parse_document, parse_spec

TEXT = """\
name: Société
variables:
  x: {size: 2, lower: [null, -.inf], upper: .inf, labels: [007, 1.10]}
  no:
data:
  lambda: 1e-3
  y: [1, 2.5]
random:
  w: {distribution: truncnorm, a: 0, b: .inf}
minimize: null
maximize: 3
subject_to:
  1: x[0]^2 <= y[0]
"""
SPEC = parse_spec(parse_document(TEXT.encode()).data)


def parsed(text):
    document = parse_document(text.encode() if isinstance(text, str) else text)
    try:
        return parse_spec(document.data)
    except InvalidInput as error:
        raise document.locate(error) from None


def test_what_the_words_mean():
    x = SPEC.variables["x"]
    assert (x.lower, x.upper, x.labels) == ([-math.inf] * 2, math.inf, ["007", "1.10"])
    assert list(SPEC.variables) == ["x", "no"] and SPEC.data == {"lambda": 0.001, "y": [1, 2.5]}
    assert (SPEC.minimize, SPEC.maximize, list(SPEC.subject_to)) == (None, "3", ["1"])


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("text", [TEXT, SPEC.model_dump_json(indent=2)], ids=["YAML", "JSON"])
def test_any_encoding_and_line_end(text, encoding, end):
    assert parsed(text.replace("\n", end).encode(encoding)) == SPEC


def test_infinity_survives_strict_json():
    assert parsed(json.dumps(SPEC.model_dump(mode="json"), allow_nan=False)) == SPEC


@pytest.mark.parametrize(
    "text",
    [
        "{variables: {x: {lower: 0}, y: {lower: 0}}}",
        '{\n\t"variables": {"x": {"lower": 0,}, "y": {"lower": "0"}},\n}',
        "---\nvariables:\n  x: &set {lower: 0}\n  y: *set\n...\n",
        "%YAML 1.1\n---\nvariables:\n  x: &set {lower: 0}\n  y: {<<: *set}\n",
        "variables:\n\xa0\xa0x: {lower: 0}\n\xa0\xa0y:\xa0{lower: 0}\ndata:\noptions:\n",
        "```yaml\nvariables: {x: {lower: 0}, y: {lower: 0}}\n```\n",
    ],
)
def test_other_spellings(text):
    assert parsed(text) == parse_spec({"variables": {"x": {"lower": 0}, "y": {"lower": 0}}})


def test_arrays_stand_for_lists():
    variables = {"x": {"size": np.int64(2), "lower": np.zeros(2), "labels": pd.Index(["a", "b"])}}
    spec = parse_spec({"variables": variables, "data": {"m": np.eye(2), "v": (1, np.float32(2))}})
    assert spec.variables["x"].lower == [0, 0] and spec.data == {"m": [[1, 0], [0, 1]], "v": [1, 2]}


START = "variables:\n  x: {}\n"
MISTAKES = [
    ("subject_too: {}", "subject_too", 3, "Did you mean 'subject_to'?"),
    ("constraints: {}", "constraints", 3, "Did you mean 'subject_to'?"),
    ("tolerance: 1", "tolerance", 3, "belongs under 'options'"),
    ("  minimize: x", "variables.minimize", 3, "indentation"),
    ("  y:\n    lowr: 0", "variables.y.lowr", 4, "Did you mean 'lower'?"),
    ("  x: {}", "variables.x", 3, "duplicate, on lines 2 and 3"),
    ("  y: 5", "variables.y", 3, "Expected a mapping such as"),
    ("  y: {size: true}", "variables.y.size", 3, "not true"),
    ("  y: {size: 2.5}", "variables.y.size", 3, "whole number, not 2.5"),
    ("  y: {size: 0}", "variables.y.size", 3, "at least 1, not 0"),
    ("  y: {lower: .nan}", "variables.y.lower", 3, "NaN"),
    ("  y:\n    upper:\n    - 1\n    - false", "variables.y.upper.1", 6, "not false"),
    ("  y: {upper: 5%}", "variables.y.upper", 3, "0.05 for 5%"),
    ("  y:\n    upper: 0,5", "variables.y.upper", 4, "decimal point"),
    ("  y: {upper: 0,5}", "variables.y.5", 3, "decimal point"),
    ("  y: {upper: [1,000]}", "variables.y.upper.1", 3, "'1,000' would be read as two"),
    ("  y: {upper:5}", "variables.y.upper:5", 3, "space after the colon"),
    ("data: {c: true}", "data.c", 3, "not true"),
    ("data: {c: .inf}", "data.c", 3, "finite"),
    ("data:\n  c:\n  - [1, 2]\n  - [3]", "data.c.1", 6, "row 2 is a list of 1"),
    ("data: {c: {fille: a.csv}}", "data.c.fille", 3, "Did you mean 'file'?"),
    ("scenarios: returns.csv", "scenarios", 3, "{file: returns.csv}"),
    ("scenarios: {file: a, dataset: b}", "scenarios.dataset", 3, "only one"),
    ("scenarios: {file: a, columns: [b]}", "scenarios.columns", 3, "under `random`"),
    ("scenarios: {file: a, encoding: rot13}", "scenarios.encoding", 3, "no known encoding"),
    ("scenarios: {rows: [[true]]}", "scenarios.rows.0.0", 3, "not true"),
    ("random: {r: {colums: all}}", "random.r.colums", 3, "Did you mean 'columns'?"),
    ("random: {r: {loc: 0, distrbution: norm}}", "random.r.distrbution", 3, "'distribution'?"),
    ("random: {r: {columns: a}}", "random.r.columns", 3, "use `column`"),
    ("random: {r: {}}", "random.r", 3, "Give one of"),
    ("random: {r: {distribution: norm, scale: true}}", "random.r.scale", 3, "not true"),
    ("subject_to:\n- x <= 1", "subject_to", 3, "`name: ...`"),
    ("subject_to: {cap: cvar(x, 0.9) <= 1}", "subject_to.0.9) <= 1", 3, "in quotes"),
    ("options: {method: planed}", "options.method", 3, "Did you mean 'planned'?"),
    ("options: {confidence: 95}", "options.confidence", 3, "0.95"),
    ("options: {tolerance: 0}", "options.tolerance", 3, "above 0, not 0"),
    ("options: {seed: -1}", "options.seed", 3, "at least 0"),
    ("name: !!python/object/apply:os.getcwd []", "name", 3, "not allowed"),
    ("name: *elsewhere", "name", 3, "anchor"),
    ("\ty: {}", "", 3, "spaces in place of tabs"),
    ("  y: {lower: 0\nminimize: x", "", 3, "closed"),
    ("minimize: [1, 2] @ x", "", 3, "quote"),
    ("---\nname: other", "", 3, "second document"),
]


@pytest.mark.parametrize(("text", "path", "line", "words"), MISTAKES)
def test_a_mistake_has_its_path_line_and_mend(text, path, line, words):
    with pytest.raises(InvalidInput) as caught:
        parsed(START + text + "\n")
    [fault] = caught.value.errors
    assert (fault.path, fault.line) == (path, line) and words in fault.message


@pytest.mark.parametrize(
    ("text", "path", "line"),
    [
        ('{\n\t"variables": {\n\t\t"x": {"lowr": 0}\n\t}\n}', "variables.x.lowr", 3),
        ('{"variables": {\n"x": {},\n"x": {}}}', "variables.x", 3),
        ('{"variables": {}\n"name": "a"}', "", 2),
    ],
)
def test_a_mistake_in_json_has_its_line(text, path, line):
    with pytest.raises(InvalidInput) as caught:
        parsed(text)
    assert [(fault.path, fault.line) for fault in caught.value.errors] == [(path, line)]


def test_a_later_error_takes_the_line_of_its_nearest_path():
    document = parse_document(TEXT.encode())
    for path, line in {
        "subject_to.1": 13,
        "data.y[1]": 7,
        "random.w.loc": 9,
        "options": None,
    }.items():
        assert document.locate(invalid(path, "")).errors[0].line == line


@pytest.mark.parametrize(
    "content", [b"", b"# nothing\n", b"[1]", b"a,b\n1,2\n", b"\xff\xfea", b"\x00\x01"]
)
def test_what_is_no_problem_at_all(content):
    assert len(refused(parse_document, content)) < 200


def test_a_stray_byte_in_utf_8_is_refused():
    name = "Zürich, Köln, Genève".encode() + b"\xff"
    assert "Line 3" in refused(parsed, START.encode() + b"name: " + name)


@pytest.mark.parametrize(
    ("name", "page"),
    [(name, "cp949") for name in ("주식", "삼성전자", "위험 한도")]
    + [(name, "gbk") for name in ("股票", "风险", "投资组合", "北京")],
)
def test_a_name_in_an_east_asian_code_page(name, page):
    assert parse_document(f"{START}name: {name}".encode(page)).data["name"] == name


@pytest.mark.parametrize("line", ["maximize: {}", "subject_to:\n  cap: {}", "define: {{a: {}}}"])
def test_an_expression_that_starts_with_a_bracket_needs_quotes(line):
    text = "[1, 2] @ x"
    assert "'single quotes'" in refused(parse_document, line.format(text).encode())
    assert text in str(parse_document(line.format(f"'{text}'").encode()).data)


def test_messages_stay_short_and_encodable():
    long = "\ud800" + "k" * 100_000
    variables = {f"{long}{at}": {long: long} for at in range(50)}
    assert (
        len(refused(parse_spec, {"variables": variables, "options": {"method": long}}).encode())
        < 5000
    )
